"""A FolderStore as one of a proxy's copies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from netfs.core import stamps
from netfs.core.records import Entry, Page, Selection
from netfs.core.replica import Claim, Feed, Holdings, Peek
from netfs.stores.folder.catalog import feed
from netfs.stores.folder.catalog.reader import page_of
from netfs.stores.folder.parts import Parts
from netfs.stores.folder.replication.repair import Repair
from netfs.stores.folder.transfers import FolderDownload, FolderUpload

if TYPE_CHECKING:
    from netfs.stores.folder.transaction import FolderTransaction


class FolderReplica:
    """See :class:`netfs.core.replica.Replica`."""

    def __init__(self, parts: Parts, transaction: "FolderTransaction") -> None:
        self._parts, self._transaction = parts, transaction
        self._repair = Repair(parts)

    async def join(self, renew: bool) -> str:
        standing = self._parts.standing
        await standing.join()
        if renew:
            await standing.renew()
        return standing.id

    async def peek(
        self, name: str, selection: Selection | None, siblings: bool
    ) -> tuple[Peek, FolderDownload | None]:
        verify = selection is not None and selection.verify
        version = await self._parts.inspector.open(name, verify)
        entry = version.entry
        try:
            if siblings := bool(siblings and entry and stamps.is_commit(entry.stamp)):
                assert entry
                # Also if a commit has just superseded it, and nobody can tell.
                siblings = self.members(entry.stamp, "", 2) != [name]
        except BaseException:
            version.close()
            raise
        peek = Peek(entry, self._locked(name), siblings)
        if selection and entry and not (entry.deleted or entry.damage):
            return peek, FolderDownload(version, selection)
        version.close()
        return peek, None

    def versions(self, prefix: str, after: str, limit: int, damaged: bool) -> Page:
        catalog = self._parts.catalog
        fetch = catalog.damaged if damaged else catalog.versions
        scanning = not self._parts.scanner.caught_up.is_set()
        return page_of(fetch(prefix, after, limit + 1), limit, scanning)

    def holdings(self, names: Sequence[str]) -> Holdings:
        held = Holdings({}, set(filter(self._locked, names)), set())
        for name, stamp, damage in self._parts.catalog.stamps(names):
            held.stamps[name] = stamp
            if damage:
                held.damaged.add(name)
        return held

    def members(self, stamp: str, after: str, limit: int) -> list[str] | None:
        return self._parts.catalog.members(stamp, after, limit)

    def feed(self, cursor: str | None, limit: int) -> Feed:
        return feed.read_stamps(self._parts.catalog, self._parts.epoch, cursor, limit)

    def backlog(self, cursor: str | None) -> int:
        return feed.backlog(self._parts.catalog, cursor)

    async def cursor(self, source: str, save: str | None) -> str | None:
        if save is not None:
            await self._parts.writer.submit(lambda db: db.save_cursor(source, save))
        return self._parts.catalog.cursor(source)

    async def claim(self, name: str, delete: bool) -> Claim:
        entry, clash = await self._transaction.claim(name, delete)
        # Not just above this name: a clash with another is also decided by stamps.
        floor = max(self._parts.standing.floor, self._parts.catalog.highest_stamp())
        return Claim(entry, floor, clash)

    def release(self) -> None:
        self._transaction.release()

    async def promise(self, stamp: str) -> None:
        await self._transaction.prepare()
        await self._parts.standing.promise(stamp)

    async def commit(self, commit_id: str | None, stamp: str) -> str:
        return await self._transaction.commit(commit_id, stamp)

    def lease(self, wanted: bool) -> bool:
        return self._repair.lease(wanted)

    def copy(self, entry: Entry, content: bool) -> FolderUpload | None:
        return self._repair.stage(entry, content)

    def note(self, stamp: str, names: Sequence[str]) -> None:
        self._repair.note(stamp, names)

    async def repair(self) -> list[str]:
        return await self._repair.commit()

    async def rollback(self) -> None:
        await self._repair.rollback()

    @property
    def staged(self) -> int:
        return len(self._repair.writes) + self._repair.noted

    def _locked(self, name: str) -> bool:
        owner = self._parts.locks.owner(name)
        return owner is not None and not owner.brief
