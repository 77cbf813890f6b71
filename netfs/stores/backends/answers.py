"""Asking several backends at once."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Generic, TypeVar

import trio

from netfs.errors import Busy, InvalidArgument, NetfsError, ProtocolError, Unreachable
from netfs.stores.backends.backend import Backend

_T = TypeVar("_T")
_U = TypeVar("_U")


class Answers(Generic[_T]):
    """What each backend replied to one request, or how it failed."""

    def __init__(self) -> None:
        self.ok: dict[Backend, _T] = {}
        self.failed: dict[Backend, NetfsError] = {}

    def first(self, kind: type[NetfsError]) -> NetfsError | None:
        """Return a failure of that kind, if there is one."""
        return next((e for e in self.failed.values() if isinstance(e, kind)), None)

    def decoded(self, read: Callable[[_T], _U]) -> "Answers[_U]":
        """Read each reply. One that cannot be read counts as a failure."""
        answers: Answers[_U] = Answers()
        answers.failed = self.failed
        for backend, reply in self.ok.items():
            try:
                answers.ok[backend] = read(reply)
            except (InvalidArgument, KeyError, TypeError) as error:
                answers.failed[backend] = ProtocolError(f"a bad reply: {error}")
        return answers

    @property
    def refused(self) -> dict[Backend, NetfsError]:
        """The failures of backends that are running, and may have the newest."""
        return {b: error for b, error in self.failed.items() if not is_away(error)}

    def require(self, quorum: int) -> None:
        """Raise the most telling failure, unless `quorum` backends succeeded."""
        if len(self.ok) >= quorum:
            return
        for backend, error in self.failed.items():
            if not isinstance(error, Unreachable):
                raise type(error)(f"{error} (backend {backend})")
        raise too_few(len(self.ok), quorum, self.failed.items())


def is_away(error: NetfsError) -> bool:
    """Whether a failure means that the backend is down or cut off."""
    return isinstance(error, Unreachable) and not isinstance(error, Busy)


def naming(backend: Backend, reason: object) -> str:
    """Word a backend's failure, with its address just once."""
    return str(reason) if str(backend) in str(reason) else f"{backend}: {reason}"


def too_few(
    count: int, quorum: int, reasons: Iterable[tuple[Backend, object]]
) -> Unreachable:
    why = "; ".join(naming(backend, reason) for backend, reason in reasons)
    return Unreachable(
        f"too few backends: {count} for a quorum of {quorum}" + (why and f" ({why})")
    )


async def gather(
    backends: Iterable[Backend], ask: Callable[[Backend], Awaitable[_T]]
) -> Answers[_T]:
    """Wait for each backend's answer or failure."""
    answers: Answers[_T] = Answers()

    async def one(backend: Backend) -> None:
        try:
            answers.ok[backend] = await ask(backend)
        except NetfsError as error:
            answers.failed[backend] = error

    async with trio.open_nursery() as nursery:
        for backend in backends:
            nursery.start_soon(one, backend)
    return answers
