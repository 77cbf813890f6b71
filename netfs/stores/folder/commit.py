"""The steps of a commit in a folder.

1. ``prepare`` checks that each file can take its place, and syncs what is too large
   for the log.
2. ``make_durable`` has the writer append the rows and the small files to the log.
   The sync of that append is the commit point.
3. The rows are shown to readers, the journal renames the files into place, and the
   client is answered.
"""

import math
import os
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import trio

from netfs.core import stamps
from netfs.core.filetree import FileTree
from netfs.core.records import Entry
from netfs.errors import (
    CommitFailed,
    CommitUnknown,
    InvalidArgument,
    NetfsError,
    StorageError,
    from_os_error,
)
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import JournalRecord, Row
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.commitlog.checkpoint import KEPT_SECONDS, Checkpointer
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.health.space import DiskSpace
from netfs.stores.folder.locks import LockOwner
from netfs.stores.folder.recent import RecentFiles
from netfs.stores.folder.staging import FEW, FolderWrite, Staged, Staging, Writes
from netfs.stores.folder.targets import Targets, check_disk
from netfs.stores.folder.views import Views
from netfs.stores.folder.workers import Workers
from netfs.util.disk import SyncFailed
from netfs.util.tasks import TURN

#: A commit carries at most this much in the log. Beyond it, syncing the small files
#: themselves is cheaper than writing them twice.
LOGGED_BYTES = 4 << 20
#: A generous guess at a row, a record and their index entries, without the name.
_ROW_BYTES = 512
#: Moving a file, or making a folder, takes as long as copying this many bytes.
_STEP_WEIGHT = 32 << 10
#: An unknown id that is older than this may have been forgotten.
MAX_AGE = KEPT_SECONDS / 2
#: About 20 MiB of fences.
MAX_FENCES = 100_000


