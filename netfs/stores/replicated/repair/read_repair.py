"""Repairs a stale backend at once, for a request that is waiting."""

import weakref
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import trio

from netfs.core.replica import Holdings
from netfs.core.stamps import is_commit, key_of
from netfs.core.votes import FINAL_BALLOT
from netfs.errors import Locked, NetfsError, Unreachable
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.racing import Racing
from netfs.stores.replicated.repair.copier import Copier, Wanted
from netfs.stores.replicated.repair.suspects import Suspects
from netfs.stores.replicated.survey import short_of

#: Seconds between checks of whether a quorum has a version. The first is short, since
#: the version's own commit is usually just reaching the other backends.
_FIRST_PAUSE, _LAST_PAUSE = 0.001, 0.25


class RepairResult(NamedTuple):
    """How many versions were copied, and where and why the others were not."""

    copied: int
    left: list[tuple[Backend, str, NetfsError]]


class ReadRepair:
    """Copies the newest versions of some names to the backends that lack them."""

    def __init__(
        self, backend_set: BackendSet, racing: Racing, suspects: Suspects
    ) -> None:
        self._racing = racing
        self._backend_set, self._suspects = backend_set, suspects
        self._turns: weakref.WeakValueDictionary[tuple[Backend, str], trio.Lock]
        self._turns = weakref.WeakValueDictionary()

    async def confirm(
        self, stamps: Mapping[str, str], held: Mapping[Backend, Holdings]
    ) -> None:
        """Return once a quorum has these versions, so that no later read is older."""
        backend_set = self._backend_set
        waited, pause, why = 0.0, _FIRST_PAUSE, "it is being written"
        while stamps := short_of(backend_set.quorum, stamps, held):
            if waited > backend_set.timeout:
                name = next(iter(stamps))
                raise Unreachable(
                    f"cannot bring {name!r} to a quorum of backends: {why}"
                )
            if waited:
                await self._apply_accepted(stamps, held)
                left = (
                    await self.bring_up_to_date(stamps, held, damaged_too=False)
                ).left
                why = "; ".join(f"{b}: {error}" for b, _, error in left[:3]) or why
            await trio.sleep(pause)
            waited, pause = waited + pause, min(pause * 4, _LAST_PAUSE)
            held = await self.holdings(stamps)

    async def holdings(self, stamps: Mapping[str, str]) -> dict[Backend, Holdings]:
        """Ask what the backends have of some names, until a quorum has these."""
        quorum, request = (
            self._backend_set.quorum,
            partial(calls.holdings, names=stamps),
        )
        answers = await self._racing.read(
            lambda backend: backend.call(request),
            lambda answers: not short_of(quorum, stamps, answers.ok),
        )
        self._backend_set.require(answers)
        return answers.ok

    async def _apply_accepted(
        self, stamps: Mapping[str, str], held: Mapping[Backend, Holdings]
    ) -> None:
        """A version that shows anywhere is decided, even if its proxy has gone."""

        async def apply(backend: Backend) -> None:
            has = held[backend]
            lacking = (
                stamps[n]
                for n in stamps
                if n in has.locked and has.stamps.get(n, "") < stamps[n]
            )
            for key in dict.fromkeys(map(key_of, filter(is_commit, lacking))):
                header = {"key": key, "ballot": FINAL_BALLOT, "commit": True}
                await backend.call(
                    partial(calls.if_able, job=Job.DECIDE, header=header)
                )

        await gather(held, apply)

    async def bring_up_to_date(
        self,
        stamps: Mapping[str, str],
        held: Mapping[Backend, Holdings],
        damaged_too: bool,
    ) -> RepairResult:
        """Bring these versions to every backend in `held`, as far as that works."""
        wanted: dict[Backend, list[Wanted]] = {}
        for name, stamp in stamps.items():
            holders = [b for b in held if held[b].stamps.get(name, "") >= stamp]
            for backend, has in held.items() if holders else ():
                lacks = backend not in holders or (damaged_too and name in has.damaged)
                if lacks and name not in has.locked:
                    source = backend if backend in holders else holders[0]
                    wanted.setdefault(backend, []).append(Wanted(name, stamp, source))
        answers = await gather(wanted, lambda b: self._copy(b, wanted[b]))
        left = [(b, *pair) for b, found in answers.ok.items() for pair in found.items()]
        for backend, error in answers.failed.items():
            left += [(backend, item.name, error) for item in wanted[backend]]
        copied = sum(map(len, wanted.values())) - len(left)
        return RepairResult(
            copied, [item for item in left if not isinstance(item[2], Locked)]
        )

    async def _copy(
        self, receiver: Backend, wanted: list[Wanted]
    ) -> dict[str, NetfsError]:
        # Many readers of one name wait for one copy.
        async with self._turns.setdefault((receiver, wanted[0].name), trio.Lock()):
            connection = await receiver.lease()
            try:
                copier = Copier(self._backend_set, self._suspects, receiver, connection)
                left = await copier.copy(wanted, {})
            except BaseException as error:
                connection.close()
                if isinstance(error, NetfsError):
                    receiver.report_failure(error, "repair")
                raise
            receiver.connections.release(connection)
            return left
