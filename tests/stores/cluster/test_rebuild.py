"""The catalog, made again from the backends."""

import shutil

import pytest

from netfs import errors
from netfs.core.records import Attributes, Entry
from netfs.core.stamps import Clock
from netfs.net.address import parse_address
from netfs.stores.cluster.catalog.records import ContentPaths, Record
from netfs.stores.cluster.content.staged_content import StagedContent
from netfs.stores.cluster.manifests.gathering import Gathered
from netfs.stores.cluster.manifests.rebuild import _Rebuild
from netfs.stores.cluster.store import rebuild_catalog
from support.cluster import crash, keys, reports, settled, until
from support.data import LARGE, content
from support.kinds import settings
from support.pool import share
from support.stores import commit, contents, put

MANY = {f"many/{number}": b"%d" % number for number in range(30)}


async def versions(store):
    return [e._replace(urls=()) for e in (await store.changes(None, 1000)).entries]


async def again(cluster, **how):
    await cluster.lose_etcd()
    return await cluster.rebuild(**how)


@pytest.mark.parametrize("source", ["manifests", "a snapshot"])
async def test_every_name_comes_back_as_it_was(cluster, source):
    cluster.add(3)
    files = MANY | {"/".join(["é" * 127] * 8): b"long", 'a\t"b': content(LARGE)}
    async with cluster.proxy() as store:
        await settled(store)
        await commit(store, files)
        await commit(store, {"many/1": b"new", "many/2": None, "many/3": None})
        await commit(store, {"many/3": b"back"})
        await commit(store, {f"many/{n}": None for n in range(10, 30)})
        await share(store, b"linked", "x/1", "x/2", executable=True)
        transaction, attributes = store.begin(), Attributes("text/x", {"k": "v\n"})
        await put(transaction, "typed", b"", attributes=attributes, mtime_ns=5)
        await transaction.commit()
        for end in transaction.rollback, lambda: crash(store, transaction):
            for name in "many/4", *(f"never/{n}" for n in range(10)):
                await put(transaction, name, b"never")
            await transaction.delete("many/5")
            await transaction.prepare()
            await end()
        before, files = await versions(store), await contents(store)
    if source == "a snapshot":
        async with cluster.proxy() as store:
            await until(lambda: not cluster.beside("manifests"))
    found = await again(cluster)
    assert (found.files, found.deleted, found.losses) == (len(files), 21, [])
    async with cluster.proxy(grace=0.05) as store:
        assert await versions(store) == before
        assert await contents(store) == files
        await until(lambda: cluster.copies() == sorted([*files.values()] * 2))
        await settled(store)


async def test_what_follows_a_rebuild_survives_the_next(cluster):
    cluster.add(2)
    for changes in MANY, {"many/0": None, "many/1": b"new"}, {"many/0": b"back"}:
        async with cluster.proxy() as store:
            await commit(store, changes)
            files = await contents(store)
        await again(cluster)
    async with cluster.proxy() as store:
        assert await contents(store) == files


async def test_a_dry_run_changes_nothing(cluster):
    cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, MANY)
        await settled(store)
        identity = store.catalog.identity
        assert (await cluster.rebuild(dry_run=True)).files == len(MANY)
        assert await contents(store) == MANY
        assert store.catalog.identity == identity
    before = cluster.beside("seals")
    assert (await again(cluster, dry_run=True)).files == len(MANY)
    assert cluster.beside("seals") == before
    async with cluster.proxy() as store:
        await reports(store, "etcd is empty")


@pytest.mark.parametrize("how", ["down", "not given"])
async def test_a_missing_backend_is_left_out_only_when_told_to(cluster, how):
    absent = cluster.add(3)
    async with cluster.proxy() as store:
        await settled(store)
        for name, data in MANY.items():
            await commit(store, {name: data})
    absent.stop()
    given = how == "not given" and list(cluster.backends)[:2]
    with pytest.raises(errors.Unreachable, match=f"{absent.address}.*--allow-missing"):
        await again(cluster, given=given)
    found = await cluster.rebuild(given=given, allow_missing=True)
    assert [absent.address in each for each in found.missing] == [True]
    async with cluster.proxy() as store:
        assert await contents(store) == MANY


