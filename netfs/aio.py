"""The trio client. See :class:`netfs.NetfsConnection` for what each method does."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import trio

from netfs.client.connection import ConfiguredNetfsModule, shared_module
from netfs.client.info import FileInfo
from netfs.client.operations import Operations, make_put
from netfs.client.runtimes import nonblocking
from netfs.client.sources import FilePath, Readable
from netfs.client.targets import Writable
from netfs.core.names import Name, normalise_prefix

__all__ = ["AsyncNetfsConnection", "connect"]

_T = TypeVar("_T")
_Page = tuple[list[FileInfo], str | None]


class AsyncNetfsConnection:
    """Like :class:`netfs.NetfsConnection`, with ``await`` and ``async with``.

    Cancelling a request while writes are pending loses the transaction.
    """

    def __init__(self, conf: ConfiguredNetfsModule) -> None:
        self.conf = conf
        self._operations = Operations(conf._resources, nonblocking.RUNTIME)
        self._lock = trio.Lock()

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
        file: Readable | FilePath,
        *,
        move: bool = True,
        if_absent: bool = False,
        if_digest: str | None = None,
        content_type: str | None = None,
        options: Mapping[str, str] | None = None,
        executable: bool = False,
    ) -> None:
        attributes = content_type, options, executable
        put = make_put(path, if_absent, if_digest, *attributes)
        await self._run(self._operations.put, put, _unwrapped(file), move)

    async def upload(
        self,
        path: Name,
        file: Readable | FilePath,
        *,
        if_absent: bool = False,
        if_digest: str | None = None,
        content_type: str | None = None,
        options: Mapping[str, str] | None = None,
        executable: bool = False,
    ) -> None:
        attributes = content_type, options, executable
        put = make_put(path, if_absent, if_digest, *attributes)
        await self._run(self._operations.upload, put, _unwrapped(file))

    async def delete(
        self, path: Name, *, missing_ok: bool = False, if_digest: str | None = None
    ) -> None:
        await self._run(self._operations.delete, path, missing_ok, if_digest)

    async def get(self, path: Name) -> str:
        return await self._run(self._operations.get, path)

    async def download(
        self, path: Name, file: Writable | FilePath, retry: int = 1
    ) -> int:
        return await self._run(self._operations.download, path, _unwrapped(file), retry)

    async def read(
        self,
        path: Name,
        offset: int = 0,
        length: int | None = None,
        *,
        if_digest: str | None = None,
    ) -> bytes:
        return await self._run(self._operations.read, path, offset, length, if_digest)

    async def stat(self, path: Name) -> FileInfo:
        return await self._run(self._operations.stat, path)

    async def exists(self, path: Name) -> bool:
        return await self._run(self._operations.exists, path)

    def list(self, prefix: Name = "") -> AsyncIterator[FileInfo]:
        """Iterate with ``async for`` over the files at or below `prefix`."""
        canonical = normalise_prefix(prefix)
        return _PageIterator(lambda at: self._run(self._operations.page, canonical, at))

    async def prepare(self) -> None:
        await self._run(self._operations.prepare)

    async def commit(self) -> None:
        await self._run(self._operations.commit)

    async def rollback(self) -> None:
        """Drops the pending writes even when cancelled."""
        with trio.CancelScope(shield=True):
            await self._lock.acquire()
        try:
            await self._operations.rollback()
        finally:
            self._lock.release()

    async def aclose(self) -> None:
        await self.rollback()

    async def _run(self, call: Callable[..., Awaitable[_T]], *args: object) -> _T:
        async with self._lock:
            return await call(*args)


def connect(
    server: str | Sequence[str] = "localhost",
    *,
    token: str | None = None,
    tls: bool | None = None,
    tls_ca: FilePath | None = None,
) -> AsyncNetfsConnection:
    """Like :func:`netfs.connect`."""
    keys = {"token": token, "tls": tls, "tls_ca": tls_ca}
    return AsyncNetfsConnection(shared_module(server, keys))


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


def _unwrapped(file: Any) -> Any:
    """Unwrap a file from ``trio.open_file``, to use it in a thread like any other."""
    return getattr(file, "wrapped", file)
