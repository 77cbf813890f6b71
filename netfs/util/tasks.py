"""Concurrency whose failures are plain exceptions."""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from netfs.errors import first_of

log = logging.getLogger("netfs.tasks")

_T = TypeVar("_T")

#: Items that a long loop handles before it lets other tasks run.
TURN = 200


@contextlib.asynccontextmanager
async def group() -> AsyncIterator[trio.Nursery]:
    """A nursery that raises just its first failure."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as failures:
        error = first_of(failures)
        raise error from error.__cause__


async def each(
    items: Iterable[_T], work: Callable[[_T], Awaitable[None]], at_once: int
) -> None:
    """Do `work` for every item, at most `at_once` at a time."""
    waiting = iter(items)

    async def worker() -> None:
        for item in waiting:
            await work(item)

    async with group() as nursery:
        for _ in range(at_once):
            nursery.start_soon(worker)


async def keep_running(task: Callable[..., Awaitable[None]], *args: object) -> None:
    """Run a background task forever, starting it again if it fails.

    A backend's malformed reply must not take a proxy down.
    """
    while True:
        try:
            await task(*args)
        except Exception:
            log.exception("a background task failed, and starts again")
            await trio.sleep(5)


class in_turns(AsyncIterator[_T]):
    """Iterates on the event loop without holding it for long. Not cancellable."""

    def __init__(self, items: Iterable[_T]) -> None:
        self._items = enumerate(items, start=1)

    async def __anext__(self) -> _T:
        for count, item in self._items:
            if count % TURN == 0:
                await trio.lowlevel.cancel_shielded_checkpoint()
            return item
        raise StopAsyncIteration
