"""ReplicatedStore: a :class:`~netfs.core.store.Store` in front of other servers."""

import contextlib
import hashlib
from collections.abc import AsyncIterator, Sequence
from typing import Any

import trio

from netfs.client.credentials import NONE, Credentials
from netfs.client.runtimes import nonblocking
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import ServerConnection
from netfs.core.records import Changes, Collected, Scrubbed
from netfs.core.stamps import Clock
from netfs.errors import CommitUnknown, InvalidArgument
from netfs.net.address import Address
from netfs.stores.backends import monitor, pools
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet, Quorum
from netfs.stores.replicated import feeds, scrub
from netfs.stores.replicated import status as report
from netfs.stores.replicated.parts import Parts
from netfs.stores.replicated.repair.feed_repair import FeedRepair
from netfs.stores.replicated.transaction import ReplicatedTransaction
from netfs.stores.replicated.view import ReplicatedView
from netfs.util.tasks import keep_running

#: Seconds that the start waits for each backend's first answer.
_FIRST_LOOK = 2


class ReplicatedStore:
    can_replicate = False

    def __init__(self, parts: Parts) -> None:
        self.parts, self._fleet = parts, parts.fleet
        self.followers = {b: FeedRepair(parts, b) for b in parts.fleet.backends}
        # The same on every proxy for these backends, whichever of them are up.
        addresses = " ".join(sorted(map(str, parts.fleet.backends)))
        self.id = hashlib.sha256(addresses.encode()).hexdigest()[:32]

    @property
    def serving(self) -> bool:
        return len(self._fleet.up) >= self._fleet.quorum

    def begin(self) -> ReplicatedTransaction:
        return ReplicatedTransaction(self.parts)

    async def outcome(self, commit_id: str, age: float) -> str | None:
        async def ask(link: ServerConnection) -> str | None:
            return await link.outcome(commit_id, link.store, age)

        answers = await gather(self._fleet.up, lambda backend: backend.call(ask))
        stamps = [stamp for stamp in answers.ok.values() if stamp]
        if len(stamps) >= self._fleet.quorum:
            return stamps[0]
        if not stamps and len(answers.ok) >= self._fleet.size:
            return None
        raise CommitUnknown(
            f"{len(answers.ok)} of {self._fleet.size} backends can tell, and "
            f"{len(stamps)} of them took the commit"
        )

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        return await feeds.read(self.parts, cursor, limit)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        return await scrub.step(self.parts, prefix, after)

    async def freeze(self, prefix: str, room: int) -> ReplicatedView:
        view = ReplicatedView(self.parts)
        await view.open(prefix, room)
        return view

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        return await pools.collect(self._fleet, max_age, dry_run)

    async def status(self) -> dict[str, Any]:
        found = await report.status(self._fleet, self.followers)
        return {"store": self.id, "serving": self.serving} | found

    def stalled_for(self) -> float:
        return 0  # every wait for a backend has its own time-out


@contextlib.asynccontextmanager
async def open_replicated_store(
    addresses: Sequence[Address],
    quorum: Quorum,
    timeout: float,
    runtime: Runtime = nonblocking.RUNTIME,
    clock: Clock | None = None,
    credentials: Credentials = NONE,
) -> AsyncIterator[ReplicatedStore]:
    """Start watching and repairing the backends, whether they are up or not."""
    backends = [
        Backend(each, runtime, timeout, credentials)
        for each in dict.fromkeys(addresses)
    ]
    fleet = BackendSet(backends, quorum, timeout)
    if fleet.quorum > len(backends):
        raise InvalidArgument(
            f"a quorum of {fleet.quorum} needs as many backends, not {len(backends)}"
        )
    with contextlib.ExitStack() as cleanup:
        async with trio.open_nursery() as nursery:
            store = ReplicatedStore(Parts(fleet, clock or Clock(), nursery))
            for backend, follower in store.followers.items():
                cleanup.callback(backend.pool.close)
                nursery.start_soon(keep_running, monitor.watch, fleet, backend)
                nursery.start_soon(keep_running, follower.run)
            with trio.move_on_after(_FIRST_LOOK):
                await fleet.until(lambda: all(fleet.looks.values()))
            yield store
            nursery.cancel_scope.cancel()
