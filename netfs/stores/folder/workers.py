"""The threads that blocking disk work runs on."""

import contextlib
import os
import queue
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import trio

from netfs.errors import StorageError

_T = TypeVar("_T")
#: Starts work at once; awaiting the result, which is a must, waits for its end. The
#: caller must be shielded from cancellation.
Runner = Callable[[Callable[[], None]], Awaitable[None]]

#: Threads for each lane: enough to keep a disk busy, few enough to leave the loop
#: its share of the interpreter.
_THREADS = 8


class Workers:
    """Runs blocking work in threads, and knows whether it is moving.

    Each lane has its own threads, so that long hashes cannot hold up a commit.
    """

    def __init__(self) -> None:
        self._lanes: dict[str, trio.CapacityLimiter] = {}
        self._last_step: dict[int, float] = {}
        self._dedicated: int | None = None
        self._started = 0

    async def run(self, lane: str, work: Callable[..., _T], *args: object) -> _T:
        """Return ``work(*args)``. It can be cancelled only where it calls ``step``."""
        if lane not in self._lanes:
            self._lanes[lane] = trio.CapacityLimiter(_THREADS)
        try:
            return await trio.to_thread.run_sync(
                self._watched, work, *args, limiter=self._lanes[lane]
            )
        except RuntimeError as error:
            if "can't start new thread" not in str(error):
                raise
            raise StorageError("the server is out of threads or memory") from error

    def start(
        self, work: Callable[[], _T], done: Callable[[Callable[[], _T]], None]
    ) -> bool:
        """Like ``run``, without a task, unless too much has been started that way.

        `work` must not call ``step``. `done` is called on the event loop, and must not
        raise. It gets a function that returns the result, or raises.
        """
        if self._started >= _THREADS:
            return False
        token = trio.lowlevel.current_trio_token()

        def finish(result: Callable[[], _T]) -> None:
            self._started -= 1
            done(result)

        try:
            trio.lowlevel.start_thread_soon(
                lambda: self._watched(work),
                lambda outcome: token.run_sync_soon(finish, outcome.unwrap),
            )
        except RuntimeError:  # out of threads
            return False
        self._started += 1
        return True

    @contextlib.contextmanager
    def dedicated(self) -> Iterator[Runner]:
        """Keep a thread for one task. A trip there costs under half that of ``run``."""
        orders: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        errors: list[BaseException] = []
        finished, finish = os.pipe()

        def serve() -> None:
            while work := orders.get():
                try:
                    self._watched(work)
                except BaseException as error:
                    errors.append(error)
                del work  # it may hold a whole transaction
                os.write(finish, b".")

        def run(work: Callable[[], None]) -> Awaitable[None]:
            orders.put(work)
            return wait()

        async def wait() -> None:
            await trio.lowlevel.wait_readable(finished)
            os.read(finished, 1)
            if errors:
                raise errors.pop()

        with contextlib.ExitStack() as cleanup:
            cleanup.callback(os.close, finished)
            cleanup.callback(os.close, finish)
            thread = threading.Thread(target=serve, name="netfs writer", daemon=True)
            thread.start()
            cleanup.callback(thread.join)
            cleanup.callback(orders.put, None)
            self._dedicated = thread.ident
            yield run

    def step(self) -> None:
        """Report progress from within long work."""
        if self._last_step and (thread := threading.get_ident()) in self._last_step:
            self._last_step[thread] = time.monotonic()
            if thread != self._dedicated:
                trio.from_thread.check_cancelled()

    def stalled_for(self) -> float:
        now = time.monotonic()
        return now - min(self._last_step.copy().values(), default=now)

    def _watched(self, work: Callable[..., _T], *args: object) -> _T:
        self._last_step[threading.get_ident()] = time.monotonic()
        try:
            return work(*args)
        finally:
            del self._last_step[threading.get_ident()]
