"""The backends of one proxy, and its quorum."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

import trio

from netfs.stores.backends.answers import Answers, gather, naming, too_few
from netfs.stores.backends.backend import Backend, Request

_T = TypeVar("_T")
Quorum = int | Literal["majority"]

#: Seconds that a request waits for a fresh look at the backends before it is refused.
_GRACE = 0.5


class BackendSet:
    def __init__(
        self, backends: Sequence[Backend], quorum: Quorum, timeout: float
    ) -> None:
        self.backends, self._quorum, self.timeout = backends, quorum, timeout
        #: How often the monitor has looked at each backend.
        self.checks = dict.fromkeys(backends, 0)
        self._checked = trio.Event()
        #: Set to have the monitor look at the backends that are down.
        self.hurry = trio.Event()

    @property
    def size(self) -> int:
        """How many different stores there are, as far as is known."""
        return sum(not backend.is_duplicate for backend in self.backends)

    @property
    def quorum(self) -> int:
        return self.size // 2 + 1 if self._quorum == "majority" else self._quorum

    @property
    def up(self) -> list[Backend]:
        return [backend for backend in self.backends if backend.up]

    async def enough(self) -> list[Backend]:
        """Return the backends that are up, or raise if they are no quorum."""
        if len(up := self.up) >= self.quorum:
            return up
        await self.check_again(lambda: len(self.up) >= self.quorum)
        if len(up := self.up) >= self.quorum:
            return up
        down = [(b, b.last_error or "no answer yet") for b in self.down]
        raise too_few(len(up), self.quorum, down)

    async def check_again(self, enough: Callable[[], bool]) -> None:
        """Give those that are down a moment to show that they are back."""
        before = {b: self.checks[b] for b in self.backends if not b.up}
        self.hurry.set()
        self.hurry = trio.Event()
        with trio.move_on_after(_GRACE):
            await self.until(
                lambda: enough() or all(self.checks[b] > n for b, n in before.items())
            )

    @property
    def down(self) -> list[Backend]:
        """Those whose store is not up under any address."""
        stores = {backend.store for backend in self.up}
        return [b for b in self.backends if not (b.up or b.store in stores)]

    async def ask(self, request: Request[_T]) -> Answers[_T]:
        """Ask every backend that is up. At least a quorum has answered."""
        answers = await gather(await self.enough(), lambda b: b.call(request))
        self.require(answers)
        return answers

    def require(self, answers: Answers[_T]) -> None:
        """Raise unless the newest of `answers` is the newest there is to be had."""
        answers.require(self.quorum)
        for backend, error in answers.refused.items():
            backend.note_error(error, "reading")
            if 2 * self.quorum <= self.size:
                raise type(error)(naming(backend, error))

    def checked(self, backend: Backend) -> None:
        self.checks[backend] += 1
        self._checked.set()
        self._checked = trio.Event()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for something that only the monitor's looks change."""
        while not condition():
            await self._checked.wait()
