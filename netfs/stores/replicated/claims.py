"""Locks a name on a transaction's backends, and decides whether it may be written."""

from typing import NamedTuple

import trio

from netfs.core.names import ancestors
from netfs.core.pending import Pending
from netfs.core.records import Condition, Entry
from netfs.core.replica import Claim
from netfs.errors import Locked, NameClash, NetfsError, NotFound, Unreachable
from netfs.protocol import wire
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.participants import CatchingUp, Participants
from netfs.stores.replicated.reader import ReplicatedReader
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.survey import Survey

#: Seconds to wait, in turn, for a rival that got some of the locks to give them up.
_RACE_PAUSES = (0.002, 0.01, 0.03, 0.1)
#: How often backends may turn out to need repair before a write is refused.
_ATTEMPTS = 6


class ReplicatedWrite(NamedTuple):
    """A pending write, as the proxy knows it. The content is on the backends."""

    entry: Entry
    #: The pending write it replaced, which the backends keep for ``withdraw``.
    earlier: Entry | None


class Claims:
    """The locks of one transaction on its backends.

    Conditions and clashes are judged on the newest version that any of them has.
    """

    def __init__(
        self,
        backend_set: BackendSet,
        reader: ReplicatedReader,
        read_repair: ReadRepair,
        participants: Participants,
        pending: Pending[ReplicatedWrite],
    ) -> None:
        self._backend_set, self._reader = backend_set, reader
        self._read_repair = read_repair
        self._participants, self._pending = participants, pending

    async def take(self, name: str, delete: bool, condition: Condition) -> str:
        """Lock `name`, and return the stamp that the commit must be above.

        If this raises, the caller must ``release``.
        """
        quorum, read_repair = self._backend_set.quorum, self._read_repair
        racing = self._participants.racing
        repaired = waited = False
        for _ in range(_ATTEMPTS):
            claims = await self._lock(name, delete)
            survey = Survey({b: [claim.entry] for b, claim in claims.ok.items()})
            stamp = survey.stamps.get(name, "")
            write = self._pending.writes.get(name)
            stale = survey.lacking(name) if quorum > 1 and not write else []
            if len(claims.ok) - len(stale) < quorum:
                # Our lock would keep repair out.
                await self.release()
                await read_repair.confirm(survey.stamps, survey.held)
                await read_repair.bring_up_to_date(
                    survey.stamps, survey.held, damaged_too=False
                )
                continue
            if racing and not waited and racing.worth_repairing(stale):
                await self.release()
                with racing.repairing(stale):
                    await read_repair.bring_up_to_date(
                        survey.stamps, survey.held, damaged_too=False
                    )
                waited = True
                continue
            _set_stale_aside(claims, stale)
            current = write.entry if write else survey.newest.get(name)
            condition.check(name, current)
            if delete and (current is None or current.deleted):
                raise NotFound(f"{name!r} does not exist")
            above = max(stamp, *(claim.floor for claim in claims.ok.values()))
            if _set_clashes_aside(claims):
                surveys = await self._require_no_clash(name)
                if len(claims.ok) < quorum and not repaired:
                    await self.release()
                    for each in surveys:
                        await read_repair.bring_up_to_date(
                            each.stamps, each.held, damaged_too=False
                        )
                    repaired = True
                    continue
                claims.require(quorum)
            await self._participants.keep_successful(claims, f"writing {name!r}")
            return above
        raise Unreachable(f"the backends do not come to agree on {name!r}")

    async def take_with(
        self, entry: Entry, request: bytes, condition: Condition
    ) -> str | None:
        """Like ``take``, with the content in the same request, which is then pending.

        Return None, with nothing done, if the backends do not plainly agree.
        """
        name, participants, quorum = (
            entry.name,
            self._participants,
            self._backend_set.quorum,
        )
        if self._pending.writes:
            participants.require_quorum()
        ask = (
            participants.call_encoded
            if self._pending.writes
            else participants.enlist_encoded
        )
        claims = (await ask(Job.WRITE, request)).decoded(calls.read_claim)
        wrote = [backend for backend, claim in claims.ok.items() if not claim.clash]
        survey = Survey({b: [claim.entry] for b, claim in claims.ok.items()})
        above = max(
            [survey.stamps.get(name, ""), *(c.floor for c in claims.ok.values())]
        )
        clashes = _set_clashes_aside(claims)
        stale = survey.lacking(name) if quorum > 1 else []
        _set_stale_aside(claims, stale)
        vetoed = not self._backend_set.is_majority and claims.first(Locked)
        repair = participants.racing and participants.racing.worth_repairing(stale)
        kept = False
        try:
            if kept := len(claims.ok) >= quorum and not (clashes or vetoed or repair):
                condition.check(name, survey.newest.get(name))
        except NetfsError:
            kept = False
            raise
        finally:
            if not kept and self._pending.writes:
                undone = await participants.call(Job.WITHDRAW, {"name": name}, wrote)
                await participants.dismiss(
                    [
                        b
                        for b in wrote
                        if b in participants.connections and b not in undone.ok
                    ]
                )
            elif not kept:
                await participants.dismiss(participants.connections)
        if kept:
            await participants.keep_successful(claims, f"writing {name!r}")
        return above if kept else None

    async def release(self) -> None:
        """Give up the lock, if the write did not come about. Works when cancelled."""
        if not self._pending.writes:
            await self._participants.dismiss(self._participants.connections)
            return
        with trio.CancelScope(shield=True):
            await self._participants.call(Job.RELEASE, {})

    async def _lock(self, name: str, delete: bool) -> Answers[Claim]:
        attempt = 0
        while True:
            if self._pending.writes:
                self._participants.require_quorum()
            ask = (
                self._participants.call
                if self._pending.writes
                else self._participants.enlist
            )
            replies = await ask(Job.CLAIM, {"name": name, "delete": delete})
            claims = replies.decoded(calls.read_claim)
            refusal, backend_set = claims.first(Locked), self._backend_set
            outvoted = backend_set.is_majority and len(claims.ok) >= backend_set.quorum
            if refusal is None or outvoted:
                claims.require(self._backend_set.quorum)
                return claims
            # Two proxies can each get some of the locks. So that one of them wins,
            # the one with the lock of the lowest store waits for the other's.
            refusing = [
                b.store for b, e in claims.failed.items() if isinstance(e, Locked)
            ]
            leads = any(backend.store < min(refusing) for backend in claims.ok)
            # With a backend silent, a single refusal may be for a request of our own
            # that was given up on and arrived late. That lock goes at once.
            is_unsure = (
                backend_set.is_majority
                and bool(claims.ok)
                and len(refusing) < backend_set.quorum
            )
            patience = len(_RACE_PAUSES) if leads else 2 * is_unsure
            if attempt >= patience:
                raise refusal
            await trio.sleep(_RACE_PAUSES[attempt])
            attempt += 1

    async def _require_no_clash(self, name: str) -> list[Survey]:
        """Raise if a clash is real. Otherwise return what stale backends lack."""
        pending = self._pending
        folders = list(ancestors(name))
        found = await self._reader.ask(
            lambda connection: calls.entries(connection, folders)
        )
        surveys = [Survey(found.ok)]
        for folder in folders:
            write = pending.writes.get(folder)
            entry = write.entry if write else surveys[0].newest.get(folder)
            if entry and not entry.deleted:
                raise NameClash(f"cannot write {name!r}: {folder!r} is a file")
        after: str | None = name
        while after is not None:
            survey, page = await self._reader.versions(name, after, wire.MAX_PAGE)
            if pending.overlay(page, name, after, 1).entries:
                raise NameClash(
                    f"cannot write {name!r}: it is a folder with files in it"
                )
            surveys.append(survey)
            after = page.next
        return surveys


def _set_clashes_aside(claims: Answers[Claim]) -> bool:
    """Count the backends that see a clash as failed. Return whether there are any."""
    clashing = {backend: c.clash for backend, c in claims.ok.items() if c.clash}
    for backend, message in clashing.items():
        del claims.ok[backend]
        claims.failed[backend] = NameClash(message)
    return bool(clashing)


def _set_stale_aside(claims: Answers[Claim], stale: list[Backend]) -> None:
    for backend in stale:
        if claims.ok.pop(backend, None):
            claims.failed[backend] = CatchingUp("it is still catching up")
