"""The catalog as readers see it: the rows in memory, laid over those in SQLite."""

import bisect
import functools
import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from netfs.core import stamps
from netfs.core.records import Entry
from netfs.stores.folder.catalog.memtable import Memtable, covered, feed_position
from netfs.stores.folder.catalog.reader import CatalogReader, Row
from netfs.stores.folder.catalog.update import Update

_T = TypeVar("_T")

#: The fewest rows to ask SQLite for when some have had to be skipped.
_ROWS_AT_A_TIME = 64


class FolderCatalog:
    """Answers every question about committed rows. Only the event loop may use it.

    A checkpoint writes memtables to SQLite and then drops them. In between, their
    rows are in both places, and no answer may depend on that.
    """

    def __init__(self, stored: CatalogReader) -> None:
        #: What SQLite has. Use it only for the tables that bypass the log.
        self.stored = stored
        #: The newest first.
        self._tables: list[Memtable] = []
        self.files, self.size = stored.totals()
        self.damaged_files = stored.count_damaged()
        self.last_change = self._stored_change = stored.last_change()
        self.highest_stamp = stored.highest_stamp()
        #: The memory that the memtables take, in ordinary rows.
        self.load = 0
        #: Counts the updates that may have changed the row of a locked name.
        self.hand_edits = 0
        #: The commits that are durable but not decided, by key. No reader sees them.
        self.accepted: dict[str, Update] = {}

    def publish(self, update: Update, table: Memtable | None = None) -> None:
        """Show an update that is durable. `table` may hold its rows, and no others."""
        if update.accepts:
            self.accepted[stamps.key_of(update.accepts)] = update
            return
        if update.applies:
            del self.accepted[update.applies]
        if table:
            table.sealed = True
            self._tables.insert(0, table)
            highest = max(table.by_stamp)
        else:
            if not self._tables or self._tables[0].sealed:
                self._tables.insert(0, Memtable())
            table, highest = self._tables[0], ""
            self.load -= table.load
            table.add_rows(update.rows, update.change)
            for row in update.rows:
                highest = max(highest, row.entry.stamp)
        if update.commit or update.members or update.learned:
            table.add_notes(update)
        self.load += table.load
        self.hand_edits += update.by_hand
        self.files += update.files
        self.size += update.size
        self.damaged_files += update.damaged
        self.highest_stamp = max(self.highest_stamp, highest)
        if table.feed:
            self.last_change = table.feed[-1].change

    def seal(self) -> list[Memtable]:
        """Return the memtables for a checkpoint, oldest first; they grow no more."""
        if self._tables:
            self._tables[0].sealed = True
        return self._tables[::-1]

    def drop(self, written: Sequence[Memtable]) -> None:
        """Forget what ``seal`` returned, now that SQLite has it."""
        for table in written:
            self._tables.remove(table)
            self.load -= table.load
            if table.feed:
                self._stored_change = table.feed[-1].change

    @property
    def tombstones(self) -> int:
        """How many of SQLite's rows a listing may have to skip."""
        return sum(table.tombstones for table in self._tables)

    def get(self, name: str) -> Row | None:
        return self._in_memory(name) or self.stored.get(name)

    def rows(self, names: Iterable[str]) -> dict[str, Row]:
        """Like ``get``, with one query for a few hundred names."""
        found, rest = {}, []
        for name in names:
            if row := self._in_memory(name):
                found[name] = row
            else:
                rest.append(name)
        return found | self.stored.rows(rest) if rest else found

    def is_live(self, name: str) -> bool:
        row = self.get(name)
        return bool(row and row.entry.sha512)

    def is_untouched(self, name: str, folders: Sequence[str]) -> bool:
        """Whether it is plain that no row is at or below `name`, nor at `folders`."""
        for table in self._tables:
            at = bisect.bisect_left(table.names, name)
            if at < len(table.names) and table.names[at] < name + "0":
                return False
            if not table.rows.keys().isdisjoint(folders):
                return False
        return self.stored.is_untouched(name, folders)

    def live(self, prefix: str, after: str, limit: int) -> list[Row]:
        """Return the files that `prefix` covers, in order, past `after`."""
        recent = self._recent([t.names for t in self._tables], prefix, after)
        live = (row for row in recent if row.entry.sha512)
        return self._merged(live, self.stored.live, prefix, after, limit)

    def versions(self, prefix: str, after: str, limit: int) -> list[Row]:
        """Like ``live``, with the tombstones."""
        recent = self._recent([t.names for t in self._tables], prefix, after)
        return self._merged(recent, self.stored.versions, prefix, after, limit)

    def damaged(self, prefix: str, after: str, limit: int) -> list[Row]:
        """Like ``live``, for the files that are missing or corrupt."""
        recent = self._recent([t.damaged for t in self._tables], prefix, after)
        damaged = (row for row in recent if row.entry.damage)
        return self._merged(damaged, self.stored.damaged, prefix, after, limit)

    def live_below(self, folder: str) -> Iterator[Row]:
        after = folder
        while rows := self.live(folder, after, _ROWS_AT_A_TIME):
            yield from rows
            after = rows[-1].entry.name

    def count_below(self, folder: str) -> int:
        recent = list(self._recent([t.names for t in self._tables], folder, folder))
        replaced = self.stored.rows([row.entry.name for row in recent]).values()
        more, fewer = (sum(not r.entry.deleted for r in x) for x in (recent, replaced))
        return self.stored.count_below(folder) + more - fewer

    def holder(self, sha512: str, prefix: str, after: str = "") -> Entry | None:
        """Return the next file under `prefix` that has this content, undamaged."""
        indexes = [t.by_digest[sha512] for t in self._tables if sha512 in t.by_digest]
        recent = (
            row
            for row in self._recent(indexes, prefix, after)
            if row.entry.sha512 == sha512 and not row.entry.damage
        )
        fetch = functools.partial(self.stored.holders, sha512)
        rows = self._merged(recent, fetch, prefix, after, 1)
        return rows[0].entry if rows else None

    def members(self, stamp: str, after: str, limit: int) -> list[str] | None:
        """Return the names that a commit wrote, or None if none still has its stamp."""
        written = [t.by_stamp[stamp] for t in self._tables if stamp in t.by_stamp]
        stored = _paged(
            lambda last, count: self.stored.stamped(stamp, last or "", count)
        )
        if not (
            any(row.entry.stamp == stamp for row in self._recent(written, "", ""))
            or any(self._in_memory(name) is None for name in stored)
        ):
            return None
        noted = [t.members[stamp] for t in self._tables if stamp in t.members]
        indexes = [self.stored.members(stamp, after, limit), *written, *noted]
        return list(itertools.islice(_union(indexes, "", after), limit))

    def changed(self, change: int, name: str, limit: int) -> list[Row]:
        """Return the rows past (`change`, `name`), in that order."""
        return list(itertools.islice(self._changed(change, name, limit), limit))

    def count_changed(self, change: int, name: str, limit: int) -> int:
        """Count them. A name that was written again lately may count twice."""
        recent = sum(len(t.feed) - t.feed_start(change, name) for t in self._tables)
        stored = self.stored.count_changed(change, name, self._stored_change, limit)
        return min(stored + recent, limit)

    def epoch_end(self, epoch: str) -> int | None:
        """Return the last change of an epoch, or None if there was no such epoch."""
        return self.stored.epoch_end(epoch, self.last_change)

    def stamp_of(self, commit_id: str) -> str | None:
        for table in self._tables:
            if commit_id in table.commits:
                return table.commits[commit_id][1]
        return self.stored.stamp_of(commit_id)

    def has_replaced(self, name: str, stamp: str) -> bool:
        """See :meth:`netfs.core.votes.Voter.has_replaced`."""
        if (current := self.get(name)) is None or current.entry.stamp == stamp:
            return False
        if any(name in table.by_stamp.get(stamp, ()) for table in self._tables):
            return True
        row = self.stored.get(name)
        return bool(row and row.entry.stamp == stamp) or self.stored.has_replaced(
            name, stamp
        )

    def _in_memory(self, name: str) -> Row | None:
        for table in self._tables:
            if name in table.rows:
                return table.rows[name]
        return None

    def _recent(
        self, indexes: list[list[str]], prefix: str, after: str
    ) -> Iterator[Row]:
        """Yield the current row of each name in some of the memtables' indexes."""
        return filter(None, map(self._in_memory, _union(indexes, prefix, after)))

    def _merged(
        self,
        recent: Iterable[Row],
        fetch: Callable[[str, str, int], list[Row]],
        prefix: str,
        after: str,
        limit: int,
    ) -> list[Row]:
        if not self._tables:
            return fetch(prefix, after, limit)

        def page(last: Row | None, count: int) -> list[Row]:
            return fetch(prefix, last.entry.name if last else after, count)

        stored = (r for r in _paged(page, limit) if not self._in_memory(r.entry.name))
        # Rows sort by their entries, and entries by their names.
        return list(itertools.islice(heapq.merge(recent, stored), limit))

    def _changed(self, change: int, name: str, limit: int) -> Iterator[Row]:
        def page(last: Row | None, count: int) -> list[Row]:
            start = feed_position(last) if last else (change, name)
            return self.stored.changed(*start, self._stored_change, count)

        def recent() -> Iterator[Row]:
            for table in reversed(self._tables):
                for index in range(table.feed_start(change, name), len(table.feed)):
                    yield table.feed[index]

        for row in itertools.chain(_paged(page, limit), recent()):
            # A mark of damage replaces a row, but keeps its place in the feed.
            current = self._in_memory(row.entry.name) or row
            if current.change == row.change:
                yield current


def _union(indexes: list[list[str]], prefix: str, after: str) -> Iterator[str]:
    """Yield, in order and once each, the names that `prefix` covers past `after`."""
    merged = heapq.merge(*(covered(names, prefix, after) for names in indexes))
    return (name for name, _ in itertools.groupby(merged))


def _paged(page: Callable[[_T | None, int], list[_T]], count: int = 1) -> Iterator[_T]:
    """Yield all that a query finds. ``page(last, count)`` gives those after `last`."""
    last = None
    while True:
        found = page(last, count)
        yield from found
        if len(found) < count:
            return
        last, count = found[-1], max(count, _ROWS_AT_A_TIME)
