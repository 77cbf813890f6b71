"""FolderStore: a :class:`~netfs.core.store.Store` of plain files in one folder."""

import contextlib
import itertools
import os
import sqlite3
from collections.abc import AsyncIterator, Iterator
from typing import Any

import trio

from netfs.core.filetree import FileTree
from netfs.core.records import Changes, Collected, Scrubbed
from netfs.core.stamps import Clock
from netfs.errors import CommitUnknown, NoSpace, StorageError, from_os_error
from netfs.stores.folder import formats
from netfs.stores.folder.catalog import feed
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.catalog.writer import CatalogWriter, TableWriter
from netfs.stores.folder.commit import Committer, FolderOutcomes
from netfs.stores.folder.commitlog import files as log_files
from netfs.stores.folder.commitlog import recovery
from netfs.stores.folder.commitlog.checkpoint import Checkpointer
from netfs.stores.folder.commitlog.files import CommitLog
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.conflicts import Conflicts
from netfs.stores.folder.halt import Halt
from netfs.stores.folder.layout import FORMAT, FolderLayout
from netfs.stores.folder.locks import FolderLocks
from netfs.stores.folder.pool.collector import CollectionPolicy, Collector
from netfs.stores.folder.pool.files import PoolFiles
from netfs.stores.folder.pool.sharing import FolderPool
from netfs.stores.folder.recent import RecentFiles
from netfs.stores.folder.replication.identity import Identity
from netfs.stores.folder.replication.repair import IncomingRepair, RepairTurn
from netfs.stores.folder.replication.replica import FolderReplica
from netfs.stores.folder.resolver import Resolver
from netfs.stores.folder.scan import Scanner
from netfs.stores.folder.space import BALLAST, DiskSpace
from netfs.stores.folder.staging import Staging
from netfs.stores.folder.targets import Targets
from netfs.stores.folder.transaction import FolderTransaction
from netfs.stores.folder.views import FolderView, Views
from netfs.stores.folder.workers import Workers
from netfs.util import tasks

#: Seconds between scans for files that were changed by hand.
SCAN_INTERVAL = 600.0
#: Damaged files, and stuck ones, that a status names.
_NAMED = 20
#: On a small disk, each file of the log takes this share of it at most.
_LOG_SHARE = 128