class FolderOutcomes:
    """Says whether a commit id has committed, for a client that lost the reply.

    An id that was reported as failed is fenced: it may not commit any more.
    """

    def __init__(self, catalog: FolderCatalog, halt: Halt) -> None:
        self._catalog, self._halt = catalog, halt
        self._committing: dict[str, trio.Event] = {}
        # Memory is enough: a commit in flight dies with its connection, and so
        # with this process.
        self._fenced: OrderedDict[str, float] = OrderedDict()

    def begin(self, commit_id: str) -> None:
        """Start the step that decides a commit. Refuses a fenced or used id."""
        if commit_id in self._fenced:
            raise CommitFailed("this commit has already been reported as failed")
        if commit_id in self._committing or self._catalog.stamp_of(commit_id):
            raise InvalidArgument("this commit id has been used before")
        self._committing[commit_id] = trio.Event()

    def end(self, commit_id: str) -> None:
        self._committing.pop(commit_id).set()

    async def ask(self, commit_id: str, age: float) -> str | None:
        """See :meth:`netfs.core.store.Transactional.outcome`."""
        while commit_id in self._committing:
            await self._committing[commit_id].wait()
        key = stamps.key_for(commit_id)
        if stamp := self._catalog.stamp_of(commit_id) or self._catalog.stamp_of(key):
            return stamp
        if key in self._catalog.accepted:
            raise CommitUnknown("the commit is yet to be decided")
        if self._halt.reason:
            raise CommitUnknown(self._halt.reason)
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
        catalog: FolderCatalog,
        targets: Targets,
        halt: Halt,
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
        self._catalog, self._halt, self._workers = catalog, halt, workers
        self._targets = targets

    def require_running(self) -> None:
        """Raise if commits are refused."""
        self._halt.check_commits()

    async def prepare(self, pending: Writes) -> float:
        """Check that the commit can go through, and sync what is too much to log.

        Return its weight: about how many bytes of work it is for the writer.
        """
        self._halt.check_commits()
        try:
            if _is_small(pending):
                return self._prepare(pending)
            return await self._workers.run("prepare", self._prepare, pending)
        except OSError as error:
            if isinstance(error, SyncFailed):
                self._halt.after(error)
            raise from_os_error(error, "prepare the commit") from error

    def _prepare(self, pending: Writes, defer: bool = False) -> float:
        staging, writes = self._staging, pending.writes
        row_bytes = steps = size = 0
        # Replacing or removing a file may wait for the disk.
        heavy, linked = len(writes) > FEW, False
        passed, checked = dict[str, int | None](), set[str]()
        for name, write in writes.items():
            staged = write.staged
            work = (staged and self._targets.glance(name, passed)) or check_disk(
                name, self._tree, pending, delete=not staged, checked_folders=checked
            )
            heavy |= work.replaces
            steps += work.new_folders
            heavy |= write.earlier is not None
            steps += 1 + name.count("/") // 10
            if staged:
                if work.group is not None:
                    self._stage(write, staged)
                    staged = staging.regroup(write, work.group)
                elif not (defer and staging.defer(write)):
                    self._stage(write, staged)
                row_bytes += _ROW_BYTES + 5 * len(name)
                if not staged.synced:
                    size += write.entry.size
                    linked |= staged.linked
            if heavy:
                self._workers.step()
        if size > LOGGED_BYTES or linked:
            self._sync([w for w in writes.values() if w.staged and not w.staged.synced])
            size = 0
        if row_bytes:  # deletes may use the reserve
            # In SQLite's own log, and then in the database.
            self._space.require(2 * row_bytes + size)
        return math.inf if heavy else size + steps * _STEP_WEIGHT

    def _stage(self, write: FolderWrite, staged: Staged) -> None:
        """Make sure that an upload is in staging."""
        if written := self._staging.write_out(staged.token, write.entry):
            write.staged = written
        else:
            _check_staged(self._staging.path(staged.token), write)

    async def commit(
        self,
        owner: LockOwner,
        pending: Writes,
        stamp: str,
        commit_id: str | None,
        weight: float,
    ) -> None:
        """Commit a client's prepared writes, and record the commit's id with them."""
        if not self._checkpointer.has_room():
            await self.make_room(pending)
        if commit_id:
            self._outcomes.begin(commit_id)
        owner.committing = committed = trio.Event()
        try:
            await self.make_durable(pending, stamp, commit_id, weight=weight)
        finally:
            if commit_id:
                self._outcomes.end(commit_id)
            owner.committing = None
            committed.set()

    def commit_soon(
        self,
        pending: Writes,
        stamp: str,
        commit_id: str | None,
        done: Callable[[NetfsError | None], None],
        accept: bool = False,
    ) -> bool:
        """Prepare a small commit and hand it to the writer, if nothing need wait.

        The caller marks its names as committing, and calls ``committed`` from `done`.
        """
        if self._halt.reason or self._halt.paused or not _is_small(pending):
            return False
        if not (
            self._checkpointer.has_room() and (update := self._writer.new_update())
        ):
            return False
        writes = [*map(pending.writes.__getitem__, pending.names())]
        replaced = self.replaced(writes)
        if replaced and self._views.are_open and not accept:
            return False
        try:
            weight = self._prepare(pending, defer=True)
            bodies = self._staging.bodies(writes)
        except OSError:
            return False
        _add_rows(update, writes, stamp, replaced, bodies)
        if commit_id:
            self._outcomes.begin(commit_id)
            update.commit = commit_id, stamp
        stage = partial(self._staging.write_deferred, update.records)
        update.accepts = stamp if accept else None
        apply = None if accept else partial(self.put_in_place, pending)
        self._writer.enqueue(update, stage, apply, 0 if accept else weight, done)
        return True

    def committed(self, pending: Writes, commit_id: str | None) -> None:
        """Finish a commit that the writer is done with, whatever its outcome."""
        self._recent.forget_all(pending.writes)
        if commit_id:
            self._outcomes.end(commit_id)

    async def make_room(self, pending: Writes) -> None:
        """Return once the log has room for this commit."""
        await self._checkpointer.make_room(frees_space=not pending.has_files)

    async def make_durable(
        self,
        pending: Writes,
        stamp: str | None,
        commit_id: str | None = None,
        members: Mapping[str, Sequence[str]] | None = None,
        weight: float = math.inf,
        accept: bool = False,
    ) -> None:
        """Pass the commit point, and put the files in place.

        Without `stamp`, each write has its own. To `accept` is to stop before anything
        shows.
        """

        async def plan(update: Update) -> None:
            self._halt.check_commits()
            update.members = members
            if commit_id and stamp:
                update.commit = commit_id, stamp
            update.accepts = stamp if accept else None
            names = pending.names()
            for start in range(0, len(names), TURN):
                if start:
                    await trio.lowlevel.checkpoint()
                some = names[start : start + TURN]
                await self._plan(update, [pending.writes[n] for n in some], stamp)
            if not stamp:
                brought = dict.fromkeys(row.entry.stamp for row in update.rows)
                update.learned = list(filter(stamps.is_commit, brought))

        try:
            apply = None if accept else partial(self.put_in_place, pending)
            await self._writer.submit(plan, apply, weight=weight)
        finally:
            self._recent.forget_all(pending.writes)

    async def _plan(
        self, update: Update, writes: list[FolderWrite], stamp: str | None
    ) -> None:
        """Add some of a commit's writes to its update."""
        replaced = self.replaced(writes)
        if self._views.are_open and (replaced or not stamp) and not update.accepts:
            # A view can tell by itself that a name is from a later commit.
            names = list(replaced) if stamp else [write.entry.name for write in writes]
            await self._workers.run(
                "commit", self._views.before_writes, names, replaced
            )
        if len(writes) <= FEW or self._staging.needs_no_disk(writes):
            bodies = self._staging.bodies(writes)
        else:
            bodies = await self._workers.run("commit", self._staging.bodies, writes)
        _add_rows(update, writes, stamp, replaced, bodies)

    def replaced(self, writes: list[FolderWrite]) -> dict[str, Row]:
        """Return the rows that `writes` replace."""
        now = self._catalog.hand_edits
        names = [write.entry.name for write in writes if write.new_at != now]
        return self._catalog.rows(names) if names else {}

    def put_in_place(self, pending: Writes, update: Update) -> None:
        self._journal.apply(update.records)
        for name, write in pending.writes.items():
            if write.earlier:
                self._staging.discard(write.earlier.tokens())
            if staged := write.staged:
                self._staging.forget(staged.token)
                # A rename onto another link to the same file leaves both in place.
                if staged.linked and name not in self._journal.stuck:
                    self._staging.discard([staged.token])

    def _sync(self, writes: list[FolderWrite]) -> None:
        paths = [self._staging.path(w.staged.token) for w in writes if w.staged]
        fds = (os.open(path, os.O_RDONLY) for path in [*paths, self._staging.folder])
        self._journal.bulk_sync(len(paths), fds, self._workers.step)
        for write in writes:
            assert write.staged
            write.staged = write.staged._replace(synced=True)
            self._staging.forget(write.staged.token)


