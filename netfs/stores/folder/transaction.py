"""A transaction on a FolderStore."""

import os
import time
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import trio

from netfs.core.filetree import FileTree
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
from netfs.core.replica import Replica
from netfs.core.stamps import Clock
from netfs.core.streams import Upload
from netfs.errors import (
    CommitUnknown,
    NameClash,
    NetfsError,
    NotFound,
    StorageError,
    Unfinished,
    from_os_error,
)
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import page_of
from netfs.stores.folder.commit import Committer
from netfs.stores.folder.commitlog.checkpoint import Checkpointer
from netfs.stores.folder.edits.nested import INNER_STATE, InnerStates
from netfs.stores.folder.edits.scan import Scanner
from netfs.stores.folder.health.failures import FileFailures
from netfs.stores.folder.locks import FolderLocks, LockOwner
from netfs.stores.folder.pool.sharing import FolderPool
from netfs.stores.folder.replication.acceptor import Acceptor
from netfs.stores.folder.resolver import FolderDownload, Resolved, Resolver
from netfs.stores.folder.staging import (
    MEMORY_SIZE,
    FolderUpload,
    FolderWrite,
    Staging,
    Writes,
)
from netfs.stores.folder.targets import Targets, check_disk, check_names
from netfs.util.tasks import TURN, in_turns


