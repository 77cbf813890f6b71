"""The one task that changes the catalog and the folder, with group commit."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import trio

from netfs.errors import (
    CommitUnknown,
    NetfsError,
    NoSpace,
    StorageError,
    from_os_error,
    reason,
)
from netfs.stores.folder.catalog.writer import CatalogWriter, InDoubt
from netfs.stores.folder.space import Space
from netfs.stores.folder.workers import Runner, Workers
from netfs.util.disk import SyncFailed

log = logging.getLogger("netfs.folder")


#: The work that a group may do on the event loop, in bytes: about 2 ms of it. In a
#: thread, each of its system calls would mean a fight for the interpreter.
_LIGHT = 1 << 20
#: If it takes this many seconds all the same, the thread does the work for that many
#: times as long.
_SLOW, _WARINESS = 0.01, 100


@dataclass(slots=True)
class _Queued:
    record: Callable[[CatalogWriter], None]
    apply: Callable[[], None] | None
    frees_space: bool
    weight: float
    task: trio.lowlevel.Task
    error: NetfsError | None = None


class Writer:
    """All the jobs that are waiting share one SQLite transaction, and so one sync."""

    def __init__(self, catalog: CatalogWriter, space: Space, workers: Workers) -> None:
        self._catalog, self._space, self._workers = catalog, space, workers
        self._waiting: list[_Queued] = []
        self._idle = trio.lowlevel.ParkingLot()
        self._closed = False
        self._wary_until = -math.inf
        #: Why writes are refused until the next start, if they are.
        self.halted: str | None = None

    async def submit(
        self,
        record: Callable[[CatalogWriter], None],
        apply: Callable[[], None] | None = None,
        *,
        frees_space: bool = False,
        weight: float = math.inf,
    ) -> None:
        """Run `record` in a durable transaction, and then `apply`.

        `record` may be run again after a rollback. Neither can be cancelled. A job
        that `frees_space` may use up the ballast. They run in a thread, unless they
        cannot block for long, and `weight` says about how many bytes they handle.
        """
        if self._closed:
            raise StorageError("the store is closed")
        job = _Queued(record, apply, frees_space, weight, trio.lowlevel.current_task())
        self._waiting.append(job)
        self._idle.unpark()
        await trio.lowlevel.wait_task_rescheduled(_cannot_be_cancelled)
        if job.error:
            raise job.error

    def halt(self, cause: str) -> None:
        """Refuse writes from now on: what is on disk is no longer known."""
        self.halted = f"writes are off until the server is restarted, because {cause}"
        log.critical("%s", self.halted)

    def halt_after(self, failure: SyncFailed) -> None:
        self.halt(f"a disk sync failed ({reason(failure)})")

    def require_running(self) -> None:
        if self.halted:
            raise StorageError(self.halted)

    async def run(self) -> None:
        """Work until ``close``, whatever is cancelled: submitters are waiting."""
        with trio.CancelScope(shield=True), self._workers.dedicated() as in_thread:
            while self._waiting or not self._closed:
                if self._waiting:
                    await self._write_waiting(in_thread)
                else:
                    await self._idle.park()

    def close(self) -> None:
        self._closed = True
        self._idle.unpark()

    async def _write_waiting(self, in_thread: Runner) -> None:
        group, self._waiting = self._waiting, []
        try:
            await self._write(group, in_thread)
        except Exception as error:  # out of memory, or a bug
            log.exception("the writer failed")
            self._give_up(group, f"of an internal error ({error!r})")
        for job in group:
            trio.lowlevel.reschedule(job.task)

    async def _write(self, group: list[_Queued], in_thread: Runner) -> None:
        weight = sum(job.weight for job in group)
        light = weight <= _LIGHT and trio.current_time() >= self._wary_until
        try:
            try:
                if light:
                    self._record(group)
                    await in_thread(self._catalog.finish)
                    await self._apply_here(group, in_thread)
                else:
                    await in_thread(lambda: self._write_whole(group))
            except BaseException:
                self._catalog.abandon()
                raise
        except InDoubt as error:
            self._give_up(group, str(error))
        except NetfsError as error:
            if len(group) > 1:  # one job's fault must not fail the others
                for job in group:
                    await self._write([job], in_thread)
            elif self._made_room(group[0], error):
                await self._write(group, in_thread)
            else:
                group[0].error = error

    async def _apply_here(self, group: list[_Queued], in_thread: Runner) -> None:
        """Apply on the loop, until the disk turns out to be slow."""
        started, jobs = trio.current_time(), iter(group)
        for job in jobs:
            _apply([job])
            if (took := trio.current_time() - started) > _SLOW:
                self._wary_until = started + took * _WARINESS
                return await in_thread(lambda: _apply(jobs))
        return None

    def _write_whole(self, group: list[_Queued]) -> None:
        self._record(group)
        self._catalog.finish()
        _apply(group)

    def _give_up(self, group: list[_Queued], cause: str) -> None:
        self.halt(cause)
        for job in group:
            job.error = CommitUnknown(self.halted)

    def _record(self, group: list[_Queued]) -> None:
        self.require_running()
        try:
            self._catalog.begin()
            for job in group:
                job.record(self._catalog)
        except OSError as error:
            raise from_os_error(error, "record the commit") from error

    def _made_room(self, job: _Queued, error: NetfsError) -> bool:
        return (
            isinstance(error, NoSpace)
            and job.frees_space
            and self._space.drop_ballast()
        )


def _apply(group: Iterable[_Queued]) -> None:
    try:
        for job in group:
            if job.apply:
                job.apply()
    except NetfsError as error:  # past the commit point, nothing may be tried again
        raise InDoubt(str(error)) from error


def _cannot_be_cancelled(_: object) -> trio.lowlevel.Abort:
    return trio.lowlevel.Abort.FAILED
