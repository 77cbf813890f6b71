"""A cluster whose backends and proxies a test can stop, and look into."""

import contextlib

import trio

from netfs.net.address import parse_address
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from netfs.stores.cluster.keeper.keeper import KeeperPolicy
from netfs.stores.cluster.store import open_cluster_store, rebuild_catalog
from support import etcd
from support.kinds import settings
from support.servers import ThreadServer


class Cluster:
    """Backends run in threads, and proxies in the test's own loop."""

    def __init__(self, place, closing):
        self._place, self._closing = place, closing
        self.backends = {}

    def add(self, count=1, **how):
        for _ in range(count):
            folder = self._place / f"backend-{len(self.backends)}"
            backend = self._closing(ThreadServer(folder, **how)).start()
            self.backends[backend.address] = backend
        return backend

    def proxy(self, urls=None, grace=3600, lost_after=3600, **others):
        addresses = list(map(parse_address, others.pop("given", self.backends)))
        others["policy"] = KeeperPolicy(grace, lost_after, compact=urls is not None)
        return open_cluster_store(settings(self._place, addresses, urls, **others))

    def stored(self):
        """Return {address: {path: content}} of what is on the backends' disks."""
        return {a: content_in(backend.folder) for a, backend in self.backends.items()}

    def copies(self):
        return sorted(
            data for files in self.stored().values() for data in files.values()
        )

    def holding(self, data):
        return sorted(a for a, files in self.stored().items() if data in files.values())

    def beside(self, kind):
        """Return the backends' ``seals``, ``manifests`` or ``snapshots``."""
        paths = self._place.glob(f"backend-*/cluster-*/{kind}/**/*")
        return [path for path in paths if not path.is_dir()]

    def rebuild(self, urls=None, given=None, **how):
        addresses = list(map(parse_address, given or self.backends))
        return rebuild_catalog(settings(self._place, addresses, urls), **how)

    async def lose_etcd(self):
        """Delete the cluster's keys from the shared etcd."""
        async with contextlib.aclosing(
            Etcd(EtcdSettings(etcd.shared().urls, 60))
        ) as client:
            await client.txn([], [kv.delete(kv.under(str(self._place)))])


def content_in(folder):
    while True:
        with contextlib.suppress(FileNotFoundError):  # the keeper is at work
            paths = folder.glob("cluster-*/files/**/*")
            return {path: path.read_bytes() for path in paths if not path.is_dir()}


async def until(condition):
    """Wait for a condition, which may be async. The limit only prevents a hang."""
    with trio.fail_after(60):
        while True:
            result = condition()
            if result := await result if hasattr(result, "__await__") else result:
                return result
            await trio.sleep(0.02)


async def settled(store):
    async def is_well():
        return not (await store.status())["problems"]

    await until(is_well)


async def reports(store, words):
    async def problem():
        return [each for each in (await store.status())["problems"] if words in each]

    return await until(problem)


async def holders(store, name):
    (record,) = await store.names.records([name])
    return sorted(record.backends)


async def keys(store, *kinds):
    catalog = store.catalog
    found = await catalog.read(*(kv.get(catalog.under(kind)) for kind in kinds))
    return [item.key for each in found for item in each.items]


async def swept(store):
    """Wait until etcd has no more work for the sweeper."""

    async def is_clean():
        return not await keys(store, "intents", "garbage", "owed")

    await until(is_clean)


def crash(store, transaction):
    """Forget a transaction, as a proxy that is killed does."""
    proxy_lease = store.proxy_lease
    transaction._reset()
    return store.catalog.etcd.revoke(proxy_lease._lease)


def after_a_copy(store, action):
    """Run `action` once, when the proxy has next copied a file."""
    copies = store.copies
    copy = copies.copy

    async def slow(*args):
        del copies.copy
        await copy(*args)
        await action()

    copies.copy = slow


async def tidied(store):
    """Wait until no transaction has anything left in etcd."""

    async def is_clean():
        return not await keys(store, "locks", "open", "committed")

    await until(is_clean)
