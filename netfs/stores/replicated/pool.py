"""The content pool through a proxy, where each backend has a pool of its own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from netfs.core.records import STASHED, Entry, Reach
from netfs.protocol import fields
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.participants import NO_OP, Participants
from netfs.stores.replicated.reader import ReplicatedReader
from netfs.stores.replicated.upload import ReplicatedUpload


async def missing(
    reader: ReplicatedReader, digests: Sequence[str], reach: Reach | None
) -> Sequence[str]:
    """Return what any backend lacks, since that one would fail a later link."""
    request = {"digests": digests, **fields.write_reach(reach)}
    answers = await reader.ask(partial(calls.if_able, job=Job.MISSING, header=request))
    lacking = {digest for reply in answers.ok.values() for digest in reply["missing"]}
    return [digest for digest in digests if digest in lacking]


async def stash(
    backend_set: BackendSet,
    size: int | None,
    executable: bool,
    reach: Reach | None,
    waiting: Participants,
) -> ReplicatedUpload:
    """Start an upload into every backend's pool.

    `waiting` is the caller's transaction, which is kept alive meanwhile.
    """
    # Connections of its own: a backend that misses this is not out of any transaction.
    participants = Participants(backend_set, waiting.racing)

    async def ended() -> None:
        await participants.dismiss(participants.connections, clean=True)

    async def finished(answers: Answers[Any], size: int, sha512: str) -> Entry:
        await ended()
        answers.require(backend_set.quorum)
        return Entry(STASHED, size, sha512, 0)

    header = {"size": size, "executable": executable, **fields.write_reach(reach)}
    upload = ReplicatedUpload(
        Job.STASH, header, participants, backend_set.quorum, finished, ended, waiting
    )
    try:
        (await participants.enlist(NO_OP, {})).require(backend_set.quorum)
        participants.require_ability(Job.STASH)
        await upload.start()
    except BaseException:
        await upload.abort()
        raise
    return upload
