"""Writing to SQLite: checkpoints, and the small tables that bypass the log."""

import contextlib
import itertools
import json
import logging
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping

import trio

from netfs.errors import (
    CommitUnknown,
    NetfsError,
    NoSpace,
    StorageError,
)
from netfs.stores.folder.catalog.reader import (
    FIELDS,
    MAX_VALUES,
    CatalogReader,
    JournalRecord,
    LogPosition,
    PoolKey,
    Row,
    translate,
)
from netfs.stores.folder.catalog.schema import ADDITIONS, FORMAT_2, SCHEMA
from netfs.stores.folder.halt import Halt
from netfs.stores.folder.space import DiskSpace
from netfs.stores.folder.workers import Workers

#: The WAL is cut back to this after a large commit has grown it.
_WAL_BYTES = 8 << 20
#: A cursor from more starts ago than this reads the feed from the beginning.
_EPOCHS_KEPT = 1000
#: Far more sources than a proxy has backends; those of replaced disks fall out.
_CURSORS_KEPT = 100

_UPSERT = (
    f"INSERT INTO files (name, {FIELDS}) VALUES {{}} "
    f"ON CONFLICT (name) DO UPDATE SET ({FIELDS}) = "
    f"(excluded.{FIELDS.replace(', ', ', excluded.')}) "
    "WHERE excluded.stamp >= stamp"
)
log = logging.getLogger("netfs.folder")


