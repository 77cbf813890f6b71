"""Whatever its size, a commit fits an etcd with default limits."""

import contextlib
import itertools

import pytest
import trio

from netfs import errors
from netfs.core import records
from netfs.core.records import MAX_OPTIONS_BYTES, Attributes
from netfs.stores.cluster import commit as publishing
from netfs.stores.cluster import locks
from netfs.stores.cluster.catalog import leftovers
from netfs.stores.cluster.lease import ProxyLease
from support.cluster import keys, settled, tidied, until
from support.data import digest
from support.pool import frozen, shown
from support.stores import commit, contents, names, put, read

OLD = {f"d/{number:02}": b"old" for number in range(16)}
CHANGES = {f"d/{n:02}": b"new" if n % 3 or n > 15 else None for n in range(4, 24)}
NEW = {name: data for name, data in (OLD | CHANGES).items() if data}


@pytest.fixture
def in_small_steps(monkeypatch):
    """Stage a few names as if they were thousands."""
    monkeypatch.setattr(publishing, "_AT_ONCE", 5)
    monkeypatch.setattr(locks, "_AT_ONCE", 7)
    monkeypatch.setattr(leftovers, "PAGE", 7)


async def every_way(store):
    """Return the files, once all the ways of reading them agree."""
    files, transaction = await contents(store), store.begin()
    assert await names(transaction, "d", limit=3) == sorted(files)
    for name in OLD.keys() - files.keys():
        with pytest.raises(errors.NotFound):
            await transaction.stat(name)
    async with frozen(store) as view:
        assert await shown(view) == files
    fed = (await store.changes(None, 100)).entries
    assert {e.name: e.sha512 for e in fed if not e.deleted} == {
        name: digest(data) for name, data in files.items()
    }
    return files


@pytest.mark.parametrize("count", [127, 1200])
async def test_many_files_and_as_many_deletes(proxies, count):
    one, two = proxies
    files = {f"d/{number % 7}/{number}": b"" for number in range(count)}
    await commit(one, files)
    assert await names(two.begin(), limit=1000) == sorted(files)
    await commit(two, dict.fromkeys(files))
    assert await names(one.begin(), limit=1000) == []
    await tidied(one)


@pytest.mark.parametrize(
    "name",
    ["/".join(["é" * 127] * 7) + "/{}", "{}/" + "x/" * 1000 + "y", '"' * 250 + "{}"],
    ids=["long", "deep", "escaped"],
)
async def test_the_longest_names_with_the_largest_attributes(proxies, name):
    one, two = proxies
    transaction = one.begin()
    options = {"k": "x" * (MAX_OPTIONS_BYTES - 10)}
    options[records.OWN_OPTION] = "x" * (records.MAX_OWN_OPTIONS_BYTES - 20)
    attributes = Attributes("text/x", options)
    written = sorted(name.format(n) for n in range(4 if "x/" in name else 200))
    for each in written:
        await put(transaction, each, b"1", attributes=attributes)
    await transaction.prepare()
    await transaction.commit()
    assert await names(two.begin(), limit=1000) == written
    assert (await two.begin().stat(written[0])).attributes == attributes
    assert await two.begin().missing([digest(b"1")]) == []
    await commit(two, dict.fromkeys(written))
    await tidied(one)


async def test_a_proxy_that_dies_at_any_step_leaves_all_or_nothing(
    cluster, in_small_steps
):
    async def dies_at(step):
        """Return whether it wrote to etcd that often."""
        left = itertools.count(step, -1)
        async with cluster.proxy() as store:
            await other.proxy_lease.renew()  # so that it will be missed
            client = store.catalog.etcd
            send, died = client.txn, trio.Event()

            async def txn(compare, success, failure=(), probe=False):
                writes = any("request_range" not in each for each in success)
                if died.is_set() or (writes and not probe and next(left) <= 0):
                    died.set()
                    raise errors.Unreachable("dead")
                return await send(compare, success, failure, probe)

            client.txn = txn
            with contextlib.suppress(errors.NetfsError):
                await commit(store, CHANGES)
                await tidied(store)
            return died.is_set()

    cluster.add(2)
    seen = set()
    async with cluster.proxy(grace=0.2) as other:
        await settled(other)
        for step in itertools.count():
            await commit(other, dict.fromkeys(await contents(other)) | OLD)
            await tidied(other)
            died = await dies_at(step)
            files = await contents(other)
            assert files in (OLD, NEW)
            seen.add(files == NEW)
            if not died:
                break
        await tidied(other)
        await until(lambda: cluster.copies() == sorted([*NEW.values()] * 2))
    assert step > 8
    assert seen == {False, True}


