"""The one task that changes the catalog and the folder, with group commit."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from netfs.errors import CommitUnknown, NetfsError, NoSpace, StorageError, from_os_error
from netfs.folder.catalog_writer import CatalogWriter, InDoubt
from netfs.folder.disk import Workers
from netfs.folder.space import Space

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Job:
    record: Callable[[CatalogWriter], None]
    apply: Callable[[], None] | None
    frees_space: bool
    done: trio.Event = field(default_factory=trio.Event)
    error: NetfsError | None = None


class Writer:
    """All the jobs that are waiting share one SQLite transaction, and so one sync."""

    def __init__(self, catalog: CatalogWriter, space: Space, workers: Workers) -> None:
        self._catalog, self._space, self._workers = catalog, space, workers
        self._send, self._queue = trio.open_memory_channel[_Job](math.inf)
        #: Why writes are refused until the next start, if they are.
        self.halted: str | None = None

    async def submit(
        self,
        record: Callable[[CatalogWriter], None],
        apply: Callable[[], None] | None = None,
        *,
        frees_space: bool = False,
    ) -> None:
        """Run `record` in a durable transaction, and then `apply`, in a thread.

        `record` may be run again after a rollback. Neither can be cancelled. A job
        that `frees_space` may use up the ballast.
        """
        job = _Job(record, apply, frees_space)
        self._send.send_nowait(job)
        with trio.CancelScope(shield=True):
            await job.done.wait()
        if job.error:
            raise job.error

    def halt(self, cause: str) -> None:
        """Refuse writes from now on: what is on disk is no longer known."""
        self.halted = f"writes are off until the server is restarted, because {cause}"
        log.critical("%s", self.halted)

    def require_running(self) -> None:
        if self.halted:
            raise StorageError(self.halted)

    async def run(self) -> None:
        """Work until ``close``, whatever is cancelled: submitters are waiting."""
        with trio.CancelScope(shield=True):
            async for first in self._queue:
                waiting = self._queue.statistics().current_buffer_used
                group = [first, *(self._queue.receive_nowait() for _ in range(waiting))]
                try:
                    await self._workers.run("writer", self._write, group)
                except Exception as error:  # out of memory or threads, or a bug
                    log.exception("the writer failed")
                    self._give_up(group, f"of an internal error ({error!r})")
                for job in group:
                    job.done.set()

    def close(self) -> None:
        self._send.close()

    def _write(self, group: list[_Job]) -> None:
        try:
            self._record(group)
        except InDoubt as error:
            self._give_up(group, str(error))
        except NetfsError as error:
            if len(group) > 1:  # one job's fault must not fail the others
                for job in group:
                    self._write([job])
            elif self._made_room(group[0], error):
                self._write(group)
            else:
                group[0].error = error
        else:
            for job in group:
                if job.apply:
                    job.apply()

    def _give_up(self, group: list[_Job], cause: str) -> None:
        self.halt(cause)
        for job in group:
            job.error = CommitUnknown(self.halted)

    def _record(self, group: list[_Job]) -> None:
        self.require_running()
        try:
            with self._catalog.transaction():
                for job in group:
                    job.record(self._catalog)
        except OSError as error:
            raise from_os_error(error, "record the commit") from error

    def _made_room(self, job: _Job, error: NetfsError) -> bool:
        return (
            isinstance(error, NoSpace)
            and job.frees_space
            and self._space.drop_ballast()
        )
