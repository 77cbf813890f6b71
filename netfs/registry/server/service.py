"""A running registry: the seal on a store, and the fronts."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import trio

from netfs.core.store import Store
from netfs.frontends.native.context import Handler
from netfs.registry.server.handler import Desk
from netfs.registry.server.read_only import SealedStore
from netfs.registry.server.request_files import Mailbox
from netfs.registry.server.request_folder import Staging
from netfs.registry.server.wire_job import WireFront
from netfs.server.limits import Limits


class Setup(NamedTuple):
    prefix: str
    admins: Sequence[str] = ()
    staging: str | None = None
    #: The real path of the registry's files, if they are on this machine.
    on_disk: str | None = None


@contextlib.asynccontextmanager
async def open_registry(
    store: Store, setup: Setup, limits: Limits
) -> AsyncIterator[tuple[Store, Handler]]:
    """Yield the store that the server must use instead, and the job for it."""
    desk = Desk(store, setup.prefix, setup.admins, limits.max_operations)
    with contextlib.ExitStack() as cleanup:
        if mailbox := Mailbox(setup.staging) if setup.staging else None:
            cleanup.callback(mailbox.close)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(desk.expire_logs)
            if mailbox:
                staging = Staging(desk, mailbox, setup.on_disk, limits.max_file_size)
                nursery.start_soon(staging.run)
            yield SealedStore(store, setup.prefix), WireFront(desk).answer
            nursery.cancel_scope.cancel()
