"""The steps that take a transaction's writes from staging into the folder."""

import os

from netfs.errors import StorageError, from_os_error
from netfs.folder import outcomes, targets
from netfs.folder.catalog import CatalogWriter, Record, Row
from netfs.folder.parts import Parts
from netfs.folder.writes import Write, Writes

#: A commit carries at most this much in the journal. Beyond it, syncing the small
#: files themselves is cheaper than writing them twice more.
JOURNAL_BYTES = 4 << 20
#: A generous guess at a row, a record and their index entries, without the name.
_ROW_BYTES = 512


def riding(pending: Writes) -> list[Write]:
    """Return the writes whose content is not yet durable."""
    return [w for w in pending.writes.values() if w.staged and not w.staged.synced]


def prepare(parts: Parts, pending: Writes) -> None:
    """Check that the commit can go through, and sync what is too much to journal.

    Blocks. After ``SyncFailed``, nothing more must be committed.
    """
    rows = 0
    for name, write in pending.writes.items():
        targets.check_disk(name, parts.tree, pending, delete=not write.staged)
        if write.staged:
            _check_staged(parts.staging.path(write.staged.token), write)
            rows += _ROW_BYTES + 5 * len(name)
        parts.workers.step()
    unsynced = riding(pending)
    size = sum(write.entry.size for write in unsynced)
    if size > JOURNAL_BYTES:
        _sync(parts, unsynced)
        size = 0
    if rows:  # deletes may use the reserve
        parts.space.require(2 * (rows + size))  # in the WAL, then in the database


async def land(
    parts: Parts, pending: Writes, stamp: str, commit_id: str | None
) -> None:
    """Pass the commit point, and put the files in place."""
    records: list[Record] = []

    def record(catalog: CatalogWriter) -> None:
        records.clear()
        change = catalog.last_change() + 1
        for name, write in pending.writes.items():
            token, synced = write.staged or (None, True)
            body = parts.staging.read(token) if token and not synced else None
            entry = write.entry._replace(stamp=stamp)
            catalog.put(Row(entry, change, entry.mtime_ns))
            records.append(catalog.add_record(name, change, token, body))
            parts.workers.step()
        if commit_id:
            outcomes.remember(catalog, commit_id, stamp)

    def apply() -> None:
        parts.journal.apply(records)
        for write in pending.writes.values():
            if write.earlier:
                parts.staging.discard(write.earlier.tokens())

    only_deletes = not any(write.staged for write in pending.writes.values())
    await parts.writer.submit(record, apply, frees_space=only_deletes)


def _check_staged(path: str, write: Write) -> None:
    name = write.entry.name
    try:
        size = os.lstat(path).st_size
    except OSError as error:
        raise from_os_error(error, f"find the upload of {name!r} in staging") from error
    if size != write.entry.size:
        raise StorageError(f"the upload of {name!r} was changed in staging")


def _sync(parts: Parts, writes: list[Write]) -> None:
    paths = [parts.staging.path(w.staged.token) for w in writes if w.staged]
    fds = (os.open(path, os.O_RDONLY) for path in [*paths, parts.staging.folder])
    parts.journal.bulk_sync(len(paths), fds, parts.workers.step)
    for write in writes:
        write.staged = write.staged and write.staged._replace(synced=True)
