"""Reads a Store's file within the server, for code that needs the bytes."""

import contextlib
import hashlib
from collections.abc import Awaitable, Callable

import trio

from netfs.core.streams import Download
from netfs.errors import Damaged

_STEP = 1 << 20


async def read_all(
    download: Download, sink: Callable[[bytes], Awaitable[None]]
) -> None:
    """Pass a whole file to `sink` and close it. Then raise if it was damaged."""
    digest = hashlib.sha512()

    def hashed(read: Callable[[], bytes]) -> bytes:
        digest.update(data := read())
        return data

    async with contextlib.aclosing(download):
        while (piece := await download.next_piece()) is not None:
            if isinstance(piece, bytes):
                digest.update(piece)
                await sink(piece)
                continue
            for part in piece.parts(_STEP):
                await sink(await trio.to_thread.run_sync(hashed, part.read))
    if digest.hexdigest() != download.entry.sha512:
        raise Damaged(f"{download.entry.name!r} does not match its digest")


async def read_unverified(
    download: Download, sink: Callable[[bytes], Awaitable[None]]
) -> None:
    """Like :func:`read_all`, for a range, or a caller that makes its own check."""
    async with contextlib.aclosing(download):
        while (piece := await download.next_piece()) is not None:
            if isinstance(piece, bytes):
                await sink(piece)
                continue
            for part in piece.parts(_STEP):
                await sink(await trio.to_thread.run_sync(part.read))
