"""A transaction on a FolderStore."""

import contextlib
import os
import time
from collections.abc import Collection, Iterator

import trio

from netfs.errors import (
    CommitUnknown,
    NotFound,
    Unfinished,
    from_os_error,
    reason,
)
from netfs.folder import commit, targets
from netfs.folder.disk import SyncFailed
from netfs.folder.inspector import Version
from netfs.folder.locks import Owner
from netfs.folder.parts import Parts
from netfs.folder.staging import SMALL, StagingFile
from netfs.folder.transfers import FolderDownload, FolderUpload
from netfs.folder.writes import Write, Writes
from netfs.records import (
    ALWAYS,
    PLAIN,
    WHOLE,
    Attributes,
    Condition,
    Entry,
    Page,
    Selection,
)

#: Checking or discarding this many small files is quicker than a trip to a thread.
#: They also fit the journal, so preparing them never syncs.
_FEW = 8
#: Names handled between chances for other connections to run.
_BATCH = 500


class FolderTransaction(Owner):
    """See :class:`netfs.store.Transaction`."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._reset()

    def _reset(self) -> None:
        self._pending = Writes()
        self._highest_stamp = ""
        self._prepared = False
        self._withdrew = False

    @property
    def pending(self) -> int:
        return len(self._pending.writes)

    async def stat(self, name: str) -> Entry:
        version = await self._open(name)
        version.close()
        return self._existing(name, version.entry)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        rows = self._parts.catalog.live(prefix, after, limit + 1)
        page = Page(
            [row.entry for row in rows[:limit]],
            rows[limit - 1].entry.name if len(rows) > limit else None,
            scanning=not self._parts.scanner.caught_up.is_set(),
        )
        return self._pending.overlay(page, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> FolderDownload:
        version = await self._open(name)
        try:
            entry = self._existing(name, version.entry)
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
    ) -> FolderUpload:
        parts = self._parts
        with self._locking(name):
            if not await self._check(name, condition):
                targets.check_names(name, parts.catalog, self._pending)
            targets.check_disk(name, parts.tree, self._pending, delete=False)
            if size is not None and size > SMALL:
                parts.space.require(size)
        file = StagingFile(parts.staging, parts.space, attributes.executable)
        return FolderUpload(
            name,
            size,
            attributes,
            file,
            parts.workers,
            lambda write: self._add(write) if write else self._unlock_if_unused(name),
        )

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        with self._locking(name):
            if not await self._check(name, condition, strictly=True):
                raise NotFound(f"{name!r} does not exist")
            self._add(Write(Entry(name, 0, "", time.time_ns()), None))

    async def withdraw(self, name: str) -> None:
        write = self._pending.writes.get(name)
        if write is None:
            raise NotFound(f"no write of {name!r} is pending")
        earlier, write.earlier = write.earlier, None
        self._pending.record(name, earlier)
        self._prepared, self._withdrew = False, True
        self._unlock_if_unused(name)
        await self._discard([write])

    async def prepare(self) -> None:
        if not self.pending:
            return
        parts = self._parts
        parts.writer.require_running()
        if self._withdrew:
            await self._recheck_names()
        try:
            if self.pending <= _FEW:
                commit.prepare(parts, self._pending)
            else:
                await parts.workers.run("prepare", commit.prepare, parts, self._pending)
        except OSError as error:
            if isinstance(error, SyncFailed):
                parts.writer.halt(f"a disk sync failed ({reason(error)})")
            raise from_os_error(error, "prepare the commit") from error
        self._prepared = True

    async def commit(self, commit_id: str | None = None) -> str:
        parts = self._parts
        staging_is_ours = True
        try:
            if not self._prepared:
                await self.prepare()
            stamp = parts.clock.stamp(above=self._highest_stamp)
            if self.pending or commit_id:
                await parts.checkpointer.make_room()
                with parts.outcomes.landing(commit_id), self._landing():
                    await commit.land(parts, self._pending, stamp, commit_id)
            staging_is_ours = False
            return stamp
        except CommitUnknown:
            staging_is_ours = False  # the next start may find the commit and need it
            raise
        finally:
            await self._end(discard=staging_is_ours)

    async def rollback(self) -> None:
        await self._end(discard=True)

    async def _open(self, name: str) -> Version:
        write = self._pending.writes.get(name)
        if write is None:
            return await self._parts.inspector.open(name)
        if not write.staged:
            return Version(None, None)
        try:
            fd = os.open(self._parts.staging.path(write.staged.token), os.O_RDONLY)
        except OSError as error:
            raise from_os_error(error, f"read {name!r}") from error
        return Version(write.entry, fd)

    def _existing(self, name: str, entry: Entry | None) -> Entry:
        if entry and not entry.deleted:
            return entry
        if self._parts.locks.owner(name) not in (None, self):
            raise Unfinished(f"{name!r} does not exist; its upload is not committed")
        raise NotFound(f"{name!r} does not exist")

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
        names = filter(self._pending.puts, self._pending.writes)
        for count, name in enumerate(names, start=1):
            targets.check_names(name, self._parts.catalog, self._pending)
            if count % _BATCH == 0:
                await trio.lowlevel.checkpoint()

    def _add(self, write: Write) -> None:
        write.earlier = earlier = self._pending.writes.get(write.entry.name)
        if earlier and earlier.earlier:
            self._parts.staging.discard(earlier.earlier.tokens())
            earlier.earlier = None
        self._pending.record(write.entry.name, write)
        self._prepared = False

    @contextlib.contextmanager
    def _locking(self, name: str) -> Iterator[None]:
        self._parts.writer.require_running()
        self._parts.locks.acquire(name, self)
        try:
            yield
        except BaseException:
            self._unlock_if_unused(name)
            raise

    def _unlock_if_unused(self, name: str) -> None:
        if name not in self._pending.writes:
            self._parts.locks.release(name)

    @contextlib.contextmanager
    def _landing(self) -> Iterator[None]:
        self.landing = landed = trio.Event()
        try:
            yield
        finally:
            self.landing = None
            landed.set()

    async def _end(self, discard: bool) -> None:
        writes = self._pending.writes
        self._reset()
        for count, name in enumerate(writes, start=1):
            self._parts.locks.release(name)
            if count % _BATCH == 0:
                await trio.lowlevel.cancel_shielded_checkpoint()
        if discard:
            await self._discard(writes.values())

    async def _discard(self, writes: Collection[Write]) -> None:
        parts = self._parts

        def discard() -> None:
            for write in writes:
                parts.staging.discard(write.tokens())
                parts.workers.step()

        if len(writes) <= _FEW and all(w.entry.size <= SMALL for w in writes):
            discard()
        else:
            with trio.CancelScope(shield=True):
                await parts.workers.run("upload", discard)
