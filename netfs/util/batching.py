"""Merges concurrent requests, as a database groups its commits."""

import copy
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Generic, TypeVar

import trio

from netfs.errors import NetfsError, Unreachable
from netfs.util.tasks import log

_T = TypeVar("_T")
_R = TypeVar("_R")


class _Waiting(Generic[_T, _R]):
    """An item, and its caller's place to find what became of it."""

    outcome: _R | NetfsError

    def __init__(self, item: _T) -> None:
        self.item, self.done = item, trio.Event()


class Batcher(Generic[_T, _R]):
    """Sends one batch at a time. What arrives meanwhile makes up the next one.

    An item may get sent even though its caller is cancelled.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        send: Callable[[list[_T]], Awaitable[Sequence[_R | NetfsError]]],
        fitting: Callable[[Iterable[_T]], int],
    ) -> None:
        """`fitting` says how many of the first items can go together."""
        self._nursery, self._send, self._fitting = nursery, send, fitting
        self._queue: deque[_Waiting[_T, _R]] = deque()
        self.is_busy = False

    async def submit(self, item: _T) -> _R:
        if self.is_busy:
            waiting: _Waiting[_T, _R] = _Waiting(item)
            self._queue.append(waiting)
            await waiting.done.wait()
            outcome = waiting.outcome
        else:  # which spares a lone caller two switches of task
            self.is_busy = True
            try:
                (outcome,) = await self._send([item])
            finally:
                self.is_busy = bool(self._queue)
                if self.is_busy:
                    self._nursery.start_soon(self._drain)
        if isinstance(outcome, NetfsError):
            raise copy.copy(outcome)
        return outcome

    async def _drain(self) -> None:
        queue = self._queue
        while queue:
            count = max(self._fitting(each.item for each in queue), 1)
            batch = [queue.popleft() for _ in range(count)]
            # Callers may be shielded, and would wait for ever at a shutdown.
            with trio.CancelScope(shield=True):
                try:
                    outcomes = await self._send([each.item for each in batch])
                except NetfsError as error:
                    outcomes = [error] * count
                except Exception as error:  # such as a reply that makes no sense
                    log.exception("a request failed")
                    outcomes = [Unreachable(f"an internal error: {error!r}")] * count
            for waiting, outcome in zip(batch, outcomes, strict=True):
                waiting.outcome = outcome
                waiting.done.set()
        self.is_busy = False
