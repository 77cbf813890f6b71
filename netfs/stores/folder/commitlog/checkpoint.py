"""The checkpoint: syncs the folder, writes the rows to SQLite, and frees the log."""

import contextlib
import logging
import time
from typing import NamedTuple

import trio

from netfs.errors import NetfsError, StorageError, reason
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.memtable import Memtable
from netfs.stores.folder.catalog.reader import JournalRecord, LogPosition
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.catalog.writer import CatalogWriter, TableWriter
from netfs.stores.folder.commitlog.encoding import encode
from netfs.stores.folder.commitlog.files import CommitLog
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.health.space import DiskSpace
from netfs.stores.folder.workers import Workers
from netfs.util.disk import SyncFailed

log = logging.getLogger("netfs.folder")

#: Seconds between checkpoints, and between attempts at stuck records.
CHECKPOINT_INTERVAL = 1.0
#: With this many rows in memory (some 20 MiB), or this many bytes in the log, commits
#: wait for a checkpoint. That also bounds the time a recovery takes.
MAX_ROWS, MAX_BYTES = 20_000, 64 << 20
#: A commit id is remembered for an hour, and the newest ones for longer, in case the
#: server's clock jumps.
KEPT_SECONDS, KEPT_COUNT = 3600, 10_000
#: A listing skips this many deleted rows in about 10 ms.
_MAX_SKIPPED = 2000


class _Snapshot(NamedTuple):
    """All that a checkpoint covers, as it was between two commits."""

    position: LogPosition
    tables: list[Memtable]
    #: The names whose files have changed.
    names: list[str]
    stuck: list[JournalRecord]
    accepted: dict[str, Update]
    last_change: int


