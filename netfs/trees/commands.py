"""Copy, sync and checkout from their arguments, for Python and the command line."""

import contextlib
import dataclasses
import time
from collections.abc import Awaitable, Callable

import trio

from netfs.errors import InvalidArgument
from netfs.trees import checkouts, copying
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.locations import FileStores, Where
from netfs.trees.result import Result, removed, written
from netfs.trees.run import Run
from netfs.trees.two_way.sync_state import SyncState
from netfs.trees.two_way.syncing import Sync


def execute(
    run: Run, stores: FileStores, command: Callable[[], Awaitable[Result]]
) -> Result:
    """Run a command to its end, and add the run's totals to its result."""
    if trio.lowlevel.in_trio_run():
        raise InvalidArgument("this blocks; call it with trio.to_thread.run_sync")
    started = time.monotonic()
    with contextlib.closing(stores):
        result = trio.run(command)
    return dataclasses.replace(
        result,
        left_out=run.left_out,
        skipped=run.skipped,
        inexact=run.inexact,
        ignored=run.ignored,
        ignored_files=run.ignored_files,
        hashed_bytes=run.hashed,
        transferred_bytes=run.transferred,
        dry_run=run.dry_run,
        seconds=round(time.monotonic() - started, 3),
    )


async def copy(
    run: Run, stores: FileStores, source: Where, dest: Where, delete: bool, force: bool
) -> Result:
    ends = stores.source(source), stores.destination(dest)
    plan, unchanged = await copying.copy(run, *ends, delete, force)
    return Result(copied=written(plan), deleted=removed(plan), unchanged=unchanged)


def last_remote(folder: LocalFileStore) -> dict[str, str]:
    """Return how the user named it (``remote``), and its ``location``."""
    if (header := SyncState(folder.root).header()) is None:
        raise InvalidArgument(f"{folder.root!r} was never synced; give a REMOTE")
    return header


def local_folder(stores: FileStores, folder: Where) -> LocalFileStore:
    if not isinstance(local := stores.destination(folder), LocalFileStore):
        raise InvalidArgument("FOLDER comes first, and is a local folder")
    return local


async def sync(
    run: Run, stores: FileStores, local: LocalFileStore, remote: Where, name: str = ""
) -> Result:
    """`name` is that of a configured store, to be remembered instead of its URL."""
    if not isinstance(server := stores.destination(remote), NetfsFileStore):
        raise InvalidArgument("REMOTE must be on a netfs server")
    # Not netfs:///PREFIX, which the environment could lead elsewhere next time.
    done = await (work := Sync(run, local, server, name or server.location)).run()
    here = work.folders[0]._replace(changes=done.pull)
    there = work.folders[1]._replace(changes=done.push)
    return Result(
        sent=written(there),
        deleted_there=removed(there),
        fetched=written(here),
        deleted_here=removed(here),
        conflicts=done.conflicts,
    )


async def checkout(
    run: Run,
    stores: FileStores,
    checkout_id: str | bytes,
    source: Where | None,
    definition: tuple[str, str] | None,
) -> Result:
    """Without a source or a definition's text and name, erase it."""
    dest = stores.on_server(checkouts.prefix_of(checkout_id))
    if source is not None:
        plan = await checkouts.from_source(run, stores.source(source), dest)
    elif definition:
        files = checkouts.parse_definition(*definition, time.time_ns())
        plan, missing = await checkouts.from_definition(run, files, dest)
        if missing:
            return Result(
                missing=[
                    {"sha512": f.sha512, "size": f.size, "path": f.path}
                    for f in missing
                ]
            )
    else:
        return Result(deleted=removed(await checkouts.erase(run, dest)))
    return Result(linked=written(plan), location=dest.location)
