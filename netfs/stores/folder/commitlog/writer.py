"""Where a folder's commits become durable: one append to the log for each group."""

import contextlib
import itertools
import logging
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass

import trio

from netfs.errors import (
    CommitUnknown,
    NetfsError,
    NoSpace,
    StorageError,
    from_os_error,
)
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.memtable import Memtable
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.commitlog.encoding import encode
from netfs.stores.folder.commitlog.files import CommitLog, InDoubt
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.health.space import DiskSpace
from netfs.stores.folder.workers import Runner, Workers
from netfs.util.tasks import TURN

log = logging.getLogger("netfs.folder")

#: The most work, in bytes, that a group does on the event loop: about 2 ms. That is
#: quicker than a thread, which has to win the GIL back after each system call.
_LIGHT = 1 << 20
#: If such work takes this many seconds, the disk is slow. All work then goes to the
#: thread, for `_SLOW_FACTOR` times as long as it took.
_SLOW, _SLOW_FACTOR = 0.01, 100
#: A group takes no more commits once it holds this much content in memory.
_GROUP_BYTES = 8 << 20
#: More rows than this are too many to index in one turn of the event loop.
LARGE = 1000

#: Fills in an empty update, on the event loop, while no other commit takes effect.
Plan = Callable[[Update], Awaitable[None]]


@dataclass(slots=True)
class _Queued:
    """A commit that waits for the writer."""

    update: Update
    #: None if the update is filled in already.
    plan: Plan | None
    apply: Callable[[Update], None] | None
    done: Callable[[NetfsError | None], None]
    weight: float
    alone: bool = False
    #: Work that must succeed for the commit to count, and that can overlap the sync.
    stage: Callable[[], None] | None = None
    #: The rows of a large update, ready to be shown at once.
    table: Memtable | None = None
    error: NetfsError | None = None


