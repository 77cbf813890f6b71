"""Reading the catalog's rows in SQLite, which the event loop does.

In WAL mode it never waits for the writing thread.
"""

import contextlib
import functools
import json
import os
import sqlite3
import urllib.parse
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from netfs.core.names import below
from netfs.core.records import NO_OPTIONS, PLAIN, Attributes, Entry, Page
from netfs.core.votes import Vote
from netfs.stores.folder.catalog.damage import (
    ERRORS,
    CatalogDamage,
    checked_time,
    checksum,
)
from netfs.stores.folder.catalog.schema import SEALED

#: The values in one statement that every build of SQLite allows.
MAX_VALUES = 999
#: SQLite's instructions between two reports of progress: some 20 ms.
_STEPS_PER_CALL = 200_000

FIELDS = (
    "size, sha512, mtime_ns, stamp, content_type, options, executable, damage, "
    "change, disk_mtime_ns, crc32, checksum"
)
_ROWS = f"SELECT name, {FIELDS} FROM files"
_NAMED = f"{_ROWS} WHERE name = ?"
_LIVE = f"{_ROWS} INDEXED BY live_files WHERE sha512 IS NOT NULL"
_DAMAGED = "INDEXED BY damaged_files WHERE damage IS NOT NULL"
_CHANGED = "WHERE (change, name) > (?, ?) AND change <= ? ORDER BY change, name LIMIT ?"
_STAMPED = "SELECT name FROM {} WHERE stamp = ? AND name > ?"
_BALLOTS = "SELECT key, value, ballot, promised, stamp, names, checksum FROM ballots"
_HOLDING = (
    f"{_ROWS} INDEXED BY files_by_digest WHERE sha512 IS NOT NULL "
    "AND substr(sha512, 1, 8) = ? AND sha512 = ? AND damage IS NULL"
)

#: No other process needs the catalog, and without locks a query makes no system call.
SERVING = "vfs=unix-excl&mode=rw"

#: Content in the pool: its digest, and whether it is executable.
PoolKey = tuple[str, bool]


class Row(NamedTuple):
    """One name's row in the catalog."""

    entry: Entry
    #: Its place in the change feed.
    change: int
    #: The file's mtime as the disk has it, which shows an edit made by hand.
    disk_mtime_ns: int
    #: A check that is quicker than the digest, for files of middling size.
    crc32: int | None = None


class JournalRecord(NamedTuple):
    """A change to the folder that a commit has promised."""

    row: Row
    time_ns: int
    #: The file in staging that takes the row's name; None removes the name.
    staged: str | None
    #: That file's content, unless it was synced.
    body: bytes | None

    @property
    def name(self) -> str:
        return self.row.entry.name


class LogPosition(NamedTuple):
    """Identifies one append to the commit log, and so all before it."""

    #: Of the log. It is random, and no client learns it.
    id: bytes
    number: int
    checksum: int


def page_of(rows: list[Row], limit: int, scanning: bool) -> Page:
    """Make a page from up to one row more than `limit`."""
    end = rows[limit - 1].entry.name if len(rows) > limit else None
    return Page([row.entry for row in rows[:limit]], end, scanning)


class StoredState(NamedTuple):
    """What the catalog records about the last server that used it."""

    position: LogPosition
    #: It stopped cleanly, so the log holds nothing that the catalog lacks.
    stopped: bool
    #: See ``FolderLayout.home``.
    home: str


def connect(path: str, how: str) -> sqlite3.Connection:
    """Open an SQLite file. `how` is the query of its URI."""
    # Made in one thread and used in another, but never by two at once.
    return sqlite3.connect(
        f"file:{urllib.parse.quote(os.fsencode(path))}?{how}",
        uri=True,
        isolation_level=None,
        check_same_thread=False,
    )


