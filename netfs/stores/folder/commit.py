"""The steps of a commit in a folder.

1. ``prepare`` checks that each file can take its place, and syncs what is too large
   for the journal.
2. ``make_durable`` has the writer put the rows and their journal records into one
   SQLite transaction. Its sync is the commit point.
3. The journal renames the files into place, and the client is answered.
"""

import math
import os
import time
from collections import OrderedDict
from collections.abc import Callable

import trio

from netfs.core.filetree import FileTree
from netfs.errors import (
    CommitFailed,
    CommitUnknown,
    InvalidArgument,
    StorageError,
    from_os_error,
)
from netfs.stores.folder import targets
from netfs.stores.folder.catalog.reader import CatalogReader, JournalRecord, Row
from netfs.stores.folder.catalog.writer import CatalogWriter, GroupWriter
from netfs.stores.folder.journal import Checkpointer, Journal
from netfs.stores.folder.locks import LockOwner
from netfs.stores.folder.recent import RecentFiles
from netfs.stores.folder.space import DiskSpace
from netfs.stores.folder.staging import FEW, FolderWrite, Staging, Writes
from netfs.stores.folder.views import Views
from netfs.stores.folder.workers import Workers
from netfs.util.disk import SyncFailed

#: A commit carries at most this much in the journal. Beyond it, syncing the small
#: files themselves is cheaper than writing them twice more.
JOURNAL_BYTES = 4 << 20
#: A generous guess at a row, a record and their index entries, without the name.
_ROW_BYTES = 512
#: Moving a file, or making a folder, takes as long as copying this many bytes.
_STEP_WEIGHT = 32 << 10
#: An id is remembered for an hour, and the newest ones for longer, in case the
#: server's clock jumps.
KEPT_SECONDS = 3600
KEPT_COUNT = 10_000
#: An unknown id that is older than this may have been forgotten.
MAX_AGE = KEPT_SECONDS / 2
#: About 20 MiB of fences.
MAX_FENCES = 100_000
#: Expired ids are dropped each time this many have been added.
_FORGET_EVERY = 256


class FolderOutcomes:
    """Says whether a commit id has committed, for a client that lost the reply.

    An id that was reported as failed is fenced: it may not commit any more.
    """

    def __init__(self, catalog: CatalogReader, writer: GroupWriter) -> None:
        self._catalog, self._writer = catalog, writer
        self._committing: dict[str, trio.Event] = {}
        # Memory is enough: a commit in flight dies with its connection, and so
        # with this process.
        self._fenced: OrderedDict[str, float] = OrderedDict()

    def begin(self, commit_id: str | None) -> None:
        """Start the step that decides a commit. Refuses a fenced or used id."""
        if commit_id is None:
            return
        if commit_id in self._fenced:
            raise CommitFailed("this commit has already been reported as failed")
        if commit_id in self._committing or self._catalog.stamp_of(commit_id):
            raise InvalidArgument("this commit id has been used before")
        self._committing[commit_id] = trio.Event()

    def end(self, commit_id: str | None) -> None:
        if commit_id is not None:
            self._committing.pop(commit_id).set()

    async def ask(self, commit_id: str, age: float) -> str | None:
        """See :meth:`netfs.core.store.Transactional.outcome`."""
        while commit_id in self._committing:
            await self._committing[commit_id].wait()
        if stamp := self._catalog.stamp_of(commit_id):
            return stamp
        if self._writer.halted:
            raise CommitUnknown(self._writer.halted)
        if age > MAX_AGE:
            raise CommitUnknown("the commit is too long ago for the server to know")
        self._fence(commit_id)
        return None

    def _fence(self, commit_id: str) -> None:
        now = trio.current_time()
        while self._fenced and next(iter(self._fenced.values())) < now:
            self._fenced.popitem(last=False)
        if len(self._fenced) >= MAX_FENCES:
            raise CommitUnknown("the server was asked about too many commits")
        self._fenced[commit_id] = now + KEPT_SECONDS
        self._fenced.move_to_end(commit_id)


