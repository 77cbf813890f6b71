"""The content pool through a proxy: each backend has its own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from netfs.client.server_connection import ServerConnection
from netfs.core.records import STASHED, Collected, Entry, Reach
from netfs.protocol import fields
from netfs.protocol.wire import Header, Job
from netfs.stores.backends.answers import Answers, gather, naming
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.participants import Participants
from netfs.stores.replicated.upload import ReplicatedUpload


async def missing(
    backend_set: BackendSet, digests: Sequence[str], reach: Reach | None
) -> Sequence[str]:
    """What one backend lacks is missing, or that one would drop out at the link."""
    request = {"digests": digests, **fields.write_reach(reach)}
    answers = await backend_set.ask(partial(_call, job=Job.MISSING, header=request))
    lacking = {digest for reply in answers.ok.values() for digest in reply["missing"]}
    return [digest for digest in digests if digest in lacking]


async def stash(
    backend_set: BackendSet,
    size: int | None,
    executable: bool,
    reach: Reach | None,
    waiting: Participants,
) -> ReplicatedUpload:
    """`waiting` is the caller's transaction, which must outlast a slow upload."""
    # Links of its own: a backend that misses this is not out of any transaction.
    participants = Participants(backend_set)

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
        (await participants.enlist(Job.RELEASE, {})).require(backend_set.quorum)
        participants.require_ability(Job.STASH)
        await upload.start()
    except BaseException:
        await upload.abort()
        raise
    return upload


async def collect(
    backend_set: BackendSet, max_age: float | None, dry_run: bool
) -> Collected:
    age = None if max_age is None else round(max_age * 1000)
    request = {"max_age_ms": age, "dry_run": dry_run}
    call = partial(_call, job=Job.GC, header=request)
    # Each has a pool of its own, so what one of them did is worth telling.
    answers = await gather(
        await backend_set.enough(), lambda backend: backend.call(call)
    )
    answers.require(1)
    unchecked = {b: b.last_error for b in backend_set.down} | answers.failed
    return Collected(
        sum(reply["files"] for reply in answers.ok.values()),
        sum(reply["bytes"] for reply in answers.ok.values()),
        tuple(naming(backend, why) for backend, why in unchecked.items()),
    )


async def _call(connection: ServerConnection, job: Job, header: Header) -> Header:
    connection.require_ability(job)
    return await connection.call(job, header)
