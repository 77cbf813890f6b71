"""Makes a new catalog of all that can be trusted in a damaged one, and in its log."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

from netfs.core import stamps
from netfs.core.filetree import FileTree
from netfs.core.names import normalise_stored
from netfs.core.votes import BEHIND
from netfs.errors import InvalidName, StorageError
from netfs.stores.folder.catalog import wal
from netfs.stores.folder.catalog.damage import (
    ERRORS,
    CatalogDamage,
    StateDamaged,
    checked_time,
    checksum,
)
from netfs.stores.folder.catalog.reader import (
    CatalogReader,
    JournalRecord,
    LogPosition,
    Row,
    StoredState,
    connect,
    to_row,
)
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.check.pages import Pages, columns
from netfs.stores.folder.commitlog.encoding import decode
from netfs.stores.folder.commitlog.files import LogFile
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.replication.standing import next_generation

#: The columns of a row in format 1, and in format 2.
_OLD_COLUMNS, _COLUMNS = 11, 13
_OLD_TYPES = (str, int, bytes, int, str, str, str, int, str, int, int)
#: Rows for which every single bit is tried, which takes 20 ms for an ordinary one.
_MENDED_AT_MOST = 200
#: What ``files_by_digest`` holds of a digest.
DIGEST_START = 8
#: More than any promise that a backend records ahead.
_PROMISED_NS = 60 * 10**9


class Salvage:
    """Fills an empty catalog from what is left of a folder's state. All this blocks.

    Versions of one name may turn up in any order; the highest stamp wins.
    """

    def __init__(
        self, layout: FolderLayout, has_checksums: bool, use_wal: bool
    ) -> None:
        self._layout, self._has_checksums = layout, has_checksums
        self._how = wal.WITH_WAL if use_wal else wal.ALONE
        self._paths = layout.catalog, layout.wal if use_wal else None
        self._attempts = 0
        self._in_other_indexes: set[str] = set()
        #: The old catalog's, if its seal is sound.
        self.state: StoredState | None = None
        self._digest_starts: dict[str, set[bytes]] = {}
        #: The last work in the folder that a commit promised, for each name.
        self.records: dict[str, JournalRecord] = {}

    def fill(self, new: CatalogWriter) -> None:
        self.state = self._read_state()
        with contextlib.ExitStack() as cleanup:
            pages = Pages(self._paths, cleanup)
            self._copy_identity(new)
            new.put(self._rows(pages), lambda: None)
            self._copy_journal(new)
            for update in self._updates():
                self._replay(update, new)
            self._note_digests(pages, new)
        self._copy_small_tables(new)
        self.records = {
            name: record
            for name, record in self.records.items()
            if (row := new.get(name)) and row.entry.stamp == record.row.entry.stamp
        }

    def _rows(self, pages: Pages) -> Iterator[Row]:
        for page in pages:
            found = [(self._row(cell[0]), *cell) for cell in pages.records(page)]
            rows = [row for row, _, _ in found if row]
            yield from rows
            for row, record, listed in found if self._has_checksums else ():
                if listed and not row and (rows or record[0] > _COLUMNS):
                    yield from filter(None, [self._mend(record)])

    def _row(self, record: bytes) -> Row | None:
        if record[0] <= _OLD_COLUMNS:  # the header is too short
            return None
        values = columns(record)
        if not self._has_checksums:
            return _plausible(values[:_OLD_COLUMNS])
        if len(values) == _COLUMNS and checksum(*values[:-1]) == values[-1]:
            return to_row(*values[:-1])
        return None

    def _mend(self, record: bytes) -> Row | None:
        """Return the row, if a single flipped bit is all that is wrong with it."""
        self._attempts += 1
        trial = bytearray(record)
        for bit in range(8 * len(record) if self._attempts <= _MENDED_AT_MOST else 0):
            trial[bit // 8] ^= 1 << bit % 8
            if row := self._row(bytes(trial)):
                return row
            trial[bit // 8] = record[bit // 8]
        return None

    def _note_digests(self, pages: Pages, new: CatalogWriter) -> None:
        """Each index has some of a row's columns, and then its name."""
        for page in pages:
            found = [
                values
                for record, _ in pages.records(page)
                if record[0] < _OLD_COLUMNS and len(values := columns(record)) == 2
                if isinstance(values[1], str)
            ]
            known = new.rows([name for _, name in found])
            for value, name in found:
                if name in known or not _is_name(name):
                    continue
                if isinstance(value, bytes) and len(value) == DIGEST_START:
                    self._digest_starts.setdefault(name, set()).add(value)
                else:
                    self._in_other_indexes.add(name)

    def lost_files(self, tree: FileTree) -> dict[str, set[bytes]]:
        """Return how the digests of names without a row began, by the old indexes.

        A name that only one index has, and no file, may be made up by the damage.
        """
        return {
            name: starts
            for name, starts in self._digest_starts.items()
            if name in self._in_other_indexes or tree.is_file(name)
        }

    def _updates(self) -> Iterator[Update]:
        """Yield those of every sound append, even one that follows a damaged one."""
        with contextlib.ExitStack() as cleanup:
            files = open_logs(self._layout, cleanup)
            found = [each for file in files for each in file.headers()]
            ids = {file.label() for file in files}
            ids |= {each.position.id for each in found if each.offset == 0}
            start = self.state.position if self.state else LogPosition(b"", 0, 0)
            for each in sorted(found, key=lambda each: each.position.number):
                ours = each.position.id in ([start.id] if self.state else ids)
                if ours and not each.is_mark and each.position.number > start.number:
                    with contextlib.suppress(StateDamaged):
                        yield from decode(each.file.read(each) or b"")

    def _replay(self, update: Update, new: CatalogWriter) -> None:
        if update.accepts:  # a proxy's repair brings it again, if it was decided
            return
        new.put(update.rows, lambda: None)
        if update.commit:
            new.add_commits({update.commit[0]: (update.time_ns, update.commit[1])})
        self.records.update((each.name, each) for each in update.records if each)

    def _read_state(self) -> StoredState | None:
        with contextlib.suppress(StorageError), wal.leaving_no_index(self._layout):
            old = CatalogReader(self._layout.catalog, CatalogDamage(), self._how)
            with contextlib.closing(old):
                return old.state() if self._has_checksums else None
        return None

    def _copy_identity(self, new: CatalogWriter) -> None:
        for store, replica in self._select("SELECT id, replica FROM store"):
            if isinstance(store, str) and re.fullmatch("[0-9a-f]{32}", store):
                new.set_id(store)
            if replica:
                new.mark_replica()
                new.set_standing(BEHIND, next_generation(0))
                now = stamps.Clock().stamp("")
                new.raise_ceiling(stamps.ahead(now, _PROMISED_NS))
        if self.state or not self._has_checksums:
            for (ceiling,) in self._select("SELECT ceiling FROM store"):
                if isinstance(ceiling, str) and stamps.is_commit(ceiling):
                    new.raise_ceiling(ceiling)

    def _copy_journal(self, new: CatalogWriter) -> None:
        sql = "SELECT name, change, time_ns, staged, body FROM journal ORDER BY id"
        for found in self._select(sql):
            match found:
                case str(name), int(change), int(), str() | None, bytes() | None:
                    if (row := new.get(name)) and row.change == change:
                        self.records[name] = JournalRecord(row, *found[2:])

    def _copy_small_tables(self, new: CatalogWriter) -> None:
        """Cursors and epochs are left out, so that repair compares everything anew."""
        for found in self._select("SELECT id, time_ns, stamp FROM commits"):
            match found:
                case str(commit_id), int(time_ns), str(stamp) if (
                    not self._has_checksums or checked_time(*found) == time_ns
                ):
                    new.add_commits({commit_id: (time_ns, stamp)})
        for found in self._select("SELECT sha512, sender FROM senders"):
            match found:
                case bytes(digest), str(sender):
                    new.add_to_pool({}, [(digest.hex(), sender)])
        for found in self._select("SELECT stamp, name FROM superseded"):
            match found:
                case str(stamp), str(name):
                    new.add_members(stamp, [name])

    def _select(self, sql: str) -> Iterator[tuple[Any, ...]]:
        """Yield what SQLite can read of the old catalog, up to any damage."""
        with (
            contextlib.suppress(*ERRORS),
            wal.leaving_no_index(self._layout),
            contextlib.closing(connect(self._layout.catalog, self._how)) as db,
        ):
            # This has it overlook a damaged schema, and a file that is too short.
            db.execute("PRAGMA writable_schema = ON")
            yield from db.execute(sql)


def open_logs(layout: FolderLayout, cleanup: contextlib.ExitStack) -> list[LogFile]:
    """Open the log's files for reading. A missing one is like an empty one."""
    files = []
    for path in layout.logs:
        files.append(LogFile(path if os.path.exists(path) else os.devnull, os.O_RDONLY))
        cleanup.callback(os.close, files[-1].fd)
        files[-1].path = path
    return files


def _plausible(values: tuple[Any, ...]) -> Row | None:
    """Return a row of format 1, which has no checksum, if it makes sense."""
    nullable = 2, 5, 6, 8
    if len(values) != _OLD_COLUMNS or not all(
        isinstance(value, kind) or (value is None and at in nullable)
        for at, (value, kind) in enumerate(zip(values, _OLD_TYPES, strict=True))
    ):
        return None
    if not (_is_name(values[0]) and stamps.is_valid(values[4])):
        return None
    with contextlib.suppress(ValueError):
        values += (None,)
        row = to_row(*values)
        return row if len(row.entry.sha512) in (0, 128) else None
    return None


def _is_name(text: str) -> bool:
    try:
        return normalise_stored(text) == text
    except InvalidName:
        return False