async def test_what_a_missing_backend_held_is_kept_for_the_next_rebuild(cluster):
    cluster.add(2)
    async with cluster.proxy(copies=1) as store:
        await settled(store)
        for name, data in MANY.items():
            await commit(store, {name: data})
    absent = min(cluster.backends.values(), key=lambda backend: backend.address)
    absent.stop()
    await again(cluster, allow_missing=True)
    absent.start()
    async with cluster.proxy(copies=1, grace=0.05) as store:
        assert (await contents(store)) != MANY
        await reports(store, "that the catalog does not know")
    assert (await cluster.rebuild()).losses == []
    async with cluster.proxy(copies=1) as store:
        assert await contents(store) == MANY


@pytest.mark.parametrize(("old", "new"), [("a", "a/b"), ("a/b", "a")])
def test_a_name_does_not_come_back_as_both_file_and_folder(closing, old, new):
    gathered, clock = closing(Gathered(ContentPaths("c"))), Clock()
    for name in old, new, "a-b", "a0":
        gathered.take([Record(Entry(name, 1, "0" * 128, 0, clock.stamp("")), name)])
    gathered.settle_clashes()
    assert {r.entry.name for r in gathered.versions() if r.id} == {new, "a-b", "a0"}
    assert gathered.losses == [f"{old!r}: the newer {new!r} has taken its place"]


async def test_a_mistyped_prefix_leaves_the_cluster_working(cluster, tmp_path):
    cluster.add(2)
    async with cluster.proxy() as store:
        await settled(store)
        await commit(store, MANY)
        addresses = list(map(parse_address, cluster.backends))
        with pytest.raises(errors.ConditionFailed, match="give that --etcd-prefix"):
            await rebuild_catalog(settings(f"{tmp_path}-typo", addresses))
        await commit(store, {"more": b""})


async def test_a_lost_manifest_and_lost_content_are_reported(cluster):
    cluster.add(2)
    async with cluster.proxy() as store:
        await settled(store)
        await commit(store, {"a": b"lost", "b": b"kept"})
        stamp = await commit(store, MANY)
    for path in cluster.beside("manifests"):
        path.unlink()
    for files in cluster.stored().values():
        next(path for path, data in files.items() if data == b"lost").unlink()
    assert (await again(cluster)).losses == [
        f"the commit {stamp}: its manifest is lost",
        "'a': no backend has its content",
    ]
    async with cluster.proxy(grace=0.05) as store:
        await reports(store, "30 files that the catalog does not know")


async def test_a_commit_that_was_not_sealed_is_in_the_next_snapshot(
    cluster, monkeypatch
):
    async def unheard(self, stamp, revision):
        return False

    monkeypatch.setattr(StagedContent, "seal", unheard)
    cluster.add(2)
    async with cluster.proxy() as store:
        await settled(store)
        before = set(cluster.beside("snapshots"))
        await commit(store, {"a": b"1"})
        await until(lambda: before.isdisjoint(cluster.beside("snapshots")))
    assert (await again(cluster)).files == 1


async def test_a_rebuild_that_stops_half_way_can_be_run_again(cluster, monkeypatch):
    async def stop(*_, **__):
        raise errors.Unreachable("stopped")

    cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, MANY)
        transaction = store.begin()
        await put(transaction, "open", b"open")
        with monkeypatch.context() as patch, pytest.raises(errors.Unreachable):
            patch.setattr(_Rebuild, "_open", stop)
            await cluster.rebuild()
        with pytest.raises(errors.Unreachable, match="being rebuilt"):
            await contents(store)
        await cluster.rebuild()
        assert await keys(store, "locks") == []
        with pytest.raises(errors.Unreachable, match="lost its locks"):
            await transaction.commit()
        assert await contents(store) == MANY


async def test_backends_may_have_moved_or_been_emptied(cluster):
    emptied, moved = cluster.add(2), cluster.add()
    async with cluster.proxy() as store:
        await settled(store)
        await commit(store, MANY)
    emptied.stop()
    shutil.rmtree(emptied.folder)
    emptied.start()
    cluster.backends[f"localhost:{moved.port}"] = cluster.backends.pop(moved.address)
    found = await again(cluster)
    assert (found.missing, found.losses) == ([], [])
    async with cluster.proxy() as store:
        assert await contents(store) == MANY
        await until(lambda: cluster.copies() == sorted([*MANY.values()] * 2))


async def test_backends_without_a_cluster_are_refused(cluster):
    cluster.add(2)
    with pytest.raises(errors.NotFound, match="no cluster's files"):
        await cluster.rebuild()
