"""One file on its way to some of the backends."""

import hashlib
from collections.abc import Awaitable, Callable, Iterable

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Entry
from netfs.core.streams import Options
from netfs.errors import Damaged, InvalidArgument, NetfsError, Unreachable
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers, gather, naming
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.upload import SMALL, BackendUpload
from netfs.stores.cluster.content.copies import COMMIT
from netfs.stores.cluster.members import Members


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


def mismatch(name: str) -> Damaged:
    return Damaged(f"{name!r} does not match its SHA-512")


class ClusterUpload(BackendUpload[list[Backend]]):
    """An upload to as many backends as a file has copies.

    Its result is the backends that took the file. They may be too few, since the
    upload goes on while any is left; the caller makes the other copies from those.
    With `keep`, a small file is handed to that instead, and the result is none.
    """

    def __init__(
        self,
        members: Members,
        name: str,
        job: Job,
        header: Header,
        keep: Callable[[bytes, str], Awaitable[None]] | None,
        finished: Callable[[list[Backend], int, str], Awaitable[Entry]],
        aborted: Callable[[], Awaitable[None]],
    ) -> None:
        super().__init__(name, job, header, finished, aborted)
        self._members, self._keep = members, keep
        self._follow_ups = [COMMIT] if job is Job.PUT else []
        #: The backends that are in the middle of the body.
        self._connections: dict[Backend, ServerConnection] = {}

    async def finish(self, sha512: str | None, options: Options = None) -> Entry:
        if self._announced not in (None, self._size):
            raise InvalidArgument(f"{self._name!r} is shorter than was announced")
        return await super().finish(sha512, options)

    def _is_time_to_send(self) -> bool:
        return self._streaming or self._size > SMALL

    async def _send_whole(self, data: bytes, sha512: str) -> list[Backend]:
        if hashlib.sha512(data).hexdigest() != sha512:
            raise mismatch(self._name)
        if self._keep:
            await self._keep(data, sha512)
            return []
        request = self._job, wire.with_body(self._job, self._header, data, sha512)

        async def send(backend: Backend) -> None:
            async def ask(connection: ServerConnection) -> None:
                self._require_fit(connection, self._size)
                await calls.all_of(connection, [request, *self._follow_ups])

            await backend.call(ask)

        return await self._spread(send)

    async def _start_stream(self) -> None:
        async def ask(connection: ServerConnection) -> None:
            self._require_fit(connection, self._announced or 0)
            await connection.start_body(self._job, self._header)

        async def start(backend: Backend) -> None:
            self._connections[backend], _ = await backend.hold(ask)

        await self._spread(start)

    async def _send_piece(self, data: bytes) -> None:
        async def send(backend: Backend, connection: ServerConnection) -> None:
            self._require_fit(connection, self._size)
            await connection.send_data(data)

        await self._each(send)

    async def _end_stream(self, rest: bytes, sha512: str) -> list[Backend]:
        assert not rest, "each write has been sent"

        async def end(backend: Backend, connection: ServerConnection) -> None:
            await connection.end_body(sha512)
            await calls.all_of(connection, self._follow_ups)

        try:
            await self._each(end)
        except Damaged:
            raise mismatch(self._name) from None
        holders = list(self._connections)
        for backend in holders:
            backend.connections.release(self._connections.pop(backend))
        return holders

    async def _abandon_stream(self) -> None:
        for connection in self._connections.values():
            connection.close()

    async def _spread(
        self, send: Callable[[Backend], Awaitable[None]]
    ) -> list[Backend]:
        members = self._members
        answers = await spread(members.ranked(), members.copies, send)
        if len(answers.ok) < members.copies:
            raise shortage(self._name, answers.failed)
        return list(answers.ok)

    async def _each(
        self, send: Callable[[Backend, ServerConnection], Awaitable[None]]
    ) -> None:
        """Send to each backend. One that fails drops out of the upload."""
        connections = self._connections
        answers = await gather(list(connections), lambda b: send(b, connections[b]))
        for backend, error in answers.failed.items():
            connections.pop(backend).close()
            if not isinstance(error, Damaged):
                backend.report_failure(error, "an upload")
        self._failed.update(answers.failed)
        if not connections:
            raise shortage(self._name, self._failed)
