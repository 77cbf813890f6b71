"""One file on its way to some of the backends."""

import hashlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import NamedTuple

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Entry
from netfs.errors import Damaged, InvalidArgument, NetfsError, Unreachable
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers, gather, naming
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.copies import Request
from netfs.stores.cluster.members import Members

#: A file up to this size is gathered, and sent in one round trip.
_SMALL = 256 * 1024


class Errand(NamedTuple):
    """What an upload is for."""

    #: What errors call the file.
    name: str
    job: Job
    header: Header
    #: The requests that follow it on a backend.
    closing: Callable[[Backend], Sequence[Request]]
    #: Is given those that took it, which may be too few, its size and its digest.
    finished: Callable[[list[Backend], int, str], Awaitable[Entry]]
    aborted: Callable[[], Awaitable[None]]


async def spread(
    candidates: Iterable[Backend],
    count: int,
    send: Callable[[Backend], Awaitable[object]],
) -> Answers[object]:
    """Send to `count` of the candidates, with the next one for each that fails."""
    waiting = list(candidates)
    answers: Answers[object] = Answers()
    while waiting and (needed := count - len(answers.ok)) > 0:
        more = await gather(waiting[:needed], send)
        del waiting[:needed]
        answers.ok.update(more.ok)
        answers.failed.update(more.failed)
    return answers


def shortage(name: str, failed: dict[Backend, NetfsError]) -> NetfsError:
    """Say why a file did not get its copies."""
    errors = sorted(failed.values(), key=lambda error: isinstance(error, Unreachable))
    why = "; ".join(naming(backend, error) for backend, error in failed.items())
    kind = type(errors[0]) if errors else Unreachable
    return kind(f"too few backends can take {name!r}" + (why and f" ({why})"))


class ClusterUpload:
    """See :class:`netfs.core.streams.Upload`. The slowest backend sets the pace."""

    def __init__(self, members: Members, errand: Errand) -> None:
        self._members, self._errand = members, errand
        self._announced: int | None = errand.header["size"]
        self._buffer = bytearray()
        self._size = 0
        self._open = True
        #: Those that are in the middle of the body; None before it starts.
        self._connections: dict[Backend, ServerConnection] | None = None
        self._failed: dict[Backend, NetfsError] = {}

    async def start(self) -> None:
        """Let the backends refuse a large file before it is sent."""
        if (self._announced or 0) > _SMALL:
            await self._start_streaming()

    async def write(self, data: bytes | memoryview) -> None:
        self._size += len(data)
        if self._announced is not None and self._size > self._announced:
            raise InvalidArgument(f"{self._errand.name!r} is longer than was announced")
        self._buffer += data
        if self._connections is None and self._size > _SMALL:
            await self._start_streaming()
        if self._connections is not None:
            piece, self._buffer = bytes(self._buffer), bytearray()

            async def send(backend: Backend, connection: ServerConnection) -> None:
                connection.require_fit(self._size)
                await connection.send_data(piece)

            await self._each(send)

    async def finish(self, sha512: str) -> Entry:
        errand = self._errand
        if self._announced not in (None, self._size):
            raise InvalidArgument(f"{errand.name!r} is shorter than was announced")
        if self._connections is None:
            holders = await self._send_whole(sha512)
        else:

            async def end(backend: Backend, connection: ServerConnection) -> None:
                await connection.end_body(sha512)
                await calls.all_of(connection, errand.closing(backend))

            try:
                await self._each(end)
            except Damaged:
                raise self._mismatch() from None
            holders = list(self._connections)
            for backend in holders:
                backend.connections.release(self._connections.pop(backend))
        entry = await errand.finished(holders, self._size, sha512)
        self._open = False
        return entry

    async def abort(self) -> None:
        if self._open:
            self._open = False
            for connection in (self._connections or {}).values():
                connection.close()
            with trio.CancelScope(shield=True):
                await self._errand.aborted()

    async def _send_whole(self, sha512: str) -> list[Backend]:
        errand, data = self._errand, bytes(self._buffer)
        if hashlib.sha512(data).hexdigest() != sha512:
            raise self._mismatch()
        request = errand.job, wire.with_body(errand.job, errand.header, data, sha512)

        async def send(backend: Backend) -> None:
            async def ask(connection: ServerConnection) -> None:
                connection.require_fit(self._size)
                await calls.all_of(connection, [request, *errand.closing(backend)])

            await backend.call(ask)

        return await self._spread(send)

    async def _start_streaming(self) -> None:
        connections = self._connections = {}

        async def ask(connection: ServerConnection) -> None:
            connection.require_fit(self._announced or 0)
            await connection.start_body(self._errand.job, self._errand.header)

        async def start(backend: Backend) -> None:
            connections[backend], _ = await backend.hold(ask)

        await self._spread(start)

    async def _spread(
        self, send: Callable[[Backend], Awaitable[None]]
    ) -> list[Backend]:
        members = self._members
        answers = await spread(members.ranked(), members.copies, send)
        if len(answers.ok) < members.copies:
            raise shortage(self._errand.name, answers.failed)
        return list(answers.ok)

    async def _each(
        self, send: Callable[[Backend, ServerConnection], Awaitable[None]]
    ) -> None:
        """One that fails drops out. The others make up for it afterwards."""
        connections = self._connections or {}
        answers = await gather(list(connections), lambda b: send(b, connections[b]))
        for backend, error in answers.failed.items():
            connections.pop(backend).close()
            if not isinstance(error, Damaged):
                backend.report_failure(error, "an upload")
        self._failed.update(answers.failed)
        if not connections:
            raise shortage(self._errand.name, self._failed)

    def _mismatch(self) -> Damaged:
        return Damaged(f"{self._errand.name!r} does not match its SHA-512")
