"""Clusters that earlier releases wrote."""

import contextlib
import io
import json
import sys

import pytest

from netfs import errors
from netfs.core.records import Attributes
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from support import etcd, fleet
from support.cluster import settled, swept
from support.data import unpack
from support.released import release
from support.stores import contents


@pytest.fixture
async def unpacked(tmp_path, start_server):
    """Puts a stored cluster in place, and returns its backends' addresses."""

    async def unpacked(number):
        unpack(f"cluster-format-{number}", tmp_path)
        keys = (tmp_path / "etcd.json").read_text().replace('"/netfs/', f'"{tmp_path}/')
        addresses = [start_server(tmp_path / name).address for name in "ab"]
        for name, address in zip("ab", addresses, strict=True):
            keys = keys.replace(f"BACKEND-{name}", address)
        async with contextlib.aclosing(
            Etcd(EtcdSettings(etcd.shared().urls, 60))
        ) as client:
            await client.txn([], [kv.put(*each) for each in json.loads(keys).items()])
        return addresses

    return unpacked


async def check_sample(store):
    files = await contents(store)
    assert (files["a/text"], files["語"]) == (b"hello", bytes(100_000))
    assert files["tree/two"] == files["r/p/a/2/d/one"] == b"shared"
    found = {e.name: e for e in (await store.changes(None, 100)).entries}
    assert found["a/text"].attributes == Attributes("text/plain", {"k": "v"})
    assert found["gone"].deleted
    return files


@pytest.mark.parametrize("number", [1, 2])
async def test_each_format_opens_whole_and_can_then_be_rebuilt(
    cluster, unpacked, tmp_path, number
):
    given = await unpacked(number)
    async with cluster.proxy(grace=0.05) as store:
        await swept(store)
        await settled(store)
        files = await check_sample(store)
    assert not list(tmp_path.glob("?/cluster-*/files/*-gone"))
    await cluster.lose_etcd()
    assert (await cluster.rebuild(given=given)).losses == []
    async with cluster.proxy() as store:
        assert await check_sample(store) == files


async def test_format_1_is_not_rebuilt_before_it_has_manifests(cluster, unpacked):
    given = await unpacked(1)
    await cluster.lose_etcd()
    with pytest.raises(errors.ConditionFailed, match="no manifest yet"):
        await cluster.rebuild(given=given)


def test_the_last_release_runs_beside_this_one(spawn, configure, tmp_path):
    def proxy(**how):
        return configure(spawn("-m", "netfs", "proxy", *flags, **how)).connect()

    old = release(tmp_path / "release")
    backends = [spawn("-m", "netfs", "serve", tmp_path / name, **old) for name in "ab"]
    flags = [f"--etcd={etcd.shared().urls[0]}", f"--etcd-prefix={tmp_path}"]
    flags += [f"-b{backend.address}" for backend in backends]
    earlier = proxy(**old)
    fleet.store(earlier, {"a": b"1", "b": b"1"})
    later, files = proxy(program=sys.executable), {f"d/{n}": b"2" for n in range(20)}
    fleet.store(later, files | {"a": None})
    for name, one, other in ("x", earlier, later), ("y", later, earlier):
        one.upload(name, io.BytesIO(b"3"))
        with pytest.raises(errors.Locked):
            other.delete(name)
        one.commit()
    files |= {"b": b"1", "x": b"3", "y": b"3"}
    assert fleet.served(earlier) == fleet.served(later) == files
    # It would see this one torn, so it stops serving.
    fleet.store(later, {f"large/{number}": b"" for number in range(701)})
    with pytest.raises(errors.NetfsError) as caught:
        earlier.read("b")
    assert not isinstance(caught.value, errors.NotFound)
