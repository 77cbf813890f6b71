"""The receiving end of repair: takes in the versions that a proxy copies here."""

import itertools
from collections.abc import Sequence

import trio

from netfs.core.filetree import FileTree
from netfs.core.records import Entry
from netfs.errors import CommitUnknown, Locked, from_os_error
from netfs.protocol import wire
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.commit import Committer
from netfs.stores.folder.edits.conflicts import Conflicts
from netfs.stores.folder.edits.nested import InnerStates
from netfs.stores.folder.locks import FolderLocks, LockOwner
from netfs.stores.folder.replication.merge import Merge, outranks
from netfs.stores.folder.resolver import Resolver
from netfs.stores.folder.staging import FolderUpload, FolderWrite, Staging, Writes
from netfs.stores.folder.workers import Workers
from netfs.util.tasks import in_turns

#: Clashing names in one reply.
_NAMED = wire.MAX_NAMES
#: Seconds without progress after which another proxy can have the lease.
_LEASE = 2


class RepairTurn:
    """What keeps the repairs of one store out of each other's way."""

    def __init__(self) -> None:
        #: Repairs commit one at a time, so that only clients can be in their way.
        self.committing = trio.Lock()
        #: Who has the lease on background repair.
        self.holder: IncomingRepair | None = None
        #: How many have brought anything.
        self.count = 0


class IncomingRepair(LockOwner):
    """Versions from other replicas, staged without locks and committed together.

    It locks its names only while it commits, so that it does not hold up clients.
    """

    brief = True

    def __init__(
        self,
        turn: RepairTurn,
        tree: FileTree,
        catalog: FolderCatalog,
        locks: FolderLocks,
        staging: Staging,
        resolver: Resolver,
        committer: Committer,
        conflicts: Conflicts,
        inner_states: InnerStates,
        workers: Workers,
    ) -> None:
        self._turn, self._tree, self._catalog = turn, tree, catalog
        self._locks, self._staging, self._resolver = locks, staging, resolver
        self._committer, self._conflicts, self._workers = committer, conflicts, workers
        self._inner_states = inner_states
        self._locked: dict[str, None] = {}
        self._uploading = False
        self._active = trio.current_time()
        self._reset()

    def _reset(self) -> None:
        self.noted = 0
        self.writes: dict[str, FolderWrite] = {}
        self.members: dict[str, set[str]] = {}
        self._reported: set[str] = set()
        #: By name, the stamp of our version if it was written unknown to the new one.
        self.rivals: dict[str, str] = {}

    @property
    def count(self) -> int:
        return self._turn.count

    def lease(self, wanted: bool) -> bool:
        now = trio.current_time()
        other = self._turn.holder
        if other and other is not self and other._is_at_work():
            return False
        self._turn.holder, self._active = self if wanted else None, now
        return wanted

    def note(self, stamp: str, names: Sequence[str]) -> None:
        self.members.setdefault(stamp, set()).update(names)
        self.noted += len(names)

    def stage(self, entry: Entry, content: bool) -> FolderUpload | None:
        self._active = trio.current_time()
        self._committer.require_running()
        self._inner_states.require_outside(entry.name)
        if not content:
            self._add(FolderWrite(entry, None))
            return None

        def ended(write: FolderWrite | None) -> None:
            self._uploading, self._active = False, trio.current_time()
            if write:
                write.entry = write.entry._replace(stamp=entry.stamp)
                self._add(write)

        upload = self._staging.upload(
            entry.name, entry.size, entry.attributes, entry.mtime_ns, ended
        )
        self._uploading = True
        return upload

    async def commit(self) -> list[str]:
        """See :meth:`netfs.core.replica.Replica.repair`."""
        try:
            async with self._turn.committing:
                # This also adopts a file that no scan has seen, so that it competes.
                wanted = [
                    write
                    async for name, write in in_turns(self.writes.items())
                    if outranks(write, await self._resolver.entry(name))
                ]
                if rivals := await self._commit_locked(wanted):
                    return rivals
        except Locked:
            raise
        except BaseException:
            await self.rollback()
            raise
        await self.rollback()
        return []

    async def rollback(self) -> None:
        writes = self.writes
        self._reset()
        await self._staging.discard_writes(writes.values())

    def _is_at_work(self) -> bool:
        recently = trio.current_time() < self._active + _LEASE
        return recently or self._uploading or self.committing is not None

    def _add(self, write: FolderWrite) -> None:
        name = write.entry.name
        kept = self.writes.setdefault(name, write)
        if kept is not write:
            if write.entry.stamp >= kept.entry.stamp:
                self.writes[name], write = write, kept
            self._staging.discard(write.tokens())

    async def _commit_locked(self, wanted: list[FolderWrite]) -> list[str]:
        self.committing = committed = trio.Event()
        try:
            async for write in in_turns(wanted):
                self._lock(write.entry.name)
            merge = Merge(self._catalog)
            await merge.take(wanted)
            merge.keep_rivals(self.rivals)
            rivals = (name for name in merge.rivals if name not in self._reported)
            if unreported := list(itertools.islice(rivals, _NAMED)):
                self._reported.update(unreported)
                return unreported
            async for name in in_turns(merge.plan.writes):
                self._lock(name)
            await merge.require_whole(self.members)
            await self._commit_plan(merge)
            return []
        finally:
            locked, self._locked = self._locked, {}
            await self._locks.release_all(locked)
            self.committing = None
            committed.set()

    def _lock(self, name: str) -> None:
        self._locks.acquire(name, self)
        self._locked[name] = None

    async def _commit_plan(self, merge: Merge) -> None:
        plan = merge.plan
        if not plan.writes:
            return

        def set_aside() -> None:
            for name, why in merge.aside.items():
                if self._tree.is_file(name):
                    self._conflicts.set_aside(name, why)
                self._workers.step()

        # Of the other commits it has either all or nothing, and knows their names.
        taken = {write.entry.stamp for write in plan.writes.values()}
        members = {
            stamp: [name for name in names if not _writes(plan, name, stamp)]
            for stamp, names in self.members.items()
            if stamp in taken
        }
        await self._committer.prepare(plan)
        await self._committer.make_room(plan)
        if merge.aside:
            try:
                await self._workers.run("prepare", set_aside)
            except OSError as error:
                raise from_os_error(error, "move a file to conflicts") from error
        self._turn.count += 1  # before it shows, and again after
        try:
            await self._committer.make_durable(plan, None, members=members)
            self._turn.count += 1
        except CommitUnknown:
            self._reset()  # the next start may find the commit, and need its files
            raise
        for name, write in plan.writes.items():
            if self.writes.get(name) is write:
                del self.writes[name]


def _writes(plan: Writes, name: str, stamp: str) -> bool:
    return name in plan.writes and plan.writes[name].entry.stamp == stamp
