"""Versions from other replicas: staged without locks, and committed briefly."""

import itertools
from collections.abc import Sequence

import trio

from netfs.core.records import Entry
from netfs.errors import CommitUnknown, Locked, from_os_error
from netfs.stores.folder import commit
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.locks import Owner
from netfs.stores.folder.parts import Parts
from netfs.stores.folder.replication.merge import Merge, outranks
from netfs.stores.folder.transfers import FolderUpload
from netfs.stores.folder.writes import FolderWrite, in_turns

#: Clashing names in one reply.
_NAMED = 250
#: Seconds without progress after which another proxy can have the lease.
_LEASE = 2


class Repair(Owner):
    brief = True

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._locked: dict[str, None] = {}
        self._uploading = False
        self._active = trio.current_time()
        self._reset()

    def _reset(self) -> None:
        self.noted = 0
        self.writes: dict[str, FolderWrite] = {}
        self.members: dict[str, set[str]] = {}
        self._reported: set[str] = set()

    def lease(self, wanted: bool) -> bool:
        parts, now = self._parts, trio.current_time()
        other = parts.repairer
        if isinstance(other, Repair) and other is not self and other._is_at_work():
            return False
        parts.repairer, self._active = self if wanted else None, now
        return wanted

    def note(self, stamp: str, names: Sequence[str]) -> None:
        self.members.setdefault(stamp, set()).update(names)
        self.noted += len(names)

    def stage(self, entry: Entry, content: bool) -> FolderUpload | None:
        self._active = trio.current_time()
        self._parts.writer.require_running()
        if not content:
            self._add(FolderWrite(entry, None))
            return None

        def ended(write: FolderWrite | None) -> None:
            self._uploading, self._active = False, trio.current_time()
            if write:
                write.entry = write.entry._replace(stamp=entry.stamp)
                self._add(write)

        upload = FolderUpload(
            self._parts, entry.name, entry.size, entry.attributes, entry.mtime_ns, ended
        )
        self._uploading = True
        return upload

    async def commit(self) -> list[str]:
        """See :meth:`netfs.core.replica.Replica.repair`."""
        try:
            async with self._parts.repairing:
                # This also adopts a file that no scan has seen, so that it competes.
                wanted = [
                    write
                    async for name, write in in_turns(self.writes.items())
                    if outranks(write, await self._parts.inspector.entry(name))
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
        await commit.discard(self._parts, writes.values())

    def _is_at_work(self) -> bool:
        recently = trio.current_time() < self._active + _LEASE
        return recently or self._uploading or self.landing is not None

    def _add(self, write: FolderWrite) -> None:
        name = write.entry.name
        kept = self.writes.setdefault(name, write)
        if kept is not write:
            if write.entry.stamp >= kept.entry.stamp:
                self.writes[name], write = write, kept
            self._parts.staging.discard(write.tokens())

    async def _commit_locked(self, wanted: list[FolderWrite]) -> list[str]:
        self.landing = landed = trio.Event()
        try:
            async for write in in_turns(wanted):
                self._lock(write.entry.name)
            merge = Merge(self._parts.catalog)
            await merge.take(wanted)
            rivals = (name for name in merge.rivals if name not in self._reported)
            if unreported := list(itertools.islice(rivals, _NAMED)):
                self._reported.update(unreported)
                return unreported
            async for name in in_turns(merge.plan.writes):
                self._lock(name)
            await merge.require_whole(self.members)
            await self._land(merge)
            return []
        finally:
            locked, self._locked = self._locked, {}
            await self._parts.locks.release_all(locked)
            self.landing = None
            landed.set()

    def _lock(self, name: str) -> None:
        self._parts.locks.acquire(name, self)
        self._locked[name] = None

    async def _land(self, merge: Merge) -> None:
        parts, plan = self._parts, merge.plan
        if not plan.writes:
            return

        def set_aside() -> None:
            for name, why in merge.aside.items():
                if parts.tree.is_file(name):
                    parts.conflicts.set_aside(name, why)
                parts.workers.step()

        def record_members(catalog: CatalogWriter) -> None:
            for stamp, names in self.members.items():
                catalog.add_members(stamp, names)

        await commit.prepare(parts, plan)
        await parts.checkpointer.make_room()
        if merge.aside:
            try:
                await parts.workers.run("prepare", set_aside)
            except OSError as error:
                raise from_os_error(error, "move a file to conflicts") from error
        try:
            await commit.land(parts, plan, None, record_members)
        except CommitUnknown:
            self._reset()  # the next start may find the commit, and need its files
            raise
        for name, write in plan.writes.items():
            if self.writes.get(name) is write:
                del self.writes[name]
