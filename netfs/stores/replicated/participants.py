"""The backends that take part in one transaction, each on its own connection."""

import contextlib
import math
from collections.abc import Collection
from typing import TypeVar

import trio

from netfs.client.server_connection import ServerConnection
from netfs.errors import Locked, NetfsError, TimedOut, Unreachable
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends.answers import Answers, gather, too_few
from netfs.stores.backends.backend import Backend, Request
from netfs.stores.backends.backend_set import NO_VOTE, BackendSet
from netfs.stores.replicated.racing import PATIENCE, Allowance, Ask, Racing

_T = TypeVar("_T")

#: A job that changes nothing between writes, to enlist backends or keep them alive.
NO_OP = Job.RELEASE
#: Seconds without a request before a keep-alive: far below any backend's time-out.
_QUIET = 0.25
#: Seconds that a rollback may hold up a shutdown. Closing rolls back too.
_SHUTDOWN_WAIT = 0.5


class CatchingUp(Unreachable):
    """A backend lacks the version that a write replaces. That is no fault to log."""


class Participants:
    """Sends a transaction's requests to all the backends that are still in it.

    A backend that misses one write is out of the whole transaction. With `racing`, so
    is one that lags behind a majority.
    """

    def __init__(self, backend_set: BackendSet, racing: Racing | None) -> None:
        self._backend_set, self.racing, self._spent = backend_set, racing, Allowance()
        self.connections: dict[Backend, ServerConnection] = {}
        self._gone: dict[Backend, NetfsError] = {}
        self._last_request = 0.0

    @property
    def is_quiet(self) -> bool:
        """Whether the backends need a request soon, or they may time us out."""
        return trio.current_time() > self._last_request + _QUIET

    def all_can(self, job: Job) -> bool:
        name = job.name.lower()
        return all(name in each.abilities for each in self.connections.values())

    async def keep_alive(self) -> None:
        """Only a backend of an older release needs this; others have leases."""
        if self.connections and self.is_quiet:
            idle = [
                backend
                for backend, connection in self.connections.items()
                if not (connection.in_body or connection.lease)
            ]
            if idle:
                await self.call(NO_OP, {}, idle)

    async def enlist(self, job: Job, header: Header) -> Answers[Header]:
        """Like ``call``, for a first request: every backend that votes joins."""
        return await self.enlist_encoded(job, wire.envelope(job, header))

    async def enlist_encoded(self, job: Job, request: bytes) -> Answers[Header]:
        voters = await self._backend_set.enough()
        if self.racing and (quick := self.racing.quick(voters)) != voters:
            with trio.move_on_after(PATIENCE):
                return await self._enlist(job, request, quick, voters)
            self.racing.end_rests()
            await self.dismiss(self.connections)
        return await self._enlist(job, request, voters, voters)

    async def _enlist(
        self, job: Job, request: bytes, backends: list[Backend], voters: list[Backend]
    ) -> Answers[Header]:
        """Ask `backends`, and if they are not enough, the other `voters`."""
        self._prune()
        self._gone.clear()
        self._spent = Allowance()
        fresh = [backend for backend in backends if backend not in self.connections]
        idle = {b: connection for b in fresh if (connection := b.lease_idle())}

        async def first(connection: ServerConnection) -> Header:
            connection.require_ability(job)
            await connection.ask(job, request)
            return await connection.answer()

        async def ask(backend: Backend) -> Header:
            if backend in self.connections:
                return await self._ask(backend, first)
            self.connections[backend], reply = await backend.hold(first)
            return reply

        if len(idle) < len(fresh):
            for backend, connection in idle.items():
                backend.connections.release(connection)
            answers = await self._gather(
                [*dict.fromkeys([*self.connections, *fresh])], ask
            )
            again = []
        else:
            self.connections.update(idle)
            answers = await self.call_encoded(job, request, unproven=idle)
            # Their connections may have been from before a restart.
            again = [b for b in idle if b not in self.connections and b.up]
            again = [b for b in again if not (self.racing and self.racing.is_slow(b))]
        if len(answers.ok) < self._backend_set.quorum and not answers.first(Locked):
            again += [backend for backend in voters if backend not in backends]
        if again:
            for backend in again:
                answers.failed.pop(backend, None)
                self._gone.pop(backend, None)
            later = await self._gather(again, ask, len(answers.ok))
            answers.ok.update(later.ok)
            answers.failed.update(later.failed)
        for backend in [each for each in self.connections if not each.votes]:
            self._lose(
                backend, answers.failed.setdefault(backend, Unreachable(NO_VOTE))
            )
            answers.ok.pop(backend, None)
        self._last_request = trio.current_time()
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

        async def answer(backend: Backend) -> Header:
            try:
                return await asked[backend].answer()
            except NetfsError as error:
                failed(backend, error)
                raise

        try:
            for backend, connection in asked.items():
                try:
                    await connection.ask(job, request)
                except NetfsError as error:
                    failed(backend, error)
            sent = [backend for backend in asked if backend not in answers.failed]
            if self._races(len(sent)):
                raced = await self._gather(sent, answer)
                answers.ok = raced.ok
                answers.failed.update(raced.failed)
            else:
                for backend in sent:
                    with contextlib.suppress(NetfsError):
                        answers.ok[backend] = await answer(backend)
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
        # The time that a stream spends waiting for its client counts as work.
        self._spent.worked += min(trio.current_time() - self._last_request, _QUIET / 5)
        participants = [b for b in self.connections if among is None or b in among]
        answers = await self._gather(
            participants, lambda backend: self._ask(backend, request)
        )
        self._last_request = trio.current_time()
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
                if not isinstance(error, CatchingUp):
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
                if self.racing and self.racing.is_on:
                    needed = self._backend_set.quorum - len(self.connections)
                    needed = min(needed, len(connections))
                    await self.racing.write(connections, roll_back, needed, self._spent)
                else:
                    await gather(connections, roll_back)
        for backend, connection in connections.items():
            if not clean and backend not in rolled_back:
                connection.close()
            backend.connections.release(connection)

    def _races(self, count: int) -> bool:
        return bool(
            count > self._backend_set.quorum and self.racing and self.racing.is_on
        )

    async def _gather(
        self, backends: list[Backend], ask: Ask[_T], done: int = 0
    ) -> Answers[_T]:
        """Like ``gather``, unless `done` and some of these make a majority."""
        if not (self.racing and self._races(len(backends) + done)):
            return await gather(backends, ask)
        needed = self._backend_set.quorum - done
        answers = await self.racing.write(backends, ask, needed, self._spent)
        for backend, error in answers.failed.items():
            if backend in self.connections and not self.connections[backend].in_step:
                self._lose(backend, error)
        return answers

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
