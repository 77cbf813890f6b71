"""The SQLite catalog: all the SQL, behind a reader and a writer.

The event loop has the reader and the writing thread the writer. In WAL mode
neither waits for the other.
"""

import contextlib
import json
import sqlite3
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from netfs.errors import NoSpace, StorageError
from netfs.folder.schema import SCHEMA
from netfs.names import below
from netfs.records import NO_OPTIONS, PLAIN, Attributes, Entry

#: The WAL is cut back to this after a large commit has grown it.
_WAL_BYTES = 8 << 20
#: A cursor from more starts ago than this reads the feed from the beginning.
_EPOCHS_KEPT = 1000

_FIELDS = (
    "size, sha512, mtime_ns, stamp, content_type, options, executable, damage, "
    "change, disk_mtime_ns"
)
_ROWS = f"SELECT name, {_FIELDS} FROM files"
_LIVE = f"{_ROWS} INDEXED BY live_files WHERE sha512 IS NOT NULL"
_UPSERT = (
    f"INSERT INTO files (name, {_FIELDS}) VALUES (?{', ?' * 10}) "
    f"ON CONFLICT (name) DO UPDATE SET ({_FIELDS}) = "
    f"(excluded.{_FIELDS.replace(', ', ', excluded.')})"
)


class Row(NamedTuple):
    entry: Entry
    change: int
    disk_mtime_ns: int


class Record(NamedTuple):
    """A journal record, without its body."""

    id: int
    name: str
    change: int
    time_ns: int
    staged: str | None


class InDoubt(StorageError):
    """SQLite failed while committing; the next start may find the commit there."""


def translate(error: sqlite3.Error) -> StorageError:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return NoSpace("the server's disk is full")
    return StorageError(f"the catalog failed: {error}")


