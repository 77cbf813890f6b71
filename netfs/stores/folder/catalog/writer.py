"""Changing the SQLite catalog, which only the writer does."""

import contextlib
import itertools
import json
import os
import sqlite3
import time
from collections.abc import Iterable, Mapping

from netfs.core.records import Entry
from netfs.errors import NoSpace, StorageError
from netfs.stores.folder.catalog.reader import (
    FIELDS,
    CatalogReader,
    JournalRecord,
    Key,
    Row,
    translate,
)
from netfs.stores.folder.catalog.schema import ADDITIONS, SCHEMA

#: The WAL is cut back to this after a large commit has grown it.
_WAL_BYTES = 8 << 20
#: A cursor from more starts ago than this reads the feed from the beginning.
_EPOCHS_KEPT = 1000
#: Far more sources than a proxy has backends; those of replaced disks fall out.
_CURSORS_KEPT = 100

_UPSERT = (
    f"INSERT INTO files (name, {FIELDS}) VALUES (?{', ?' * 10}) "
    f"ON CONFLICT (name) DO UPDATE SET ({FIELDS}) = "
    f"(excluded.{FIELDS.replace(', ', ', excluded.')}) "
    "WHERE excluded.stamp >= stamp"
)


class InDoubt(StorageError):
    """SQLite failed while committing; the next start may find the commit there."""


class CatalogWriter(CatalogReader):
    """Its writing methods are called between ``begin`` and ``finish``."""

    def set_up(self) -> None:
        """Turn durability on, and create the tables that are not there."""
        self._all("PRAGMA journal_mode = WAL")
        self._all("PRAGMA synchronous = FULL")
        self._all("PRAGMA fullfsync = ON")
        self._all(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        # Some builds default to zeroing freed pages, which doubles journal writes.
        self._all("PRAGMA secure_delete = OFF")
        script = ADDITIONS
        if not self._value("SELECT count(*) FROM sqlite_master"):
            store = f"INSERT INTO store VALUES ('{os.urandom(16).hex()}', 0, 0, 0, '');"
            script = SCHEMA + store + script
        try:
            self._db.executescript(f"BEGIN IMMEDIATE; {script} COMMIT;")
        except sqlite3.Error as error:
            raise translate(error) from error

    def begin(self) -> None:
        """Start a transaction. It ends with ``finish`` or ``abandon``."""
        self._all("BEGIN IMMEDIATE")

    def finish(self) -> None:
        """Commit durably. Any error but ``InDoubt`` wrote nothing."""
        try:
            self.commit()
        except NoSpace:
            raise  # the commit frame is written last, so it is not there
        except StorageError as error:
            raise InDoubt(str(error)) from error

    def abandon(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._db.rollback()

    def commit(self) -> None:
        self._all("COMMIT")

    def put(self, row: Row) -> bool:
        """Write a row, unless the one that is there has a higher stamp."""
        entry, attributes = row.entry, row.entry.attributes
        cursor = self._execute(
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
        return cursor.rowcount > 0

    def restamp(self, entry: Entry, change: int) -> None:
        """Make the file that is there a new version."""
        old = self.get(entry.name)
        assert old
        self.put(Row(entry, change, old.disk_mtime_ns))
        # A record that has not reached the disk yet must stay in force.
        sql = "UPDATE journal SET change = ? WHERE name = ? AND change = ?"
        self._all(sql, change, entry.name, old.change)

    def add_members(self, stamp: str, names: Iterable[str]) -> None:
        """Record which names a commit wrote, once their rows are written."""
        if self.members(stamp, "", 1):
            sql = (
                "INSERT OR IGNORE INTO superseded "
                "SELECT ?, name FROM files WHERE name = ? AND +stamp > ?"
            )
            for name in names:
                self._all(sql, stamp, name, stamp)

    def add_to_pool(
        self, files: Mapping[Key, tuple[int, int]], senders: Iterable[tuple[str, str]]
    ) -> None:
        for (sha512, executable), looks in files.items():
            sql = "REPLACE INTO pool VALUES (?, ?, ?, ?)"
            self._all(sql, bytes.fromhex(sha512), executable, *looks)
        for sha512, sender in senders:
            sql = "INSERT OR IGNORE INTO senders VALUES (?, ?)"
            self._all(sql, bytes.fromhex(sha512), sender)

    def drop_from_pool(self, key: Key) -> None:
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

    def add_record(
        self, name: str, change: int, staged: str | None, body: bytes | None
    ) -> JournalRecord:
        now = time.time_ns()
        sql = "INSERT INTO journal VALUES (NULL, ?, ?, ?, ?, ?)"
        record_id = self._insert(sql, name, change, now, staged, body)
        return JournalRecord(record_id, name, change, now, staged)

    def drop_records(self, records: Iterable[JournalRecord]) -> None:
        # One statement for each run of consecutive ids.
        ids = sorted(record.id for record in records)
        for _, pairs in itertools.groupby(
            enumerate(ids), lambda pair: pair[1] - pair[0]
        ):
            run = [record_id for _, record_id in pairs]
            self._all("DELETE FROM journal WHERE id BETWEEN ? AND ?", run[0], run[-1])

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
        return self._execute(sql, *values).lastrowid or 0

    def _execute(self, sql: str, *values: object) -> sqlite3.Cursor:
        try:
            return self._db.execute(sql, values)
        except sqlite3.Error as error:
            raise translate(error) from error
