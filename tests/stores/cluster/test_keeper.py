"""Restoring, moving and removing copies."""

import os
import shutil
from collections import Counter

import pytest
import trio

from netfs import errors
from netfs.net.address import parse_address
from netfs.stores.cluster.catalog import garbage
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import Compacted
from netfs.stores.cluster.keeper import audit, keeper
from netfs.stores.cluster.keeper.sweeper import Sweeper
from netfs.stores.folder.health.space import DiskSpace
from support.cluster import (
    after_a_copy,
    crash,
    holders,
    keys,
    reports,
    settled,
    swept,
    until,
)
from support.data import LARGE, content
from support.stores import commit, contents, drain, put, read

FILES = {f"d/{number}": b"file %d" % number for number in range(12)}
TWICE = sorted([*FILES.values()] * 2)


async def is_drained(store, address):
    return address in (await store.status())["drained"]


async def test_files_go_where_the_room_is(cluster, monkeypatch):
    def measure(self):
        gigabytes = 300 if "backend-0" in self._layout.root else 100
        return gigabytes << 30, 400 << 30

    monkeypatch.setattr(DiskSpace, "measure", measure)
    cluster.add(2)
    async with cluster.proxy() as store:
        firsts = Counter(str(store.members.ranked()[0]) for _ in range(10_000))
    assert 7000 < firsts[next(iter(cluster.backends))] < 8000


async def test_a_lost_backends_copies_are_made_elsewhere(cluster):
    cluster.add(3)
    async with cluster.proxy(lost_after=0.1) as store:
        await commit(store, FILES)
        victim = cluster.backends[(await holders(store, "d/0"))[0]]
        victim.stop()
        assert await contents(store) == FILES
        others = sorted(cluster.backends.keys() - {victim.address})

        async def is_restored():
            return all([await holders(store, name) == others for name in FILES])

        await until(is_restored)
        assert all(set(others) <= set(cluster.holding(d)) for d in FILES.values())
        victim.start()
        await until(lambda: cluster.copies() == TWICE)
        await settled(store)
        assert cluster.stored()[victim.address] == {}


async def test_a_short_absence_moves_nothing(cluster):
    absent = cluster.add(3)
    async with cluster.proxy() as store:
        await commit(store, FILES)
        before = cluster.stored()
        absent.stop()
        await reports(store, "is down")
        absent.start()
        await settled(store)
        assert cluster.stored() == before


async def test_an_emptied_backend_is_filled_again(cluster):
    emptied = cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, FILES)
        emptied.stop()
        shutil.rmtree(emptied.folder)
        emptied.start()
        assert await contents(store) == FILES
        await until(lambda: cluster.copies() == TWICE)


async def test_a_file_without_any_copy_is_reported_and_not_called_absent(cluster):
    only = cluster.add()
    async with cluster.proxy(copies=1) as store:
        await commit(store, {"a": b"1"})
        only.stop()
        with pytest.raises(errors.Unreachable):
            await read(store.begin(), "a")
        shutil.rmtree(only.folder)
        only.start()
        await until(lambda: store.members.backend_set.up)
        assert "'a'" in (await reports(store, "1 files have no sound copy"))[0]
        with pytest.raises(errors.Damaged):
            await read(store.begin(), "a")


def rot(cluster, address):
    for path in cluster.stored()[address]:
        found = path.stat()
        path.write_bytes(b"?" * found.st_size)
        os.utime(path, ns=(found.st_atime_ns, found.st_mtime_ns))


async def test_a_scrub_mends_rot(cluster):
    rotten = cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, {"a": b"sound"})
        await settled(store)
        rot(cluster, rotten.address)
        found = await store.scrub("", "")
        assert (found.files, found.damaged) == (1, [])
        await until(lambda: cluster.copies() == [b"sound"] * 2)
        for address in cluster.backends:
            rot(cluster, address)
        assert [e.name for e in (await store.scrub("", "")).damaged] == ["a"]


async def test_a_read_passes_over_rot_and_has_it_mended(cluster):
    rotten = cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, {"a": b"sound"})
        rot(cluster, rotten.address)

        async def is_mended():
            assert await read(store.begin(), "a") == b"sound"
            return cluster.copies() == [b"sound"] * 2

        await until(is_mended)


async def test_more_copies_are_made_for_a_proxy_that_writes_fewer(cluster):
    cluster.add(2)
    async with cluster.proxy() as first, cluster.proxy(copies=1) as thrifty:
        await settled(first)
        await commit(thrifty, FILES)
        await until(lambda: cluster.copies() == TWICE)


