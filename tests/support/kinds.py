"""Every kind of Store, ready for use within one ``trio.run``."""

import contextlib
from pathlib import Path

import trio

from netfs.address import Address
from netfs.proxy.store import open_replicated_store
from netfs.server import listener
from netfs.server.limits import Limits
from netfs.server.server import Server
from support.stores import opened

KINDS = ["folder", "proxy", "proxy with a majority"]


@contextlib.asynccontextmanager
async def served(folder):
    """Yield the address of a server for `folder`."""
    async with opened(folder) as store, trio.open_nursery() as nursery:
        sockets = listener.bind(Address("127.0.0.1", 0))
        nursery.start_soon(Server(store, Limits()).run, sockets)
        yield listener.bound_address(sockets[0])
        nursery.cancel_scope.cancel()


@contextlib.asynccontextmanager
async def store_of_kind(kind, folder):
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        if kind == "folder":
            yield await enter(opened(folder))
        else:
            addresses = [await enter(served(Path(folder, name))) for name in "abc"]
            quorum = "majority" if "majority" in kind else 1
            yield await enter(open_replicated_store(addresses, quorum, 60))
