"""Concurrency whose failures are plain exceptions."""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from netfs.errors import first_of

log = logging.getLogger("netfs.tasks")

_T = TypeVar("_T")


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
