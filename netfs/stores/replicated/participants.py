"""The backends that take part in one transaction, each on its own connection."""

import math
from collections.abc import Collection
from typing import TypeVar

import trio

from netfs.client.server_connection import ServerConnection
from netfs.errors import NetfsError, TimedOut, Unreachable
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends.answers import Answers, gather, too_few
from netfs.stores.backends.backend import Backend, Request
from netfs.stores.backends.backend_set import BackendSet

_T = TypeVar("_T")

#: A job that changes nothing between writes, to enlist backends or keep them alive.
NO_OP = Job.RELEASE
#: Seconds without a request before a keep-alive: far below any backend's time-out.
_QUIET = 0.25
#: Seconds that a rollback may hold up a shutdown. Closing rolls back too.
_SHUTDOWN_WAIT = 0.5


class Participants:
    """Sends a transaction's requests to all the backends that are still in it.

    A backend that misses one write is out of the whole transaction.
    """

    def __init__(self, backend_set: BackendSet) -> None:
        self._backend_set = backend_set
        self.connections: dict[Backend, ServerConnection] = {}
        self._gone: dict[Backend, NetfsError] = {}
        self._last_request = 0.0

    @property
    def is_quiet(self) -> bool:
        """Whether the backends need a request soon, or they may time us out."""
        return trio.current_time() > self._last_request + _QUIET

    async def keep_alive(self) -> None:
        if self.connections and self.is_quiet:
            idle = [
                backend
                for backend, connection in self.connections.items()
                if not connection.in_body
            ]
            await self.call(NO_OP, {}, idle)

    async def enlist(self, job: Job, header: Header) -> Answers[Header]:
        """Like ``call``, for a first request: every backend that is up joins."""
        backends = await self._backend_set.enough()
        self._prune()
        idle = {b: b.lease_idle() for b in backends if b not in self.connections}
        self.connections.update(
            (backend, connection) for backend, connection in idle.items() if connection
        )
        self._gone.clear()
        answers = await self.call_encoded(
            job, wire.envelope(job, header), unproven=idle
        )
        # Those without an idle connection, or with one from before their restart.
        if again := [backend for backend in idle if backend not in self.connections]:

            async def ask(backend: Backend) -> Header:
                self.connections[backend], reply = await backend.hold(
                    lambda connection: connection.call(job, header)
                )
                return reply

            for backend in again:
                answers.failed.pop(backend, None)
                self._gone.pop(backend, None)
            later = await gather(again, ask)
            answers.ok.update(later.ok)
            answers.failed.update(later.failed)
        return answers

    async def call(
        self, job: Job, header: Header, among: Collection[Backend] | None = None
    ) -> Answers[Header]:
        """Like ``each``, for a request without a body."""
        return await self.call_encoded(job, wire.envelope(job, header), among)

    async def call_encoded(
        self,
        job: Job,
        request: bytes,
        among: Collection[Backend] | None = None,
        unproven: Collection[Backend] = (),
    ) -> Answers[Header]:
        """Like ``each``, for a request so short that sending it does not wait.

        That needs no task for each backend, which would cost more than the request. An
        `unproven` backend's connection was idle, so its breaking is no sign that the
        backend is down.
        """
        self._prune()
        self._last_request = trio.current_time()
        answers: Answers[Header] = Answers()
        asked = {
            b: k for b, k in self.connections.items() if among is None or b in among
        }

        def failed(backend: Backend, error: NetfsError) -> None:
            answers.failed[backend] = error
            self._failed(backend, error, report=backend not in unproven)

        try:
            for backend, connection in asked.items():
                try:
                    await connection.ask(job, request)
                except NetfsError as error:
                    failed(backend, error)
            for backend, connection in asked.items():
                try:
                    if backend not in answers.failed:
                        answers.ok[backend] = await connection.answer()
                except NetfsError as error:
                    failed(backend, error)
        except BaseException:
            for backend, connection in asked.items():
                if backend in self.connections and not connection.in_step:
                    self._lose(backend, Unreachable("a request was interrupted"))
            raise
        answers.failed.update(self._gone)
        return answers

    async def each(
        self, request: Request[_T], among: Collection[Backend] | None = None
    ) -> Answers[_T]:
        """Ask the participants. Those that are gone count as having failed."""
        self._prune()
        self._last_request = trio.current_time()
        participants = [b for b in self.connections if among is None or b in among]
        answers = await gather(
            participants, lambda backend: self._ask(backend, request)
        )
        answers.failed.update(self._gone)
        return answers

    def require_ability(self, job: Job) -> None:
        for connection in self.connections.values():
            connection.require_ability(job)

    def require_quorum(self) -> None:
        """Raise if too few participants are left, as far as can be seen."""
        for backend, connection in list(self.connections.items()):
            if not connection.usable():
                self._lose(backend, Unreachable("the connection was lost"))
        self._prune()
        if len(self.connections) < self._backend_set.quorum:
            error = too_few(
                len(self.connections), self._backend_set.quorum, self._gone.items()
            )
            raise Unreachable(f"the transaction is lost: {error}")

    async def keep_successful(self, answers: Answers[_T], doing: str) -> None:
        """Dismiss the participants that did not succeed."""
        if failed := [
            backend for backend in self.connections if backend not in answers.ok
        ]:
            for backend in failed:
                error = answers.failed.get(backend, Unreachable("it missed a write"))
                backend.note_error(error, doing)
                self._gone[backend] = Unreachable(f"it dropped out: {error}")
            await self.dismiss(failed)

    async def dismiss(self, backends: Collection[Backend], clean: bool = False) -> None:
        """Roll back there, unless they are `clean`. Works when cancelled."""
        connections = {
            backend: self.connections.pop(backend) for backend in list(backends)
        }

        rolled_back = set()

        async def roll_back(backend: Backend) -> None:
            # Waited for, or the next transaction could meet this one's locks.
            if backend.up and connections[backend].usable():
                await connections[backend].rollback()
                rolled_back.add(backend)

        if connections and not clean:
            cancelled = trio.current_effective_deadline() == -math.inf
            with trio.move_on_after(
                _SHUTDOWN_WAIT if cancelled else math.inf, shield=True
            ):
                await gather(connections, roll_back)
        for backend, connection in connections.items():
            if not clean and backend not in rolled_back:
                connection.close()
            backend.connections.release(connection)

    async def _ask(self, backend: Backend, request: Request[_T]) -> _T:
        try:
            return await request(self.connections[backend])
        except NetfsError as error:
            self._failed(backend, error)
            raise
        except BaseException:
            self._lose(backend, Unreachable("a request was interrupted"))
            raise

    def _failed(self, backend: Backend, error: NetfsError, report: bool = True) -> None:
        if self.connections[backend].closed:
            if report or isinstance(error, TimedOut):
                backend.report_failure(error, "a transaction")
            self._lose(backend, error)

    def _prune(self) -> None:
        for backend, connection in list(self.connections.items()):
            if connection.closed or not backend.up:
                self._lose(backend, Unreachable(backend.last_error or "it is down"))

    def _lose(self, backend: Backend, error: NetfsError) -> None:
        self.connections.pop(backend).close()
        self._gone[backend] = error
