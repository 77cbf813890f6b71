"""The journal: puts committed files in place, and can do so again after a crash.

A commit writes a record for each file into the catalog. The record is dropped once a
checkpoint has synced the file under its name.
"""

import logging
import os
import stat
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import trio

from netfs.core.filetree import FileTree
from netfs.core.names import ancestors
from netfs.errors import NetfsError, StorageError, reason
from netfs.stores.folder.catalog.reader import CatalogReader, JournalRecord, Row
from netfs.stores.folder.catalog.writer import GroupWriter
from netfs.stores.folder.conflicts import Conflicts
from netfs.stores.folder.space import DiskSpace
from netfs.stores.folder.staging import Staging
from netfs.stores.folder.workers import Workers
from netfs.util import disk
from netfs.util.disk import SyncFailed
from netfs.util.tasks import in_turns

log = logging.getLogger("netfs.folder")

#: A file modified this long after a commit is not from that commit or an earlier
#: one, even on a file system with coarse times.
_CLOCK_SLACK_NS = 2 * 10**9
#: Seconds between checkpoints, and between attempts at stuck records.
CHECKPOINT_INTERVAL = 1.0
#: With this many records in the journal, commits wait for a checkpoint. It bounds
#: the journal, and the time a recovery takes.
MAX_BACKLOG = 20_000


class Stuck(NamedTuple):
    """A committed record that could not be carried out yet."""

    record: JournalRecord
    reason: str


class Journal:
    """Carries out journal records: renames files into place, and removes others.

    Its methods block. Only ``sync`` and ``open_stuck`` may run beside the writer.
    """

    def __init__(
        self,
        conflicts: Conflicts,
        tree: FileTree,
        catalog: CatalogReader,
        staging: Staging,
        workers: Workers,
    ) -> None:
        self._conflicts, self._tree, self._catalog = conflicts, tree, catalog
        self._staging, self._workers = staging, workers
        self.bulk_sync = disk.BulkSync(tree.fd)
        #: For these names the folder is behind the catalog.
        self.stuck: dict[str, Stuck] = {}
        #: Records that a checkpoint may sync and drop, oldest first.
        self.done: deque[JournalRecord] = deque()

    def apply(self, records: Iterable[JournalRecord]) -> None:
        """Carry out a commit's records. Those that fail become stuck."""
        for record in _deletes_first(records):
            superseded = self.stuck.pop(record.name, None)
            if superseded:
                self._staging.discard(filter(None, [superseded.record.staged]))
                self.done.append(superseded.record)
            self._attempt(self._do, record)

    def recover(self) -> None:
        """At start-up: redo the records in force, and clear the rest of staging."""
        in_force = []
        for record in self._catalog.journal():
            if self._row(record).change == record.change:
                in_force.append(record)
            else:
                self.done.append(record)
        # First, because replay may need the space.
        self._staging.clear(keep={record.staged for record in in_force})
        if in_force:
            log.info("replaying %d journal records", len(in_force))
        self._replay(in_force)

    def retry(self) -> None:
        """Try the stuck records again."""
        self._replay([stuck.record for stuck in self.stuck.values()])

    def open_stuck(
        self, record: JournalRecord, catalog: CatalogReader
    ) -> bytes | int | None:
        """Return a stuck file's content, or a descriptor to read it from.

        None means that a retry has just moved it into place.
        """
        body = catalog.body(record)
        if body is not None or not record.staged:
            return body
        try:
            return os.open(self._staging.path(record.staged), os.O_RDONLY)
        except FileNotFoundError:
            return None

    def sync(self, records: Sequence[JournalRecord]) -> None:
        """Put the effects of `records` on disk."""
        count = max(len(records), *(record.name.count("/") for record in records))
        self.bulk_sync(count, self._open_touched(records), self._workers.step)

    def _open_touched(self, records: Sequence[JournalRecord]) -> Iterator[int]:
        names = {record.name for record in records}
        for name in names:
            if opened := self._tree.open(name):
                yield opened[0]
        for folder in {"", *(folder for name in names for folder in ancestors(name))}:
            if (fd := self._tree.open_folder(folder)) is not None:
                yield fd
        yield os.open(self._staging.folder, os.O_RDONLY)

    def _replay(self, records: Iterable[JournalRecord]) -> None:
        for record in _deletes_first(records):
            self._attempt(self._redo, record)

    def _do(self, record: JournalRecord) -> None:
        if record.staged:
            self._tree.place(self._staging.path(record.staged), record.name)
        else:
            self._tree.remove(record.name)

    def _redo(self, record: JournalRecord) -> None:
        if record.staged:
            self._redo_put(record, self._staging.path(record.staged))
        else:
            self._rescue_hand_edit(record)
            self._tree.remove(record.name)

    def _redo_put(self, record: JournalRecord, staged: str) -> None:
        body = self._catalog.body(record)
        if body is not None:
            # Even if the file looks right: after a failed sync, the page cache
            # shows bytes that the disk does not have.
            self._restage(record, body)
        else:
            try:
                os.lstat(staged)
            except FileNotFoundError:
                return  # it was synced in staging, and has been renamed since
        self._rescue_hand_edit(record)
        self._tree.place(staged, record.name)
        # A rename onto another link to the same file leaves both in place.
        self._staging.discard([os.path.basename(staged)])

    def _restage(self, record: JournalRecord, body: bytes) -> None:
        assert record.staged
        row = self._row(record)
        executable = row.entry.attributes.executable
        self._staging.write(record.staged, body, executable, row.disk_mtime_ns)

    def _rescue_hand_edit(self, record: JournalRecord) -> None:
        """Keep a file that somebody wrote after the commit from being replaced."""
        found = self._tree.lstat(record.name)
        if (
            found
            and stat.S_ISREG(found.st_mode)
            and found.st_mtime_ns > record.time_ns + _CLOCK_SLACK_NS
            and found.st_mtime_ns != self._row(record).disk_mtime_ns
        ):
            why = "was edited by hand before its commit was complete"
            self._conflicts.set_aside(record.name, why)

    def _row(self, record: JournalRecord) -> Row:
        row = self._catalog.get(record.name)
        assert row, "rows are written with their records, and never removed"
        return row

    def _attempt(
        self, action: Callable[[JournalRecord], None], record: JournalRecord
    ) -> None:
        try:
            action(record)
        except (OSError, StorageError) as error:
            if record.name not in self.stuck:
                log.error(
                    "%r is committed but not in place, and will be retried: %s",
                    *(record.name, reason(error)),
                )
            self.stuck[record.name] = Stuck(record, reason(error))
        else:
            if self.stuck.pop(record.name, None):
                log.info("%r is now in place", record.name)
            self.done.append(record)
        self._workers.step()


