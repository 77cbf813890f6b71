"""FolderStore: a :class:`~netfs.core.store.Store` of plain files in one folder."""

import contextlib
import itertools
import os
import sqlite3
from collections.abc import AsyncIterator
from typing import Any

import trio

from netfs.core.filetree import FileTree
from netfs.core.records import Changes, Collected, Scrubbed
from netfs.core.stamps import Clock
from netfs.errors import NoSpace, StorageError, from_os_error
from netfs.stores.folder.catalog import feed
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.catalog.writer import CatalogWriter, GroupWriter
from netfs.stores.folder.commit import Committer, FolderOutcomes
from netfs.stores.folder.conflicts import Conflicts
from netfs.stores.folder.journal import Checkpointer, Journal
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
from netfs.stores.folder.transaction import FolderTransaction
from netfs.stores.folder.views import FolderView, Views
from netfs.stores.folder.workers import Workers

#: Seconds between scans for files that were changed by hand.
SCAN_INTERVAL = 600.0
#: Damaged files, and stuck ones, that a status names.
_NAMED = 20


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

        self.writer = writer = GroupWriter(writing, space, workers)
        self.checkpointer = Checkpointer(journal, writer, space, workers)
        self.identity = Identity(catalog, writer)
        self.outcomes = FolderOutcomes(catalog, writer)
        self.clock, self.locks, self.views = Clock(), FolderLocks(), Views()
        self.recent, self._repair_turn = RecentFiles(tree), RepairTurn()
        self.pool_files = files = PoolFiles(
            layout, catalog, writer, staging, journal.bulk_sync, workers
        )
        self.resolver = resolver = Resolver(
            layout,
            tree,
            catalog,
            writer,
            journal,
            self.locks,
            self.identity,
            self.conflicts,
            files,
            self.recent,
            workers,
        )
        self.committer = Committer(
            tree,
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
        self.scanner = Scanner(tree, catalog, resolver, workers)
        self.pool = FolderPool(layout, tree, catalog, files, staging, resolver, workers)
        self.collector = Collector(layout, files, staging, writer, workers, policy)

    @property
    def id(self) -> str:
        return self.identity.id

    def begin(self) -> FolderTransaction:
        return FolderTransaction(
            self.tree,
            self.catalog,
            self.locks,
            self.staging,
            self.resolver,
            self.scanner,
            self.pool,
            self.committer,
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
        files, size = self.catalog.totals()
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
            "files": files,
            "bytes": size,
            "free_bytes": free,
            "total_bytes": total,
            "locks": len(self.locks),
            "journal": len(self.journal.done) + len(self.journal.stuck),
            "stuck": len(self.journal.stuck),
            "damaged": self.catalog.count_damaged(),
            "last_change": self.catalog.last_change(),
            "replica": self.identity.is_replica,
            "scanning": not self.scanner.caught_up.is_set(),
            "problems": problems,
        }

    def _problems(self) -> list[str]:
        problems = [self.writer.halted] if self.writer.halted else []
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
            self.writer,
            self.locks,
            self.resolver,
            self.scanner,
            self.epoch,
        )

    def _open_and_recover(self, cleanup: contextlib.ExitStack) -> CatalogWriter:
        layout, workers = self.layout, self.workers
        cleanup.enter_context(layout.locked())
        self.tree = cleanup.enter_context(contextlib.closing(FileTree(layout.root)))
        self.space = DiskSpace(layout)
        if self.space.measure()[0] < BALLAST:
            self.space.drop_ballast()
        # Closing the catalog frees space that opening it will need again.
        cleanup.callback(self.space.hold_ballast)
        writing, self.catalog = self._open_catalog(cleanup)
        self.staging = Staging(layout, self.epoch, self.space, workers)
        self.conflicts = Conflicts(layout, self.tree)
        self.journal = Journal(
            self.conflicts, self.tree, writing, self.staging, workers
        )
        self.journal.recover()
        self.space.restore_ballast()
        return writing

    def _open_catalog(
        self, cleanup: contextlib.ExitStack
    ) -> tuple[CatalogWriter, CatalogReader]:
        path = self.layout.catalog
        # SQLite would ignore the umask's group bits.
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            writing = cleanup.enter_context(contextlib.closing(CatalogWriter(path)))
            writing.set_up()
            # This also syncs the WAL, so that replay acts only on durable commits.
            writing.begin()
            writing.add_epoch(self.epoch)
            writing.finish()
            reading = cleanup.enter_context(contextlib.closing(CatalogReader(path)))
        except (sqlite3.Error, StorageError) as error:
            why = "the disk is full" if self.space.measure()[0] < BALLAST else error
            raise StorageError(f"cannot open {path!r}: {why}") from error
        return writing, reading


@contextlib.asynccontextmanager
async def open_folder_store(
    folder: str | os.PathLike[str],
    scan_interval: float = SCAN_INTERVAL,
    workers: Workers | None = None,
    policy: CollectionPolicy | None = None,
) -> AsyncIterator[FolderStore]:
    """Open `folder`, creating or recovering it; leave with an empty journal."""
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
                    await store.checkpointer.checkpoint()


async def _stop_if_deleted(layout: FolderLayout) -> None:
    while True:
        await trio.sleep(1)
        layout.require_present()