async def test_a_drain_moves_only_that_backends_files(cluster):
    leaving = cluster.add(3)
    async with cluster.proxy() as store, cluster.proxy() as other:
        await commit(store, FILES)
        before = cluster.stored()
        late = other.begin()
        for name in "stuvwxyz":
            await put(late, name, b"late")
        await store.members.drain(leaving.address)
        await until(lambda: is_drained(store, leaving.address))
        await late.commit()
        leaving.stop()
        for name in *FILES, *"stuvwxyz":
            assert len(set(await holders(store, name)) - {leaving.address}) == 2
        moved = [
            data
            for address, files in cluster.stored().items()
            for path, data in files.items()
            if path not in before[address] and data != b"late"
        ]
        assert sorted(moved) == sorted(before[leaving.address].values())
        await settled(store)
        with pytest.raises(errors.ConditionFailed, match="1 backends for 2 copies"):
            await store.members.drain(next(iter(cluster.backends)))
    async with cluster.proxy() as restarted:  # with the same flags
        assert await is_drained(restarted, leaving.address)


async def test_a_drain_waits_for_a_file_that_it_cannot_copy(cluster):
    only = cluster.add()
    async with cluster.proxy(copies=1) as store:
        await commit(store, {"a": b"1"})
        await store.members.add(parse_address(cluster.add().address))
        only.stop()
        await store.members.drain(only.address)
        await reports(store, "no sound copy")
        assert not await is_drained(store, only.address)
        only.start()
        await until(lambda: is_drained(store, only.address))
        only.stop()
        assert await contents(store) == {"a": b"1"}


async def test_a_commit_heeds_a_drain_that_begins_while_it_makes_copies(cluster):
    cluster.add(4)
    async with cluster.proxy() as store:
        members, transaction = store.members, store.begin()
        leaving, dying, *staying = members.backend_set.up
        for name, backend in ("a", leaving), ("b", dying):
            members.ranked = lambda _=(), first=backend: [first, staying[0]]
            await put(transaction, name, b"data")
            await transaction.prepare()
        members.ranked = lambda _=(): staying[1:]
        cluster.backends[str(dying)].stop()
        await until(lambda: not dying.up)

        async def drain_it():
            await members.drain(str(leaving))
            await until(lambda: is_drained(store, str(leaving)))

        after_a_copy(store, drain_it)
        await transaction.commit()
        assert await holders(store, "a") == sorted(map(str, staying))


async def test_a_scrub_heeds_a_drain_that_begins_while_it_makes_copies(cluster):
    cluster.add(3)
    async with cluster.proxy() as store:
        await commit(store, {"a": b"1"})
        await settled(store)
        members, old = store.members, await holders(store, "a")
        (leaving,) = cluster.backends.keys() - old
        cluster.backends[old[0]].stop()
        await reports(store, "is down")

        async def drain_it():
            await members.drain(leaving)
            await until(lambda: is_drained(store, leaving))

        after_a_copy(store, drain_it)
        await store.repair.check(await store.names.records(["a"]), old)
        assert await holders(store, "a") == old


async def test_a_drain_keeps_the_only_copy_that_is_known_to_be_there(cluster):
    absent = cluster.add(2)
    (leaving,) = cluster.backends.keys() - {absent.address}
    async with cluster.proxy() as store:
        await commit(store, {"a": b"1"})
    async with cluster.proxy(copies=1) as store:
        absent.stop()
        await reports(store, "is down")
        await store.members.drain(leaving)
        await store.scrub("", "")
        assert leaving in await holders(store, "a")
        absent.start()
        await until(lambda: is_drained(store, leaving))


async def test_a_second_address_is_neither_a_copy_nor_owed_anything(cluster):
    backend = cluster.add()
    addresses = [backend.address, f"localhost:{backend.port}"]
    async with cluster.proxy(copies=1) as store:
        await commit(store, {"a": b"1", "b": b"2"})
        await commit(store, {"b": None})

        await store.members.change(lambda _: dict.fromkeys(addresses, "active"))
        await until(lambda: store.members.by_address[addresses[1]].is_duplicate)
        await Sweeper(store.catalog, store.names, store.members).sweep(2**62)
        assert cluster.copies() == [b"1"]
        assert await keys(store, "garbage", "owed") == []
        (record,) = await store.names.records(["a"])
        store.members.copies = 2
        found = await store.repair.check([record._replace(backends=(addresses[1],))])
        assert list(found.short) == ["a"]


async def test_a_new_backend_takes_files_only_from_full_ones(cluster, monkeypatch):
    full = set()

    def measure(self):
        return (1 if self._layout.root in full else 50) << 30, 100 << 30

    monkeypatch.setattr(DiskSpace, "measure", measure)
    crowded = cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, FILES)
        new = cluster.add()
        await store.members.add(parse_address(new.address))
        await store.scrub("", "")
        assert cluster.stored()[new.address] == {}
        full.add(str(crowded.folder))
        await until(lambda: not cluster.stored()[crowded.address])
        assert cluster.copies() == TWICE
        assert await contents(store) == FILES


