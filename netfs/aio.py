"""The client for asyncio and trio.

See :class:`netfs.NetfsConnection` for what each method does.
"""

import functools
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

from netfs.auth.urls import signed_url
from netfs.client.async_sources import AsyncContent
from netfs.client.connection import ConfiguredNetfsModule, shared_module
from netfs.client.event_loops import Bound, BoundToAsyncio, BoundToTrio
from netfs.client.info import FileInfo
from netfs.client.operations import Operations, make_put, reported_as, whole_number
from netfs.client.settings import Duration
from netfs.client.sources import Content, FilePath, Readable
from netfs.client.targets import Writable
from netfs.client.transfers import ignore_progress
from netfs.client.versions import BLOCK, VersionReader
from netfs.core.names import Name, normalise, normalise_prefix
from netfs.errors import DownloadFailed, InvalidArgument
from netfs.protocol.wire import Job

__all__ = ["AsyncNetfsConnection", "connect"]

_T = TypeVar("_T")
_Page = tuple[list[FileInfo], str | None]


class AsyncNetfsConnection:
    """Like :class:`netfs.NetfsConnection`, with ``await`` and ``async with``.

    Tasks that share a connection share its transaction, and take turns.
    Cancelling a request while writes are pending loses the transaction.
    """

    def __init__(
        self, conf: ConfiguredNetfsModule, *, lock_timeout: Duration | None = None
    ) -> None:
        self.conf, self._lock_timeout = conf, lock_timeout
        self._bound: Bound = BoundToAsyncio(conf, lock_timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        try:
            if kind is None:
                await self.commit()
        finally:
            await self.rollback()

    async def put(
        self,
        path: Name,
        file: Readable | FilePath | AsyncContent,
        *,
        move: bool = True,
        if_absent: bool = False,
        if_digest: str | None = None,
        content_type: str | None = None,
        options: Mapping[str, str] | None = None,
        executable: bool = False,
        lock_timeout: Duration | None = None,
    ) -> None:
        attributes = content_type, options, executable
        put = make_put(path, if_absent, if_digest, *attributes)
        await self._run(Operations.put, put, _unwrapped(file), move, lock_timeout)

    async def upload(
        self,
        path: Name,
        file: Content | AsyncContent,
        *,
        size: int | None = None,
        if_absent: bool = False,
        if_digest: str | None = None,
        content_type: str | None = None,
        options: Mapping[str, str] | None = None,
        executable: bool = False,
        lock_timeout: Duration | None = None,
    ) -> None:
        attributes = content_type, options, executable
        put = make_put(path, if_absent, if_digest, *attributes)
        how = ignore_progress, size, lock_timeout
        await self._run(Operations.upload, put, _unwrapped(file), *how)

    async def delete(
        self,
        path: Name,
        *,
        missing_ok: bool = False,
        if_digest: str | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        await self._run(Operations.delete, path, missing_ok, if_digest, lock_timeout)

    async def copy(
        self,
        source: Name,
        target: Name,
        *,
        if_absent: bool = False,
        if_digest: str | None = None,
        source_digest: str | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        how = make_put(target, if_absent, if_digest), source_digest, lock_timeout
        await self._run(Operations.copy, Job.CLONE, source, *how)

    async def move(
        self,
        source: Name,
        target: Name,
        *,
        if_absent: bool = False,
        if_digest: str | None = None,
        source_digest: str | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        how = make_put(target, if_absent, if_digest), source_digest, lock_timeout
        await self._run(Operations.copy, Job.MOVE, source, *how)

    async def get(self, path: Name) -> str:
        return await self._run(Operations.get, path)

    async def download(
        self, path: Name, file: Writable | FilePath, retry: int = 1
    ) -> int:
        return await self._run(Operations.download, path, _unwrapped(file), retry)

    async def read(
        self,
        path: Name,
        offset: int = 0,
        length: int | None = None,
        *,
        if_digest: str | None = None,
    ) -> bytes:
        return await self._run(Operations.read, path, offset, length, if_digest)

    def stream(
        self, path: Name, offset: int = 0, length: int | None = None
    ) -> "_PieceIterator":
        """Iterate with ``async for`` over the content of one version, or a range of it.

        A whole file is verified before its last piece is given. The iterator has an
        ``aclose``, and needs no connection that is still open.
        """
        with reported_as(DownloadFailed):
            name, offset = normalise(path), whole_number("offset", offset)
            length = None if length is None else whole_number("length", length)

        def make_reader() -> VersionReader:
            bound = self._current()
            bound.operations.session.require_alive()
            if bound.operations.has_written(name):
                read = functools.partial(self._run, Operations.read_version)
                return VersionReader(read, None, name)
            return VersionReader.of_committed(self.conf._resources, bound.runtime, name)

        return _PieceIterator(make_reader, offset, length)

    async def stat(self, path: Name) -> FileInfo:
        return await self._run(Operations.stat, path)

    async def exists(self, path: Name) -> bool:
        return await self._run(Operations.exists, path)

    def list(self, prefix: Name = "") -> AsyncIterator[FileInfo]:
        """Iterate with ``async for`` over the files at or below `prefix`."""
        canonical = normalise_prefix(prefix)
        return _PageIterator(lambda at: self._run(Operations.page, canonical, at))

    def url(
        self,
        path: Name,
        base: str,
        *,
        method: str = "GET",
        expires: Duration = "10m",
        filename: str | None = None,
        content_type: str | None = None,
        max_size: int | str | None = None,
    ) -> str:
        """It makes no request, so it is not awaited."""
        token = self.conf._resources.settings.credentials.current_token()
        how = method, expires, filename, content_type, max_size
        return signed_url(token, path, base, *how)

    async def prepare(self) -> None:
        await self._run(Operations.prepare)

    async def commit(self) -> None:
        """A task that has already been cancelled commits nothing."""
        await self._current().runtime.sleep(0)
        await self._run(Operations.commit)

    async def rollback(self) -> None:
        """Drops the pending writes even when cancelled."""
        bound = self._current()
        await bound.acquire_regardless()
        try:
            await bound.operations.rollback()
        finally:
            bound.release()

    async def aclose(self) -> None:
        await self.rollback()

    async def _run(self, call: Callable[..., Awaitable[_T]], *args: object) -> _T:
        bound = self._current()
        await bound.acquire()
        operations = bound.operations
        before = operations.write_count()
        try:
            return await call(operations, *args)
        except BaseException as error:
            # The caller must take it for failed, so it must not be committed.
            if not isinstance(error, Exception) and operations.write_count() != before:
                operations.session.lose()
            raise
        finally:
            bound.release()

    def _current(self) -> Bound:
        """Go over to the library that is running."""
        trio = sys.modules.get("trio")
        kind = BoundToTrio if trio and trio.lowlevel.in_trio_task() else BoundToAsyncio
        if type(self._bound) is not kind:
            if self._bound.operations.has_pending:
                raise InvalidArgument("the connection has writes in another event loop")
            self._bound = kind(self.conf, self._lock_timeout)
        return self._bound


def connect(
    server: str | Sequence[str] = "localhost",
    *,
    token: str | None = None,
    tls: bool | None = None,
    tls_ca: FilePath | None = None,
    lock_timeout: Duration | None = None,
) -> AsyncNetfsConnection:
    """Like :func:`netfs.connect`."""
    keys = {"token": token, "tls": tls, "tls_ca": tls_ca}
    return AsyncNetfsConnection(shared_module(server, keys), lock_timeout=lock_timeout)


class _PageIterator(AsyncIterator[FileInfo]):
    """Iterates over a listing, fetching a page at a time.

    It is not a generator, which a caller that stops early would have to close.
    """

    def __init__(self, fetch: Callable[[str], Awaitable[_Page]]) -> None:
        self._fetch = fetch
        self._files: list[FileInfo] = []
        self._after: str | None = ""

    async def __anext__(self) -> FileInfo:
        while not self._files:
            if self._after is None:
                raise StopAsyncIteration
            self._files, self._after = await self._fetch(self._after)
            self._files.reverse()
        return self._files.pop()


class _PieceIterator(AsyncIterator[bytes]):
    """Iterates over a file's content. It too is not a generator."""

    def __init__(
        self, make_reader: Callable[[], VersionReader], offset: int, length: int | None
    ) -> None:
        self._make_reader, self._offset, self._left = make_reader, offset, length
        self._reader: VersionReader | None = None
        self._has_ended = False

    async def __anext__(self) -> bytes:
        if self._has_ended:
            raise StopAsyncIteration
        with reported_as(DownloadFailed):
            try:
                piece = await self._next()
            except BaseException:
                await self.aclose()
                raise
        if not piece:
            await self.aclose()
            raise StopAsyncIteration
        return piece

    async def aclose(self) -> None:
        self._has_ended = True
        if self._reader:
            await self._reader.close()

    async def _next(self) -> bytes:
        if self._reader is None:
            self._reader = self._make_reader()
            await self._reader.open(self._offset, self._left)
        most = BLOCK if self._left is None else min(self._left, BLOCK)
        piece = await self._reader.read(self._offset, most)
        self._offset += len(piece)
        if self._left is not None:
            self._left -= len(piece)
        return piece


def _unwrapped(file: Any) -> Any:
    """Unwrap a file of trio or anyio, to use it in a thread like any other."""
    return getattr(file, "wrapped", file)
