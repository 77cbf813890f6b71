"""The steps that take a transaction's writes from staging into the folder."""

import math
import os
from collections.abc import Callable, Collection

import trio

from netfs.errors import CommitFailed, StorageError, from_os_error
from netfs.stores.folder import targets
from netfs.stores.folder.catalog.reader import JournalRecord, Row
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.parts import Parts
from netfs.stores.folder.staging import SMALL
from netfs.stores.folder.writes import FolderWrite, Writes
from netfs.util.disk import SyncFailed

#: A commit carries at most this much in the journal. Beyond it, syncing the small
#: files themselves is cheaper than writing them twice more.
JOURNAL_BYTES = 4 << 20
#: A generous guess at a row, a record and their index entries, without the name.
_ROW_BYTES = 512
#: Moving a file, or making a folder, takes as long as copying this many bytes.
_STEP_WEIGHT = 32 << 10
#: Checking or discarding this many small files is quicker than a trip to a thread.
#: They also fit the journal, so preparing them never syncs.
_FEW = 8


async def prepare(parts: Parts, pending: Writes) -> float:
    """Check that the commit can go through, and sync what is too much to journal.

    Return its weight, for ``land``.
    """
    parts.writer.require_running()
    try:
        writes = pending.writes.values()
        if len(writes) <= _FEW and not any(
            w.staged and w.staged.linked for w in writes
        ):
            return _prepare(parts, pending)
        return await parts.workers.run("prepare", _prepare, parts, pending)
    except OSError as error:
        if isinstance(error, SyncFailed):
            parts.writer.halt_after(error)
        raise from_os_error(error, "prepare the commit") from error


def _prepare(parts: Parts, pending: Writes) -> float:
    rows, steps, replaces, fit = 0, 0, False, set[str]()
    for name, write in pending.writes.items():
        delete = not write.staged
        work = targets.check_disk(name, parts.tree, pending, delete=delete, fit=fit)
        replaces |= work.replaces or write.earlier is not None
        steps += 1 + work.new_folders + name.count("/") // 10
        if write.staged:
            if written := parts.staging.write_out(write.staged.token, write.entry):
                write.staged = written
            else:
                _check_staged(parts.staging.path(write.staged.token), write)
            rows += _ROW_BYTES + 5 * len(name)
        parts.workers.step()
    unsynced = [w for w in pending.writes.values() if w.staged and not w.staged.synced]
    size = sum(write.entry.size for write in unsynced)
    if size > JOURNAL_BYTES or any(w.staged and w.staged.linked for w in unsynced):
        _sync(parts, unsynced)
        size = 0
    if rows:  # deletes may use the reserve
        parts.space.require(2 * (rows + size))  # in the WAL, then in the database
    # Replacing or removing a file may wait for the disk.
    heavy = replaces or len(pending.writes) > _FEW
    return math.inf if heavy else size + steps * _STEP_WEIGHT


async def land(
    parts: Parts,
    pending: Writes,
    stamp: str | None,
    also: Callable[[CatalogWriter], None],
    weight: float = math.inf,
) -> None:
    """Pass the commit point, and put the files in place.

    Without `stamp`, each write has its own. `also` writes more to the catalog.
    """
    records: list[JournalRecord] = []

    def record(catalog: CatalogWriter) -> None:
        records.clear()
        change = catalog.last_change() + 1
        for name, write in pending.writes.items():
            parts.views.before_write(name, catalog)
            entry = write.entry._replace(stamp=stamp) if stamp else write.entry
            if staged := write.staged:
                body = None if staged.synced else parts.staging.take(staged.token)
                _put(catalog, Row(entry, change, staged.mtime_ns))
                records.append(catalog.add_record(name, change, staged.token, body))
            elif entry.deleted or entry.damage:
                _put(catalog, Row(entry, change, entry.mtime_ns))
                records.append(catalog.add_record(name, change, None, None))
            else:
                catalog.restamp(entry, change)
            parts.workers.step()
        also(catalog)

    def apply() -> None:
        parts.journal.apply(records)
        for name, write in pending.writes.items():
            if write.earlier:
                parts.staging.discard(write.earlier.tokens())
            # A rename onto another link to the same file leaves both in place.
            if write.staged and write.staged.linked and name not in parts.journal.stuck:
                parts.staging.discard([write.staged.token])

    frees = not any(write.staged for write in pending.writes.values())
    try:
        await parts.writer.submit(record, apply, frees_space=frees, weight=weight)
    finally:
        parts.recent.forget_all(pending.writes)


async def discard(parts: Parts, writes: Collection[FolderWrite]) -> None:
    """Remove the writes' files from staging, even when cancelled."""

    def remove() -> None:
        for write in writes:
            parts.staging.discard(write.tokens())
            parts.workers.step()

    if len(writes) <= _FEW and all(write.entry.size <= SMALL for write in writes):
        remove()
    else:
        with trio.CancelScope(shield=True):
            await parts.workers.run("upload", remove)


def _put(catalog: CatalogWriter, row: Row) -> None:
    if not catalog.put(row):
        raise CommitFailed(f"{row.entry.name!r} already has a newer version")


def _check_staged(path: str, write: FolderWrite) -> None:
    name = write.entry.name
    try:
        found = os.lstat(path)
    except OSError as error:
        raise from_os_error(error, f"find the upload of {name!r} in staging") from error
    assert write.staged
    # Linked content can be edited through any of its other names.
    edited = write.staged.linked and found.st_mtime_ns != write.staged.mtime_ns
    if edited or found.st_size != write.entry.size:
        raise StorageError(f"the upload of {name!r} was changed in staging")


def _sync(parts: Parts, writes: list[FolderWrite]) -> None:
    paths = [parts.staging.path(w.staged.token) for w in writes if w.staged]
    fds = (os.open(path, os.O_RDONLY) for path in [*paths, parts.staging.folder])
    parts.journal.bulk_sync(len(paths), fds, parts.workers.step)
    for write in writes:
        assert write.staged
        write.staged = write.staged._replace(synced=True)
        parts.staging.let_go(write.staged.token)
