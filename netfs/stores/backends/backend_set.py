"""All the backends of one proxy: their health checks, and its quorum."""

import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import trio

from netfs.client.legacy import LegacyConnection
from netfs.client.server_connection import ServerConnection
from netfs.core.records import Collected
from netfs.errors import NetfsError, ProtocolError, TimedOut, Unreachable, Unsupported
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers, gather, naming, too_few
from netfs.stores.backends.backend import Backend, Request

_T = TypeVar("_T")
Quorum = int | Literal["majority"]

NO_VOTE = "it has no vote until it has caught up"
#: Leases to a request.
_RENEWED_AT_ONCE = 2000
#: Seconds that a request waits for a new check of the backends before it is refused.
_GRACE = 0.5
#: Seconds between checks. Repair starts within about this long of a backend's return.
INTERVAL = 0.5
#: The shortest pause between checks, however many requests wait for a backend.
_MIN_INTERVAL = 0.05
#: An extra pause for a server that cannot be a backend: score.netfs logs each check.
_UNFIT_PAUSE = 5


class BackendSet:
    """Knows which backends are up, and asks them as a group.

    The owner runs ``watch`` for each backend.
    """

    def __init__(
        self, backends: Sequence[Backend], quorum: Quorum, timeout: float
    ) -> None:
        self.backends, self._quorum, self.timeout = backends, quorum, timeout
        #: How many health checks each backend has had.
        self.checks = dict.fromkeys(backends, 0)
        self._checked = trio.Event()
        #: Set to bring the next health checks forward.
        self._hurry = trio.Event()
        #: Adds to a backend's status before that counts, and hears of it afterwards.
        self.vet: (
            Callable[[Backend, ServerConnection, Header], Awaitable[Header]] | None
        )
        self.vet = None
        self.on_checked: Callable[[], None] = lambda: None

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

    @property
    def is_majority(self) -> bool:
        """Whether any two quorums have a backend in common."""
        return 2 * self.quorum > self.size

    @property
    def voters(self) -> list[Backend]:
        return [backend for backend in self.backends if backend.up and backend.votes]

    async def enough(self) -> list[Backend]:
        """Return the backends that are up and vote, or raise if they are no quorum."""
        if len(voters := self.voters) >= self.quorum:
            return voters
        await self.check_again(lambda: len(self.voters) >= self.quorum)
        if len(voters := self.voters) >= self.quorum:
            return voters
        away = [(b, b.last_error or "no answer yet") for b in self.down]
        away += [(b, NO_VOTE) for b in self.up if not b.votes]
        raise too_few(len(voters), self.quorum, away)

    def hurry(self) -> None:
        """Bring the next health checks forward."""
        self._hurry.set()
        self._hurry = trio.Event()

    async def await_check(self, backend: Backend) -> None:
        before = self.checks[backend]
        self.hurry()
        with trio.move_on_after(self.timeout):
            await self.until(lambda: self.checks[backend] > before)

    async def check_again(self, enough: Callable[[], bool]) -> None:
        """Check the backends that are down now, and wait briefly for the result."""
        before = {b: self.checks[b] for b in self.backends if not b.up}
        vetting = any(not backend.votes for backend in self.up)
        self.hurry()
        with trio.move_on_after(_GRACE):
            await self.until(
                lambda: (
                    enough()
                    or (
                        not vetting
                        and all(self.checks[b] > n for b, n in before.items())
                    )
                )
            )

    @property
    def down(self) -> list[Backend]:
        """The backends whose store is not up under any address."""
        stores = {backend.store for backend in self.up}
        return [b for b in self.backends if not (b.up or b.store in stores)]

    async def ask(self, request: Request[_T]) -> Answers[_T]:
        """Ask every backend that is up. At least a quorum has answered."""
        answers = await gather(await self.enough(), lambda b: b.call(request))
        self.require(answers)
        return answers

    def require(self, answers: Answers[_T]) -> None:
        """Raise unless enough backends answered to include the newest version."""
        for backend in [each for each in answers.ok if not each.votes]:
            del answers.ok[backend]
            answers.failed[backend] = Unreachable(NO_VOTE)
        answers.require(self.quorum)
        for backend, error in answers.refused.items():
            backend.note_error(error, "reading")
            if not self.is_majority:
                raise type(error)(naming(backend, error))

    async def next_check(self) -> None:
        await self._checked.wait()

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait for a condition that only a health check can change."""
        while not condition():
            await self._checked.wait()

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        """Collect the garbage of each backend's content pool."""
        age = None if max_age is None else round(max_age * 1000)
        request = {"max_age_ms": age, "dry_run": dry_run}
        call = partial(calls.if_able, job=Job.GC, header=request)
        # Each has a pool of its own, so the answer of one backend is worth reporting.
        answers = await gather(await self.enough(), lambda backend: backend.call(call))
        answers.require(1)
        unchecked = {b: b.last_error for b in self.down} | answers.failed
        return Collected(
            sum(reply["files"] for reply in answers.ok.values()),
            sum(reply["bytes"] for reply in answers.ok.values()),
            tuple(naming(backend, why) for backend, why in unchecked.items()),
        )

    def describe(
        self,
        backend: Backend,
        report: Mapping[str, Any],
        behind: int | None,
    ) -> dict[str, Any]:
        """Return a backend's row in ``netfs status``."""
        state = "up" if backend.up else "down" if backend in self.down else "duplicate"
        return {
            "address": str(backend),
            "state": state,
            "store": backend.store or None,
            "files": report.get("files"),
            "free_bytes": report.get("free_bytes"),
            "total_bytes": report.get("total_bytes"),
            "impaired": report.get("impaired"),
            "damaged": report.get("damaged"),
            "conflicts": report.get("conflicts"),
            "votes": backend.up and backend.votes,
            "behind": behind,
            "last_error": backend.last_error,
            "last_error_at": backend.failed_at,
        }

    async def watch(self, backend: Backend) -> None:
        """Check a backend's health forever, marking it up or down."""
        while True:
            answered = False
            try:
                with contextlib.closing(
                    await backend.connections.lease()
                ) as connection:
                    require_backend(connection)
                    await connection.call(Job.JOIN, {})
                    while not (answered and connection.is_old):
                        await self._check(backend, connection)
                        answered = True
                        await _renew(backend, connection)
                        await self._pause(backend)
            except (KeyError, TypeError) as error:
                backend.mark_down(
                    ProtocolError(f"its status makes no sense: {error!r}")
                )
                await self._pause(backend)
            except NetfsError as error:
                # A mere close says little; the next attempt will tell.
                if not (answered and type(error) is Unreachable and connection.closed):
                    backend.mark_down(error)
                    await self._pause(backend)
                    if isinstance(error, Unsupported):
                        await trio.sleep(_UNFIT_PAUSE)

    async def _check(self, backend: Backend, connection: ServerConnection) -> None:
        """Mark a backend up, or as another address of one that is up already."""
        while True:
            report = await calls.status(connection)
            if not report.get("serving", True):
                raise Unreachable("; ".join(report["problems"]))
            if report["stalled"]:
                raise TimedOut("its disk makes no progress")
            others = (other for other in self.up if other is not backend)
            twin = next(
                (other for other in others if other.store == report["store"]), None
            )
            if twin is None:
                if self.vet:
                    report = await self.vet(backend, connection, report)
                if any(
                    b is not backend and b.store == report["store"] for b in self.up
                ):
                    continue  # its twin has come up meanwhile
                backend.mark_up(report)
                return self.on_checked()
            if twin.instance == report["instance"]:
                return backend.mark_duplicate(report, twin)
            # A restart looks the same as a copied folder, unless both answer at once.
            try:
                theirs = await twin.call(calls.status)
            except NetfsError as error:
                twin.mark_down(error)
                continue
            if theirs["instance"] == report["instance"]:
                return backend.mark_duplicate(report, twin)
            if theirs["store"] != report["store"]:
                twin.mark_down(Unreachable("it now serves another store"))
            else:
                await connection.call(Job.JOIN, {"renew": True})

    async def _pause(self, backend: Backend) -> None:
        hurry = self._hurry
        self.checks[backend] += 1
        self._checked.set()
        self._checked = trio.Event()
        await trio.sleep(_MIN_INTERVAL)
        with trio.move_on_after(INTERVAL - _MIN_INTERVAL):
            await hurry.wait()


async def _renew(backend: Backend, connection: ServerConnection) -> None:
    leases = backend.leases
    for start in range(0, len(leases), _RENEWED_AT_ONCE):
        some = leases[start : start + _RENEWED_AT_ONCE]
        await connection.call(Job.RENEW, {"leases": some})


def require_backend(connection: ServerConnection) -> None:
    """Raise unless the server can be a backend."""
    if isinstance(connection, LegacyConnection):
        raise Unsupported("it runs score.netfs, which is too old; upgrade it to netfs")
    if "join" not in connection.abilities:
        raise Unsupported(
            "it is a proxy or has --registry, and a backend must serve a plain folder"
        )
