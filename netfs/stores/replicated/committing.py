"""Commits a transaction on its backends, and says what became of a commit."""

from netfs.client.server_connection import ServerConnection
from netfs.core import stamps
from netfs.core.votes import FIRST_BALLOT
from netfs.errors import CommitFailed, CommitUnknown, NetfsError
from netfs.protocol.wire import Header, Job
from netfs.stores.backends.answers import Answers, gather
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.participants import Participants
from netfs.stores.replicated.racing import Racing
from netfs.stores.replicated.takeover import Takeover

#: Seconds for which backends are certain to remember a commit's id.
_REMEMBERED = 1800


class Commits:
    """With a majority, a commit is accepted first, and applied once it is decided.

    Otherwise, and on backends of an older release, each backend commits at once.
    """

    def __init__(
        self, backend_set: BackendSet, racing: Racing, takeover: Takeover
    ) -> None:
        self._backend_set, self._racing, self._takeover = backend_set, racing, takeover

    def are_voted_on(self, participants: Participants) -> bool:
        return self._backend_set.is_majority and participants.all_can(Job.DECIDE)

    def not_in_force(self) -> list[str]:
        """Say why a majority's commits may still be made the old way."""
        if not self._backend_set.is_majority:
            return []
        up = self._backend_set.up
        reasons = [
            f"{b} runs an older release" for b in up if "standing" not in b.report
        ]
        if any(backend.report.get("older_proxies") for backend in up):
            reasons.append("a proxy runs an older release")
        return reasons

    async def commit(
        self, participants: Participants, commit_id: str | None, stamp: str
    ) -> None:
        """Call it shielded. It dismisses the participants."""
        if not self.are_voted_on(participants):
            return await self._commit_at_once(participants, commit_id, stamp)
        self._takeover.own.add(key := stamps.key_of(stamp))
        try:
            return await self._accept_and_apply(participants, key, stamp)
        finally:
            self._takeover.own.discard(key)

    async def outcome(self, commit_id: str, age: float) -> str | None:
        backend_set, key = self._backend_set, stamps.key_for(commit_id)

        async def ask(connection: ServerConnection) -> str | None:
            return await connection.outcome(commit_id, connection.store, age)

        by_vote = backend_set.is_majority and not self.not_in_force()
        if by_vote:
            answers = await self._racing.read(lambda backend: backend.call(ask))
        else:
            answers = await gather(
                backend_set.voters, lambda backend: backend.call(ask)
            )
        found = [stamp for stamp in answers.ok.values() if stamp]
        if len(found) >= backend_set.quorum:
            return found[0]
        if not found and len(answers.ok) >= backend_set.size and not by_vote:
            return None
        if (
            by_vote
            and age <= _REMEMBERED
            and all(stamps.key_of(s) == key for s in found)
        ):
            return await self._takeover.resolve(key)
        raise CommitUnknown(
            f"{len(answers.ok)} of {backend_set.size} backends can tell, "
            f"and {len(found)} of them took the commit"
        )

    async def _accept_and_apply(
        self, participants: Participants, key: str, stamp: str
    ) -> None:
        quorum = self._backend_set.quorum
        votes, unsure = await _send(participants, {"stamp": stamp, "accept": True})
        if len(votes.ok) >= quorum:
            decision = {"key": key, "ballot": FIRST_BALLOT, "commit": True}
            replies = await participants.call(Job.DECIDE, decision, votes.ok)
            applied = [b for b, reply in replies.ok.items() if reply.get("applied")]
            done = [
                b for b in participants.connections if b in applied or b in votes.failed
            ]
            await participants.dismiss(done, clean=True)
            if len(applied) >= quorum:
                return
        # A rollback leaves an accepted commit to whoever resolves it.
        await participants.dismiss(participants.connections)
        try:
            if (votes.ok or unsure) and await self._takeover.resolve(key):
                return
        except NetfsError as error:
            raise _unknown(votes, quorum, f"; {error}") from None
        votes.require(quorum)
        raise CommitFailed(
            "another proxy took the commit for abandoned, and aborted it"
        )

    async def _commit_at_once(
        self, participants: Participants, commit_id: str | None, stamp: str
    ) -> None:
        quorum = self._backend_set.quorum
        answers, unsure = await _send(participants, {"id": commit_id, "stamp": stamp})
        await participants.dismiss(participants.connections, clean=True)
        if len(answers.ok) < quorum and (answers.ok or unsure):
            raise _unknown(answers, quorum, "")
        answers.require(quorum)


async def _send(
    participants: Participants, request: Header
) -> tuple[Answers[Header], bool]:
    """Return the answers, and whether a backend that failed may have taken it."""
    asked = [*participants.connections]
    answers = await participants.call(Job.COMMIT, request)
    for backend in participants.connections:
        if backend in answers.failed:
            backend.note_error(answers.failed[backend], "committing")
    lost = any(backend not in participants.connections for backend in asked)
    return answers, lost or answers.first(CommitUnknown) is not None


def _unknown(answers: Answers[Header], quorum: int, more: str) -> CommitUnknown:
    why = "; ".join(f"{b}: {error}" for b, error in answers.failed.items())
    return CommitUnknown(
        f"{len(answers.ok)} backends confirmed the commit, for a quorum of {quorum}; "
        f"it may yet appear ({why}{more})"
    )
