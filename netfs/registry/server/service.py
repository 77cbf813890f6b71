"""Starts the registry on a server."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import trio

from netfs.core.store import Store
from netfs.frontends.native.context import Handler
from netfs.registry.server.handler import RequestHandler
from netfs.registry.server.limits import VersionLimits
from netfs.registry.server.read_only import ReadOnlyPrefix
from netfs.registry.server.request_files import RequestFiles
from netfs.registry.server.request_folder import RequestFolder
from netfs.registry.server.wire_job import WireJob
from netfs.registry.uploads import MAX_FILES
from netfs.server.access_log import AccessLog
from netfs.server.limits import Limits


class RegistrySettings(NamedTuple):
    """Where the registry is kept, who administers it, and its request folder."""

    prefix: str
    admins: Sequence[str] = ()
    staging: str | None = None
    #: The real path of the registry's files, if they are on this machine.
    on_disk: str | None = None


@contextlib.asynccontextmanager
async def open_registry(
    store: Store,
    settings: RegistrySettings,
    limits: Limits,
    access_log: AccessLog | None = None,
) -> AsyncIterator[tuple[Store, Handler]]:
    """Yield the store that the server must use instead, and the job for it."""
    most = VersionLimits(min(limits.max_operations, MAX_FILES), limits.max_file_size)
    handler = RequestHandler(store, settings.prefix, settings.admins, most)
    with contextlib.ExitStack() as cleanup:
        if files := RequestFiles(settings.staging) if settings.staging else None:
            cleanup.callback(files.close)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(handler.expire_logs)
            if files:
                folder = RequestFolder(handler, files, settings.on_disk, access_log)
                nursery.start_soon(folder.run)
            yield ReadOnlyPrefix(store, settings.prefix), WireJob(handler).answer
            nursery.cancel_scope.cancel()
