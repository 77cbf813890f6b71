"""A running registry: the seal on a store, and the fronts."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import trio

from netfs.core.store import Store
from netfs.frontends.native.context import Handler
from netfs.registry.server.handler import RequestHandler
from netfs.registry.server.read_only import ReadOnlyPrefix
from netfs.registry.server.request_files import RequestFiles
from netfs.registry.server.request_folder import RequestFolder
from netfs.registry.server.wire_job import WireJob
from netfs.server.limits import Limits


class RegistrySettings(NamedTuple):
    prefix: str
    admins: Sequence[str] = ()
    staging: str | None = None
    #: The real path of the registry's files, if they are on this machine.
    on_disk: str | None = None


@contextlib.asynccontextmanager
async def open_registry(
    store: Store, setup: RegistrySettings, limits: Limits
) -> AsyncIterator[tuple[Store, Handler]]:
    """Yield the store that the server must use instead, and the job for it."""
    desk = RequestHandler(store, setup.prefix, setup.admins, limits.max_operations)
    with contextlib.ExitStack() as cleanup:
        if mailbox := RequestFiles(setup.staging) if setup.staging else None:
            cleanup.callback(mailbox.close)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(desk.expire_logs)
            if mailbox:
                staging = RequestFolder(
                    desk, mailbox, setup.on_disk, limits.max_file_size
                )
                nursery.start_soon(staging.run)
            yield ReadOnlyPrefix(store, setup.prefix), WireJob(desk).answer
            nursery.cancel_scope.cancel()
