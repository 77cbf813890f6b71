"""Asks backends without letting a minority of them set the pace."""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterator
from typing import Any, Generic, TypeVar

import trio

from netfs.core.votes import FOUNDER
from netfs.errors import Locked, NetfsError, ProtocolError, Unreachable
from netfs.stores.backends.answers import Answers, gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet

_T = TypeVar("_T")
Ask = Callable[[Backend], Awaitable[_T]]

#: Seconds that a transaction waits in all for a backend once a majority has answered,
#: besides as long again as the majority took. Dropping it costs a repair.
PATIENCE = 0.25
#: The same for a read, and for a backend that has been late often.
_LITTLE_PATIENCE = 0.01
#: A late answer scores `_LATE`, and a timely one takes a point off. At `_SLOW`, the
#: backend is left to repair for `_REST` seconds.
_LATE, _SLOW, _REST = 3, 12, 2.0
#: Reads that a backend may be behind by before it is asked no more.
_MAX_STRAGGLING = 8
#: Writers spend at most a tenth of their time on repairing a stale backend, and each
#: try counts as this many seconds at least.
_REPAIR_SHARE, _LEAST_REPAIR = 0.1, 0.01


class Allowance:
    """How long one transaction may still wait for each backend."""

    def __init__(self) -> None:
        self.worked = 0.0
        self.waited: defaultdict[Backend, float] = defaultdict(float)


class Racing:
    """Goes on with the first majority, and remembers which backends are slow."""

    def __init__(self, backend_set: BackendSet, nursery: trio.Nursery) -> None:
        self._backend_set, self._nursery = backend_set, nursery
        self._scores: Counter[Backend] = Counter()
        self._rests_until: dict[Backend, float] = {}
        self._straggling: Counter[Backend] = Counter()
        self._repaid_at: defaultdict[Backend, float] = defaultdict(lambda: -math.inf)

    @property
    def is_on(self) -> bool:
        """Whether a majority's answer is as good as everybody's."""
        return self._backend_set.is_majority and not any(
            each.report.get("standing") == FOUNDER for each in self._backend_set.up
        )

    def is_slow(self, backend: Backend) -> bool:
        resting = self._rests_until.get(backend, -math.inf) > trio.current_time()
        return resting or self._straggling[backend] >= _MAX_STRAGGLING

    def worth_repairing(self, stale: list[Backend]) -> bool:
        """Whether a writer should wait while these get the version that it replaces.

        Left to the background, a name that is written all the time would never be
        current there.
        """
        latest = trio.current_time() + PATIENCE / _REPAIR_SHARE / 2
        return bool(stale) and all(
            self._repaid_at[each] < latest and not self.is_slow(each) for each in stale
        )

    @contextlib.contextmanager
    def repairing(self, stale: list[Backend]) -> Iterator[None]:
        """Limit such a wait, and count it against the backends."""
        began = trio.current_time()
        with trio.move_on_after(PATIENCE):
            yield
        owed = max(trio.current_time() - began, _LEAST_REPAIR) / _REPAIR_SHARE
        for each in stale:
            self._repaid_at[each] = max(self._repaid_at[each], began) + owed

    def end_rests(self) -> None:
        """Use the slow backends again, because a quick one has stopped being so."""
        self._rests_until.clear()

    def quick(self, backends: list[Backend]) -> list[Backend]:
        """Leave out the slow ones, if the rest are a quorum."""
        rest = [backend for backend in backends if not self.is_slow(backend)]
        return (
            rest if len(rest) >= self._backend_set.quorum and self.is_on else backends
        )

    async def read(
        self,
        ask: Ask[_T],
        is_enough: Callable[[Answers[_T]], bool] = lambda answers: False,
        abandon: Callable[[_T], None] = lambda reply: None,
        among: list[Backend] | None = None,
        all_of: bool = False,
    ) -> Answers[_T]:
        """Ask the voters. Replies that come too late are passed to `abandon`.

        With `all_of`, even those that are far behind with their replies are asked.
        """
        voters = among or await self._backend_set.enough()
        if not self.is_on:
            return await gather(voters, ask)
        quorum = self._backend_set.quorum
        able = [each for each in voters if self._straggling[each] < _MAX_STRAGGLING]
        first = voters if all_of or len(able) < quorum else able
        race = _Race[_T](first, quorum, lambda backend: _LITTLE_PATIENCE, is_enough)

        async def run(backend: Backend) -> None:
            await race.run(backend, ask)
            if backend in race.left_behind:
                self._straggling[backend] -= 1
                if backend in race.late.ok:
                    abandon(race.late.ok[backend])
            self._score(backend, race)

        for backend in first:
            self._nursery.start_soon(run, backend)
        try:
            await race.wait()
        except BaseException:
            for reply in race.answers.ok.values():
                abandon(reply)
            raise
        finally:
            self._straggling.update(race.left_behind)
        if len(race.answers.ok) < quorum:
            more = await gather([each for each in voters if each not in first], ask)
            race.answers.ok.update(more.ok)
            race.answers.failed.update(more.failed)
        return race.answers

    async def write(
        self, backends: Collection[Backend], ask: Ask[_T], needed: int, spent: Allowance
    ) -> Answers[_T]:
        """Ask a transaction's backends, and cancel the request to any that lags."""

        def patience(backend: Backend) -> float:
            usual = _LITTLE_PATIENCE if 2 * self._scores[backend] >= _SLOW else PATIENCE
            return usual + spent.worked - spent.waited[backend]

        race = _Race[_T](backends, needed, patience, lambda answers: False)
        async with trio.open_nursery() as nursery:
            for backend in backends:
                nursery.start_soon(race.run, backend, ask)
            await race.wait()
            if race.left_behind:
                nursery.cancel_scope.cancel()
        spent.worked += race.took
        for backend in backends:
            spent.waited[backend] += race.extra.get(backend, 0)
            self._score(backend, race)
        for backend in race.left_behind:
            self._scores[backend] = _SLOW
            self._rests_until[backend] = trio.current_time() + _REST
            race.answers.failed[backend] = Unreachable("it fell behind the majority")
        return race.answers

    def _score(self, backend: Backend, race: "_Race[Any]") -> None:
        if race.extra.get(backend, 0) > max(_LITTLE_PATIENCE / 2, 2 * race.took):
            self._scores[backend] = min(self._scores[backend] + _LATE, _SLOW)
            if self._scores[backend] == _SLOW:
                self._rests_until[backend] = trio.current_time() + _REST
        elif self._scores[backend]:
            self._scores[backend] -= 1


