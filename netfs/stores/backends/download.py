"""Downloads from backends, for the proxy and the cluster alike."""

import hashlib
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Entry, Selection
from netfs.core.replica import Peek
from netfs.errors import Damaged, NetfsError, Unreachable
from netfs.stores.backends import calls
from netfs.stores.backends.backend import Backend

#: A file up to this size is verified before any of it is passed on.
_CHECKED_FIRST = 256 * 1024


class BackendRead(NamedTuple):
    """A read on one backend. Content follows while ``connection.in_body``."""

    backend: Backend
    connection: ServerConnection
    peek: Peek
    #: Whether the connection is from the backend's pool, and not a transaction's.
    pooled: bool = True

    def close(self) -> None:
        if self.pooled:
            self.backend.connections.release(self.connection)
        elif self.connection.in_body:
            self.connection.close()


async def open_read(backend: Backend, name: str, selection: Selection) -> BackendRead:
    connection, peek = await backend.hold(
        lambda connection: calls.peek(connection, name, selection)
    )
    return BackendRead(backend, connection, peek)


class DownloadSources(NamedTuple):
    """Where a download can get its content."""

    backends: Callable[[], Sequence[Backend]]
    open: Callable[[Backend, str, Selection], Awaitable[BackendRead]]
    #: Called with the name when a copy fails its digest.
    suspect: Callable[[str], None]


class BackendDownload:
    """A :class:`~netfs.core.streams.Download` that streams from backends.

    It checks the digest of a whole file, unless the reader will. It goes on from
    another backend if one fails. Call ``start`` first.
    """

    def __init__(
        self,
        entry: Entry,
        selection: Selection,
        sources: DownloadSources,
        opened: BackendRead | None,
    ) -> None:
        self.entry = entry._replace(damage=None)
        self.length = selection.length_in(entry)
        self._offset, self._sources, self._read = selection.offset, sources, opened
        self._verify, self._done = selection.verify, 0
        leaves_it = selection.checks and not selection.verify
        whole = self.length == entry.size
        self._hash = hashlib.sha512() if whole and not leaves_it else None
        self._ready: bytes | None = None
        #: Why each backend is of no use; None if it just lacks the content.
        self._tried: dict[Backend, NetfsError | None] = {}

    async def start(self) -> None:
        """Raise now, while a reply can still say why, if there is no content."""
        try:
            if self._hash and 0 < self.length <= _CHECKED_FIRST:
                self._ready = await self._fetch_verified()
            elif self.length and not self._read:
                await self._reopen()
            elif not self.length:
                await self._finish_read()
        except BaseException:
            await self.aclose()
            raise

    async def next_piece(self) -> bytes | None:
        if self._ready is not None:
            ready, self._ready = self._ready, None
            return ready
        if self._done == self.length:
            return None
        data, _ = await self._receive()
        self._tried.clear()
        # The client checks the digest too, and its retry waits for the copies' check.
        if self._done == self.length and not self._matches():
            self._sources.suspect(self.entry.name)
            if self._verify:
                raise Damaged(f"{self.entry.name!r} fails its digest")
        return data

    async def aclose(self) -> None:
        self._close_read()

    async def _fetch_verified(self) -> bytes:
        while True:
            pieces = []
            while self._done < self.length:
                data, backend = await self._receive()
                pieces.append(data)
            if self._matches():
                return b"".join(pieces)
            self._sources.suspect(self.entry.name)
            self._tried[backend] = Damaged("it fails its digest")
            self._done, self._hash = 0, hashlib.sha512()

    def _matches(self) -> bool:
        return self._hash is None or self._hash.hexdigest() == self.entry.sha512

    async def _receive(self) -> tuple[bytes, Backend]:
        while True:
            opened = self._read or await self._reopen()
            try:
                data = (
                    await opened.connection.next_data()
                    if opened.connection.in_body
                    else None
                )
                if data is None or len(data) > self.length - self._done:
                    raise Damaged("it sent the wrong number of bytes")
            except NetfsError as error:
                opened.backend.report_failure(error, f"reading {self.entry.name!r}")
                self._tried[opened.backend] = error
                self._close_read()
                continue
            self._done += len(data)
            if self._hash:
                self._hash.update(data)
            if self._done == self.length:
                await self._finish_read()
            return bytes(data), opened.backend

    async def _reopen(self) -> BackendRead:
        name = self.entry.name
        rest = Selection(
            self._offset + self._done, self.length - self._done, verify=self._verify
        )
        for backend in self._sources.backends():
            if backend in self._tried:
                continue
            try:
                self._read = opened = await self._sources.open(backend, name, rest)
            except NetfsError as error:
                self._tried[backend] = error
                continue
            found = opened.peek.entry
            if found and found.sha512 == self.entry.sha512 and not found.damage:
                return opened
            self._close_read()
            replaced = found and found.stamp > self.entry.stamp
            self._tried[backend] = Unreachable("it was replaced") if replaced else None
        for backend, failure in self._tried.items():
            if failure and not isinstance(failure, Damaged):
                raise type(failure)(f"cannot read {name!r} from {backend}: {failure}")
        if not self._tried:
            raise Unreachable(f"no backend is left to read {name!r} from")
        raise Damaged(f"{name!r} is damaged or missing on every backend that is up")

    async def _finish_read(self) -> None:
        """Read the end of the body, so that the connection can be used again."""
        try:
            if self._read and self._read.connection.in_body:
                await self._read.connection.next_data()
        except NetfsError as error:
            assert self._read
            self._read.backend.report_failure(error, f"reading {self.entry.name!r}")
        self._close_read()

    def _close_read(self) -> None:
        opened, self._read = self._read, None
        if opened:
            opened.close()
