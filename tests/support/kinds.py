"""Every kind of Store, ready for use within one ``trio.run``."""

import contextlib
from pathlib import Path

import pytest
import trio

from netfs.app import ServiceSettings, open_service
from netfs.net.address import Address
from netfs.server import listener
from netfs.stores.cluster.etcd.client import EtcdSettings
from netfs.stores.cluster.store import ClusterSettings, open_cluster_store
from netfs.stores.replicated.store import open_replicated_store
from support import etcd
from support.stores import opened

KINDS = [
    "folder",
    "proxy",
    "proxy with a majority",
    pytest.param("cluster", marks=etcd.needs_etcd),
]


@contextlib.asynccontextmanager
async def served(folder):
    """Yield the address of a server for `folder`."""
    sockets = listener.bind(Address("127.0.0.1", 0))
    async with (
        opened(folder) as store,
        open_service(store, ServiceSettings(sockets)) as service,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(service.run)
        yield listener.bound_address(sockets[0])
        nursery.cancel_scope.cancel()


@contextlib.asynccontextmanager
async def store_of_kind(kind, folder):
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        if kind == "folder":
            yield await enter(opened(folder))
            return
        addresses = [await enter(served(Path(folder, name))) for name in "abc"]
        if kind == "cluster":
            yield await enter(open_cluster_store(settings(folder, addresses)))
        else:
            quorum = "majority" if "majority" in kind else 1
            yield await enter(open_replicated_store(addresses, quorum, 60))


def settings(folder, backends, urls=None, **others):
    """Those of a cluster that has a prefix of its own, and a lot of patience."""
    access = EtcdSettings(urls or etcd.shared().urls, timeout=60)
    patient = ClusterSettings(
        access, str(folder), backends, lease=60, backend_timeout=60
    )
    return patient._replace(**others)
