"""Reads one version of a file, a range at a time."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import Self

from netfs.client.connection_pool import ConnectionPool
from netfs.client.operations import Operations
from netfs.client.resources import Resources
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import ServerConnection
from netfs.core.records import Entry, Selection
from netfs.errors import ConditionFailed, Damaged, NetfsError, NotFound
from netfs.protocol.wire import Job
from netfs.util.hashing import Hasher

Read = Callable[[str, Selection], Awaitable[tuple[Entry, bytes]]]

#: The bytes that ``open`` reads. A file up to this size needs no other request.
BLOCK = 1 << 20
#: Names below the file's own that may change while it is open.
_ROOM = 100


class VersionReader:
    """Keeps to the version that it opened, through a frozen view on the server.

    Where there is no view, a read fails once the file has been replaced. Content that
    is read from start to end is verified, and its last bytes wait for that.
    """

    entry: Entry

    def __init__(
        self, read: Read, connections: ConnectionPool | None, name: str
    ) -> None:
        """`read` gets a range of the current version. A view takes `connections`."""
        self._read, self._connections, self._name = read, connections, name
        self._view: ServerConnection | None = None
        self._hash, self._hashed = Hasher(), 0
        #: The range that ``open`` has read.
        self._first, self._first_offset = b"", 0

    @classmethod
    def of_committed(cls, resources: Resources, runtime: Runtime, name: str) -> Self:
        """Return one that leaves the caller's connection free, say for an upload."""
        read = Operations(resources, runtime).read_version
        return cls(read, resources.connections(runtime), name)

    async def open(
        self, offset: int = 0, length: int | None = None, verify: bool = False
    ) -> None:
        """With `verify`, the server checks all of a large file before any is read."""
        selection = Selection(offset, BLOCK if length is None else min(length, BLOCK))
        self.entry, data = await self._read(self._name, selection)
        if self.entry.size > offset + len(data) and length != len(data):
            selection = selection._replace(verify=verify, checks=True)
            await self._freeze()
            if found := await self._from_view(selection):
                self.entry, data = found
            elif verify:
                self.entry, data = await self._read(self._name, selection)
        self._first, self._first_offset = data, offset

    async def read(self, offset: int, length: int) -> bytes:
        """Return up to `length` bytes, and none only at the end."""
        entry = self.entry
        if offset >= entry.size or not length:
            return b""
        if 0 <= (start := offset - self._first_offset) < len(self._first):
            data = self._first[start : start + length]
        else:
            data = await self._fetch(Selection(offset, length, if_digest=entry.sha512))
        if offset <= self._hashed < offset + len(data):
            self._hash.update(data[self._hashed - offset :])
            self._hashed = offset + len(data)
        if not data or (
            self._hashed == entry.size and self._hash.hexdigest() != entry.sha512
        ):
            raise Damaged(f"{self._name!r} does not match its SHA-512")
        return data

    async def close(self) -> None:
        view, self._view, self._first = self._view, None, b""
        if view and self._connections:
            try:
                with contextlib.suppress(NetfsError):
                    if view.usable():
                        await view.rollback()
            finally:
                self._connections.release(view)

    async def _fetch(self, selection: Selection) -> bytes:
        try:
            found = await self._from_view(selection)
            return (found or await self._read(self._name, selection))[1]
        except (ConditionFailed, NotFound):
            raise ConditionFailed(
                f"{self._name!r} has been replaced or deleted since it was opened"
            ) from None

    async def _freeze(self) -> None:
        if self._connections is None:
            return
        self._view = view = await self._connections.lease()
        try:
            view.require_ability(Job.FREEZE)
            await view.call(Job.FREEZE, {"prefix": self._name, "room": _ROOM})
        except NetfsError:
            await self.close()

    async def _from_view(self, selection: Selection) -> tuple[Entry, bytes] | None:
        """Return None if the view has failed, as it does after a long pause."""
        if (view := self._view) is None:
            return None
        pieces: list[memoryview] = []
        if view.in_step:
            with contextlib.suppress(NetfsError):
                reading = await view.start_read(self._name, selection, frozen=True)
                while (piece := await view.next_data()) is not None:
                    pieces.append(piece)
                return reading.entry, b"".join(pieces)
        self._view = None
        view.close()
        return None