class CatalogWriter(CatalogReader):
    """The one SQLite connection that changes the catalog.

    After start-up, it may be used only through :class:`TableWriter`.
    """

    def set_up(self) -> None:
        """Turn durability on, and create the tables that are not there."""
        self._all("PRAGMA journal_mode = WAL")
        self._all("PRAGMA synchronous = FULL")
        self._all("PRAGMA fullfsync = ON")
        self._all(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        self._all("PRAGMA secure_delete = ON")
        script = ADDITIONS
        if not self._value("SELECT count(*) FROM sqlite_master"):
            store = f"INSERT INTO store VALUES ('{os.urandom(16).hex()}', 0, 0, 0, '');"
            script = SCHEMA + store + script
        if not self._value("SELECT 1 FROM sqlite_master WHERE name = 'checkpoint'"):
            script += FORMAT_2
        try:
            self._db.executescript(f"BEGIN IMMEDIATE; {script} COMMIT;")
        except sqlite3.Error as error:
            raise translate(error) from error

    def write(self, record: Callable[["CatalogWriter"], None]) -> None:
        """Call `record` in a durable transaction.

        After ``CommitUnknown`` it may have taken place, and after any other error not.
        """
        try:
            self._all("BEGIN IMMEDIATE")
            record(self)
            try:
                self.commit()
            except NoSpace:
                raise  # the commit frame is written last, so it is not there
            except StorageError as error:
                raise CommitUnknown(str(error)) from error
        except BaseException:
            with contextlib.suppress(sqlite3.Error):
                self._db.rollback()
            raise

    def commit(self) -> None:
        """SQLite syncs its own log before this returns."""
        self._all("COMMIT")

    def start_log(self, position: LogPosition) -> None:
        """Take a new log. An older release may have changed rows, and not the CRCs."""
        self._all("UPDATE files SET crc32 = NULL WHERE crc32 IS NOT NULL")
        self.set_log_position(position)

    def set_log_position(self, position: LogPosition) -> None:
        self._all("DELETE FROM checkpoint")
        self._all("INSERT INTO checkpoint VALUES (?, ?, ?)", *position)

    def put(self, rows: Iterable[Row], step: Callable[[], None]) -> None:
        """Write rows in order. One that is there stays if it has a higher stamp."""
        self._insert(_UPSERT, map(_values, rows), step)

    def replace_journal(self, records: Iterable[JournalRecord]) -> None:
        """Hold these records, in force for the rows that their names have now."""
        self._all("DELETE FROM journal")
        sql = (
            "INSERT INTO journal "
            "SELECT NULL, name, change, ?, ?, ? FROM files WHERE name = ?"
        )
        for record in records:
            self._all(sql, record.time_ns, record.staged, record.body, record.name)

    def add_commits(self, commits: Mapping[str, tuple[int, str]]) -> None:
        sql = "INSERT OR IGNORE INTO commits (id, time_ns, stamp) VALUES {}"
        self._insert(sql, ((each, *known) for each, known in commits.items()))

    def add_members(self, stamp: str, names: Iterable[str]) -> None:
        """Record which names a commit wrote, once their rows are written."""
        if self.stamped(stamp, "", 1):
            sql = (
                "INSERT OR IGNORE INTO superseded "
                "SELECT ?, name FROM files WHERE name = ? AND +stamp > ?"
            )
            for name in names:
                self._all(sql, stamp, name, stamp)

    def add_to_pool(
        self,
        files: Mapping[PoolKey, tuple[int, int]],
        senders: Iterable[tuple[str, str]],
    ) -> None:
        for (sha512, executable), looks in files.items():
            sql = "REPLACE INTO pool VALUES (?, ?, ?, ?)"
            self._all(sql, bytes.fromhex(sha512), executable, *looks)
        for sha512, sender in senders:
            sql = "INSERT OR IGNORE INTO senders VALUES (?, ?)"
            self._all(sql, bytes.fromhex(sha512), sender)

    def drop_from_pool(self, key: PoolKey) -> None:
        sql = "DELETE FROM pool WHERE sha512 = ? AND executable = ?"
        self._all(sql, bytes.fromhex(key[0]), key[1])

    def drop_senders(self, sha512: str) -> None:
        self._all("DELETE FROM senders WHERE sha512 = ?", bytes.fromhex(sha512))

    def save_cursor(self, source: str, cursor: str) -> None:
        self._all("REPLACE INTO cursors VALUES (NULL, ?, ?)", source, cursor)
        self._all(
            "DELETE FROM cursors WHERE seq NOT IN "
            "(SELECT seq FROM cursors ORDER BY seq DESC LIMIT ?)",
            _CURSORS_KEPT,
        )

    def mark_replica(self) -> None:
        self._all("UPDATE store SET replica = 1")

    def set_id(self, store: str) -> None:
        self._all("UPDATE store SET id = ?", store)

    def raise_ceiling(self, stamp: str) -> None:
        self._all("UPDATE store SET ceiling = max(ceiling, ?)", stamp)

    def forget_commits(self, before_ns: int, keep: int) -> None:
        """Drop the ids from before `before_ns`, except the newest `keep`."""
        self._all(
            "DELETE FROM commits WHERE seq <= (SELECT max(seq) - ? FROM commits) "
            "AND seq < coalesce((SELECT seq FROM commits WHERE time_ns >= ? "
            "ORDER BY seq LIMIT 1), 1 << 62)",
            *(keep, before_ns),
        )

    def add_epoch(self, epoch: str, last_change: int) -> None:
        self._all("INSERT INTO epochs VALUES (NULL, ?, ?)", epoch, last_change)
        self._all(
            "DELETE FROM epochs WHERE seq <= (SELECT max(seq) - ? FROM epochs)",
            _EPOCHS_KEPT,
        )

    def _insert(
        self,
        sql: str,
        rows: Iterator[tuple[object, ...]],
        step: Callable[[], None] = lambda: None,
    ) -> None:
        """Insert many rows with each statement, which has to win the GIL back once."""
        for first in rows:
            some = [first, *itertools.islice(rows, MAX_VALUES // len(first) - 1)]
            marks = ",".join([f"(?{',?' * (len(first) - 1)})"] * len(some))
            self._all(sql.format(marks), *itertools.chain.from_iterable(some))
            step()


def _values(row: Row) -> tuple[object, ...]:
    name, size, sha512, mtime_ns, stamp, attributes, damage, _ = row.entry
    content_type, options, executable = attributes
    digest = bytes.fromhex(sha512) or None
    said = content_type, json.dumps(options) if options else None, executable
    return name, size, digest, mtime_ns, stamp, *said, damage, *row[1:]


class TableWriter:
    """Lets tasks write to SQLite, one at a time and in a thread."""

    def __init__(
        self, stored: CatalogWriter, halt: Halt, space: DiskSpace, workers: Workers
    ) -> None:
        self._stored, self._halt = stored, halt
        self._space, self._workers = space, workers
        self._one_at_a_time = trio.Lock()

    async def write(
        self, record: Callable[[CatalogWriter], None], *, frees_space: bool = False
    ) -> None:
        """Run `record` in a durable transaction. That cannot be cancelled.

        If it `frees_space` it may use up the ballast, and is then run a second time.
        """
        with trio.CancelScope(shield=True):
            async with self._one_at_a_time:
                self._halt.check()
                try:
                    await self._workers.run("catalog", self._write, record, frees_space)
                except CommitUnknown as error:
                    self._halt.set(str(error))
                    raise
                except NetfsError:
                    raise
                except Exception as error:  # out of memory, or a bug
                    log.exception("a write to the catalog failed")
                    self._halt.set(f"of an internal error ({error!r})")
                    self._halt.check()

    def _write(self, record: Callable[[CatalogWriter], None], frees: bool) -> None:
        try:
            self._stored.write(record)
        except NoSpace:
            if not (frees and self._space.drop_ballast()):
                raise
            self._stored.write(record)
