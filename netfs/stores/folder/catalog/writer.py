"""Where a folder's commit becomes durable: one SQLite transaction for a group.

:class:`GroupWriter` queues the commits, and :meth:`CatalogWriter.commit` is the sync
that makes them survive a power cut.
"""

import contextlib
import itertools
import json
import logging
import math
import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import trio

from netfs.core.records import Entry
from netfs.errors import (
    CommitUnknown,
    NetfsError,
    NoSpace,
    StorageError,
    from_os_error,
    reason,
)
from netfs.stores.folder.catalog.reader import (
    FIELDS,
    CatalogReader,
    JournalRecord,
    PoolKey,
    Row,
    translate,
)
from netfs.stores.folder.catalog.schema import ADDITIONS, SCHEMA
from netfs.stores.folder.space import DiskSpace
from netfs.stores.folder.workers import Runner, Workers
from netfs.util.disk import SyncFailed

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
log = logging.getLogger("netfs.folder")


#: The most work, in bytes, that a group does on the event loop: about 2 ms. That is
#: quicker than a thread, which has to win the GIL back after each system call.
_LIGHT = 1 << 20
#: If such work takes this many seconds, the disk is slow. All work then goes to the
#: thread, for `_SLOW_FACTOR` times as long as it took.
_SLOW, _SLOW_FACTOR = 0.01, 100


class InDoubt(StorageError):
    """SQLite failed while committing; the next start may find the commit there."""


class CatalogWriter(CatalogReader):
    """The one SQLite connection that changes the catalog.

    After start-up, it may be used only within a job of :class:`GroupWriter`.
    """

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
        """``commit``, with its errors sorted: any but ``InDoubt`` wrote nothing."""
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
        """The commit point: SQLite syncs its log before this returns."""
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


@dataclass(slots=True)
class _Queued:
    """A job that waits for the writer, and the task that waits for it."""

    record: Callable[[CatalogWriter], None]
    apply: Callable[[], None] | None
    frees_space: bool
    weight: float
    task: trio.lowlevel.Task
    error: NetfsError | None = None


class GroupWriter:
    """The one task that changes the catalog and then the folder.

    All the jobs that are waiting share one SQLite transaction, and so one sync.
    """

    def __init__(
        self, catalog: CatalogWriter, space: DiskSpace, workers: Workers
    ) -> None:
        self._catalog, self._space, self._workers = catalog, space, workers
        self._waiting: list[_Queued] = []
        self._idle = trio.lowlevel.ParkingLot()
        self._closed = False
        self._slow_until = -math.inf
        #: Why writes are refused until the next start, if they are.
        self.halted: str | None = None

    async def submit(
        self,
        record: Callable[[CatalogWriter], None],
        apply: Callable[[], None] | None = None,
        *,
        frees_space: bool = False,
        weight: float = math.inf,
    ) -> None:
        """Run `record` in a durable transaction, and then `apply`.

        `record` may be run again after a rollback. Neither can be cancelled. A job
        that `frees_space` may use up the ballast. They run in a thread, unless they
        cannot block for long, and `weight` says about how many bytes they handle.
        """
        if self._closed:
            raise StorageError("the store is closed")
        job = _Queued(record, apply, frees_space, weight, trio.lowlevel.current_task())
        self._waiting.append(job)
        self._idle.unpark()
        await trio.lowlevel.wait_task_rescheduled(_cannot_be_cancelled)
        if job.error:
            raise job.error

    def halt(self, cause: str) -> None:
        """Refuse writes from now on: what is on disk is no longer known."""
        self.halted = f"writes are off until the server is restarted, because {cause}"
        log.critical("%s", self.halted)

    def halt_after(self, failure: SyncFailed) -> None:
        self.halt(f"a disk sync failed ({reason(failure)})")

    def require_running(self) -> None:
        if self.halted:
            raise StorageError(self.halted)

    async def run(self) -> None:
        """Work until ``close``, whatever is cancelled: submitters are waiting."""
        with trio.CancelScope(shield=True), self._workers.dedicated() as in_thread:
            while self._waiting or not self._closed:
                if self._waiting:
                    await self._write_waiting(in_thread)
                else:
                    await self._idle.park()

    def close(self) -> None:
        self._closed = True
        self._idle.unpark()

    async def _write_waiting(self, in_thread: Runner) -> None:
        group, self._waiting = self._waiting, []
        try:
            await self._write(group, in_thread)
        except Exception as error:  # out of memory, or a bug
            log.exception("the writer failed")
            self._give_up(group, f"of an internal error ({error!r})")
        for job in group:
            trio.lowlevel.reschedule(job.task)

    async def _write(self, group: list[_Queued], in_thread: Runner) -> None:
        weight = sum(job.weight for job in group)
        light = weight <= _LIGHT and trio.current_time() >= self._slow_until
        try:
            try:
                if light:
                    self._record(group)
                    await in_thread(self._catalog.finish)
                    await self._apply_here(group, in_thread)
                else:
                    await in_thread(lambda: self._write_whole(group))
            except BaseException:
                self._catalog.abandon()
                raise
        except InDoubt as error:
            self._give_up(group, str(error))
        except NetfsError as error:
            if len(group) > 1:  # one job's fault must not fail the others
                for job in group:
                    await self._write([job], in_thread)
            elif self._made_room(group[0], error):
                await self._write(group, in_thread)
            else:
                group[0].error = error

    async def _apply_here(self, group: list[_Queued], in_thread: Runner) -> None:
        """Apply on the loop, until the disk turns out to be slow."""
        started, jobs = trio.current_time(), iter(group)
        for job in jobs:
            _apply([job])
            if (took := trio.current_time() - started) > _SLOW:
                self._slow_until = started + took * _SLOW_FACTOR
                return await in_thread(lambda: _apply(jobs))
        return None

    def _write_whole(self, group: list[_Queued]) -> None:
        self._record(group)
        self._catalog.finish()
        _apply(group)

    def _give_up(self, group: list[_Queued], cause: str) -> None:
        self.halt(cause)
        for job in group:
            job.error = CommitUnknown(self.halted)

    def _record(self, group: list[_Queued]) -> None:
        self.require_running()
        try:
            self._catalog.begin()
            for job in group:
                job.record(self._catalog)
        except OSError as error:
            raise from_os_error(error, "record the commit") from error

    def _made_room(self, job: _Queued, error: NetfsError) -> bool:
        return (
            isinstance(error, NoSpace)
            and job.frees_space
            and self._space.drop_ballast()
        )


def _apply(group: Iterable[_Queued]) -> None:
    try:
        for job in group:
            if job.apply:
                job.apply()
    except NetfsError as error:  # past the commit point, nothing may be tried again
        raise InDoubt(str(error)) from error


def _cannot_be_cancelled(_: object) -> trio.lowlevel.Abort:
    return trio.lowlevel.Abort.FAILED
