"""FolderStore: a :class:`~netfs.core.store.Store` of plain files in one folder."""

import contextlib
import functools
import itertools
import os
from collections.abc import AsyncIterator, Iterator
from typing import Any

import trio

from netfs.core.filetree import FileTree
from netfs.core.names import SERVICE_FOLDER
from netfs.core.records import Changes, Collected, Scrubbed
from netfs.core.stamps import Clock
from netfs.core.store import OpenStore
from netfs.core.votes import BEHIND, VOTING
from netfs.errors import CommitUnknown, StorageError, from_os_error
from netfs.stores.folder import backup_marker, formats
from netfs.stores.folder.catalog import feed
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.damage import CatalogDamage, StateDamaged
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.catalog.verifier import CatalogVerifier
from netfs.stores.folder.catalog.writer import CatalogWriter, TableWriter
from netfs.stores.folder.commit import Committer, FolderOutcomes
from netfs.stores.folder.commitlog import files as log_files
from netfs.stores.folder.commitlog import recovery
from netfs.stores.folder.commitlog.checkpoint import Checkpointer
from netfs.stores.folder.commitlog.files import CommitLog
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.edits.conflicts import Conflicts
from netfs.stores.folder.edits.nested import InnerStates
from netfs.stores.folder.edits.scan import Scanner
from netfs.stores.folder.health.failures import FileFailures
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.health.space import BALLAST, DiskSpace
from netfs.stores.folder.health.state_files import StateFiles
from netfs.stores.folder.health.watch import FolderHealth
from netfs.stores.folder.layout import FORMAT, FolderLayout
from netfs.stores.folder.locks import FolderLocks
from netfs.stores.folder.pool.collector import CollectionPolicy, Collector
from netfs.stores.folder.pool.files import PoolFiles
from netfs.stores.folder.pool.sharing import FolderPool
from netfs.stores.folder.recent import RecentFiles
from netfs.stores.folder.replication.accepted import IN_DOUBT, AcceptedCommits
from netfs.stores.folder.replication.acceptor import Acceptor
from netfs.stores.folder.replication.identity import Identity
from netfs.stores.folder.replication.repair import IncomingRepair, RepairTurn
from netfs.stores.folder.replication.replica import FolderReplica
from netfs.stores.folder.replication.standing import Standing, next_generation
from netfs.stores.folder.replication.voter import FolderVoter
from netfs.stores.folder.resolver import Resolver
from netfs.stores.folder.staging import Staging
from netfs.stores.folder.targets import Targets
from netfs.stores.folder.transaction import FolderTransaction
from netfs.stores.folder.views import FolderView, Views
from netfs.stores.folder.workers import Workers
from netfs.util import tasks
from netfs.util.counting import RecentCount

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

    can_replicate = True

    def __init__(
        self,
        layout: FolderLayout,
        workers: Workers,
        policy: CollectionPolicy,
        cleanup: contextlib.ExitStack,
    ) -> None:
        """Lock the folder, recover from a crash, and wire up the rest. Blocks."""
        self.layout, self.workers = layout, workers
        #: Opens the folder again, with the same settings.
        self.reopen: OpenStore = functools.partial(open_folder_store, layout.root)
        #: New at each start; see :mod:`netfs.stores.folder.catalog.feed`.
        self.epoch = os.urandom(8).hex()
        try:
            writing, copied = self._open_and_recover(cleanup)
            state_files, home = StateFiles(layout), layout.home()
        except OSError as error:
            raise from_os_error(error, f"open {layout.root!r}") from error
        tree, catalog, journal = self.tree, self.catalog, self.journal
        staging, space = self.staging, self.space

        self._service_files = RecentCount()
        self.halt = halt = Halt()
        self.writer = writer = GroupWriter(self.log, catalog, halt, space, workers)
        self.tables = tables = TableWriter(writing, state_files, halt, space, workers)
        self.checkpointer = Checkpointer(
            self.log, catalog, journal, writer, tables, halt, space, workers
        )
        self.identity = Identity(catalog.stored, tables)
        self.targets, self.failures = Targets(catalog, tree), FileFailures(tree)
        self.inner_states = InnerStates(tree, catalog)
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
            self.inner_states,
            self.failures,
            workers,
        )
        resolver.is_fresh_copy = copied
        self.scanner = Scanner(
            tree, catalog, resolver, self.verifier, tables, home, workers
        )
        self.health = FolderHealth(
            layout,
            state_files,
            self.damage,
            self.log,
            writer,
            self.checkpointer,
            self.failures,
            halt,
            space,
            workers,
        )
        self.pool = FolderPool(layout, tree, catalog, files, staging, resolver, workers)
        self.collector = Collector(layout, files, staging, tables, workers, policy)
        accepted = AcceptedCommits(
            catalog,
            self.locks,
            staging,
            journal,
            writer,
            self.committer,
            halt,
            self.views,
            self.recent,
            resolver,
            workers,
        )
        accepted.hold_recovered()
        self.voter = FolderVoter(
            catalog,
            accepted,
            Acceptor(catalog, tables, self.locks, accepted),
            Standing(layout, catalog, tables, writer, self.epoch),
        )
        self.verifier.at_start()

    @property
    def id(self) -> str:
        return self.identity.id

    def begin(self) -> FolderTransaction:
        return FolderTransaction(
            self.tree,
            self.catalog,
            self.targets,
            self.inner_states,
            self.failures,
            self.locks,
            self.staging,
            self.resolver,
            self.scanner,
            self.pool,
            self.committer,
            self.checkpointer,
            self.voter.acceptor,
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
        await self.voter.require_resolved()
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

    @property
    def serving(self) -> bool:
        return not self.damage.broken

    @property
    def impaired(self) -> bool:
        return bool(self.health.faults)

    async def until_recovery_is_due(self) -> OpenStore:
        await self.health.needs_recovery.wait()
        return self.reopen

    async def status(self, recount: bool = True) -> dict[str, Any]:
        await self.health.refresh()
        problems, free, total, hidden = [], None, None, self._service_files
        with contextlib.suppress(StorageError):  # which is among the faults
            if recount or hidden.is_old:
                hidden.set(self.catalog.count_below(SERVICE_FOLDER))
            examples = self.catalog.damaged("", "", _NAMED)
            problems = [f"{row.entry.name!r} is {row.entry.damage}" for row in examples]
        with contextlib.suppress(OSError):
            free, total = self.space.measure()
        problems = self._problems() + problems
        return {
            "kind": "folder",
            "serving": self.serving,
            "impaired": self.impaired,
            "store": self.id,
            "folder": self.layout.root,
            "format": FORMAT,
            "files": max(self.catalog.files - hidden.value, 0),
            "bytes": self.catalog.size,
            "free_bytes": free,
            "total_bytes": total,
            "locks": len(self.locks),
            "journal": len(self.journal.done) + len(self.journal.stuck),
            "stuck": len(self.journal.stuck),
            "conflicts": self.conflicts.count(),
            "damaged": self.catalog.damaged_files,
            "last_change": self.catalog.last_change,
            "epoch": self.epoch,
            "replica": self.identity.is_replica,
            "scanning": not self.scanner.caught_up.is_set(),
            "problems": problems,
        }

    def _problems(self) -> list[str]:
        problems = self.health.faults + self.failures.problems
        if self.voter.accepted.any_in_doubt:
            problems.append(IN_DOUBT)
        if not self.catalog.last_change:
            lacking = backup_marker.shortfall(self.layout, self.catalog)
            problems += [what for _, what in lacking]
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
            self.inner_states,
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
            self.voter,
            self.epoch,
        )

    def _open_and_recover(
        self, cleanup: contextlib.ExitStack
    ) -> tuple[CatalogWriter, bool]:
        """Return the catalog's writer, and whether the folder is a fresh copy."""
        layout, workers = self.layout, self.workers
        cleanup.enter_context(layout.locked())
        self.tree = FileTree(layout.root, access_times=False)
        self.tree.keeps_groups = True
        cleanup.callback(self.tree.close)
        self.space = DiskSpace(layout)
        if self.space.measure()[0] < BALLAST:
            self.space.drop_ballast()
        # Closing the catalog frees space that opening it will need again.
        cleanup.callback(self.space.hold_ballast)
        self.damage, copied = CatalogDamage(), formats.looks_copied(layout)
        self.verifier = CatalogVerifier(layout.catalog, self.damage, workers)
        with self._opening_catalog():
            writing, reading = self._open_catalog(cleanup)
        self.log = self._open_log(cleanup)
        with self._opening_catalog():
            formats.upgrade(layout, writing, self.log, copied, workers.step)
            state = reading.state()
            self.catalog = catalog = FolderCatalog(reading)
            records = recovery.read_log(self.log.recover(state), catalog)

        def start(stored: CatalogWriter) -> None:
            stored.add_epoch(self.epoch, catalog.last_change)
            stored.set_stopped(False)
            standing, generation, _ = stored.standing()
            if standing in VOTING and state.home != layout.home():
                stored.set_standing(BEHIND, next_generation(generation))

        with self._opening_catalog():
            # This also syncs SQLite's WAL, so that replay acts only on what is durable.
            writing.write(start)
        self.staging = Staging(layout, self.epoch, self.space, workers)
        cleanup.callback(self.staging.close)
        self.conflicts = Conflicts(layout, self.tree)
        self.journal = Journal(self.conflicts, self.tree, self.staging, workers)
        accepted = (r for each in catalog.accepted.values() for r in each.records)
        undecided = [(each, catalog.get(each.name)) for each in accepted if each]
        self.journal.recover(records, undecided)
        self.space.restore_ballast()
        return writing, state.home != layout.home()

    def _open_catalog(
        self, cleanup: contextlib.ExitStack
    ) -> tuple[CatalogWriter, CatalogReader]:
        formats.prepare_catalog(self.layout)
        found = self.layout.catalog, self.damage
        writing = cleanup.enter_context(contextlib.closing(CatalogWriter(*found)))
        writing.set_up()
        return writing, cleanup.enter_context(contextlib.closing(CatalogReader(*found)))

    @contextlib.contextmanager
    def _opening_catalog(self) -> Iterator[None]:
        try:
            yield
        except StateDamaged as error:
            root = self.layout.root
            raise StorageError(
                f"cannot open {root!r}: {error.what}; run `netfs check` on it, and "
                "then restore it or add --rebuild"
            ) from error
        except (StorageError, CommitUnknown) as error:
            self.space.probe()  # which names the cause, if it is the disk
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
    scan_interval: float | None = SCAN_INTERVAL,
    workers: Workers | None = None,
    policy: CollectionPolicy | None = None,
    create: bool = True,
) -> AsyncIterator[FolderStore]:
    """Open `folder`, creating or recovering it; leave with an empty log.

    With a `scan_interval` of None, it is not scanned at all.
    """
    workers = workers or Workers()
    with contextlib.ExitStack() as cleanup:
        layout, policy = FolderLayout(folder), policy or CollectionPolicy()
        if not create:
            layout.require_served()
        store = await workers.run("open", FolderStore, layout, workers, policy, cleanup)
        store.reopen = functools.partial(
            open_folder_store, folder, scan_interval, workers, policy, create=False
        )
        async with trio.open_nursery() as outer:
            outer.start_soon(store.writer.run)
            try:
                await store.checkpointer.checkpoint()
                async with trio.open_nursery() as background:
                    background.start_soon(store.checkpointer.run)
                    if scan_interval is not None:
                        background.start_soon(store.scanner.run, scan_interval)
                    background.start_soon(store.health.run)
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
        layout.require_served()
        if layout.read_format() == 1 and not layout.has_log():
            return False
        with contextlib.ExitStack() as cleanup:
            store = FolderStore(layout, workers, CollectionPolicy(), cleanup)
            async with tasks.group() as nursery:
                nursery.start_soon(store.writer.run)
                with contextlib.closing(store.writer):
                    await store.verifier.verify()
                    await store.checkpointer.finish()
            if store.damage.found:  # format 1 would take the rows at their word
                raise store.damage.error()
            if trouble := store.halt.reason or store.checkpointer.trouble:
                raise StorageError(f"cannot empty the commit log: {trouble}")
            if store.voter.accepted.held or store.voter.acceptor.reservations:
                raise StorageError(
                    f"cannot downgrade: {IN_DOUBT}; serve it to one first"
                )
            if not store.catalog.stored.state().stopped:
                raise StorageError("cannot write to the catalog")
            formats.downgrade(layout)
    except OSError as error:
        raise from_os_error(error, f"downgrade {folder!r}") from error
    return True
