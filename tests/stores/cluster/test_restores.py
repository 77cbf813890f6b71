"""An empty, wrong or restored etcd deletes nothing."""

import contextlib

import pytest
import trio

from netfs import errors
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from netfs.stores.cluster.keeper.sweeper import Sweeper
from netfs.stores.cluster.lease import ProxyLease
from support import etcd
from support.cluster import reports, settled, swept, until
from support.stores import commit, contents, put, read


async def test_an_empty_catalog_only_reports_what_is_stored(cluster, start_etcd):
    cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, {"a": b"old"})
    async with cluster.proxy(start_etcd().urls, grace=0.05) as store:
        await commit(store, {"a": b"new"})
        await commit(store, {"a": None})
        await swept(store)
        await reports(store, "1 files that the catalog does not know")
    assert cluster.copies() == [b"old"] * 2
    async with cluster.proxy() as store:
        assert await contents(store) == {"a": b"old"}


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
        for request in (
            lambda: read(store.begin(), "a"),
            lambda: commit(store, {"a": b""}),
        ):
            with pytest.raises(errors.Unreachable, match="no longer holds the catalog"):
                await request()
        await until(lambda: not store.serving)
        running.restore(kept)
        await until(lambda: store.serving)
        assert await contents(store) == {"a": b"1"}
    assert cluster.copies() == [b"1"] * 2


async def test_a_backup_taken_during_a_commit_does_not_cost_its_content(
    cluster, start_etcd, tmp_path
):
    running = start_etcd()
    backup = tmp_path / "backup"
    cluster.add(2)
    async with cluster.proxy(running.urls, grace=0.05) as store:
        await commit(store, {"before": b"before"})
        transaction = store.begin()
        await put(transaction, "during", b"during")
        running.back_up(backup)
        await transaction.commit()
        await commit(store, {"after": b"after"})
        running.restore(backup)
        await swept(store)
        await reports(store, "2 files that the catalog does not know")
        await commit(store, {"during": b"again"})
        assert await contents(store) == {"before": b"before", "during": b"again"}
    assert cluster.copies() == sorted([b"before", b"during", b"after", b"again"] * 2)


async def test_a_restore_between_two_renewals_of_the_lease_is_noticed(
    cluster, start_etcd, tmp_path, monkeypatch
):
    async def renew_unless_held(self):
        async with held:
            return await renew(self)

    held, renew = trio.Lock(), ProxyLease.renew
    monkeypatch.setattr(ProxyLease, "renew", renew_unless_held)
    running = start_etcd()
    backup = tmp_path / "backup"
    cluster.add(2)
    async with cluster.proxy(running.urls) as store:
        await settled(store)
        async with held:
            running.back_up(backup)
            await commit(store, {"forgotten": b"1"})
            running.restore(backup)
        await reports(store, "1 files that the catalog does not know")


async def test_a_repair_that_outlasts_a_restore_marks_only_replaced_content(cluster):
    cluster.add(3)
    async with cluster.proxy(copies=1) as store:
        catalog = store.catalog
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
    [("other", "x", "other data"), ("cluster", '{"format":2,"id":"a"}', "upgrade")],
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
