"""Clusters that earlier releases wrote."""

import contextlib
import json

from netfs.core.records import Attributes
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from netfs.stores.cluster.keeper.keeper import KeeperPolicy
from netfs.stores.cluster.store import open_cluster_store
from support import etcd
from support.cluster import settled, swept
from support.data import unpack
from support.kinds import settings
from support.stores import contents


async def test_format_1_opens_whole(tmp_path, start_server):
    unpack("cluster-format-1", tmp_path)
    keys = (tmp_path / "etcd.json").read_text().replace('"/netfs/', f'"{tmp_path}/')
    for name in "ab":
        keys = keys.replace(f"BACKEND-{name}", start_server(tmp_path / name).address)
    async with contextlib.aclosing(
        Etcd(EtcdSettings(etcd.shared().urls, 60))
    ) as client:
        await client.txn([], [kv.put(*each) for each in json.loads(keys).items()])
    async with open_cluster_store(
        settings(tmp_path, [], policy=KeeperPolicy(grace=0.05, compact=False))
    ) as store:
        await swept(store)
        await settled(store)
        files = await contents(store)
        assert (files["a/text"], files["語"]) == (b"hello", bytes(100_000))
        assert files["tree/two"] == files["r/p/a/2/d/one"] == b"shared"
        found = {e.name: e for e in (await store.changes(None, 100)).entries}
        assert found["a/text"].attributes == Attributes("text/plain", {"k": "v"})
        assert found["gone"].deleted
    assert not list(tmp_path.glob("?/cluster-*/files/*-gone"))
