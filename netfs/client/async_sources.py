"""Uploads from async iterables, and from files whose ``read`` is async."""

import contextlib
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from typing import Any, Protocol, TypeVar

from netfs.client import sources
from netfs.client.runtimes.interface import Runtime
from netfs.client.sources import SMALL, STREAM_PIECE, STREAM_WAIT, UploadSource
from netfs.errors import from_os_error

_T = TypeVar("_T")


class AsyncReadable(Protocol):
    """A binary file object whose ``read`` is awaited."""

    def read(self, size: int, /) -> Awaitable[bytes]: ...


AsyncContent = AsyncIterable[bytes] | AsyncReadable


def is_async_content(file: object) -> bool:
    if hasattr(file, "read"):
        return sources.is_async(file.read)
    return isinstance(file, AsyncIterable)


class _Arrived:
    """What has come of the content. It reads as empty until more is added."""

    def __init__(self) -> None:
        self.data = bytearray()

    def read(self, size: int) -> bytes:
        piece = bytes(self.data[:size])
        del self.data[:size]
        return piece


class AsyncUploadSource(UploadSource):
    """An ``UploadSource`` that awaits more content before each of its steps."""

    def __init__(
        self, file: Any, tee: Callable[[int, bytes], None] | None, size: int | None
    ) -> None:
        self._arrived, self._content = _Arrived(), file
        super().__init__(self._arrived, tee, size)
        self._pieces: AsyncIterator[bytes] | None = None
        self._has_begun = self._has_ended = False

    async def run(self, runtime: Runtime, step: Callable[[], _T]) -> _T:
        data, until = self._arrived.data, runtime.now() + STREAM_WAIT
        # The first step tells a small file from a large one, so it cannot do with less.
        is_first, self._has_begun = not self._has_begun, True
        if is_first:
            await self._start()
        while not self._has_ended and len(data) <= SMALL:
            if data and not is_first and runtime.now() > until:
                break
            await self._await_more()
        if self._tee or len(data) > STREAM_PIECE:
            return await runtime.offload(step)
        return step()

    async def _start(self) -> None:
        file = self._content
        if not hasattr(file, "read"):
            self._pieces = aiter(file)
        elif sources.is_async(getattr(file, "seek", None)):
            with contextlib.suppress(*sources.REFUSALS):
                await file.seek(0)

    async def _await_more(self) -> None:
        try:
            if self._pieces is None:
                piece = sources.as_bytes(await self._content.read(STREAM_PIECE))
                self._has_ended = not piece
            else:
                piece = sources.as_bytes(await anext(self._pieces))
        except StopAsyncIteration:
            self._has_ended = True
        except OSError as error:
            raise from_os_error(error, "read the file to upload") from error
        else:
            self._arrived.data += piece
