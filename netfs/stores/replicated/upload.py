"""One file on its way to all the backends of a transaction."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from netfs.client.server_connection import ServerConnection
from netfs.core.records import STASHED, Entry
from netfs.protocol import wire
from netfs.protocol.parser import size_limit
from netfs.protocol.wire import Header, Job
from netfs.stores.backends.answers import Answers
from netfs.stores.backends.backend import Backend, Request
from netfs.stores.backends.upload import SMALL, BackendUpload
from netfs.stores.replicated.participants import Participants

_T = TypeVar("_T")

#: A file up to this size fits an empty socket buffer, so sending it never waits.
TINY = 16 * 1024


class ReplicatedUpload(BackendUpload[Answers[Any]]):
    """An upload to every participant, which goes on while a quorum of them is left."""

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
        """`waiting` is another transaction, to be kept alive meanwhile."""
        super().__init__(header.get("name", STASHED), job, header, finished, aborted)
        self._participants, self._quorum, self._waiting = participants, quorum, waiting
        #: The backends that are in the middle of the body; None before it starts.
        self._in_body: list[Backend] | None = None

    async def write(self, data: bytes | memoryview) -> None:
        if self._waiting:
            await self._waiting.keep_alive()
        await super().write(data)

    def _is_time_to_send(self) -> bool:
        return len(self._buffer) > SMALL or self._participants.is_quiet

    async def _send_whole(self, data: bytes, sha512: str) -> Answers[Any]:
        async def send(connection: ServerConnection) -> Header:
            self._require_fit(connection, self._size)
            return await connection.send_whole(self._job, self._header, data, sha512)

        connections = self._participants.connections.values()
        if all(self._size <= min(each.max_file_size, TINY) for each in connections):
            request = wire.with_body(self._job, self._header, data, sha512)
            return await self._participants.call_encoded(self._job, request)
        return await self._each(send)

    async def _start_stream(self) -> None:
        async def start(connection: ServerConnection) -> None:
            self._require_fit(connection, self._announced or 0)
            await connection.start_body(self._job, self._header)

        await self._stream(start)

    async def _send_piece(self, data: bytes) -> None:
        async def send(connection: ServerConnection) -> None:
            if self._size > size_limit(connection.max_file_size, self._header):
                await connection.abandon_body()
            self._require_fit(connection, self._size)
            await connection.send_data(data)

        await self._stream(send)

    async def _end_stream(self, rest: bytes, sha512: str) -> Answers[Any]:
        await self._send_piece(rest)
        answers = await self._each(lambda each: each.end_body(sha512, self._options))
        self._in_body = []
        return answers

    async def _abandon_stream(self) -> None:
        await self._participants.each(
            ServerConnection.abandon_body, self._in_body or ()
        )

    async def _stream(self, request: Request[Any]) -> None:
        answers = await self._each(request)
        self._in_body = list(answers.ok)
        answers.require(self._quorum)

    async def _each(self, request: Request[_T]) -> Answers[_T]:
        answers = await self._participants.each(request, self._in_body)
        answers.failed = self._failed = self._failed | answers.failed
        return answers