async def test_a_decided_commit_is_whole_before_its_records_are_in_place(
    cluster, in_small_steps, monkeypatch
):
    cluster.add(2)
    async with cluster.proxy() as one, cluster.proxy() as two:
        await commit(one, OLD)
        await tidied(one)
        await settled(one)
        monkeypatch.setattr(ProxyLease, "_tidy", lambda self: trio.sleep(0))
        transaction = one.begin()
        for name, data in CHANGES.items():
            await (put(transaction, name, data) if data else transaction.delete(name))
        await transaction.prepare()
        assert await every_way(two) == OLD
        async with frozen(two) as before:
            await transaction.commit()
            assert await keys(two, "committed")
            assert await every_way(two) == NEW
            await commit(two, {"d/04": b"later", "d/06": b"later", "d/20": None})
            later = NEW | {"d/04": b"later", "d/06": b"later"}
            del later["d/20"]
            assert await every_way(one) == later
            await leftovers.clear_all(two.catalog)
            assert await keys(two, "committed", "locks") == []
            assert await every_way(one) == later
            assert await shown(before) == OLD


async def test_what_changes_after_prepare_is_staged_again(proxies, in_small_steps):
    one, two = proxies
    transaction = one.begin()
    for name in OLD:
        await put(transaction, name, b"old")
    await transaction.prepare()
    await put(transaction, "d/00", b"new")
    await put(transaction, "d/99", b"new")
    await transaction.delete("d/01")
    await transaction.withdraw("d/02")
    await transaction.commit()
    files = OLD | {"d/00": b"new", "d/99": b"new"}
    del files["d/01"], files["d/02"]
    assert await every_way(two) == files


async def test_a_rollback_clears_what_was_staged(cluster, in_small_steps):
    cluster.add(2)
    async with cluster.proxy(grace=0.05) as store:
        transaction = store.begin()
        for name in OLD:
            await put(transaction, name, b"old")
        await transaction.prepare()
        await transaction.rollback()
        await commit(store, {"d/03": b"free"})
        await tidied(store)
        await until(lambda: cluster.copies() == [b"free"] * 2)
        assert await contents(store) == {"d/03": b"free"}


async def test_a_locked_folder_keeps_others_only_from_the_names_that_were_used(
    proxies, monkeypatch
):
    monkeypatch.setattr(locks, "_IDLE", 3600)
    monkeypatch.setattr(locks, "_PATIENCE", 60)
    one, two = (proxy.begin() for proxy in proxies)
    for name in OLD:
        await put(one, name, b"old")
    assert len(await keys(proxies[1], "locks")) < len(OLD)
    await put(two, "d/other", b"other")
    for name in "d/15", "d/15/below", "d":
        with pytest.raises(errors.Locked):
            await put(two, name, b"other")
    with pytest.raises(errors.Locked):
        await put(one, "d/other", b"old")
    await one.commit()
    await two.commit()
    assert await contents(proxies[0]) == OLD | {"d/other": b"other"}


async def test_names_clash_within_a_locked_folder_too(proxies):
    await commit(proxies[0], {"d/file": b"1", "d/folder/a": b"1"})
    transaction = proxies[1].begin()
    for name in OLD:
        await put(transaction, name, b"old")
    for name in "d/file/a", "d/folder", "d/00/a":
        with pytest.raises(errors.NameClash):
            await put(transaction, name, b"2")
    await transaction.rollback()


async def test_a_file_that_was_read_lately_is_never_served_stale(proxies):
    one, two = proxies
    for data in b"1", b"2", None, b"3":
        await commit(one, {"a": data})
        for _ in range(2):
            if data:
                assert await read(two.begin(), "a") == data
            else:
                with pytest.raises(errors.NotFound):
                    await read(two.begin(), "a")