class FolderTransaction(LockOwner):
    """A :class:`~netfs.core.store.Transaction` whose uploads wait in staging."""

    def __init__(
        self,
        tree: FileTree,
        catalog: FolderCatalog,
        targets: Targets,
        inner_states: InnerStates,
        failures: FileFailures,
        locks: FolderLocks,
        staging: Staging,
        resolver: Resolver,
        scanner: Scanner,
        pool: FolderPool,
        committer: Committer,
        checkpointer: Checkpointer,
        acceptor: Acceptor,
        clock: Clock,
        make_replica: Callable[["FolderTransaction"], Replica],
    ) -> None:
        self._tree, self._catalog, self._locks = tree, catalog, locks
        self._staging, self._resolver, self._scanner = staging, resolver, scanner
        self.pool, self._committer, self._clock = pool, committer, clock
        self._checkpointer, self._make_replica = checkpointer, make_replica
        self._targets, self._inner_states = targets, inner_states
        self._failures, self._acceptor = failures, acceptor
        self._reset()

    def _reset(self) -> None:
        self._pending: Writes = Pending()
        self._highest_stamp = ""
        self._prepared = False
        self._weight = 0.0
        self._withdrew = False
        #: The folder of the last write, if that was a file.
        self._last_folder: str | None = None
        #: The last name that was deleted, whose file a move can take over.
        self._leaving: str | None = None
        #: Locked for the next write of a proxy, which has checked its condition.
        self._claimed: str | None = None

    @property
    def pending(self) -> int:
        return len(self._pending.writes) or int(self._claimed is not None)

    @property
    def locked(self) -> Collection[str]:
        return self._pending.writes.keys()

    async def stat(self, name: str) -> Entry:
        version = await self._open(name)
        version.close()
        return self._existing(name, version.entry)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        await self._checkpointer.before_listing()
        rows = self._catalog.live(prefix, after, limit + 1)
        page = page_of(rows, limit, not self._scanner.caught_up.is_set())
        return self._pending.overlay(page, prefix, after, limit)

    def overlay(self, page: Page, after: str, limit: int) -> Page:
        """Lay the pending writes over a page of all the committed files."""
        return self._pending.overlay(page, "", after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> FolderDownload:
        version = await self._open(name, selection)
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

        claimed = name == self._claimed
        with await self._locking(name):
            if not claimed:
                await self._check_put(name, condition)
            return self._staging.upload(name, size, attributes, mtime_ns, ended)

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        return await self.pool.missing(digests, reach)

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> Upload:
        return await self.pool.stash(size, executable, reach and reach.sender)

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        claimed = entry.name == self._claimed
        with await self._locking(entry.name):
            if not claimed:
                await self._check_put(entry.name, condition)
            leaving, self._leaving = self._leaving, None
            if leaving and not self._pending.deletes(leaving):
                leaving = None
            self._add(FolderWrite(entry, await self.pool.stage(entry, reach, leaving)))

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        claimed = name == self._claimed
        with await self._locking(name):
            if not (claimed or await self._check(name, condition, look_on_disk=True)):
                raise NotFound(f"{name!r} does not exist")
            self._add(FolderWrite(Entry(name, 0, "", time.time_ns()), None))
            self._leaving = name

    async def claim(self, name: str, delete: bool) -> tuple[Entry | None, str | None]:
        """Lock `name`. Return its committed version, and any clash."""
        self.release()
        with await self._locking(name):
            if self._is_new(name):
                self._claimed = name
                return None, None
            row = self._catalog.get(name)
            entry = row.entry if row else await self._resolver.entry(name)
            write = self._pending.writes.get(name)
            current, clash = write.entry if write else entry, None
            try:
                if not delete:
                    self._check_no_clash(name, bool(current and not current.deleted))
            except NameClash as error:
                clash = str(error)
            self._claimed = name
            return entry, clash

    def release(self) -> None:
        if self._claimed is not None:
            self._unlock_if_unused(self._claimed)

    def begin_restore(self) -> None:
        """A folder protects no names."""

    def replica(self) -> Replica:
        return self._make_replica(self)

    async def withdraw(self, name: str) -> None:
        write = self._pending.writes.get(name)
        if write is None:
            raise NotFound(f"no write of {name!r} is pending")
        earlier, write.earlier = write.earlier, None
        self._pending.record(name, earlier)
        self._prepared, self._withdrew, self._last_folder = False, True, None
        self._unlock_if_unused(name)
        await self._staging.discard_writes([write])

    async def prepare(self) -> None:
        if self._pending.writes:
            if self._withdrew:
                await self._recheck_names()
            self._weight = await self._committer.prepare(self._pending)
            self._prepared = True

    async def commit(self, commit_id: str | None = None, stamp: str = "") -> str:
        staging_is_ours = True

        try:
            if not self._prepared:
                await self.prepare()
            stamp = stamp or self._clock.stamp(above=self._highest_stamp)
            if self._pending.writes or commit_id:
                await self._committer.commit(
                    self, self._pending, stamp, commit_id, self._weight
                )
            staging_is_ours = False
            return stamp
        except CommitUnknown:
            staging_is_ours = False  # the next start may find the commit and need it
            raise
        finally:
            await self._end(discard=staging_is_ours)

    async def accept(self, stamp: str, hold: Callable[[Writes], None]) -> None:
        """Make the writes durable, and pass them to `hold` with their locks."""
        staging_is_ours = True
        try:
            self.release()
            if not self._prepared:
                await self.prepare()
            pending = self._pending
            await self._committer.make_room(pending)
            await self._committer.make_durable(
                pending, stamp, weight=self._weight, accept=True
            )
            self._reset()
            hold(pending)
        except CommitUnknown:
            staging_is_ours = False
            raise
        finally:
            await self._end(discard=staging_is_ours)

    def replaced(self, name: str) -> Entry | None:
        """Return the committed version that a pending write replaces."""
        row = self._committer.replaced([self._pending.writes[name]]).get(name)
        return row.entry if row else None

    async def rollback(self) -> None:
        await self._end(discard=True)

    def express(self) -> "FolderTransaction":
        return self

    def put_now(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        condition: Condition,
        mtime_ns: int | None = None,
    ) -> Entry | None:
        if len(content) > MEMORY_SIZE:
            return None
        if (is_new := self._lock_now(name, condition)) is None:
            return None
        staged = None
        try:
            staged = self._staging.keep_in_memory(content, sha512)
        except OSError:
            return None
        finally:
            if staged is None:
                self._locks.release(name)
        if staged is None:
            return None
        when = time.time_ns() if mtime_ns is None else mtime_ns
        entry = Entry(name, len(content), sha512, when, "", attributes)
        new_at = self._catalog.hand_edits if is_new else None
        self._pending.record(name, FolderWrite(entry, staged, None, new_at))
        self._prepared, self._last_folder = False, name.rpartition("/")[0]
        return entry

    def put_soon(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        condition: Condition,
        done: Callable[[Entry | NetfsError], None],
    ) -> bool:
        if len(content) <= MEMORY_SIZE or self._lock_now(name, condition) is None:
            return False

        def ended(write: FolderWrite | NetfsError) -> None:
            if isinstance(write, FolderWrite):
                self._add(write)
                done(write.entry)
            else:
                self._locks.release(name)
                done(write)

        if self._staging.upload_soon(name, content, sha512, attributes, ended):
            return True
        self._locks.release(name)
        return False

    def _lock_now(self, name: str, condition: Condition) -> bool | None:
        """Lock a name that can plainly be put, and return whether it is new."""
        pending = self._pending
        if condition.if_digest or self._claimed is not None or name in pending.writes:
            return None
        if INNER_STATE in name or self._acceptor.reservations:
            return None
        self._committer.require_running()
        if not (is_new := self._targets.is_new(name, pending, self._last_folder)):
            row = None if condition.if_absent else self._catalog.get(name)
            if not (row and row.entry.sha512):
                return None
            if not self._targets.is_replaceable(name, pending):
                return None
            self._highest_stamp = max(self._highest_stamp, row.entry.stamp)
        self._locks.acquire(name, self)
        return is_new

    def read_now(self, name: str, selection: Selection) -> tuple[Entry, bytes] | None:
        if selection.offset or selection.length is not None or selection.if_digest:
            return None
        return self._resolver.read_now(name, selection)

    def commit_soon(
        self,
        commit_id: str | None,
        done: Callable[[str | NetfsError], None],
        stamp: str = "",
        hold: Callable[[Writes], None] | None = None,
    ) -> bool:
        """With `hold`, it is like ``accept``."""
        pending = self._pending
        if not pending.writes or self._withdrew or self._claimed is not None:
            return False
        stamp, in_place = stamp or self._clock.stamp(self._highest_stamp), trio.Event()

        def finish(error: NetfsError | None) -> None:
            self._committer.committed(pending, commit_id)
            self.committing = None
            in_place.set()
            self._reset()
            if hold and not error:
                hold(pending)
                return done(stamp)
            for name, write in pending.writes.items():
                self._locks.release(name)
                if error and not isinstance(error, CommitUnknown):
                    self._staging.discard(write.tokens())
            return done(error or stamp)

        accept = hold is not None
        if not self._committer.commit_soon(pending, stamp, commit_id, finish, accept):
            return False
        self.committing = None if accept else in_place
        return True

    async def _open(self, name: str, selection: Selection = WHOLE) -> Resolved:
        write = self._pending.writes.get(name)
        if write is None:
            return await self._resolver.open(name, selection)
        if not write.staged:
            return Resolved(None, None)
        if (content := self._staging.in_memory(write.staged.token)) is not None:
            return Resolved(write.entry, content)
        try:
            fd = os.open(self._staging.path(write.staged.token), os.O_RDONLY)
        except OSError as error:
            raise from_os_error(error, f"read {name!r}") from error
        return Resolved(write.entry, fd)

    def _existing(self, name: str, entry: Entry | None) -> Entry:
        if entry and not entry.deleted:
            return entry
        if self._locks.owner(name) not in (None, self):
            raise Unfinished(f"{name!r} does not exist; its upload is not committed")
        raise NotFound(f"{name!r} does not exist")

    async def _check_put(self, name: str, condition: Condition) -> None:
        if condition.if_digest or not self._is_new(name):
            self._check_no_clash(name, await self._check(name, condition))

    async def _check(
        self, name: str, condition: Condition, look_on_disk: bool = False
    ) -> bool:
        """Judge `condition` on a locked name, and return whether the file exists."""
        if write := self._pending.writes.get(name):
            condition.check(name, write.entry)
            return not write.entry.deleted
        row = self._catalog.get(name)
        entry = row.entry if row else None
        # A file that is about to be replaced or removed anyway need not be hashed.
        if condition != ALWAYS or (look_on_disk and (not entry or entry.deleted)):
            entry = await self._resolver.entry(name)
        condition.check(name, entry)
        if entry:
            self._highest_stamp = max(self._highest_stamp, entry.stamp)
        return bool(entry and not entry.deleted)

    async def _recheck_names(self) -> None:
        """Check for clashes again: a withdrawal may have undone a delete."""
        async for name in in_turns(filter(self._pending.puts, self._pending.writes)):
            check_names(name, self._catalog, self._pending)

    def _is_new(self, name: str) -> bool:
        try:
            return self._targets.is_new(name, self._pending, self._last_folder)
        except StorageError:
            return False  # the full check raises it again, and notes it

    def _check_no_clash(self, name: str, exists: bool) -> None:
        if not exists:
            check_names(name, self._catalog, self._pending)
        try:
            check_disk(name, self._tree, self._pending, delete=False)
        except StorageError as error:
            self._failures.note(name, error, write=True)
            raise

    def _add(self, write: FolderWrite) -> None:
        write.earlier = earlier = self._pending.writes.get(write.entry.name)
        if earlier and earlier.earlier:
            self._staging.discard(earlier.earlier.tokens())
            earlier.earlier = None
        self._pending.record(write.entry.name, write)
        self._prepared = False
        self._last_folder = (
            write.entry.name.rpartition("/")[0] if write.staged else None
        )
        self._unlock_if_unused(write.entry.name)

    async def _locking(self, name: str) -> "_Undoing":
        """Lock `name`, and return a block that unlocks it again if it fails."""
        self._committer.require_running()
        self._inner_states.require_outside(name)
        await self._locks.acquire_or_wait(name, self)
        with (undoing := _Undoing(self._unlock_if_unused, name)):
            self._acceptor.require_unreserved(name)
        return undoing

    def _unlock_if_unused(self, name: str) -> None:
        if name == self._claimed:
            self._claimed = None
        if name not in self._pending.writes:
            self._locks.release(name)

    async def _end(self, discard: bool) -> None:
        self.release()
        writes = self._pending.writes
        self._reset()
        await self._locks.release_all(writes)
        if discard:
            await self._staging.discard_writes(writes.values())
        while len(writes) > TURN:  # freeing them all at once would hold the loop
            for _ in range(TURN):
                writes.popitem()
            await trio.lowlevel.cancel_shielded_checkpoint()


class _Undoing(NamedTuple):
    """A ``with`` block that unlocks a name if it ends with an exception."""

    undo: Callable[[str], None]
    name: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        if kind:
            self.undo(self.name)