class FolderStore:
    """The store of ``netfs serve``: plain files, with a catalog beside them.

    It builds the folder's components, and hands each the others that it uses.
    """

    can_replicate = serving = True

    def __init__(
        self,
        layout: FolderLayout,
        workers: Workers,
        policy: CollectionPolicy,
        cleanup: contextlib.ExitStack,
    ) -> None:
        """Lock the folder, recover from a crash, and wire up the rest. Blocks."""
        self.layout, self.workers = layout, workers
        #: New at each start; see :mod:`netfs.stores.folder.catalog.feed`.
        self.epoch = os.urandom(8).hex()
        try:
            writing = self._open_and_recover(cleanup)
        except OSError as error:
            raise from_os_error(error, f"serve {layout.root!r}") from error
        tree, catalog, journal = self.tree, self.catalog, self.journal
        staging, space = self.staging, self.space

        self.halt = halt = Halt()
        self.writer = writer = GroupWriter(self.log, catalog, halt, space, workers)
        self.tables = tables = TableWriter(writing, halt, space, workers)
        self.checkpointer = Checkpointer(
            self.log, catalog, journal, writer, tables, halt, space, workers
        )
        self.identity = Identity(catalog.stored, tables)
        self.targets = Targets(catalog, tree)
        self.outcomes = FolderOutcomes(catalog, halt)
        self.clock, self.locks, self.views = Clock(), FolderLocks(), Views()
        self.recent, self._repair_turn = RecentFiles(tree), RepairTurn()
        self.pool_files = files = PoolFiles(
            layout, catalog.stored, tables, halt, staging, journal.bulk_sync, workers
        )
        self.committer = Committer(
            tree,
            catalog,
            self.targets,
            halt,
            staging,
            space,
            journal,
            self.checkpointer,
            writer,
            self.outcomes,
            self.views,
            self.recent,
            workers,
        )
        self.resolver = resolver = Resolver(
            layout,
            tree,
            catalog,
            writer,
            self.checkpointer,
            journal,
            self.locks,
            self.identity,
            self.conflicts,
            files,
            self.recent,
            workers,
        )
        self.scanner = Scanner(tree, catalog, resolver, workers)
        self.pool = FolderPool(layout, tree, catalog, files, staging, resolver, workers)
        self.collector = Collector(layout, files, staging, tables, workers, policy)

    @property
    def id(self) -> str:
        return self.identity.id

    def begin(self) -> FolderTransaction:
        return FolderTransaction(
            self.tree,
            self.catalog,
            self.targets,
            self.locks,
            self.staging,
            self.resolver,
            self.scanner,
            self.pool,
            self.committer,
            self.checkpointer,
            self.clock,
            self._make_replica,
        )

    async def outcome(self, commit_id: str, age: float) -> str | None:
        return await self.outcomes.ask(commit_id, age)

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        return feed.read(self.catalog, self.epoch, cursor, limit)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        return await self.scanner.scrub(prefix, after)

    async def freeze(self, prefix: str, room: int) -> FolderView:
        view = FolderView(
            self.views,
            self.tree,
            self.catalog,
            self.writer,
            self.halt,
            self.journal,
            self.staging,
            self.resolver,
            self.scanner,
            prefix,
            room,
        )
        await view.open()
        return view

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        return await self.collector.collect(max_age, dry_run)

    def stalled_for(self) -> float:
        return self.workers.stalled_for()

    async def status(self) -> dict[str, Any]:
        examples = self.catalog.damaged("", "", _NAMED)
        try:
            free, total = self.space.measure()
        except OSError as error:
            raise from_os_error(error, "measure the disk") from error
        problems = self._problems()
        problems += [f"{row.entry.name!r} is {row.entry.damage}" for row in examples]
        return {
            "kind": "folder",
            "serving": self.serving,
            "store": self.id,
            "folder": self.layout.root,
            "format": FORMAT,
            "files": self.catalog.files,
            "bytes": self.catalog.size,
            "free_bytes": free,
            "total_bytes": total,
            "locks": len(self.locks),
            "journal": len(self.journal.done) + len(self.journal.stuck),
            "stuck": len(self.journal.stuck),
            "damaged": self.catalog.damaged_files,
            "last_change": self.catalog.last_change,
            "replica": self.identity.is_replica,
            "scanning": not self.scanner.caught_up.is_set(),
            "problems": problems,
        }

    def _problems(self) -> list[str]:
        problems = [self.halt.reason] if self.halt.reason else []
        if self.checkpointer.trouble:
            problems.append(f"checkpoints fail: {self.checkpointer.trouble}")
        try:
            self.space.require(0)
        except NoSpace:
            problems.append("the disk is full, so uploads are refused")
        return problems + [
            f"{name!r} is committed but not in place: {stuck.reason}"
            for name, stuck in itertools.islice(
                self.journal.stuck.copy().items(), _NAMED
            )
        ]

    def _make_replica(self, transaction: FolderTransaction) -> FolderReplica:
        repair = IncomingRepair(
            self._repair_turn,
            self.tree,
            self.catalog,
            self.locks,
            self.staging,
            self.resolver,
            self.committer,
            self.conflicts,
            self.workers,
        )
        return FolderReplica(
            transaction,
            repair,
            self.identity,
            self.catalog,
            self.tables,
            self.locks,
            self.resolver,
            self.scanner,
            self.epoch,
        )

    def _open_and_recover(self, cleanup: contextlib.ExitStack) -> CatalogWriter:
        layout, workers = self.layout, self.workers
        cleanup.enter_context(layout.locked())
        self.tree = FileTree(layout.root, access_times=False)
        cleanup.callback(self.tree.close)
        self.space = DiskSpace(layout)
        if self.space.measure()[0] < BALLAST:
            self.space.drop_ballast()
        # Closing the catalog frees space that opening it will need again.
        cleanup.callback(self.space.hold_ballast)
        with self._opening_catalog():
            writing, reading = self._open_catalog(cleanup)
        self.log = self._open_log(cleanup)
        with self._opening_catalog():
            checkpoint = formats.upgrade(layout, writing, self.log)
            self.catalog = catalog = FolderCatalog(reading)
        records = recovery.read_log(self.log, checkpoint, catalog)
        with self._opening_catalog():
            # This also syncs SQLite's WAL, so that replay acts only on what is durable.
            writing.write(lambda db: db.add_epoch(self.epoch, catalog.last_change))
        self.staging = Staging(layout, self.epoch, self.space, workers)
        cleanup.callback(self.staging.close)
        self.conflicts = Conflicts(layout, self.tree)
        self.journal = Journal(self.conflicts, self.tree, self.staging, workers)
        self.journal.recover(records)
        self.space.restore_ballast()
        return writing

    def _open_catalog(
        self, cleanup: contextlib.ExitStack
    ) -> tuple[CatalogWriter, CatalogReader]:
        path = self.layout.catalog
        # SQLite would ignore the umask's group bits.
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        writing = cleanup.enter_context(contextlib.closing(CatalogWriter(path)))
        writing.set_up()
        return writing, cleanup.enter_context(contextlib.closing(CatalogReader(path)))

    @contextlib.contextmanager
    def _opening_catalog(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, StorageError, CommitUnknown) as error:
            why = "the disk is full" if self.space.measure()[0] < BALLAST else error
            raise StorageError(f"cannot open {self.layout.catalog!r}: {why}") from error

    def _open_log(self, cleanup: contextlib.ExitStack) -> CommitLog:
        free, total = self.space.measure()
        size = min(log_files.FILE_BYTES, (total or 1 << 62) // _LOG_SHARE)
        spare = free - 2 * size >= self.space.reserve
        commit_log = CommitLog(self.layout.logs, size, preallocate=spare)
        return cleanup.enter_context(contextlib.closing(commit_log))


@contextlib.asynccontextmanager
async def open_folder_store(
    folder: str | os.PathLike[str],
    scan_interval: float = SCAN_INTERVAL,
    workers: Workers | None = None,
    policy: CollectionPolicy | None = None,
) -> AsyncIterator[FolderStore]:
    """Open `folder`, creating or recovering it; leave with an empty log."""
    workers = workers or Workers()
    with contextlib.ExitStack() as cleanup:
        layout, policy = FolderLayout(folder), policy or CollectionPolicy()
        store = await workers.run("open", FolderStore, layout, workers, policy, cleanup)
        async with trio.open_nursery() as outer:
            outer.start_soon(store.writer.run)
            try:
                await store.checkpointer.checkpoint()
                async with trio.open_nursery() as background:
                    background.start_soon(store.checkpointer.run)
                    background.start_soon(store.scanner.run, scan_interval)
                    background.start_soon(_stop_if_deleted, store.layout)
                    background.start_soon(
                        store.pool_files.run, store.checkpointer.interval
                    )
                    background.start_soon(store.collector.run)
                    yield store
                    background.cancel_scope.cancel()
            finally:
                with trio.CancelScope(shield=True), contextlib.closing(store.writer):
                    await store.pool_files.flush_quietly()
                    await store.checkpointer.finish()


async def downgrade_folder(folder: str) -> bool:
    """Recover a folder and return it to format 1. False if it has that already."""
    layout, workers = FolderLayout(folder), Workers()
    try:
        if (found := layout.read_format()) is None:
            raise StorageError(f"{folder!r} is not a folder that netfs has served")
        if found == 1:
            return False
        with contextlib.ExitStack() as cleanup:
            store = FolderStore(layout, workers, CollectionPolicy(), cleanup)
            async with tasks.group() as nursery:
                nursery.start_soon(store.writer.run)
                with contextlib.closing(store.writer):
                    await store.checkpointer.finish()
            if trouble := store.halt.reason or store.checkpointer.trouble:
                raise StorageError(f"cannot empty the commit log: {trouble}")
            formats.downgrade(layout)
    except OSError as error:
        raise from_os_error(error, f"downgrade {folder!r}") from error
    return True


async def _stop_if_deleted(layout: FolderLayout) -> None:
    while True:
        await trio.sleep(1)
        layout.require_present()