async def test_a_server_is_not_added_twice(cluster):
    backend = cluster.add(2)
    async with cluster.proxy() as store:
        alias = parse_address(f"localhost:{backend.port}")
        with pytest.raises(errors.ConditionFailed, match=backend.address):
            await store.members.add(alias)


async def test_what_is_no_longer_needed_goes_after_the_grace_period(cluster):
    cluster.add(3)
    big = content(LARGE)
    async with cluster.proxy() as store:
        await commit(store, {"replaced": big, "deleted": b"old", "kept": b"kept"})
        await commit(store, {"replaced": b"new", "deleted": None})
        transaction = store.begin()
        await put(transaction, "a", b"rolled back")
        await transaction.prepare()
        await transaction.rollback()
        await put(transaction, "a", b"overwritten")
        await put(transaction, "a", b"last")
        await transaction.commit()
        await put(transaction, "b", b"abandoned")
        await transaction.prepare()
        await crash(store, transaction)
        await settled(store)
        assert len(cluster.copies()) == 16
    async with cluster.proxy(grace=0.05) as store:
        await until(lambda: cluster.copies() == sorted([b"new", b"kept", b"last"] * 2))
        await swept(store)


async def test_what_a_dead_proxy_stored_goes_although_its_name_is_in_use(
    cluster, monkeypatch
):
    monkeypatch.setattr(audit, "_PATIENCE", 0)
    monkeypatch.setattr(keeper, "_RETRY", 0.1)
    cluster.add(2)
    async with cluster.proxy(grace=0.05) as store:
        await settled(store)
        busy = store.begin()
        await put(busy, "a", b"dead")
        await busy.prepare()
        busy._content.sent.clear()  # so that nobody knows of it
        await put(busy, "a", b"alive")
        await busy.prepare()
        before = set(cluster.beside("snapshots"))
        store.proxy_lease.request_audit()
        await until(lambda: before.isdisjoint(cluster.beside("snapshots")))
        await settled(store)
        await busy.commit()
        await until(lambda: cluster.copies() == [b"alive"] * 2)


async def test_a_sweep_spares_a_download_and_a_commit_under_way(cluster):
    cluster.add(2)
    big = content(LARGE)
    async with cluster.proxy(grace=0.05) as store:
        await commit(store, {"a": big})
        slow, download = store.begin(), await store.begin().read("a")
        await put(slow, "b", b"slow")
        await slow.prepare()
        await commit(store, {"a": None})
        await until(lambda: cluster.copies() == [b"slow"] * 2)
        assert await drain(download) == big
        await slow.commit()
        assert await contents(store) == {"b": b"slow"}


async def test_a_backend_that_was_down_is_swept_on_its_return(cluster):
    absent = cluster.add(2)
    async with cluster.proxy(grace=0.05) as store:
        await commit(store, {"a": b"1"})
        absent.stop()
        await commit(store, {"a": None})
        await until(lambda: keys(store, "owed"))
        assert cluster.holding(b"1") == [absent.address]
        absent.start()
        await swept(store)
        assert cluster.copies() == []


async def test_another_proxy_takes_over_from_the_keeper(cluster, nursery):
    async def first(task_status):
        with trio.CancelScope() as scope:
            async with cluster.proxy() as store:
                task_status.started((scope, store.proxy_lease.name))
                await trio.sleep_forever()

    cluster.add(2)
    scope, name = await nursery.start(first)
    async with cluster.proxy(grace=0.05) as store:
        await commit(store, {"a": b"1"})
        await commit(store, {"a": None})
        assert (await store.status())["keeper"] == name
        scope.cancel()
        await until(lambda: not cluster.copies())
        assert (await store.status())["keeper"] == store.proxy_lease.name


async def test_long_lists_of_garbage_are_not_fetched_all_at_once(cluster):
    cluster.add(2)
    async with cluster.proxy() as store:
        catalog = store.catalog
        for name in "abc":
            for length in 1, 700_000:
                marked = garbage.Garbage(name, {"id": name * length})
                await catalog.txn([], [garbage.mark(catalog, marked)])
        async with garbage.scanning(catalog, catalog.under("garbage")) as pages:
            sizes = [[len(item.value) for item in page] async for page in pages]
        assert sum(map(len, sizes)) == 6
        assert max(map(sum, sizes)) < 1_000_000


async def test_etcd_is_compacted_even_if_no_sweep_succeeds(
    cluster, start_etcd, monkeypatch
):
    async def full(self, old_enough):
        raise errors.NoSpace("etcd is full")

    async def is_compacted():
        try:
            await store.catalog.read(kv.get("any", revision=1))
        except Compacted:
            return True

    monkeypatch.setattr(Sweeper, "sweep", full)
    async with cluster.proxy(start_etcd().urls, grace=0.05) as store:
        await until(is_compacted)