def _deletes_first(records: Iterable[JournalRecord]) -> list[JournalRecord]:
    """Order records so that a delete can clear the way for a file."""
    return sorted(records, key=lambda record: record.staged is not None)


class Checkpointer:
    """The background task that syncs the folder and empties the journal."""

    def __init__(
        self, journal: Journal, writer: GroupWriter, space: DiskSpace, workers: Workers
    ) -> None:
        self._journal, self._writer = journal, writer
        self._space, self._workers = space, workers
        self._one_at_a_time = trio.Lock()
        self.interval = CHECKPOINT_INTERVAL
        #: Why the last checkpoint did not finish, if it did not.
        self.trouble: str | None = None

    async def run(self) -> None:
        while True:
            await trio.sleep(self.interval)
            await self.checkpoint()

    async def make_room(self) -> None:
        """Return once the journal has room for another commit."""
        if len(self._journal.stuck) >= MAX_BACKLOG:
            raise StorageError("too many files are not in place; see `netfs status`")
        if len(self._journal.done) >= MAX_BACKLOG:
            await self.checkpoint()
            if self.trouble:
                raise StorageError(f"the journal is full: {self.trouble}")

    async def checkpoint(self) -> None:
        """Retry what is stuck, sync what is done, and drop its records."""
        async with self._one_at_a_time:
            if self._writer.halted:
                return
            try:
                await self._checkpoint()
            except SyncFailed as error:
                self._writer.halt_after(error)
            except (OSError, NetfsError) as error:
                # No sync failed (out of descriptors, say), so trying again is safe.
                if not self.trouble:
                    log.error("cannot finish a checkpoint: %s", reason(error))
                self.trouble = reason(error)
            else:
                self.trouble = None

    async def _checkpoint(self) -> None:
        journal = self._journal
        if journal.stuck:
            await self._writer.submit(lambda catalog: None, journal.retry)
        if not journal.done:
            return
        records = list(journal.done.copy())

        def sync() -> None:
            journal.sync(records)
            self._space.restore_ballast()

        await self._workers.run("checkpoint", sync)
        await self._writer.submit(lambda catalog: catalog.drop_records(records))
        async for _ in in_turns(range(len(records))):
            records.pop()
            journal.done.popleft()
