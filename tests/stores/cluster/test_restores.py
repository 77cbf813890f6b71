"""An empty, wrong, restored or full etcd is said to be so, and costs nothing."""

import contextlib
import shutil

import pytest
import trio

from netfs import errors
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from netfs.stores.cluster.keeper.sweeper import Sweeper
from support import etcd
from support.cluster import reports, settled, until
from support.stores import commit, contents, put, read


async def refuses(store, words):
    for request in (
        lambda: read(store.begin(), "a"),
        lambda: read(store.begin(), "absent"),
        lambda: store.begin().list("", "", 10),
        lambda: store.changes(None, 10),
        lambda: store.freeze("", 10),
        lambda: commit(store, {"a": b""}),
        lambda: commit(store, {"a": None}),
    ):
        with pytest.raises(errors.Unreachable, match=f"{words}.*netfs cluster rebuild"):
            await request()
    await until(lambda: not store.serving)
    assert words in (await store.status())["problems"][0]


async def test_an_empty_etcd_does_not_pass_for_an_empty_cluster(cluster, start_etcd):
    cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, {"a": b"old"})
    async with cluster.proxy(urls := start_etcd().urls, grace=0.05) as store:
        await refuses(store, "etcd is empty")
        await cluster.rebuild(urls)
        await until(lambda: store.serving)
        assert await contents(store) == {"a": b"old"}


async def test_another_clusters_etcd_is_refused(cluster, start_etcd, start_server):
    cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, {"a": b"ours"})
    urls = start_etcd().urls
    async with cluster.proxy(urls, given=[start_server().address], copies=1) as store:
        await commit(store, {"a": b"theirs"})
    async with cluster.proxy(urls, grace=0.05) as store:
        await refuses(store, "holds the files of cluster")
    with pytest.raises(errors.ConditionFailed, match="not that of these backends"):
        await cluster.rebuild(urls)
    assert cluster.copies() == [b"ours"] * 2


async def test_a_running_proxy_refuses_an_emptied_etcd_until_it_is_restored(
    cluster, start_etcd, tmp_path
):
    running = start_etcd()
    data, kept = running.members[0].folder, tmp_path / "kept"
    cluster.add(2)
    async with cluster.proxy(running.urls, grace=0.05) as store:
        await commit(store, {"a": b"1"})
        running.stop()
        data.rename(kept)
        running.start()
        await refuses(store, "no longer holds the catalog")
        running.restore(kept)
        await until(lambda: store.serving)
        assert await contents(store) == {"a": b"1"}
    assert cluster.copies() == [b"1"] * 2


@pytest.mark.parametrize("proxy", ["running", "new"])
async def test_an_older_etcd_is_refused_until_it_is_rebuilt(
    cluster, start_etcd, tmp_path, proxy
):
    running, backup = start_etcd(), tmp_path / "backup"
    cluster.add(2)
    async with contextlib.AsyncExitStack() as stack:
        store = await stack.enter_async_context(cluster.proxy(running.urls))
        await commit(store, {"a": b"old", "deleted": b"deleted", "kept": b"kept"})
        transaction = store.begin()
        await put(transaction, "during", b"during")
        await transaction.prepare()
        running.back_up(backup)
        await transaction.commit()
        await commit(store, {"a": b"new", "deleted": None})
        before = cluster.copies()
        if proxy == "new":
            await stack.aclose()
        running.restore(backup)
        if proxy == "new":
            store = await stack.enter_async_context(cluster.proxy(running.urls, 0.05))
        await refuses(store, "lacks the latest commits")
        assert cluster.copies() == before
        assert (await cluster.rebuild(running.urls)).losses == []
        await until(lambda: store.serving)
        await commit(store, {"later": b"later"})
        expected = {name: name.encode() for name in ("kept", "during", "later")}
        assert await contents(store) == expected | {"a": b"new"}


async def test_a_full_etcd_serves_reads_and_takes_writes_after_its_cure(
    cluster, start_etcd
):
    running = start_etcd(1, "--quota-backend-bytes=2000000")
    cluster.add(2)
    async with cluster.proxy(running.urls) as store:
        await commit(store, {"a": b"1"})
        with pytest.raises(errors.NoSpace):
            for _ in range(1000):
                await store.catalog.txn([], [kv.put("filler", "x" * 100_000)])
                await trio.sleep(0.01)
    async with cluster.proxy(running.urls) as store:
        assert await contents(store) == {"a": b"1"}
        await reports(store, "etcdctl alarm disarm")
        assert store.serving and store.impaired
        with pytest.raises(errors.NoSpace, match="etcd is full"):
            await commit(store, {"b": b"2"})
        await store.catalog.txn([], [kv.delete("filler")])
        at = await store.catalog.revision()
        running.call("kv/compaction", revision=at, physical=True)
        running.call("maintenance/defragment")
        for alarm in running.call("maintenance/alarm")["alarms"]:
            running.call("maintenance/alarm", action="DEACTIVATE", **alarm)
        await commit(store, {"b": b"2"})
        await settled(store)
        assert await contents(store) == {"a": b"1", "b": b"2"}


