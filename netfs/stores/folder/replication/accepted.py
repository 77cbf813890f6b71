"""Commits that are durable here, and invisible until a majority has decided them."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import trio

from netfs.core import stamps
from netfs.core.votes import ABORTED
from netfs.errors import Busy, NetfsError
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.commit import Committer
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.locks import RESOLVED_WITHIN, FolderLocks, LockOwner
from netfs.stores.folder.recent import RecentFiles
from netfs.stores.folder.resolver import Resolver
from netfs.stores.folder.staging import FEW, Staging, Writes
from netfs.stores.folder.views import Views
from netfs.stores.folder.workers import Workers
from netfs.util.tasks import TURN

IN_DOUBT = "a commit from before the restart is in doubt until a proxy resolves it"
#: Seconds that its own proxy has to decide a commit, and more for each name.
_PATIENCE, _PER_NAME = 2.0, 0.001
#: See ``Committer.prepare``.
_RENAME_WEIGHT = 32 << 10


class AcceptedCommit(LockOwner):
    """One of them. It has taken over the locks of its transaction."""

    def __init__(self, update: Update, pending: Writes | None, number: int) -> None:
        """Without its `pending` writes, it is one that a restart has found."""
        assert update.accepts
        self.update, self.pending, self.stamp = update, pending, update.accepts
        self.key = stamps.key_of(self.stamp)
        self.in_doubt = trio.Event() if pending is None else None
        #: That of its transaction; see ``Standing.open``.
        self.number = number
        #: From then on, any proxy may resolve it.
        self.quiet_at = -math.inf
        if pending is not None:
            patience = _PATIENCE + _PER_NAME * len(update.rows)
            self.quiet_at = trio.current_time() + patience

    def names(self) -> Iterator[str]:
        return (row.entry.name for row in self.update.rows)


class AcceptedCommits:
    """Keeps them by key, and applies or drops each. Applying takes no sync."""

    def __init__(
        self,
        catalog: FolderCatalog,
        locks: FolderLocks,
        staging: Staging,
        journal: Journal,
        writer: GroupWriter,
        committer: Committer,
        halt: Halt,
        views: Views,
        recent: RecentFiles,
        resolver: Resolver,
        workers: Workers,
    ) -> None:
        self._catalog, self._locks, self._staging = catalog, locks, staging
        self._journal, self._writer, self._committer = journal, writer, committer
        self._halt, self._views, self._recent = halt, views, recent
        self._resolver, self._workers = resolver, workers
        self.held: dict[str, AcceptedCommit] = {}

    def hold_recovered(self) -> None:
        """At the start: lock the names of the commits that the last run left."""
        for key, update in self._catalog.accepted.copy().items():
            vote = self._catalog.stored.ballot(key)
            if vote and vote.value == ABORTED:
                del self._catalog.accepted[key]
                self._staging.discard(_tokens(update))
                continue
            self.held[key] = commit = AcceptedCommit(update, None, 0)
            for name in commit.names():
                self._locks.acquire(name, commit)

    def hold(self, key: str, pending: Writes, number: int) -> AcceptedCommit:
        """Take over from a transaction whose accept has just become durable."""
        commit = AcceptedCommit(self._catalog.accepted[key], pending, number)
        self._locks.hand_over(pending.writes, commit)
        self.held[key] = commit
        return commit

    @property
    def any_in_doubt(self) -> bool:
        return any(commit.pending is None for commit in self.held.values())

    async def require_resolved(self) -> None:
        """Wait briefly for those from before the start; a listing would lack them."""
        with trio.move_on_after(RESOLVED_WITHIN):
            for commit in list(self.held.values()):
                if commit.in_doubt is not None:
                    await commit.in_doubt.wait()
        if self.any_in_doubt:
            raise Busy(IN_DOUBT)

    async def apply(self, commit: AcceptedCommit) -> None:
        """Show a commit, and put its files in place. That cannot be cancelled."""
        rows = commit.update.rows

        async def plan(update: Update) -> None:
            _begin(update, commit)
            for start in range(0, len(rows), TURN):
                names = [row.entry.name for row in rows[start : start + TURN]]
                old = self._catalog.rows(names)
                if old and self._views.are_open:
                    await self._workers.run(
                        "commit", self._views.before_writes, old, old
                    )
                update.add_accepted(commit.update, start, start + TURN, old)
                await trio.lowlevel.checkpoint()

        commit.committing = applied = trio.Event()
        try:
            with trio.CancelScope(shield=True):
                await self._writer.submit(plan, partial(self._put_in_place, commit))
                self._forget(commit)
                await self._release(commit)
        finally:
            commit.committing = None
            applied.set()

    def apply_soon(
        self, commit: AcceptedCommit, done: Callable[[NetfsError | None], None]
    ) -> bool:
        """Like ``apply`` without a task, if the commit is small."""
        count = len(commit.update.rows)
        if commit.pending is None or count > FEW or self._halt.reason:
            return False
        old = self._committer.replaced(list(commit.pending.writes.values()))
        if (old and self._views.are_open) or not (update := self._writer.new_update()):
            return False
        _begin(update, commit)
        update.add_accepted(commit.update, 0, count, old)
        commit.committing = applied = trio.Event()

        def finish(error: NetfsError | None) -> None:
            if not error:
                self._forget(commit)
                for name in commit.names():
                    self._locks.release(name)
            commit.committing = None
            applied.set()
            done(error)

        # Replacing or removing a file may wait for the disk.
        weight = math.inf if old else count * _RENAME_WEIGHT
        apply = partial(self._put_in_place, commit)
        self._writer.enqueue(update, None, apply, weight, finish)
        return True

    async def drop(self, commit: AcceptedCommit) -> None:
        """Undo one whose abort is on record."""
        del self._catalog.accepted[commit.key], self.held[commit.key]
        await self._release(commit)
        if commit.pending:
            await self._staging.discard_writes(commit.pending.writes.values())
        else:
            await self._staging.discard_in_thread(_tokens(commit.update))
            # If it was applied here, the old files are gone, and repair must know.
            await self._resolver.refresh_rows(commit.names())

    async def _release(self, commit: AcceptedCommit) -> None:
        await self._locks.release_all(commit.names())
        if commit.in_doubt is not None:
            commit.in_doubt.set()

    def _put_in_place(self, commit: AcceptedCommit, update: Update) -> None:
        if commit.pending is None:
            self._journal.replay([record for record in update.records if record])
        else:
            self._committer.put_in_place(commit.pending, update)

    def _forget(self, commit: AcceptedCommit) -> None:
        del self.held[commit.key]
        if commit.pending is not None:  # else no reader has had those files yet
            self._recent.forget_all(commit.pending.writes)


def _begin(update: Update, commit: AcceptedCommit) -> None:
    update.applies, update.commit = commit.key, (commit.key, commit.stamp)


def _tokens(update: Update) -> list[str]:
    return [record.staged for record in update.records if record and record.staged]