def _is_small(pending: Writes) -> bool:
    """Whether preparing it is quick, and takes no sync."""
    if len(pending.writes) > FEW:
        return False
    for write in pending.writes.values():
        if write.staged and write.staged.linked:
            return False
    return True


def _add_rows(
    update: Update,
    writes: list[FolderWrite],
    stamp: str | None,
    replaced: Mapping[str, Row],
    bodies: Mapping[str, bytes],
) -> None:
    for write in writes:
        entry, staged = write.entry, write.staged
        if stamp:
            write.entry = entry = Entry._make((*entry[:4], stamp, *entry[5:]))
        old, record = replaced.get(entry.name), None
        if old and old.entry.stamp > entry.stamp:
            raise CommitFailed(f"{entry.name!r} already has a newer version")
        if staged:
            row = Row(entry, update.change, staged.mtime_ns, staged.crc32)
            body = bodies.get(staged.token)
            record = JournalRecord(row, update.time_ns, staged.token, body)
            if body is not None and len(body) != entry.size:
                raise _changed_in_staging(entry.name)
        elif entry.deleted or entry.damage:
            row = Row(entry, update.change, entry.mtime_ns)
            record = JournalRecord(row, update.time_ns, None, None)
        else:  # the file that is there becomes a new version
            assert old
            row = old._replace(entry=entry, change=update.change)
        update.add(row, old, record)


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
        raise _changed_in_staging(name)


def _changed_in_staging(name: str) -> StorageError:
    return StorageError(f"the upload of {name!r} was changed in staging")