async def test_a_proxy_signs_in_again_after_a_restore(cluster, start_etcd, tmp_path):
    running, backup = start_etcd(), tmp_path / "backup"
    running.call("auth/user/add", name="root", password="top")
    running.call("auth/role/add", name="root")
    running.call("auth/user/grant", user="root", role="root")
    running.call("auth/enable")
    cluster.add(2)
    access = EtcdSettings(running.urls, 10, user=("root", "top"))
    async with cluster.proxy(etcd=access) as store:
        await commit(store, {"a": b"1"})
        running.back_up(backup)
        for _ in range(50):  # so that its token is of a later revision
            await store.catalog.txn([], [kv.put("other", "")])
        store.catalog.etcd._token = None
        assert await contents(store) == {"a": b"1"}
        running.restore(backup)
        await commit(store, {"b": b"2"})
        assert await contents(store) == {"a": b"1", "b": b"2"}


async def test_a_gateway_that_is_off_is_named(cluster, closing, tmp_path):
    running = closing(
        etcd.EtcdServers(tmp_path / "e", 1, "--enable-grpc-gateway=false")
    )
    running.members[0].start()
    cluster.add(2)
    async with cluster.proxy(etcd=EtcdSettings(running.urls, 1)) as store:
        await reports(store, "--enable-grpc-gateway")


async def test_a_backend_that_goes_back_in_time_is_made_level(cluster, tmp_path):
    restored, backup = cluster.add(2), tmp_path / "backup"
    async with cluster.proxy(grace=0.05) as store:
        await commit(store, {"a": b"old", "deleted": b"deleted"})
        restored.stop()
        shutil.copytree(restored.folder, backup, symlinks=True)
        restored.start()
        await settled(store)
        await commit(store, {"a": b"new", "deleted": None, "b": b"later"})
        await until(lambda: cluster.copies() == sorted([b"new", b"later"] * 2))
        restored.stop()
        shutil.rmtree(restored.folder)
        backup.rename(restored.folder)
        restored.start()
        assert await contents(store) == {"a": b"new", "b": b"later"}
        await until(lambda: cluster.copies() == sorted([b"new", b"later"] * 2))
        await settled(store)


async def test_a_repair_that_outlasts_a_restore_marks_only_replaced_content(cluster):
    cluster.add(3)
    async with cluster.proxy(copies=1) as store:
        catalog = store.catalog
        await settled(store)
        await commit(store, {"forgotten": b"1", "deleted": b"2"})
        listed = await store.names.records(["forgotten", "deleted"])
        await commit(store, {"deleted": None})
        lost = catalog.key("assets", "forgotten"), catalog.under("garbage")
        await catalog.txn([], list(map(kv.delete, lost)))
        store.members.copies = 2
        await store.repair.check(listed)
        await Sweeper(store.catalog, store.names, store.members).sweep(2**62)
        assert set(cluster.copies()) == {b"1"}


async def test_a_restored_record_whose_content_is_gone_is_damaged(cluster):
    cluster.add(2)
    async with cluster.proxy() as store:
        catalog = store.catalog
        await commit(store, {"a": b"old"})
        (backup,) = (await catalog.read(kv.get(catalog.key("assets", "a"))))[0].items
        await commit(store, {"a": b"new"})
        await Sweeper(store.catalog, store.names, store.members).sweep(2**62)
        await catalog.txn([], [kv.put(backup.key, backup.value)])
        with pytest.raises(errors.Damaged, match="missing on every backend"):
            await read(store.begin(), "a")


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [("other", "x", "other data"), ("cluster", '{"format":3,"id":"a"}', "upgrade")],
)
async def test_a_foreign_or_newer_prefix_is_refused_untouched(
    cluster, tmp_path, key, value, words
):
    async with contextlib.aclosing(
        Etcd(EtcdSettings(etcd.shared().urls, 60))
    ) as client:
        await client.txn([], [kv.put(f"{tmp_path}/{key}", value)])
        with pytest.raises(errors.InvalidArgument, match=words):
            async with cluster.proxy():
                pass
        (found,) = (await client.txn([], [kv.get(kv.under(str(tmp_path)))])).found
        assert [item.value for item in found.items] == [value]