class CatalogReader:
    """A connection to SQLite, with all the queries that read it.

    The rows are as of the last checkpoint; ``FolderCatalog`` has the current ones.
    """

    def __init__(self, path: str, damage: CatalogDamage, how: str = SERVING) -> None:
        self.damage = damage
        try:
            self._db = connect(path, how)
        except ERRORS as error:
            raise damage.translate(error) from error
        # Otherwise each statement with a trigger or a list sets up a temporary file.
        with contextlib.suppress(*ERRORS):
            self._db.execute("PRAGMA temp_store = MEMORY")

    def close(self) -> None:
        self._db.close()

    def identity(self) -> tuple[str, bool, str]:
        """Return the store's id, whether it is a replica, and its ceiling."""
        ((store, replica, ceiling),) = self._all(
            "SELECT id, replica, ceiling FROM store"
        )
        return store, bool(replica), ceiling

    def totals(self) -> tuple[int, int]:
        """Return the number of files and their bytes."""
        files, size = self._all("SELECT files, bytes FROM store")[0]
        return files, size

    def count_below(self, folder: str) -> int:
        where = "sha512 IS NOT NULL AND name > ? AND name < ?"
        sql = f"SELECT count(*) FROM files INDEXED BY live_files WHERE {where}"
        return int(self._value(sql, *below(folder)))

    def get(self, name: str) -> Row | None:
        """A row that passes its checksum is good, whatever else is damaged."""
        try:
            rows = self._db.execute(_NAMED, (name,)).fetchall()
        except ERRORS as error:
            raise self.damage.translate(error) from error
        if rows:
            return self._checked(rows[0])
        if self.damage.broken:
            raise self.damage.error()
        return None

    def confirm_absent(self, name: str) -> None:
        """Ask an index too, before a file is taken for one that has no row."""
        sql = "SELECT 1 FROM files INDEXED BY live_files WHERE sha512 IS NOT NULL"
        if self._all(f"{sql} AND name = ?", name) and not self.get(name):
            raise self.damage.note(f"the row of {name!r} is lost", broken=True)

    def rows(self, names: Sequence[str]) -> dict[str, Row]:
        rows = {}
        for start in range(0, len(names), MAX_VALUES):
            some = names[start : start + MAX_VALUES]
            sql = f"{_ROWS} WHERE name IN (?{',?' * (len(some) - 1)})"
            for found in self._all(sql, *some):
                rows[found[0]] = self._checked(found)
        return rows

    def is_untouched(self, name: str, folders: Sequence[str]) -> bool:
        """Whether it is plain that no row is at or below `name`, nor at `folders`."""
        return not self._all(_touching(len(folders)), name, name + "0", *folders)

    def live(self, prefix: str, after: str, limit: int) -> list[Row]:
        """Return the files that `prefix` covers, in order, past `after`."""
        return self._covered(_LIVE, prefix, after, limit)

    def versions(self, prefix: str, after: str, limit: int) -> list[Row]:
        """Like ``live``, with the tombstones."""
        return self._covered(f"{_ROWS} WHERE 1", prefix, after, limit)

    def damaged(self, prefix: str, after: str, limit: int) -> list[Row]:
        """Like ``live``, for the files that are missing or corrupt."""
        return self._covered(f"{_ROWS} {_DAMAGED}", prefix, after, limit)

    def holders(self, sha512: str, prefix: str, after: str, limit: int) -> list[Row]:
        """Like ``live``, for the undamaged files that have this content."""
        digest = bytes.fromhex(sha512)
        return self._covered(_HOLDING, prefix, after, limit, digest[:8], digest)

    def pooled(self, key: PoolKey) -> tuple[int, int] | None:
        """Return a pool file's size and mtime, unless its content is in doubt."""
        sql = "SELECT size, disk_mtime_ns FROM pool WHERE sha512 = ? AND executable = ?"
        found = self._all(sql, bytes.fromhex(key[0]), key[1])
        return found[0] if found else None

    def has_sent(self, sha512: str, sender: str) -> bool:
        sql = "SELECT 1 FROM senders WHERE sha512 = ? AND sender = ?"
        return bool(self._value(sql, bytes.fromhex(sha512), sender))

    def count_damaged(self) -> int:
        return int(self._value(f"SELECT count(*) FROM files {_DAMAGED}"))

    def stamped(self, stamp: str, after: str, limit: int) -> list[str]:
        """Return the names that have this stamp."""
        sql = f"{_STAMPED.format('files')} ORDER BY name LIMIT ?"
        return [name for (name,) in self._all(sql, stamp, after, limit)]

    def members(self, stamp: str, after: str, limit: int) -> list[str]:
        """Like ``stamped``, with the names that its commit wrote and has lost since."""
        both = " UNION ".join(map(_STAMPED.format, ["files", "superseded"]))
        names = self._all(f"{both} ORDER BY name LIMIT ?", *[stamp, after] * 2, limit)
        return [name for (name,) in names]

    def cursor(self, source: str) -> str | None:
        sql = "SELECT cursor FROM cursors WHERE source = ?"
        cursor: str | None = self._value(sql, source)
        return cursor

    def last_change(self) -> int:
        return self._value("SELECT max(change) FROM files") or 0

    def highest_stamp(self) -> str:
        return self._value("SELECT max(stamp) FROM files") or ""

    def changed(self, change: int, name: str, last: int, limit: int) -> list[Row]:
        """Return the rows past (`change`, `name`), in that order, up to `last`."""
        return self._rows(f"{_ROWS} {_CHANGED}", change, name, last, limit)

    def count_changed(self, change: int, name: str, last: int, limit: int) -> int:
        sql = f"SELECT count(*) FROM (SELECT 1 FROM files {_CHANGED})"
        return int(self._value(sql, change, name, last, limit))

    def epoch_end(self, epoch: str, last_change: int) -> int | None:
        """Return the last change of an epoch, or None if there was no such epoch."""
        seq = self._value("SELECT seq FROM epochs WHERE id = ?", epoch)
        if seq is None:
            return None
        end = self._value("SELECT after_change FROM epochs WHERE seq = ?", seq + 1)
        return last_change if end is None else int(end)

    def stamp_of(self, commit_id: str) -> str | None:
        sql = "SELECT id, time_ns, stamp FROM commits WHERE id = ?"
        found = self._all(sql, commit_id)
        return self._checked_commit(*found[0]) if found else None

    def has_journal(self) -> bool:
        return bool(self._value("SELECT 1 FROM journal LIMIT 1"))

    def journal(self) -> list[JournalRecord]:
        """Return the records that are in force."""
        sql = (
            f"SELECT time_ns, staged, body, name, {FIELDS} "
            "FROM journal JOIN files USING (name, change) ORDER BY id"
        )
        return [JournalRecord(self._checked(r[3:]), *r[:3]) for r in self._all(sql)]

    def tables(self) -> set[str]:
        sql = "SELECT name FROM sqlite_master WHERE type = 'table'"
        return {name for (name,) in self._all(sql)}

    def state(self) -> StoredState:
        """Read it, and check the seal on all the small tables."""
        sql = "SELECT log, number, checksum, stopped, home, seal FROM state"
        found = self._all(sql)
        if len(found) != 1 or found[0][-1] != self._seal():
            raise self.damage.note("its small tables fail their checksum", broken=True)
        return StoredState(LogPosition(*found[0][:3]), bool(found[0][3]), found[0][4])

    def settled(self) -> int:
        return int(self._value("SELECT settled FROM state"))

    def standing(self) -> tuple[str, int, bool]:
        """Return the standing, its generation, and whether proxies use a minority."""
        ((standing, generation, minority),) = self._all(
            "SELECT standing, generation, minority FROM state"
        )
        return standing, generation, bool(minority)

    def marks(self) -> dict[str, Any]:
        found = self._all("SELECT store, mark FROM marks")
        return {store: json.loads(mark) for store, mark in found}

    def accepted_keys(self) -> set[str]:
        return {key for (key,) in self._all("SELECT key FROM accepted")}

    def accepted(self) -> Iterator[bytes]:
        for key, data, crc32 in self._all("SELECT * FROM accepted"):
            if not isinstance(data, bytes) or zlib.crc32(data) != crc32:
                raise self.damage.note(f"the commit {key} is damaged", broken=True)
            yield data

    def ballot(self, key: str) -> Vote | None:
        found = self._all(f"{_BALLOTS} WHERE key = ?", key)
        return self._checked_ballot(found[0])[1] if found else None

    def ballots_with_names(self) -> list[tuple[str, Vote, str | None]]:
        found = self._all(f"{_BALLOTS} WHERE names IS NOT NULL")
        return list(map(self._checked_ballot, found))

    def has_replaced(self, name: str, stamp: str) -> bool:
        sql = "SELECT 1 FROM replaced WHERE name = ? AND stamp = ?"
        return bool(self._value(sql, name, stamp))

    def verify_structure(self, step: Callable[[], None]) -> None:
        """Check SQLite's pages, and each table against its indexes."""
        failures: list[BaseException] = []

        def progress() -> bool:
            try:
                step()
            except BaseException as error:  # SQLite would swallow a cancellation
                failures.append(error)
            return bool(failures)

        self._db.set_progress_handler(progress, _STEPS_PER_CALL)
        try:
            verdict = self._value("PRAGMA integrity_check(1)")
        finally:
            self._db.set_progress_handler(None, 0)
            if failures:
                raise failures[0]
        if verdict != "ok":
            raise self.damage.note(ascii(verdict.splitlines()[-1])[1:-1], broken=True)

    def verify(self, step: Callable[[], None]) -> None:
        """Check everything, as of one moment. Raises for damage, which is recorded."""
        self._all("BEGIN")
        try:
            self.state()
            self.verify_structure(step)
            files = size = 0
            for count, found in enumerate(self._db.execute(_ROWS)):
                if checksum(*found[:-1]) != found[-1]:
                    self._checked(found)
                files, size = files + bool(found[2]), size + found[1]
                if count % MAX_VALUES == 0:
                    step()
            if (files, size) != self.totals():
                raise self.damage.note("its rows do not add up", broken=True)
            for found in self._db.execute("SELECT id, time_ns, stamp FROM commits"):
                self._checked_commit(*found)
            for found in self._db.execute(_BALLOTS):
                self._checked_ballot(found)
        except ERRORS as error:
            raise self.damage.translate(error) from error
        finally:
            with contextlib.suppress(*ERRORS):
                self._db.rollback()

    def _seal(self) -> int:
        return checksum(*map(self._all, SEALED))

    def _checked(self, found: tuple[Any, ...]) -> Row:
        if zlib.crc32(b"%a" % (found[:-1],)) != found[-1]:  # `checksum`, inlined
            what = f"the row of {found[0]!r:.200} fails its checksum"
            raise self.damage.note(what, broken=False)
        return to_row(*found[:-1])

    def _checked_ballot(self, found: tuple[Any, ...]) -> tuple[str, Vote, str | None]:
        if checksum(*found[:-1]) != found[-1]:
            raise self.damage.note("a vote fails its checksum", broken=False)
        return found[0], Vote(*found[1:5]), found[5]

    def _checked_commit(self, commit_id: str, time_ns: object, stamp: str) -> str:
        if type(time_ns) is int and time_ns == checked_time(commit_id, time_ns, stamp):
            return stamp
        raise self.damage.note("a commit's id fails its checksum", broken=False)

    def _covered(
        self, select: str, prefix: str, after: str, limit: int, *values: object
    ) -> list[Row]:
        if not prefix:
            sql = f"{select} AND name > ? ORDER BY name LIMIT ?"
            return self._rows(sql, *values, after, limit)
        sql = f"{select} AND name = ?"
        rows = self._rows(sql, *values, prefix) if prefix > after else []
        start, end = below(prefix)
        sql = f"{select} AND name > ? AND name < ? ORDER BY name LIMIT ?"
        return rows + self._rows(
            sql, *values, max(after, start), end, limit - len(rows)
        )

    def _all(self, sql: str, *values: object) -> list[Any]:
        if self.damage.broken:
            raise self.damage.error()
        try:
            return self._db.execute(sql, values).fetchall()
        except ERRORS as error:
            raise self.damage.translate(error) from error

    def _value(self, sql: str, *values: object) -> Any:
        found = self._all(sql, *values)
        return found[0][0] if found else None

    def _rows(self, sql: str, *values: object) -> list[Row]:
        return list(map(self._checked, self._all(sql, *values)))


@functools.lru_cache(64)
def _touching(depth: int) -> str:
    rows = "SELECT 1 FROM files WHERE name"
    above = f" UNION ALL {rows} IN (?{', ?' * (depth - 1)})" if depth else ""
    return f"{rows} >= ? AND name < ?{above} LIMIT 1"


def to_row(
    name: str,
    size: int,
    digest: bytes | None,
    mtime_ns: int,
    stamp: str,
    content_type: str | None,
    options: str | None,
    executable: int,
    damage: str | None,
    change: int,
    disk_mtime_ns: int,
    crc32: int | None,
) -> Row:
    attributes = PLAIN
    if content_type or options or executable:
        parsed = json.loads(options) if options else NO_OPTIONS
        attributes = Attributes(content_type, parsed, bool(executable))
    sha512 = digest.hex() if digest else ""
    entry = Entry(name, size, sha512, mtime_ns, stamp, attributes, damage)
    return Row(entry, change, disk_mtime_ns, crc32)