class GroupWriter:
    """The one task that appends to the log, and then changes catalog and folder.

    All the commits that are waiting share one append, and so one sync.
    """

    def __init__(
        self,
        commit_log: CommitLog,
        catalog: FolderCatalog,
        halt: Halt,
        space: DiskSpace,
        workers: Workers,
    ) -> None:
        self._log, self._catalog, self._halt = commit_log, catalog, halt
        self._space, self._workers = space, workers
        self._waiting: deque[_Queued] = deque()
        #: The writer's task, while it has nothing to do.
        self._idle: trio.lowlevel.Task | None = None
        self._closed = False
        self._slow_until = -math.inf
        self._changes = itertools.count(catalog.last_change + 1)
        #: The jobs that go alone, waiting or under way.
        self._alone = 0
        #: Why the last append failed, if it did.
        self.failure: str | None = None
        #: Applies, which need no sync of their own, and go with the next append.
        self._unlogged: list[Update] = []
        self._change_before_unlogged = 0

    @property
    def logged_change(self) -> int:
        """The last change that a restart is certain to show."""
        if self._unlogged:
            return self._change_before_unlogged
        return self._catalog.last_change

    async def submit(
        self,
        plan: Plan,
        apply: Callable[[Update], None] | None = None,
        *,
        weight: float = math.inf,
        alone: bool = False,
    ) -> None:
        """Make the update that `plan` fills in durable, show it, and `apply` it.

        None of that can be cancelled. The plans of a group do not see each other, so
        one must have locked its names, or go `alone`. `apply` runs in a thread, unless
        it cannot block for long and `weight` says about how many bytes it handles.
        """
        if self._closed:
            raise StorageError("the store is closed")
        task = trio.lowlevel.current_task()
        update = Update(next(self._changes), time.time_ns())
        job = _Queued(
            update, plan, apply, lambda _: trio.lowlevel.reschedule(task), weight, alone
        )
        self._alone += alone
        self._waiting.append(job)
        self._wake()
        await trio.lowlevel.wait_task_rescheduled(_cannot_be_cancelled)
        if job.error:
            raise job.error

    def new_update(self) -> Update | None:
        """Return an update to fill in and ``enqueue`` at once.

        None if something that is ahead of it could change the rows of locked names.
        """
        if self._alone or self._closed:
            return None
        return Update(next(self._changes), time.time_ns())

    def enqueue(
        self,
        update: Update,
        stage: Callable[[], None] | None,
        apply: Callable[[Update], None] | None,
        weight: float,
        done: Callable[[NetfsError | None], None],
    ) -> None:
        """Like ``submit``, without a task that waits for `done`.

        `stage` is called while the log is synced. If it raises ``OSError``, the append
        is taken back and the commit fails.
        """
        self._waiting.append(_Queued(update, None, apply, done, weight, False, stage))
        if self._idle:
            self._wake()

    async def between_commits(
        self, work: Callable[[], None], *, blocks: bool = False
    ) -> None:
        """Call `work` while no commit is under way; in a thread if it `blocks`."""
        weight = math.inf if blocks else 0

        async def plan(_: Update) -> None:
            if not blocks:
                work()

        apply = (lambda _: work()) if blocks else None
        await self.submit(plan, apply, weight=weight, alone=True)

    def checkpointed(self, change: int) -> None:
        """Hear that SQLite has everything up to `change`."""
        self._unlogged = [each for each in self._unlogged if each.change > change]
        self._change_before_unlogged = max(self._change_before_unlogged, change)

    async def probe(self) -> None:
        """Clear ``failure`` if the log can be written again."""

        def attempt() -> None:
            with contextlib.suppress(OSError):
                self._log.probe()
                self.failure = None

        with contextlib.suppress(NetfsError):
            await self.between_commits(attempt, blocks=True)

    async def run(self) -> None:
        """Work until ``close``, whatever is cancelled: submitters are waiting."""
        with trio.CancelScope(shield=True), self._workers.dedicated() as in_thread:
            while self._waiting or not self._closed:
                if self._waiting:
                    await self._write_group(in_thread)
                else:
                    self._idle = trio.lowlevel.current_task()
                    await trio.lowlevel.wait_task_rescheduled(_cannot_be_cancelled)

    def close(self) -> None:
        self._closed = True
        self._wake()

    def _wake(self) -> None:
        if task := self._idle:
            self._idle = None
            trio.lowlevel.reschedule(task)

    async def _write_group(self, in_thread: Runner) -> None:
        group: list[_Queued] = []
        try:
            if planned := await self._plan(group):
                await self._write(planned, in_thread)
        except InDoubt as error:
            self._give_up(group, str(error))
        except Exception as error:  # out of memory, or a bug
            log.exception("the writer failed")
            self._give_up(group, f"of an internal error ({error!r})")
        for job in group:
            self._alone -= job.alone
            try:
                job.done(job.error)
            except Exception:  # a bug, which must not keep the others waiting
                log.exception("cannot report the outcome of a commit")

    async def _plan(self, group: list[_Queued]) -> list[_Queued]:
        """Move waiting jobs to `group`, and return those whose plans succeed."""
        planned: list[_Queued] = []
        carried, waiting = 0, self._waiting
        while waiting and carried < _GROUP_BYTES and not (group and waiting[0].alone):
            group.append(job := waiting.popleft())
            update = job.update
            try:
                self._halt.check()
                if job.plan:
                    await job.plan(update)
            except OSError as error:
                job.error = from_os_error(error, "record the commit")
            except NetfsError as error:
                job.error = error
            else:
                planned.append(job)
                carried += update.carried
                if len(update.rows) > LARGE and not update.accepts:
                    job.table = await _indexed(update)
            if job.alone:
                break
        return planned

    async def _write(self, jobs: list[_Queued], in_thread: Runner) -> None:
        weight, logged, needs_sync = 0.0, [], False
        for job in jobs:
            weight += job.weight
            if job.update.rows or job.update.commit or job.update.accepts:
                logged.append(job)
                needs_sync |= job.update.applies is None
        light = weight <= _LIGHT and trio.current_time() >= self._slow_until
        if needs_sync:
            try:
                self._log.require_in_place()
                if light:
                    await self._append_here(logged, in_thread)
                else:
                    await in_thread(lambda: self._append(logged))
            except OSError as error:
                failure = from_os_error(error, "record the commit")
                self.failure = str(failure)
                return await self._failed(jobs, failure, in_thread)
            self.failure = None
            self._log.advance()
            self._unlogged = []
        elif logged:
            self._change_before_unlogged = self.logged_change
            self._unlogged += [job.update.as_logged() for job in logged]
        for job in logged:
            self._catalog.publish(job.update, job.table)
        if light:
            await self._apply_here(jobs, in_thread)
        elif any(job.apply for job in jobs):
            await in_thread(lambda: _apply(jobs))
        return None

    def _encoded(self, jobs: list[_Queued]) -> Iterator[bytes]:
        return encode(self._unlogged + [job.update.as_logged() for job in jobs])

    def _append(self, jobs: list[_Queued]) -> None:
        _stage(jobs)
        self._log.write(self._encoded(jobs))
        self._log.sync()

    async def _append_here(self, jobs: list[_Queued], in_thread: Runner) -> None:
        """Like ``_append``, with only the sync in the thread, and staging meanwhile."""
        self._log.write(self._encoded(jobs))
        syncing, failure = in_thread(self._log.sync), None
        try:
            _stage(jobs)
        except OSError as error:
            failure = error
        finally:
            await syncing
        if failure:
            await in_thread(lambda: self._log.take_back(failure))
            raise failure

    async def _failed(
        self, jobs: list[_Queued], error: NetfsError, in_thread: Runner
    ) -> None:
        """Deal with an append that is certain not to count."""
        if len(jobs) > 1:  # one commit's size must not fail the others
            for job in jobs:
                await self._write([job], in_thread)
        elif (
            isinstance(error, NoSpace)
            and all(row.entry.deleted for row in jobs[0].update.rows)
            and self._space.drop_ballast()
        ):
            await self._write(jobs, in_thread)
        else:
            jobs[0].error = error

    async def _apply_here(self, jobs: list[_Queued], in_thread: Runner) -> None:
        """Apply on the loop, until the disk turns out to be slow."""
        started, rest = trio.current_time(), iter(jobs)
        for job in rest:
            _apply([job])
            if (took := trio.current_time() - started) > _SLOW:
                self._slow_until = started + took * _SLOW_FACTOR
                return await in_thread(lambda: _apply(rest))
        return None

    def _give_up(self, group: list[_Queued], cause: str) -> None:
        self._halt.set(cause)
        for job in group:
            job.error = job.error or CommitUnknown(self._halt.reason)


async def _indexed(update: Update) -> Memtable:
    table = Memtable()
    for start in range(0, len(update.rows), TURN):
        table.add_rows(update.rows[start : start + TURN], update.change)
        await trio.lowlevel.checkpoint()
    return table


def _stage(jobs: Iterable[_Queued]) -> None:
    for job in jobs:
        if job.stage:
            job.stage()
            job.stage = None


def _apply(jobs: Iterable[_Queued]) -> None:
    try:
        for job in jobs:
            if job.apply:
                job.apply(job.update)
    except NetfsError as error:  # past the commit point, nothing may be called failed
        raise InDoubt(str(error)) from error


def _cannot_be_cancelled(_: object) -> trio.lowlevel.Abort:
    return trio.lowlevel.Abort.FAILED
