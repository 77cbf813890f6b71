"""Completes or aborts a commit whose own proxy has gone quiet, by a round of Paxos.

``docs/internals.rst`` has the argument that this is safe.
"""

import json
import logging
import os
import weakref
from collections.abc import Collection, Mapping
from functools import partial
from typing import TypeVar

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.votes import (
    ABORTED,
    COMMIT,
    COMMITTED,
    FINAL_BALLOT,
    Vote,
    Written,
)
from netfs.errors import CommitFailed, NetfsError, Unreachable
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers, gather
from netfs.stores.backends.backend import Backend, Request
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.racing import Racing
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.util import tasks

log = logging.getLogger("netfs.proxy")

_T = TypeVar("_T")

#: Rounds that one call makes, and the longest pause after the first, which doubles.
_ROUNDS, _PAUSE = 5, 0.03
#: The low bits of a ballot are random, so that no two proxies have the same.
_RANDOM_BITS = 32
_AT_ONCE = 16


class Takeover:
    """Resolves commits that are in doubt, on request and in the background."""

    def __init__(
        self, backend_set: BackendSet, racing: Racing, read_repair: ReadRepair
    ) -> None:
        self._backend_set, self._racing = backend_set, racing
        self._read_repair = read_repair
        self._turns: weakref.WeakValueDictionary[str, trio.Lock]
        self._turns = weakref.WeakValueDictionary()
        #: The keys of the commits that this proxy is making itself.
        self.own: set[str] = set()
        #: Why commits could not be resolved at the last attempt, by key.
        self.stuck: dict[str, NetfsError] = {}

    async def run(self) -> None:
        """Resolve what the backends' health checks report."""
        while True:
            await self._backend_set.next_check()
            reports = (backend.report for backend in self._backend_set.up)
            keys = dict.fromkeys(key for r in reports for key in r.get("in_doubt", ()))
            self.stuck = {key: why for key, why in self.stuck.items() if key in keys}
            if waiting := [key for key in keys if key not in self.own]:
                await tasks.each(waiting, self._try, _AT_ONCE)
                await trio.sleep(_PAUSE * 8)

    async def resolve(self, key: str) -> str | None:
        """Return the commit's stamp once a quorum shows it, or None if it failed."""
        async with self._turns.setdefault(key, trio.Lock()):
            promised = 0
            for number in range(_ROUNDS):
                ballot = (promised >> _RANDOM_BITS) + 1 << _RANDOM_BITS
                ballot |= int.from_bytes(os.urandom(_RANDOM_BITS // 8))
                votes = await self._ask(_inquiry(key, ballot), patiently=number > 0)
                promised = max([ballot, *(vote.promised for vote in votes.ok.values())])
                try:
                    return await self._round(key, ballot, votes)
                except NetfsError as error:
                    failure = error
                await trio.sleep(_PAUSE * 2**number * os.urandom(1)[0] / 255)
            raise failure

    async def _try(self, key: str) -> None:
        try:
            await self.resolve(key)
            self.stuck.pop(key, None)
        except NetfsError as error:
            if key not in self.stuck:
                log.warning("the commit %s is in doubt: %s", key, error)
            self.stuck[key] = error

    async def _round(self, key: str, ballot: int, answers: Answers[Vote]) -> str | None:
        votes, backend_set = answers.ok, self._backend_set
        for vote in votes.values():
            if vote.value == COMMITTED:
                return await self._apply(key, FINAL_BALLOT, vote.stamp)
        if any(vote.value == ABORTED for vote in votes.values()):
            await self._abort(key)
            return None
        if any(vote.promised != ballot for vote in votes.values()):
            raise CommitFailed("another proxy is resolving it")
        # A backend without a vote may have forgotten one, unless nobody is missing.
        everybody = len(votes) >= backend_set.size
        if not everybody:
            backend_set.require(answers)
        latest = max(
            (v for v in votes.values() if v.value), key=_ballot, default=Vote()
        )
        source = next((b for b, vote in votes.items() if vote.has_content), None)
        possible = latest.value == COMMIT and self._may_be_decided(votes)
        if possible and source:
            names = await source.call(partial(_written, key=key))
            newest = await self._newest(names, votes)
            if latest.stamp in newest.values():  # applied, and its id forgotten
                return await self._apply(key, FINAL_BALLOT, latest.stamp)
            if not is_overtaken(names, newest):
                await self._vote(votes, _for_commit(key, ballot, latest.stamp, names))
                log.info("completing the commit %s, which its proxy left", key)
                return await self._apply(key, ballot, latest.stamp)
        elif possible and not everybody:
            raise Unreachable("the backend that has its content is away")
        await self._vote(votes, _call(Job.VOTE, {"key": key, "ballot": ballot}))
        await self._abort(key)
        return None

    def _may_be_decided(self, votes: Mapping[Backend, Vote]) -> bool:
        """Whether a majority may have voted for it, as far as that can still matter.

        A vote that went with a lost disk counts only if a client may have been told.
        """
        possible = {backend for backend, vote in votes.items() if vote.value == COMMIT}
        if any(vote.has_restarted for vote in votes.values()):
            possible.update(backend for backend in votes if not backend.votes)
        unknown = max(self._backend_set.size - len(votes), 0)
        return len(possible) + unknown >= self._backend_set.quorum

    async def _newest(
        self, names: list[Written], backends: Collection[Backend]
    ) -> dict[str, str]:
        request = partial(calls.holdings, names=[each.name for each in names])
        newest: dict[str, str] = {}
        for held in (await gather(backends, lambda b: b.call(request))).ok.values():
            for name, stamp in held.stamps.items():
                newest[name] = max(stamp, newest.get(name, ""))
        return newest

    async def _vote(self, backends: Collection[Backend], vote: Request[Header]) -> None:
        answers = await gather(backends, lambda backend: backend.call(vote))
        answers.require(self._backend_set.quorum)

    async def _abort(self, key: str) -> None:
        await self._ask(_call(Job.DECIDE, {"key": key, "commit": False}))

    async def _apply(self, key: str, ballot: int, stamp: str) -> str:
        decision = {"key": key, "ballot": ballot, "commit": True}
        answers = await self._ask(_call(Job.DECIDE, decision))
        applied = [
            backend for backend, reply in answers.ok.items() if reply.get("applied")
        ]
        if sum(backend.votes for backend in applied) < self._backend_set.quorum:
            if not applied:
                raise Unreachable("no backend that is up could apply it")
            names = await applied[0].call(partial(calls.members, stamp=stamp))
            stamps = dict.fromkeys(names or (), stamp)
            await self._read_repair.confirm(
                stamps, await self._read_repair.holdings(stamps)
            )
        return stamp

    async def _ask(self, request: Request[_T], patiently: bool = False) -> Answers[_T]:
        able = [
            backend for backend in self._backend_set.up if "standing" in backend.report
        ]
        if patiently or not all(backend.votes for backend in able) or not able:
            return await gather(able, lambda backend: backend.call(request))
        return await self._racing.read(
            lambda b: b.call(request), among=able, all_of=True
        )


def is_overtaken(names: list[Written], newest: dict[str, str]) -> bool:
    """Whether another commit has been decided on a version that this one replaces."""
    return any(newest.get(each.name, "") > each.base for each in names)


def _ballot(vote: Vote) -> int:
    return vote.ballot


def _call(job: Job, header: Header) -> Request[Header]:
    return partial(calls.if_able, job=job, header=header)


def _inquiry(key: str, ballot: int) -> Request[Vote]:
    async def inquire(connection: ServerConnection) -> Vote:
        reply = await calls.if_able(
            connection, Job.INQUIRE, {"key": key, "ballot": ballot}
        )
        kinds = Vote.__annotations__.items()
        return Vote(
            *(connection.decode(fields.required, reply, *each) for each in kinds)
        )

    return inquire


async def _written(connection: ServerConnection, key: str) -> list[Written]:
    names: list[Written] = []
    while True:
        request = {"key": key, "after": names[-1].name if names else ""}
        page = (await connection.call(Job.WRITTEN, request))["names"]
        names += (Written(*each) for each in page)
        if len(page) < wire.MAX_NAMES:
            return names


def _for_commit(
    key: str, ballot: int, stamp: str, names: list[Written]
) -> Request[Header]:
    body = "".join(json.dumps(each) + "\n" for each in names).encode()
    header = {"key": key, "ballot": ballot, "stamp": stamp}
    return lambda connection: connection.send_whole(Job.VOTE, header, body, "")
