"""A transaction on a FolderStore."""

import os
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import trio

from netfs.core.pending import Pending
from netfs.core.records import (
    ALWAYS,
    PLAIN,
    WHOLE,
    Attributes,
    Condition,
    Entry,
    Page,
    Reach,
    Selection,
)
from netfs.core.streams import Upload
from netfs.errors import CommitUnknown, NameClash, NotFound, Unfinished, from_os_error
from netfs.stores.folder import commit, outcomes, targets
from netfs.stores.folder.catalog.reader import page_of
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.locks import Owner
from netfs.stores.folder.parts import Parts
from netfs.stores.folder.pool import sharing
from netfs.stores.folder.replication.replica import FolderReplica
from netfs.stores.folder.resolver import Resolved
from netfs.stores.folder.transfers import FolderDownload, FolderUpload
from netfs.stores.folder.writes import TURN, FolderWrite, Writes, in_turns


class FolderTransaction(Owner):
    """See :class:`netfs.core.store.Transaction`."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._reset()

    def _reset(self) -> None:
        self._pending: Writes = Pending()
        self._highest_stamp = ""
        self._prepared = False
        self._weight = 0.0
        self._withdrew = False
        #: The folder of the last write, if that was a file.
        self._last_folder: str | None = None
        #: A name that is locked for a proxy's next write.
        self._claimed: str | None = None

    @property
    def pending(self) -> int:
        return len(self._pending.writes) or int(self._claimed is not None)

    async def stat(self, name: str) -> Entry:
        version = await self._open(name)
        version.close()
        return self._existing(name, version.entry)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        rows = self._parts.catalog.live(prefix, after, limit + 1)
        page = page_of(rows, limit, not self._parts.scanner.caught_up.is_set())
        return self._pending.overlay(page, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> FolderDownload:
        version = await self._open(name, selection.verify)
        try:
            entry = self._existing(name, version.entry)
            if selection.if_digest:
                Condition(if_digest=selection.if_digest).check(name, entry)
            entry.require_sound()
            return FolderDownload(version, selection)
        except BaseException:
            version.close()
            raise

    async def put(
        self,
        name: str,
        size: int | None,
        attributes: Attributes = PLAIN,
        condition: Condition = ALWAYS,
        mtime_ns: int | None = None,
    ) -> FolderUpload:
        def ended(write: FolderWrite | None) -> None:
            self._add(write) if write else self._unlock_if_unused(name)

        judged = name == self._claimed
        with await self._locking(name):
            if not judged:
                await self._check_put(name, condition)
            return FolderUpload(self._parts, name, size, attributes, mtime_ns, ended)

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        return await sharing.missing(self._parts, digests, reach)

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> Upload:
        return await sharing.stash(
            self._parts, size, executable, reach and reach.sender
        )

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        judged = entry.name == self._claimed
        with await self._locking(entry.name):
            if not judged:
                await self._check_put(entry.name, condition)
            self._add(
                FolderWrite(entry, await sharing.stage(self._parts, entry, reach))
            )

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        judged = name == self._claimed
        with await self._locking(name):
            if not (judged or await self._check(name, condition, strictly=True)):
                raise NotFound(f"{name!r} does not exist")
            self._add(FolderWrite(Entry(name, 0, "", time.time_ns()), None))

    async def claim(self, name: str, delete: bool) -> tuple[Entry | None, str | None]:
        """Lock `name`. Return its committed version, and why it cannot be a file."""
        self.release()
        with await self._locking(name):
            if self._is_new(name):
                self._claimed = name
                return None, None
            row = self._parts.catalog.get(name)
            entry = row.entry if row else await self._parts.inspector.entry(name)
            write = self._pending.writes.get(name)
            current, clash = write.entry if write else entry, None
            try:
                if not delete:
                    self._check_room(name, bool(current and not current.deleted))
            except NameClash as error:
                clash = str(error)
            self._claimed = name
            return entry, clash

    def release(self) -> None:
        if self._claimed is not None:
            self._unlock_if_unused(self._claimed)

    def replica(self) -> FolderReplica:
        return FolderReplica(self._parts, self)

    async def withdraw(self, name: str) -> None:
        write = self._pending.writes.get(name)
        if write is None:
            raise NotFound(f"no write of {name!r} is pending")
        earlier, write.earlier = write.earlier, None
        self._pending.record(name, earlier)
        self._prepared, self._withdrew, self._last_folder = False, True, None
        self._unlock_if_unused(name)
        await commit.discard(self._parts, [write])

    async def prepare(self) -> None:
        if self._pending.writes:
            if self._withdrew:
                await self._recheck_names()
            self._weight = await commit.prepare(self._parts, self._pending)
            self._prepared = True

    async def commit(self, commit_id: str | None = None, stamp: str = "") -> str:
        parts = self._parts
        staging_is_ours = True

        def remember(catalog: CatalogWriter) -> None:
            if commit_id:
                outcomes.remember(catalog, commit_id, stamp)

        try:
            if not self._prepared:
                await self.prepare()
            stamp = stamp or parts.clock.stamp(above=self._highest_stamp)
            if self._pending.writes or commit_id:
                await parts.checkpointer.make_room()
                parts.outcomes.begin(commit_id)
                self.landing = landed = trio.Event()
                try:
                    await commit.land(
                        parts, self._pending, stamp, remember, self._weight
                    )
                finally:
                    parts.outcomes.end(commit_id)
                    self.landing = None
                    landed.set()
            staging_is_ours = False
            return stamp
        except CommitUnknown:
            staging_is_ours = False  # the next start may find the commit and need it
            raise
        finally:
            await self._end(discard=staging_is_ours)

    async def rollback(self) -> None:
        await self._end(discard=True)

    async def _open(self, name: str, verify: bool = False) -> Resolved:
        write = self._pending.writes.get(name)
        if write is None:
            return await self._parts.inspector.open(name, verify)
        if not write.staged:
            return Resolved(None, None)
        if (content := self._parts.staging.held(write.staged.token)) is not None:
            return Resolved(write.entry, content)
        try:
            fd = os.open(self._parts.staging.path(write.staged.token), os.O_RDONLY)
        except OSError as error:
            raise from_os_error(error, f"read {name!r}") from error
        return Resolved(write.entry, fd)

    def _existing(self, name: str, entry: Entry | None) -> Entry:
        if entry and not entry.deleted:
            return entry
        if self._parts.locks.owner(name) not in (None, self):
            raise Unfinished(f"{name!r} does not exist; its upload is not committed")
        raise NotFound(f"{name!r} does not exist")

    async def _check_put(self, name: str, condition: Condition) -> None:
        if condition.if_digest or not self._is_new(name):
            self._check_room(name, await self._check(name, condition))

    async def _check(
        self, name: str, condition: Condition, strictly: bool = False
    ) -> bool:
        """Judge `condition` on a locked name, and return whether the file exists."""
        if write := self._pending.writes.get(name):
            condition.check(name, write.entry)
            return not write.entry.deleted
        row = self._parts.catalog.get(name)
        entry = row.entry if row else None
        # A file that is about to be replaced or removed anyway need not be hashed.
        if condition != ALWAYS or (strictly and (not entry or entry.deleted)):
            entry = await self._parts.inspector.entry(name)
        condition.check(name, entry)
        if entry:
            self._highest_stamp = max(self._highest_stamp, entry.stamp)
        return bool(entry and not entry.deleted)

    async def _recheck_names(self) -> None:
        """A withdrawal may have brought back a file that another write clashes with."""
        async for name in in_turns(filter(self._pending.puts, self._pending.writes)):
            targets.check_names(name, self._parts.catalog, self._pending)

    def _is_new(self, name: str) -> bool:
        parts = self._parts
        return targets.is_new(
            name, parts.catalog, parts.tree, self._pending, self._last_folder
        )

    def _check_room(self, name: str, exists: bool) -> None:
        if not exists:
            targets.check_names(name, self._parts.catalog, self._pending)
        targets.check_disk(name, self._parts.tree, self._pending, delete=False)

    def _add(self, write: FolderWrite) -> None:
        write.earlier = earlier = self._pending.writes.get(write.entry.name)
        if earlier and earlier.earlier:
            self._parts.staging.discard(earlier.earlier.tokens())
            earlier.earlier = None
        self._pending.record(write.entry.name, write)
        self._prepared = False
        self._last_folder = (
            write.entry.name.rpartition("/")[0] if write.staged else None
        )
        self._unlock_if_unused(write.entry.name)

    async def _locking(self, name: str) -> "_Undoing":
        """Lock `name`, and return a block that unlocks it again if it fails."""
        self._parts.writer.require_running()
        await self._parts.locks.acquire_patiently(name, self)
        return _Undoing(self._unlock_if_unused, name)

    def _unlock_if_unused(self, name: str) -> None:
        if name == self._claimed:
            self._claimed = None
        if name not in self._pending.writes:
            self._parts.locks.release(name)

    async def _end(self, discard: bool) -> None:
        self.release()
        writes = self._pending.writes
        self._reset()
        await self._parts.locks.release_all(writes)
        if discard:
            await commit.discard(self._parts, writes.values())
        while len(writes) > TURN:  # freeing them all at once would hold the loop
            for _ in range(TURN):
                writes.popitem()
            await trio.lowlevel.cancel_shielded_checkpoint()


class _Undoing(NamedTuple):
    undo: Callable[[str], None]
    name: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        if kind:
            self.undo(self.name)
