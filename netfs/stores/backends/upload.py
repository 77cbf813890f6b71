"""Uploads to backends, for the proxy and the cluster alike."""

import abc
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Attributes, Entry
from netfs.core.streams import Options
from netfs.errors import InvalidArgument, NetfsError
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import limits
from netfs.stores.backends.backend import Backend

_R = TypeVar("_R")

#: A file up to this size is gathered, and sent in one round trip.
SMALL = 256 * 1024


class BackendUpload(abc.ABC, Generic[_R]):
    """An :class:`~netfs.core.streams.Upload` that goes to several backends at once.

    A small file is sent whole at ``finish``. A larger one is streamed, at the pace of
    the slowest backend. A subclass chooses the backends, and says what happens when
    one fails. Call ``start`` first.
    """

    hashes = False

    def __init__(
        self,
        name: str,
        job: Job,
        header: Header,
        finished: Callable[[_R, int, str], Awaitable[Entry]],
        aborted: Callable[[], Awaitable[None]],
    ) -> None:
        """`job` and `header` make the request, and `name` is for error messages.

        `finished` gets the backends' result, the size and the digest. Unless it
        returns, `aborted` is called at ``abort``.
        """
        self._name, self._job, self._header = name, job, header
        self._finished, self._aborted = finished, aborted
        self._announced: int | None = header["size"]
        self._options: dict[str, str] | None = None
        self._buffer = bytearray()
        self._size = 0
        self._open = True
        self._streaming = False
        #: Why each backend that has dropped out did.
        self._failed: dict[Backend, NetfsError] = {}

    async def start(self) -> None:
        """Let the backends refuse a large file before it is sent."""
        if (self._announced or 0) > SMALL:
            await self._require_stream()

    async def write(self, data: bytes | memoryview) -> None:
        self._size += len(data)
        if self._announced is not None and self._size > self._announced:
            raise InvalidArgument(f"{self._name!r} is longer than was announced")
        self._buffer += data
        if self._is_time_to_send():
            await self._require_stream()
            await self._send_piece(self._take_buffer())

    async def finish(self, sha512: str | None, options: Options = None) -> Entry:
        assert sha512 is not None
        if options is not None:
            self._options = self._header["options"] = dict(options)
        if self._streaming:
            result = await self._end_stream(self._take_buffer(), sha512)
        else:
            result = await self._send_whole(self._take_buffer(), sha512)
        entry = await self._finished(result, self._size, sha512)
        self._open = False
        return entry

    def final(self, attributes: Attributes) -> Attributes:
        """Return the attributes of ``put``, with the options of ``finish``."""
        if self._options is None:
            return attributes
        return attributes._replace(options=self._options)

    async def abort(self) -> None:
        if self._open:
            self._open = False
            with trio.CancelScope(shield=True):
                await self._abandon_stream()
                await self._aborted()

    async def _require_stream(self) -> None:
        if not self._streaming:
            self._streaming = True
            await self._start_stream()

    def _require_fit(self, connection: ServerConnection, size: int) -> None:
        limits.require_fit(connection.max_file_size, self._header, size)

    def _take_buffer(self) -> bytes:
        data, self._buffer = bytes(self._buffer), bytearray()
        return data

    @abc.abstractmethod
    def _is_time_to_send(self) -> bool:
        """Whether to stream what is in the buffer now."""

    @abc.abstractmethod
    async def _send_whole(self, data: bytes, sha512: str) -> _R:
        """Send the request with all its content."""

    @abc.abstractmethod
    async def _start_stream(self) -> None:
        """Send the request, and get the go-ahead for its body."""

    @abc.abstractmethod
    async def _send_piece(self, data: bytes) -> None:
        """Send more of the body."""

    @abc.abstractmethod
    async def _end_stream(self, rest: bytes, sha512: str) -> _R:
        """Send the end of the body, and read the replies."""

    @abc.abstractmethod
    async def _abandon_stream(self) -> None:
        """Give up any body that is under way."""
