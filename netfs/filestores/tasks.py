"""Concurrency whose failures are plain exceptions."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from netfs.errors import first_of
from netfs.filestores.interface import Feed, Sink

_T = TypeVar("_T")

#: Pieces that a source may be ahead of its sink.
_AHEAD = 2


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
    waiting = iter(items)

    async def worker() -> None:
        for item in waiting:
            await work(item)

    async with group() as nursery:
        for _ in range(at_once):
            nursery.start_soon(worker)


def read_ahead(feed: Feed) -> Feed:
    """Let `feed` go on reading while its sink is busy."""

    async def buffered(sink: Sink) -> None:
        send, receive = trio.open_memory_channel[bytes](_AHEAD)

        async def produce() -> None:
            await feed(send.send)
            send.close()  # not after a failure, which must not look like the end

        async with group() as nursery:
            nursery.start_soon(produce)
            async for data in receive:
                await sink(data)

    return buffered


def gathering(pieces: list[bytes]) -> Sink:
    async def take(data: bytes) -> None:
        pieces.append(data)

    return take
