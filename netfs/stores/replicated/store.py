"""ReplicatedStore: a :class:`~netfs.core.store.Store` in front of other servers."""

import contextlib
import hashlib
from collections.abc import AsyncIterator, Sequence
from typing import Any

import trio

from netfs.client.credentials import NONE, Credentials
from netfs.client.runtimes import nonblocking
from netfs.client.runtimes.interface import Runtime
from netfs.core.records import Changes, Collected, Scrubbed
from netfs.core.stamps import Clock
from netfs.errors import InvalidArgument
from netfs.net.address import Address
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet, Quorum
from netfs.stores.replicated import feeds, scrub, status
from netfs.stores.replicated.committing import Commits
from netfs.stores.replicated.racing import PATIENCE, Racing
from netfs.stores.replicated.reader import ReplicatedReader
from netfs.stores.replicated.repair import settling
from netfs.stores.replicated.repair.feed_repair import FeedRepair
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.repair.suspects import Suspects
from netfs.stores.replicated.roster import Roster
from netfs.stores.replicated.takeover import Takeover
from netfs.stores.replicated.transaction import ReplicatedTransaction
from netfs.stores.replicated.view import ReplicatedView
from netfs.util.tasks import keep_running

#: Seconds that the start waits for each backend's first answer.
_FIRST_CHECK = 2


class ReplicatedStore:
    """The store of ``netfs proxy``: every file is kept on each backend.

    Reads and commits need a quorum of them, and the others are repaired later.
    """

    can_replicate = False

    def __init__(
        self, backend_set: BackendSet, clock: Clock, nursery: trio.Nursery
    ) -> None:
        self.backend_set, self._clock = backend_set, clock
        suspects = Suspects(backend_set, nursery)
        self._nursery, self._racing = nursery, Racing(backend_set, nursery)
        self._read_repair = repair = ReadRepair(backend_set, self._racing, suspects)
        self._reader = ReplicatedReader(backend_set, self._racing, suspects, repair)
        self.takeover = Takeover(backend_set, self._racing, repair)
        self._commits = Commits(backend_set, self._racing, self.takeover)
        self.feed_repairs = {
            backend: FeedRepair(backend_set, suspects, backend)
            for backend in backend_set.backends
        }
        self.roster = Roster(backend_set, self.feed_repairs)
        # The same on every proxy for these backends, whichever of them are up.
        addresses = " ".join(sorted(map(str, backend_set.backends)))
        self.id = hashlib.sha256(addresses.encode()).hexdigest()[:32]

    @property
    def serving(self) -> bool:
        return len(self.backend_set.voters) >= self.backend_set.quorum

    @property
    def impaired(self) -> bool:
        working = sum(not backend.impaired for backend in self.backend_set.voters)
        return working < self.backend_set.quorum

    def begin(self) -> ReplicatedTransaction:
        return ReplicatedTransaction(
            self.backend_set,
            self._clock,
            self._reader,
            self._read_repair,
            self._racing,
            self._commits,
            self._nursery,
        )

    async def outcome(self, commit_id: str, age: float) -> str | None:
        return await self._commits.outcome(commit_id, age)

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        return await feeds.read(
            self.backend_set, self._racing, self._read_repair, cursor, limit
        )

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        return await scrub.step(
            self.backend_set, self._reader, self._read_repair, prefix, after
        )

    async def freeze(self, prefix: str, room: int) -> ReplicatedView:
        view = ReplicatedView(self.backend_set, self._racing, self._read_repair)
        await view.open(prefix, room)
        return view

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        return await self.backend_set.collect(max_age, dry_run)

    async def status(self, recount: bool = True) -> dict[str, Any]:
        found = await status.status(
            self.backend_set,
            self.feed_repairs,
            self.roster,
            self._commits,
            self.takeover,
        )
        return {
            "store": self.id,
            "serving": self.serving,
            "impaired": self.impaired,
        } | found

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
    backend_set = BackendSet(backends, quorum, timeout)
    if backend_set.quorum > len(backends):
        raise InvalidArgument(
            f"a quorum of {backend_set.quorum} needs as many backends, "
            f"not {len(backends)}"
        )
    with contextlib.ExitStack() as cleanup:
        async with trio.open_nursery() as nursery:
            store = ReplicatedStore(backend_set, clock or Clock(), nursery)
            for backend, feed_repair in store.feed_repairs.items():
                cleanup.callback(backend.connections.close)
                nursery.start_soon(keep_running, backend_set.watch, backend)
                nursery.start_soon(keep_running, feed_repair.run)
                nursery.start_soon(keep_running, store.roster.level, backend)
            nursery.start_soon(keep_running, store.takeover.run)
            nursery.start_soon(
                keep_running, settling.run, backend_set, store.feed_repairs
            )
            with trio.move_on_after(_FIRST_CHECK):
                await _first_checks(backend_set)
                await store.roster.found()
            yield store
            nursery.cancel_scope.cancel()


async def _first_checks(backend_set: BackendSet) -> None:
    """Wait for each backend's first answer, but not for long once a majority votes."""

    def all_checked() -> bool:
        return all(backend_set.checks.values())

    def have_majority() -> bool:
        return backend_set.is_majority and len(backend_set.voters) >= backend_set.quorum

    await backend_set.until(lambda: all_checked() or have_majority())
    with trio.move_on_after(PATIENCE):
        await backend_set.until(all_checked)
