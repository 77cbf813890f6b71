"""Committed rows that SQLite does not have yet, with the indexes that readers need."""

import bisect
from collections.abc import Iterable, Iterator

from netfs.core import stamps
from netfs.core.names import below
from netfs.stores.folder.catalog.reader import Row
from netfs.stores.folder.catalog.update import Update
from netfs.util.tasks import TURN

#: This many options take about as much memory as a row.
_OPTIONS_PER_ROW = 4


class Memtable:
    """The rows of some consecutive commits.

    Its indexes are sorted lists of names. They also have names that were written
    again later, so a reader looks up each name's current row.
    """

    def __init__(self) -> None:
        #: The last row of each name.
        self.rows: dict[str, Row] = {}
        #: Every row in the order of the log, which is how SQLite gets them.
        self.history: list[Row] = []
        #: The new versions, in the order of the change feed.
        self.feed: list[Row] = []
        self.names: list[str] = []
        self.damaged: list[str] = []
        self.by_stamp: dict[str, list[str]] = {}
        self.by_digest: dict[str, list[str]] = {}
        #: See ``Update.members``.
        self.members: dict[str, list[str]] = {}
        #: The time and the stamp for each commit id.
        self.commits: dict[str, tuple[int, str]] = {}
        self.tombstones = 0
        #: The memory that it takes, in ordinary rows.
        self.load = 0
        #: Nothing more may be added: it is large, or a checkpoint is writing it.
        self.sealed = False

    def add_rows(self, rows: Iterable[Row], change: int) -> None:
        """Add some of the rows of the update that has this change number."""
        for row in rows:
            entry = row.entry
            name = entry.name
            if name not in self.rows:
                bisect.insort(self.names, name)
            self.rows[name] = row
            self.history.append(row)
            if row.change == change:
                self.feed.append(row)
            bisect.insort(self.by_stamp.setdefault(entry.stamp, []), name)
            if entry.damage:
                bisect.insort(self.damaged, name)
            elif entry.sha512:
                bisect.insort(self.by_digest.setdefault(entry.sha512, []), name)
            else:
                self.tombstones += 1
            self.load += 1 + len(entry.attributes.options) // _OPTIONS_PER_ROW

    def add_notes(self, update: Update) -> None:
        """Add what an update has besides its rows."""
        if update.commit:
            self.commits[update.commit[0]] = update.time_ns, update.commit[1]
            self.load += not update.rows
        for stamp in update.learned:
            self.commits[stamps.key_of(stamp)] = update.time_ns, stamp
        if update.members:
            for stamp, names in update.members.items():
                self.members[stamp] = sorted([*self.members.get(stamp, ()), *names])
                self.load += len(names)

    def dismantle(self) -> None:
        """Free the rows a few at a time. All at once would hold the interpreter."""
        for index in self.rows, self.by_digest, self.by_stamp, self.commits:
            while index:
                index.popitem()
        for rows in self.feed, self.history:
            while rows:
                del rows[-TURN:]

    def feed_start(self, change: int, name: str) -> int:
        """Return where the feed goes on after that position."""
        return bisect.bisect(self.feed, (change, name), key=feed_position)


def feed_position(row: Row) -> tuple[int, str]:
    return row.change, row.entry.name


def covered(names: list[str], prefix: str, after: str) -> Iterator[str]:
    """Yield those of the sorted `names` that `prefix` covers, past `after`."""
    start, end = bisect.bisect(names, after), len(names)
    if prefix:
        at = bisect.bisect_left(names, prefix, start)
        if names[at : at + 1] == [prefix]:
            yield prefix
        start, end = (bisect.bisect_left(names, edge, start) for edge in below(prefix))
    for index in range(start, end):
        yield names[index]
