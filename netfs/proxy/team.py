"""The backends that take part in one transaction, each on a link of its own."""

import math
from collections.abc import Collection
from typing import TypeVar

import trio

from netfs.client.link import Link
from netfs.errors import NetfsError, Unreachable
from netfs.protocol.wire import Job
from netfs.proxy.answers import Answers, gather, too_few
from netfs.proxy.backend import Backend, Request
from netfs.proxy.fleet import Fleet

_T = TypeVar("_T")

#: Seconds; far below any sensible time-out of a backend.
_QUIET = 0.25
#: Seconds that a rollback may hold up a shutdown. Closing rolls back too.
_HASTE = 0.5


class Team:
    """A backend that misses one write is out of the whole transaction."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.links: dict[Backend, Link] = {}
        self._gone: dict[Backend, NetfsError] = {}
        self._last_request = 0.0

    @property
    def is_quiet(self) -> bool:
        """Whether the members should hear something, lest they time the client out."""
        return trio.current_time() > self._last_request + _QUIET

    async def keep_alive(self) -> None:
        if self.links and self.is_quiet:
            await self.each(lambda link: link.call(Job.RELEASE, {}))

    async def form(self, request: Request[_T]) -> Answers[_T]:
        """Like ``each``, taking in every backend that is up. Nothing is pending."""
        backends = await self._fleet.enough()
        self._prune()
        self._gone.clear()
        self._last_request = trio.current_time()

        async def ask(backend: Backend) -> _T:
            if backend in self.links:
                return await self._ask(backend, request)
            self.links[backend], result = await backend.hold(request)
            return result

        return await gather(backends, ask)

    async def each(
        self, request: Request[_T], among: Collection[Backend] | None = None
    ) -> Answers[_T]:
        """Ask the members. Those that are gone count as having failed."""
        self._prune()
        self._last_request = trio.current_time()
        members = [b for b in self.links if among is None or b in among]
        answers = await gather(members, lambda backend: self._ask(backend, request))
        answers.failed.update(self._gone)
        return answers

    def require_quorum(self) -> None:
        """Raise if too few members are left, as far as can be seen."""
        for backend, link in list(self.links.items()):
            if not link.usable():
                self._lose(backend, Unreachable("the connection was lost"))
        self._prune()
        if len(self.links) < self._fleet.quorum:
            error = too_few(len(self.links), self._fleet.quorum, self._gone.items())
            raise Unreachable(f"the transaction is lost: {error}")

    async def go_on_with(self, answers: Answers[_T], doing: str) -> None:
        """Dismiss the members that did not succeed."""
        if failed := [backend for backend in self.links if backend not in answers.ok]:
            for backend in failed:
                error = answers.failed.get(backend, Unreachable("it missed a write"))
                backend.complain(error, doing)
                self._gone[backend] = Unreachable(f"it dropped out: {error}")
            await self.dismiss(failed)

    async def dismiss(self, backends: Collection[Backend], clean: bool = False) -> None:
        """Roll back there, unless the links are `clean`. Works when cancelled."""
        links = {backend: self.links.pop(backend) for backend in list(backends)}

        rolled_back = set()

        async def roll_back(backend: Backend) -> None:
            # Waited for, or the next transaction could meet this one's locks.
            if backend.up and links[backend].usable():
                await links[backend].rollback()
                rolled_back.add(backend)

        if links and not clean:
            cancelled = trio.current_effective_deadline() == -math.inf
            with trio.move_on_after(_HASTE if cancelled else math.inf, shield=True):
                await gather(links, roll_back)
        for backend, link in links.items():
            if not clean and backend not in rolled_back:
                link.close()
            backend.pool.release(link)

    async def _ask(self, backend: Backend, request: Request[_T]) -> _T:
        link = self.links[backend]
        try:
            return await request(link)
        except NetfsError as error:
            if link.closed:
                backend.blame(error, "a transaction")
                self._lose(backend, error)
            raise
        except BaseException:
            self._lose(backend, Unreachable("a request was interrupted"))
            raise

    def _prune(self) -> None:
        for backend, link in list(self.links.items()):
            if link.closed or not backend.up:
                self._lose(backend, Unreachable(backend.last_error or "it is down"))

    def _lose(self, backend: Backend, error: NetfsError) -> None:
        self.links.pop(backend).close()
        self._gone[backend] = error