class Checkpointer:
    """The background task that makes the log's commits durable without the log."""

    def __init__(
        self,
        commit_log: CommitLog,
        catalog: FolderCatalog,
        journal: Journal,
        writer: GroupWriter,
        tables: TableWriter,
        halt: Halt,
        space: DiskSpace,
        workers: Workers,
    ) -> None:
        self._log, self._catalog, self._journal = commit_log, catalog, journal
        self._writer, self._tables, self._halt = writer, tables, halt
        self._space, self._workers = space, workers
        self._one_at_a_time = trio.Lock()
        self._sleep = trio.CancelScope()
        #: The stuck records that SQLite has. None until that is known.
        self._saved: list[JournalRecord] | None = None
        if not catalog.stored.has_journal():
            self._saved = []
        #: The keys of the accepted commits that SQLite has, and its place in the log.
        self._accepted = catalog.stored.accepted_keys()
        self._position = catalog.stored.state().position
        self.interval = CHECKPOINT_INTERVAL
        #: Why the last checkpoint did not finish, if it did not.
        self.trouble: str | None = None

    async def run(self) -> None:
        while True:
            with trio.move_on_after(self.interval) as self._sleep:
                await trio.sleep_forever()
            await self.checkpoint()

    def has_room(self) -> bool:
        """Whether a commit can do without ``make_room``. May start a checkpoint."""
        if self._log.is_filling or 2 * self._catalog.load >= MAX_ROWS:
            if not self.trouble:
                self._sleep.cancel()  # a checkpoint is due
            return not (self._is_full(1) or self._journal.stuck)
        return not self._journal.stuck

    async def make_room(self, *, frees_space: bool = False) -> None:
        """Return once there is room for another commit.

        On a full disk, checkpoints may fail until something is deleted. A commit that
        `frees_space` may then go as far again past the bounds.
        """
        if self.has_room():
            return
        self._journal.require_room()
        while self._is_full(1):
            async with self._one_at_a_time:
                if self._is_full(1):
                    await self._try_checkpoint()
            self._halt.check()
            if self.trouble and frees_space and not self._is_full(2):
                break
            if self.trouble:
                raise StorageError(f"the commit log is full: {self.trouble}")

    async def before_listing(self) -> None:
        """Wait for a checkpoint, if a page might otherwise hold the loop for long."""
        if self._catalog.load > _MAX_SKIPPED < self._catalog.tombstones:
            async with self._one_at_a_time:
                if self._catalog.tombstones > _MAX_SKIPPED and not self.trouble:
                    await self._try_checkpoint()

    async def checkpoint(self) -> None:
        """Retry what is stuck, and cover every commit so far. Sets ``trouble``."""
        async with self._one_at_a_time:
            await self._try_checkpoint()

    async def finish(self) -> None:
        """After the last commit: leave the log blank, if the disk allows."""
        for _ in range(3):  # one for the rows, and one to wipe each file
            await self.checkpoint()
        if self._log.is_blank and not (self.trouble or self._halt.reason):
            with contextlib.suppress(NetfsError):
                await self._tables.write(lambda stored: stored.set_stopped(True))

    def _is_full(self, times: int) -> bool:
        rows, size = self._catalog.load, self._log.used
        return rows >= times * MAX_ROWS or size >= times * MAX_BYTES

    async def _try_checkpoint(self) -> None:
        if self._halt.reason:
            return
        try:
            await self._checkpoint()
        except SyncFailed as error:
            self._halt.after(error)
        except (OSError, NetfsError) as error:
            # No sync failed (out of descriptors, say), so trying again is safe.
            if not self.trouble:
                log.error("cannot finish a checkpoint: %s", reason(error))
            self.trouble = reason(error)
        else:
            self.trouble = None

    async def _checkpoint(self) -> None:
        journal = self._journal
        if journal.stuck:
            await self._writer.between_commits(journal.retry, blocks=True)
        elif (
            self._log.is_blank
            and not (journal.done or self._catalog.load)
            and (self._saved, self._accepted) == ([], set(self._catalog.accepted))
        ):
            return
        snapshot = await self._snapshot()
        position, tables, names, stuck, accepted, _ = snapshot
        saved = self._position, self._saved, self._accepted
        idle = not (tables or names) and (position, stuck, set(accepted)) == saved
        if not idle:
            if names:
                await self._workers.run("checkpoint", journal.sync, names)
            await self._tables.write(
                lambda stored: self._write(stored, snapshot), frees_space=True
            )
            self._position, self._saved, self._accepted = position, stuck, set(accepted)
            self._writer.checkpointed(snapshot.last_change)
            self._catalog.drop(tables)
            del journal.done[: len(names)]

        def tidy() -> None:
            for table in tables:
                table.dismantle()
            self._log.recycle(position, wipe=idle)
            self._space.restore_ballast()

        await self._workers.run("checkpoint", tidy)

    async def _snapshot(self) -> _Snapshot:
        taken = []

        def take() -> None:
            self._log.switch()
            stuck = [each.record for each in self._journal.stuck.values()]
            names = self._journal.done.copy()
            catalog, position = self._catalog, self._log.position
            rest = catalog.accepted.copy(), catalog.last_change
            taken.append(_Snapshot(position, catalog.seal(), names, stuck, *rest))

        await self._writer.between_commits(take)
        return taken[0]

    def _write(self, stored: CatalogWriter, snapshot: _Snapshot) -> None:
        for table in snapshot.tables:
            stored.put(table.history, self._workers.step)
            stored.add_commits(table.commits)
        for table in snapshot.tables:
            for stamp, names in table.members.items():
                stored.add_members(stamp, names)
        if snapshot.stuck != self._saved:
            stored.replace_journal(snapshot.stuck)
        new = {
            key: b"".join(encode([update]))
            for key, update in snapshot.accepted.items()
            if key not in self._accepted
        }
        stored.save_accepted(new, self._accepted - snapshot.accepted.keys())
        stored.forget_commits(time.time_ns() - KEPT_SECONDS * 10**9, KEPT_COUNT)
        stored.set_log_position(snapshot.position)
