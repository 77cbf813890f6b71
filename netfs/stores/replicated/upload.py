"""One file on its way to all the backends of a transaction."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.records import STASHED, Entry
from netfs.errors import InvalidArgument, NetfsError
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends.answers import Answers
from netfs.stores.backends.backend import Backend, Request
from netfs.stores.replicated.participants import Participants

_T = TypeVar("_T")

#: A file up to this size is gathered, and sent in one round trip.
_SMALL = 256 * 1024
#: And one of this size fits an empty socket buffer.
_TINY = 16 * 1024


class ReplicatedUpload:
    """See :class:`netfs.core.streams.Upload`. The slowest backend sets the pace."""

    def __init__(
        self,
        job: Job,
        header: Header,
        participants: Participants,
        quorum: int,
        finished: Callable[[Answers[Any], int, str], Awaitable[Entry]],
        aborted: Callable[[], Awaitable[None]],
        waiting: Participants | None = None,
    ) -> None:
        """`finished` is given the answers, the size and the digest.

        `waiting` is another team, to be kept alive meanwhile.
        """
        self._waiting = waiting
        self._job, self._header, self._participants, self._quorum = (
            job,
            header,
            participants,
            quorum,
        )
        self._announced: int | None = header["size"]
        self._finished, self._aborted = finished, aborted
        self._buffer = bytearray()
        self._size = 0
        self._open = True
        #: The backends that are in the middle of the body; None before it starts.
        self._streaming: list[Backend] | None = None
        self._failed: dict[Backend, NetfsError] = {}

    async def start(self) -> None:
        """Let the backends refuse a large file before it is sent."""
        if (self._announced or 0) > _SMALL:
            await self._start_streaming()

    async def write(self, data: bytes | memoryview) -> None:
        self._size += len(data)
        if self._announced is not None and self._size > self._announced:
            name = self._header.get("name", STASHED)
            raise InvalidArgument(f"{name!r} is longer than was announced")
        self._buffer += data
        if self._waiting:
            await self._waiting.keep_alive()
        if len(self._buffer) > _SMALL or self._participants.is_quiet:
            if self._streaming is None:
                await self._start_streaming()
            await self._flush()

    async def finish(self, sha512: str) -> Entry:
        connections = self._participants.connections.values()
        answers: Answers[Any]
        if self._streaming is not None:
            await self._flush()
            answers = await self._each(lambda connection: connection.end_body(sha512))
        elif all(
            self._size <= min(connection.max_file_size, _TINY)
            for connection in connections
        ):
            data = bytes(self._buffer)
            request = wire.with_body(self._job, self._header, data, sha512)
            answers = await self._participants.tell(self._job, request)
        else:
            data = bytes(self._buffer)
            answers = await self._each(
                lambda connection: self._put_whole(connection, data, sha512)
            )
        self._streaming = []
        entry = await self._finished(answers, self._size, sha512)
        self._open = False
        return entry

    async def abort(self) -> None:
        if self._open:
            self._open = False
            with trio.CancelScope(shield=True):
                await self._participants.each(
                    ServerConnection.abandon_body, self._streaming or ()
                )
                await self._aborted()

    async def _put_whole(
        self, connection: ServerConnection, data: bytes, sha512: str
    ) -> Header:
        connection.require_fit(self._size)
        return await connection.send_whole(self._job, self._header, data, sha512)

    async def _start_streaming(self) -> None:
        async def start(connection: ServerConnection) -> None:
            connection.require_fit(self._announced or 0)
            await connection.start_body(self._job, self._header)

        await self._stream(start)

    async def _flush(self) -> None:
        data, self._buffer = bytes(self._buffer), bytearray()

        async def send(connection: ServerConnection) -> None:
            if self._size > connection.max_file_size:
                await connection.abandon_body()
            connection.require_fit(self._size)
            await connection.send_data(data)

        await self._stream(send)

    async def _stream(self, request: Request[Any]) -> None:
        answers = await self._each(request)
        self._streaming = list(answers.ok)
        answers.require(self._quorum)

    async def _each(self, request: Request[_T]) -> Answers[_T]:
        answers = await self._participants.each(request, self._streaming)
        answers.failed = self._failed = self._failed | answers.failed
        return answers
