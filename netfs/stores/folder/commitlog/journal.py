"""The journal: puts committed files in place, and can do so again after a crash.

A commit writes a record for each file into the log. The record is needed until a
checkpoint has synced the file under its name.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from netfs.core.filetree import FileTree
from netfs.core.names import ancestors
from netfs.errors import StorageError, reason
from netfs.stores.folder.catalog.reader import JournalRecord, Row
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.edits.conflicts import Conflicts
from netfs.stores.folder.staging import Staging
from netfs.stores.folder.targets import group_for
from netfs.stores.folder.workers import Workers
from netfs.util import disk

log = logging.getLogger("netfs.folder")

#: With this many stuck records, or this much content in them, commits are refused.
MAX_STUCK, _MAX_STUCK_BYTES = 20_000, 64 << 20


class Stuck(NamedTuple):
    """A committed record that could not be carried out yet."""

    record: JournalRecord
    reason: str


class Journal:
    """Carries out journal records: renames files into place, and removes others.

    Its methods block. Those that change the folder run only in the writer.
    """

    def __init__(
        self,
        conflicts: Conflicts,
        tree: FileTree,
        staging: Staging,
        workers: Workers,
    ) -> None:
        self._conflicts, self._tree = conflicts, tree
        self._staging, self._workers = staging, workers
        self.bulk_sync = disk.BulkSync(tree.fd)
        #: For these names the folder is behind the catalog.
        self.stuck: dict[str, Stuck] = {}
        #: The names of the records that a checkpoint has yet to sync, oldest first.
        self.done: list[str] = []

    def require_room(self) -> None:
        """Raise if so much is stuck that no more may be committed."""
        bodies = [each.record.body for each in self.stuck.copy().values()]
        size = sum(map(len, filter(None, bodies)))
        if len(bodies) >= MAX_STUCK or size >= _MAX_STUCK_BYTES:
            raise StorageError("too many files are not in place; see `netfs status`")

    def apply(self, records: Sequence[JournalRecord | None]) -> None:
        """Carry out a commit's records. Those that fail become stuck."""
        for record in records if len(records) == 1 else _deletes_first(records):
            if record is None:
                continue
            if self.stuck and (superseded := self.stuck.pop(record.name, None)):
                self._staging.discard(filter(None, [superseded.record.staged]))
            self._attempt(self._do, record)

    def recover(
        self,
        records: Sequence[JournalRecord],
        undecided: Sequence[tuple[JournalRecord, Row | None]],
    ) -> None:
        """At start-up: redo the last record of each name, and clear staging.

        `undecided` are those of accepted commits, each with the name's present row.
        """
        # First, because replay may need the space.
        needed = [*records, *(record for record, _ in undecided)]
        self._staging.clear(keep={record.staged for record in needed})
        for record, row in undecided:
            self._take_back(record, row)
        if records:
            log.info("replaying %d journal records", len(records))
        self.replay(records)

    def retry(self) -> None:
        """Try the stuck records again."""
        self.replay([stuck.record for stuck in self.stuck.values()])

    def open_stuck(self, record: JournalRecord) -> bytes | int | None:
        """Return a stuck file's content, or a descriptor to read it from.

        None means that a retry has just moved it into place.
        """
        if record.body is not None or not record.staged:
            return record.body
        try:
            return os.open(self._staging.path(record.staged), os.O_RDONLY)
        except FileNotFoundError:
            return None

    def sync(self, names: Sequence[str]) -> None:
        """Put on disk what was done to `names`."""
        count = len(names)
        if count < disk.SYNC_ALL_FROM:
            count = max(count, *(name.count("/") for name in names))
        self.bulk_sync(count, self._open_touched(names), self._workers.step)

    def _take_back(self, record: JournalRecord, row: Row | None) -> None:
        """Return a file to staging, if the crash has lost the record of its apply."""
        seen = hand_edits.fingerprint(self._tree.lstat(record.name))
        if not (record.staged and seen) or hand_edits.agrees(row, seen):
            return
        if hand_edits.is_own(self._tree, record):
            self._tree.move_out(record.name, self._staging.path(record.staged))
            self.done.append(record.name)

    def _open_touched(self, names: Sequence[str]) -> Iterator[int]:
        for name in dict.fromkeys(names):
            if opened := self._tree.open(name):
                yield opened[0]
        for folder in {"", *(folder for name in names for folder in ancestors(name))}:
            if (fd := self._tree.open_folder(folder)) is not None:
                yield fd
        yield os.open(self._staging.folder, os.O_RDONLY)

    def replay(self, records: Sequence[JournalRecord]) -> None:
        """Like ``apply``, for records that may have been carried out in part."""
        failures = self._restage([each for each in records if each.body is not None])
        # Before any change of ours, which would hide that a folder was moved in.
        moved = {
            record.name
            for record in records
            if hand_edits.was_moved_in(self._tree, record.name, record.time_ns)
        }
        for record in _deletes_first(records):
            if failure := failures.get(record.name):
                self._mark_stuck(record, failure)
            else:
                self._attempt(partial(self._redo, record.name in moved), record)

    def _restage(self, records: Sequence[JournalRecord]) -> dict[str, OSError]:
        """Write small files into staging again. Return the failures by name.

        That is so even for a file that looks right: after a failed sync, the page cache
        shows bytes that the disk does not have. They are synced, or another power cut
        could leave them with today's time, like files that were edited by hand.
        """
        failures, paths = {}, []
        for record in records:
            assert record.staged and record.body is not None
            looks = record.row.entry.attributes.executable, record.row.disk_mtime_ns
            try:
                self._staging.write(record.staged, record.body, *looks)
                paths.append(self._staging.path(record.staged))
            except OSError as error:
                failures[record.name] = error
            self._workers.step()
        try:
            fds = (os.open(path, os.O_RDONLY) for path in paths)
            self.bulk_sync(len(paths), fds, self._workers.step)
        except OSError as error:
            return {record.name: error for record in records}
        return failures

    def _do(self, record: JournalRecord) -> None:
        if record.staged:
            self._tree.place(record.staged, record.row.entry.name, self._staging.fd)
        else:
            self._tree.remove(record.name)

    def _redo(self, moved_in: bool, record: JournalRecord) -> None:
        staged = record.staged and self._staging.path(record.staged)
        if staged and record.body is None:
            try:
                os.lstat(staged)
            except FileNotFoundError:
                return  # it was synced in staging, and has been renamed since
        if hand_edits.is_in_the_way(self._tree, record, moved_in):
            why = "was put there by hand before its commit was complete"
            self._conflicts.set_aside(record.name, why)
        if staged:
            token = os.path.basename(staged)
            if (group := group_for(record.name, self._tree)) is not None:
                self._staging.set_group(token, group)
            self._tree.place(staged, record.name)
            # A rename onto another link to the same file leaves both in place.
            self._staging.discard([token])
        else:
            self._tree.remove(record.name)

    def _attempt(
        self, action: Callable[[JournalRecord], None], record: JournalRecord
    ) -> None:
        try:
            action(record)
        except (OSError, StorageError) as error:
            self._mark_stuck(record, error)
        else:
            self.done.append(name := record.row.entry.name)
            if self.stuck.pop(name, None):
                log.info("%r is now in place", name)
        self._workers.step()

    def _mark_stuck(self, record: JournalRecord, error: Exception) -> None:
        if record.name not in self.stuck:
            log.error(
                "%r is committed but not in place, and will be retried: %s",
                *(record.name, reason(error)),
            )
        self.stuck[record.name] = Stuck(record, reason(error))


def _deletes_first(records: Sequence[JournalRecord | None]) -> Iterator[JournalRecord]:
    """Order records so that a delete can clear the way for a file."""
    for deletes in True, False:
        for record in records:
            if record and (record.staged is None) == deletes:
                yield record