class Committer:
    """Takes pending writes from staging, past the commit point, into the folder."""

    def __init__(
        self,
        tree: FileTree,
        staging: Staging,
        space: DiskSpace,
        journal: Journal,
        checkpointer: Checkpointer,
        writer: GroupWriter,
        outcomes: FolderOutcomes,
        views: Views,
        recent: RecentFiles,
        workers: Workers,
    ) -> None:
        self._tree, self._staging, self._space = tree, staging, space
        self._journal, self._checkpointer, self._writer = journal, checkpointer, writer
        self._outcomes, self._views, self._recent = outcomes, views, recent
        self._workers = workers

    def require_running(self) -> None:
        """Raise if writes are off, after a failure of the disk."""
        self._writer.require_running()

    async def make_room(self) -> None:
        """Return once the journal has room for another commit."""
        await self._checkpointer.make_room()

    async def prepare(self, pending: Writes) -> float:
        """Check that the commit can go through, and sync what is too much to journal.

        Return its weight: about how many bytes of work it is for the writer.
        """
        self._writer.require_running()
        try:
            writes = pending.writes.values()
            if len(writes) <= FEW and not any(
                w.staged and w.staged.linked for w in writes
            ):
                return self._prepare(pending)
            return await self._workers.run("prepare", self._prepare, pending)
        except OSError as error:
            if isinstance(error, SyncFailed):
                self._writer.halt_after(error)
            raise from_os_error(error, "prepare the commit") from error

    def _prepare(self, pending: Writes) -> float:
        row_bytes, steps, replaces, checked_folders = 0, 0, False, set[str]()
        for name, write in pending.writes.items():
            delete = not write.staged
            work = targets.check_disk(
                name,
                self._tree,
                pending,
                delete=delete,
                checked_folders=checked_folders,
            )
            replaces |= work.replaces or write.earlier is not None
            steps += 1 + work.new_folders + name.count("/") // 10
            if write.staged:
                if written := self._staging.write_out(write.staged.token, write.entry):
                    write.staged = written
                else:
                    _check_staged(self._staging.path(write.staged.token), write)
                row_bytes += _ROW_BYTES + 5 * len(name)
            self._workers.step()
        unsynced = [
            w for w in pending.writes.values() if w.staged and not w.staged.synced
        ]
        size = sum(write.entry.size for write in unsynced)
        if size > JOURNAL_BYTES or any(w.staged and w.staged.linked for w in unsynced):
            self._sync(unsynced)
            size = 0
        if row_bytes:  # deletes may use the reserve
            self._space.require(
                2 * (row_bytes + size)
            )  # in the WAL, then in the database
        # Replacing or removing a file may wait for the disk.
        heavy = replaces or len(pending.writes) > FEW
        return math.inf if heavy else size + steps * _STEP_WEIGHT

    async def commit(
        self,
        owner: LockOwner,
        pending: Writes,
        stamp: str,
        commit_id: str | None,
        weight: float,
    ) -> None:
        """Commit a client's prepared writes, and record the commit's id with them."""

        def remember(catalog: CatalogWriter) -> None:
            if commit_id:
                _remember(catalog, commit_id, stamp)

        await self.make_room()
        self._outcomes.begin(commit_id)
        owner.committing = committed = trio.Event()
        try:
            await self.make_durable(pending, stamp, remember, weight)
        finally:
            self._outcomes.end(commit_id)
            owner.committing = None
            committed.set()

    async def make_durable(
        self,
        pending: Writes,
        stamp: str | None,
        also: Callable[[CatalogWriter], None],
        weight: float = math.inf,
    ) -> None:
        """Pass the commit point, and put the files in place.

        Without `stamp`, each write has its own. `also` writes more to the catalog.
        """
        records: list[JournalRecord] = []

        def record(catalog: CatalogWriter) -> None:
            records.clear()
            change = catalog.last_change() + 1
            for name, write in pending.writes.items():
                self._views.before_write(name, catalog)
                entry = write.entry._replace(stamp=stamp) if stamp else write.entry
                if staged := write.staged:
                    body = None if staged.synced else self._staging.take(staged.token)
                    _put(catalog, Row(entry, change, staged.mtime_ns))
                    records.append(catalog.add_record(name, change, staged.token, body))
                elif entry.deleted or entry.damage:
                    _put(catalog, Row(entry, change, entry.mtime_ns))
                    records.append(catalog.add_record(name, change, None, None))
                else:
                    catalog.restamp(entry, change)
                self._workers.step()
            also(catalog)

        def apply() -> None:
            self._journal.apply(records)
            for name, write in pending.writes.items():
                if write.earlier:
                    self._staging.discard(write.earlier.tokens())
                # A rename onto another link to the same file leaves both in place.
                if (
                    write.staged
                    and write.staged.linked
                    and name not in self._journal.stuck
                ):
                    self._staging.discard([write.staged.token])

        frees = not any(write.staged for write in pending.writes.values())
        try:
            await self._writer.submit(record, apply, frees_space=frees, weight=weight)
        finally:
            self._recent.forget_all(pending.writes)

    def _sync(self, writes: list[FolderWrite]) -> None:
        paths = [self._staging.path(w.staged.token) for w in writes if w.staged]
        fds = (os.open(path, os.O_RDONLY) for path in [*paths, self._staging.folder])
        self._journal.bulk_sync(len(paths), fds, self._workers.step)
        for write in writes:
            assert write.staged
            write.staged = write.staged._replace(synced=True)
            self._staging.forget(write.staged.token)


def _put(catalog: CatalogWriter, row: Row) -> None:
    if not catalog.put(row):
        raise CommitFailed(f"{row.entry.name!r} already has a newer version")


def _check_staged(path: str, write: FolderWrite) -> None:
    name = write.entry.name
    try:
        found = os.lstat(path)
    except OSError as error:
        raise from_os_error(error, f"find the upload of {name!r} in staging") from error
    assert write.staged
    # Linked content can be edited through any of its other names.
    edited = write.staged.linked and found.st_mtime_ns != write.staged.mtime_ns
    if edited or found.st_size != write.entry.size:
        raise StorageError(f"the upload of {name!r} was changed in staging")


def _remember(catalog: CatalogWriter, commit_id: str, stamp: str) -> None:
    """Record an id as part of its commit."""
    if catalog.add_commit(commit_id, stamp) % _FORGET_EVERY == 0:
        catalog.forget_commits(time.time_ns() - KEPT_SECONDS * 10**9, KEPT_COUNT)