class CatalogReader:
    def __init__(self, path: str) -> None:
        # Made in one thread and used in another, but never by two at once.
        self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)

    def close(self) -> None:
        self._db.close()

    def store_id(self) -> str:
        return str(self._value("SELECT id FROM store"))

    def totals(self) -> tuple[int, int]:
        """Return the number of files and their bytes."""
        files, size = self._all("SELECT files, bytes FROM store")[0]
        return files, size

    def get(self, name: str) -> Row | None:
        rows = self._rows(f"{_ROWS} WHERE name = ?", name)
        return rows[0] if rows else None

    def is_live(self, name: str) -> bool:
        sql = "SELECT 1 FROM files WHERE name = ? AND sha512 IS NOT NULL"
        return bool(self._value(sql, name))

    def live(self, prefix: str, after: str, limit: int) -> list[Row]:
        """Return the files that `prefix` covers, in order, past `after`."""
        if not prefix:
            return self._rows(
                f"{_LIVE} AND name > ? ORDER BY name LIMIT ?", after, limit
            )
        rows = self._rows(f"{_LIVE} AND name = ?", prefix) if prefix > after else []
        start, end = below(prefix)
        return rows + self._rows(
            f"{_LIVE} AND name > ? AND name < ? ORDER BY name LIMIT ?",
            max(after, start),
            end,
            limit - len(rows),
        )

    def damaged(self, limit: int) -> tuple[int, list[Row]]:
        """Return how many files are damaged, and the first few."""
        where = "INDEXED BY damaged_files WHERE damage IS NOT NULL"
        count = self._value(f"SELECT count(*) FROM files {where}")
        return count, self._rows(f"{_ROWS} {where} ORDER BY name LIMIT ?", limit)

    def last_change(self) -> int:
        return self._value("SELECT max(change) FROM files") or 0

    def changed(self, change: int, name: str, limit: int) -> list[Row]:
        """Return the rows past (`change`, `name`), in that order."""
        return self._rows(
            f"{_ROWS} WHERE (change, name) > (?, ?) ORDER BY change, name LIMIT ?",
            change,
            name,
            limit,
        )

    def epoch_end(self, epoch: str) -> int | None:
        """Return the last change of an epoch, or None if there was no such epoch."""
        seq = self._value("SELECT seq FROM epochs WHERE id = ?", epoch)
        if seq is None:
            return None
        end = self._value("SELECT after_change FROM epochs WHERE seq = ?", seq + 1)
        return self.last_change() if end is None else int(end)

    def stamp_of(self, commit_id: str) -> str | None:
        stamp: str | None = self._value(
            "SELECT stamp FROM commits WHERE id = ?", commit_id
        )
        return stamp

    def journal(self) -> list[Record]:
        sql = "SELECT id, name, change, time_ns, staged FROM journal ORDER BY id"
        return [Record(*values) for values in self._all(sql)]

    def body(self, record: Record) -> bytes | None:
        body: bytes | None = self._value(
            "SELECT body FROM journal WHERE id = ?", record.id
        )
        return body

    def _all(self, sql: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise translate(error) from error

    def _value(self, sql: str, *values: object) -> Any:
        found = self._all(sql, *values)
        return found[0][0] if found else None

    def _rows(self, sql: str, *values: object) -> list[Row]:
        return [_to_row(*found) for found in self._all(sql, *values)]


class CatalogWriter(CatalogReader):
    """Its writing methods are called inside ``transaction``."""

    def set_up(self) -> None:
        """Turn durability on, and create the tables if there are none."""
        self._all("PRAGMA journal_mode = WAL")
        self._all("PRAGMA synchronous = FULL")
        self._all("PRAGMA fullfsync = ON")
        self._all(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        # Some builds default to zeroing freed pages, which doubles journal writes.
        self._all("PRAGMA secure_delete = OFF")
        if not self._value("SELECT count(*) FROM sqlite_master"):
            try:
                self._db.executescript(f"BEGIN IMMEDIATE; {SCHEMA} COMMIT;")
            except sqlite3.Error as error:
                raise translate(error) from error

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit durably at the end. Any error but ``InDoubt`` wrote nothing."""
        self._all("BEGIN IMMEDIATE")
        try:
            yield
            try:
                self.commit()
            except NoSpace:
                raise  # the commit frame is written last, so it is not there
            except StorageError as error:
                raise InDoubt(str(error)) from error
        finally:
            with contextlib.suppress(sqlite3.Error):
                self._db.rollback()

    def commit(self) -> None:
        self._all("COMMIT")

    def put(self, row: Row) -> None:
        entry, attributes = row.entry, row.entry.attributes
        self._all(
            _UPSERT,
            entry.name,
            entry.size,
            bytes.fromhex(entry.sha512) or None,
            entry.mtime_ns,
            entry.stamp,
            attributes.content_type,
            json.dumps(attributes.options) if attributes.options else None,
            attributes.executable,
            entry.damage,
            row.change,
            row.disk_mtime_ns,
        )

    def add_record(
        self, name: str, change: int, staged: str | None, body: bytes | None
    ) -> Record:
        now = time.time_ns()
        sql = "INSERT INTO journal VALUES (NULL, ?, ?, ?, ?, ?)"
        record_id = self._insert(sql, name, change, now, staged, body)
        return Record(record_id, name, change, now, staged)

    def drop_records(self, records: Iterable[Record]) -> None:
        for record in records:
            self._all("DELETE FROM journal WHERE id = ?", record.id)

    def add_commit(self, commit_id: str, stamp: str) -> int:
        """Return its running number."""
        sql = "INSERT INTO commits VALUES (NULL, ?, ?, ?)"
        return self._insert(sql, commit_id, time.time_ns(), stamp)

    def forget_commits(self, before_ns: int, keep: int) -> None:
        """Drop the ids from before `before_ns`, except the newest `keep`."""
        self._all(
            "DELETE FROM commits WHERE seq <= (SELECT max(seq) - ? FROM commits) "
            "AND seq < coalesce((SELECT seq FROM commits WHERE time_ns >= ? "
            "ORDER BY seq LIMIT 1), 1 << 62)",
            *(keep, before_ns),
        )

    def add_epoch(self, epoch: str) -> None:
        self._all("INSERT INTO epochs VALUES (NULL, ?, ?)", epoch, self.last_change())
        self._all(
            "DELETE FROM epochs WHERE seq <= (SELECT max(seq) - ? FROM epochs)",
            _EPOCHS_KEPT,
        )

    def _insert(self, sql: str, *values: object) -> int:
        try:
            return self._db.execute(sql, values).lastrowid or 0
        except sqlite3.Error as error:
            raise translate(error) from error


def _to_row(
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
) -> Row:
    attributes = PLAIN
    if content_type or options or executable:
        parsed = json.loads(options) if options else NO_OPTIONS
        attributes = Attributes(content_type, parsed, bool(executable))
    sha512 = digest.hex() if digest else ""
    entry = Entry(name, size, sha512, mtime_ns, stamp, attributes, damage)
    return Row(entry, change, disk_mtime_ns)
