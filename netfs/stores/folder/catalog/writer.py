"""Writing to SQLite: checkpoints, and the small tables that bypass the log."""

import contextlib
import itertools
import json
import logging
import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping

import trio

from netfs.core.votes import LEVEL, NEW, Mark, Vote
from netfs.errors import (
    CommitUnknown,
    NetfsError,
    NoSpace,
    StorageError,
    from_os_error,
)
from netfs.stores.folder.catalog.damage import (
    ERRORS,
    WriteFailed,
    checked_time,
    checksum,
)
from netfs.stores.folder.catalog.reader import (
    FIELDS,
    MAX_VALUES,
    CatalogReader,
    JournalRecord,
    LogPosition,
    PoolKey,
    Row,
)
from netfs.stores.folder.catalog.schema import ADDITIONS, FORMAT_2, SCHEMA
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.health.space import DiskSpace
from netfs.stores.folder.health.state_files import StateFiles
from netfs.stores.folder.workers import Workers

#: The WAL is cut back to this after a large commit has grown it.
_WAL_BYTES = 8 << 20
#: A cursor from more starts ago than this reads the feed from the beginning.
_EPOCHS_KEPT = 1000
#: Far more sources than a proxy has backends; those of replaced disks fall out.
_CURSORS_KEPT = 100
#: Only a failure leads to a ballot, so this is years of them. A backend that has been
#: away for longer might revive an aborted commit.
_BALLOTS_KEPT = 100_000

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
        """Turn durability on."""
        self._all("PRAGMA journal_mode = WAL")
        self._all("PRAGMA synchronous = FULL")
        self._all("PRAGMA fullfsync = ON")
        self._all(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        self._all("PRAGMA secure_delete = ON")

    def create(self) -> None:
        """Create those of format 1's tables that are not there."""
        script = ADDITIONS
        if not self.tables():
            store = f"INSERT INTO store VALUES ('{os.urandom(16).hex()}', 0, 0, 0, '');"
            script = SCHEMA + store + script
        try:
            self._db.executescript(f"BEGIN IMMEDIATE; {script} COMMIT;")
        except ERRORS as error:
            raise self.damage.translate(error) from error

    def upgrade(self, position: LogPosition, home: str) -> None:
        """Make the catalog one of format 2, whose log starts at `position`.

        Format 1 leaves the checksums alone, so those from before a downgrade are void.
        """
        self._db.create_function("checksum", -1, checksum)
        self._db.create_function("checked_time", 3, checked_time)
        columns = f"name, {FIELDS}".removesuffix("crc32, checksum")

        def record(_: CatalogWriter) -> None:
            for statement in FORMAT_2 if "state" not in self.tables() else ():
                self._all(statement)
            self._all(
                f"UPDATE files SET crc32 = NULL, checksum = checksum({columns}NULL)"
            )
            self._all("UPDATE commits SET time_ns = checked_time(id, time_ns, stamp)")
            self._all("DELETE FROM superseded WHERE NOT (SELECT replica FROM store)")
            if self.identity()[1] and self.standing()[0] == NEW:
                self.set_standing(LEVEL)  # format 1 let every backend vote
            self.set_log_position(position)
            self.set_home(home)
            self.set_stopped(True)

        self.write(record, sealed=False)

    def vacuum(self) -> None:
        """Drop the free pages, and any deleted content in them, if there is room."""
        with contextlib.suppress(NoSpace, WriteFailed):
            self._all("PRAGMA temp_store = FILE")
            self._all("VACUUM")
        self._all("PRAGMA temp_store = MEMORY")

    def write(
        self, record: Callable[["CatalogWriter"], None], *, sealed: bool = True
    ) -> None:
        """Call `record` in a durable transaction.

        After ``CommitUnknown`` it may have taken place, and after any other error not.
        """
        try:
            self._all("BEGIN IMMEDIATE")
            if sealed:
                self.state()  # or the new seal would cover up damage
            record(self)
            sql = "UPDATE state SET written_ns = max(written_ns + 1, ?)"
            self._all(sql, time.time_ns())
            self._all("UPDATE state SET seal = ?", self._seal())
            try:
                self.commit()
            except (NoSpace, WriteFailed):
                raise  # the commit frame is written last, so it is not there
            except StorageError as error:
                raise CommitUnknown(str(error)) from error
        except BaseException:
            with contextlib.suppress(*ERRORS):
                self._db.rollback()
            raise

    def commit(self) -> None:
        """SQLite syncs its own log before this returns."""
        self._all("COMMIT")

    def set_log_position(self, position: LogPosition) -> None:
        self._all("UPDATE state SET log = ?, number = ?, checksum = ?", *position)

    def set_stopped(self, stopped: bool) -> None:
        self._all("UPDATE state SET stopped = ?", stopped)

    def set_home(self, home: str) -> None:
        self._all("UPDATE state SET home = ?", home)

    def set_standing(self, standing: str, generation: int = 0) -> None:
        sql = "UPDATE state SET standing = ?, generation = max(generation, ?)"
        self._all(sql, standing, generation)

    def set_minority(self, minority: bool) -> None:
        self._all("UPDATE state SET minority = ?", minority)

    def save_marks(self, marks: Mapping[str, Mark]) -> None:
        for store, mark in marks.items():
            self._all("REPLACE INTO marks VALUES (NULL, ?, ?)", store, json.dumps(mark))
        self._keep_newest("marks", _CURSORS_KEPT)

    def save_accepted(self, new: Mapping[str, bytes], gone: Iterable[str]) -> None:
        for key in gone:
            self._all("DELETE FROM accepted WHERE key = ?", key)
        for key, data in new.items():
            sql = "REPLACE INTO accepted VALUES (?, ?, ?)"
            self._all(sql, key, data, zlib.crc32(data))

    def save_ballot(self, key: str, vote: Vote, names: str | None) -> None:
        values = key, *vote[:4], names
        sql = "REPLACE INTO ballots VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)"
        self._all(sql, *values, checksum(*values))
        self._all(
            "DELETE FROM ballots WHERE names IS NULL "
            "AND seq <= (SELECT max(seq) - ? FROM ballots)",
            _BALLOTS_KEPT,
        )

    def settle(self, change: int) -> None:
        """Forget what the commits up to `change` wrote: every backend has them."""
        self._all("UPDATE state SET settled = max(settled, ?)", change)
        self._all("DELETE FROM replaced WHERE change <= ?", change)
        self._all(
            "DELETE FROM superseded WHERE stamp IN (SELECT stamp FROM superseded AS s "
            "GROUP BY stamp HAVING EXISTS "
            "(SELECT 1 FROM files WHERE stamp = s.stamp AND +change <= ?))",
            change,
        )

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
        rows = (
            (each, checked_time(each, time_ns, stamp), stamp)
            for each, (time_ns, stamp) in commits.items()
        )
        self._insert(sql, rows)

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
        self._keep_newest("cursors", _CURSORS_KEPT)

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

    def _keep_newest(self, table: str, count: int) -> None:
        newest = f"SELECT seq FROM {table} ORDER BY seq DESC LIMIT ?"
        self._all(f"DELETE FROM {table} WHERE seq NOT IN ({newest})", count)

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
    said = content_type, json.dumps(options) if options else None, int(executable)
    values = name, size, digest, mtime_ns, stamp, *said, damage, *row[1:]
    return *values, checksum(*values)


class TableWriter:
    """Lets tasks write to SQLite, one at a time and in a thread."""

    def __init__(
        self,
        stored: CatalogWriter,
        state_files: StateFiles,
        halt: Halt,
        space: DiskSpace,
        workers: Workers,
    ) -> None:
        self._stored, self._state_files, self._halt = stored, state_files, halt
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
            self._write_once(record)
        except NoSpace:
            if not (frees and self._space.drop_ballast()):
                raise
            self._write_once(record)

    def _write_once(self, record: Callable[[CatalogWriter], None]) -> None:
        try:
            with self._state_files.writing_catalog():
                try:
                    self._stored.write(record)
                except WriteFailed:
                    self._space.probe()  # which names the cause, if that lasts
                    raise
        except OSError as error:
            raise from_os_error(error, "write the catalog") from error