class _Race(Generic[_T]):
    """One request to several backends, and the wait for enough of their answers."""

    def __init__(
        self,
        backends: Collection[Backend],
        needed: int,
        patience: Callable[[Backend], float],
        is_enough: Callable[[Answers[_T]], bool],
    ) -> None:
        self._waiting, self._needed = dict.fromkeys(backends), needed
        self._patience, self._is_enough = patience, is_enough
        self._started, self._scope = trio.current_time(), trio.CancelScope()
        self._reached: float | None = None
        self._judged = 0
        #: Those that came during the wait, and after it.
        self.answers, self.late = Answers[_T](), Answers[_T]()
        self.left_behind: list[Backend] = []
        #: Seconds until enough had answered, and by how much each other one was later.
        self.took = 0.0
        self.extra: dict[Backend, float] = {}

    async def run(self, backend: Backend, ask: Ask[_T]) -> None:
        try:
            reply = await ask(backend)
            self._results(backend).ok[backend] = reply
            self._judged += 1
        except NetfsError as error:
            self._results(backend).failed[backend] = error
            self._judged += isinstance(error, Locked)  # that is an answer too
        except (KeyError, TypeError) as error:
            bad = ProtocolError(f"a bad reply: {error!r}")
            self._results(backend).failed[backend] = bad
        except trio.Cancelled:  # whoever waits may be shielded from that
            self._results(backend).failed[backend] = Unreachable("it was given up on")
            raise
        finally:
            del self._waiting[backend]
            if self._reached is not None:
                self.extra[backend] = trio.current_time() - self._reached
            self._update()

    async def wait(self) -> None:
        try:
            self._update()
            with self._scope:
                await trio.sleep_forever()
        finally:
            self.left_behind = list(self._waiting)

    def _results(self, backend: Backend) -> Answers[_T]:
        return self.late if backend in self.left_behind else self.answers

    def _update(self) -> None:
        if self._reached is None and self._judged >= self._needed:
            self._reached = now = trio.current_time()
            self.took = now - self._started
            patience = max(map(self._patience, self._waiting), default=0)
            self._scope.deadline = now + self.took + max(patience, 0)
        if not self._waiting or (
            self._reached is not None and self._is_enough(self.answers)
        ):
            self._scope.cancel()
