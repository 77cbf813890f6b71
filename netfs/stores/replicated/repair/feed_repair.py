"""Repairs a stale backend in the background, from the change feeds of the others."""

import contextlib
import logging
import math
from collections.abc import Collection

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.replica import Feed
from netfs.errors import Locked, NetfsError
from netfs.stores.backends import calls
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.repair.copier import Copier, Wanted
from netfs.stores.replicated.repair.damage_repair import DamageRepair
from netfs.stores.replicated.repair.pacing import RepairPass, Throttle, copy_with_lease
from netfs.stores.replicated.repair.suspects import Suspects

log = logging.getLogger("netfs.proxy")

#: Seconds between looks for work.
_IDLE = 0.25
#: Seconds between saves of a cursor, each of which costs the backend a sync.
_SAVE = 2


class FeedPosition:
    """How far the receiver has followed the change feed of one source."""

    def __init__(self, cursor: str | None) -> None:
        #: Everything before `done` has arrived. Up to `read`, it has been tried.
        self.done = self.read = self.saved = cursor
        self.saved_at = -math.inf
        #: The source's process and last change when its feed last came to an end.
        self.seen: tuple[str, int] | None = None
        self.repair_pass = RepairPass()
        #: The first version that could not be copied in this pass,
        #: and in the one before.
        self._first_left: tuple[str, str] | None = None
        self._left_before: tuple[str, str] | None = None
        self._was_current = False
        #: The same as `seen`, when nothing had been left either.
        self.reached: tuple[str, int] | None = None

    @property
    def caught_up(self) -> bool:
        """Whether nothing is lacking but commits that are just under way."""
        stuck = self._first_left is not None and self._first_left == self._left_before
        return self._was_current and not (stuck or self.repair_pass.error)

    def rewind(self) -> None:
        """Start another pass, at the first change that could not be copied."""
        self._was_current = self.caught_up
        self._left_before, self._first_left = self._first_left, None
        self.read, self.seen, self.repair_pass = self.done, None, RepairPass()

    def advance(self, feed: Feed, left: Collection[str]) -> None:
        self.read = feed.cursor
        if left and self._first_left is None:
            name = min(left)
            self._first_left = name, feed.stamps[name]
        if self._first_left is None:
            self.done = self.read
        moving = self._left_before not in (None, self._first_left)
        if not feed.more and (self._first_left is None or moving):
            self._was_current = True


class FeedRepair:
    """Keeps one backend up to date, by copying to it what it lacks.

    It follows each other backend's change feed, and saves its place on the receiver.
    Between pages it runs :class:`DamageRepair`.
    """

    def __init__(
        self, backend_set: BackendSet, suspects: Suspects, receiver: Backend
    ) -> None:
        self._backend_set, self._suspects = backend_set, suspects
        self._receiver = receiver
        #: By the source's store id. They outlast an outage, for ``status``.
        self.positions: dict[str, FeedPosition] = {}
        self._throttle, self._instance = Throttle(), ""

    async def run(self) -> None:
        receiver = self._receiver
        while True:
            await self._backend_set.until(lambda: receiver.up)
            try:
                with contextlib.closing(await receiver.lease()) as connection:
                    await self._follow(connection)
            except NetfsError as error:
                receiver.report_failure(error, "repair")
            await trio.sleep(_IDLE)

    def has_reached(self, source: Backend, change: int) -> bool:
        """Whether the receiver, as it runs now, has the source's changes that far."""
        at = self.positions.get(source.store)
        if at is None or self._instance != self._receiver.instance:
            return False
        if at.reached and at.reached[0] == source.instance and at.reached[1] >= change:
            return True
        epoch, _, rest = (at.done or "").partition(":")
        return epoch == source.report.get("epoch") and int(rest.split(":")[0]) > change

    async def _follow(self, connection: ServerConnection) -> None:
        """Repair while this connection lasts.

        Positions start afresh with each one, as the receiver may have been restored.
        """
        receiver = self._receiver
        copier = Copier(
            self._backend_set, self._suspects, receiver, connection, self._throttle.pace
        )
        self.positions, self._instance = {}, connection.instance
        damage_repair = DamageRepair(receiver, connection, copier)
        while (
            receiver.up
            and connection.usable()
            and connection.instance == receiver.instance
        ):
            busy = False
            self._throttle.restart()
            for source in self._backend_set.up:
                try:
                    if source is not receiver:
                        busy |= await self._step(source, connection, copier)
                except NetfsError as error:
                    if not connection.in_step:
                        raise
                    source.note_error(error, f"repairing {receiver}")
            busy |= await damage_repair.step()
            await (self._throttle.pace() if busy else trio.sleep(_IDLE))
            if connection.is_old:
                return

    async def _step(
        self, source: Backend, connection: ServerConnection, copier: Copier
    ) -> bool:
        """Follow one page of the feed. Return whether there is more."""
        store, latest = source.store, (source.instance, source.report["last_change"])
        if store not in self.positions:
            self.positions[store] = FeedPosition(await calls.cursor(connection, store))
        at = self.positions[store]
        if at.seen and at.repair_pass.is_due_again():
            at.rewind()
        if at.seen != latest:
            started = trio.current_time()
            feed = await source.call(lambda connection: calls.feed(connection, at.read))
            if source.store != store:
                return True
            left = await self._bring(
                feed.stamps, source, connection, copier, at.repair_pass
            )
            at.repair_pass.add(started, left)
            if at.repair_pass.error:
                self._receiver.note_error(at.repair_pass.error, "repair")
            at.advance(feed, left)
            at.seen = None if feed.more else latest
            if at.seen and at.done == at.read:
                at.reached = latest
        if at.done != at.saved and trio.current_time() >= at.saved_at + _SAVE:
            at.saved_at = trio.current_time()
            try:
                at.saved = await calls.cursor(connection, store, at.done)
            except NetfsError:
                # A mere refusal, as from a full disk, must not stop repair.
                if not connection.in_step:
                    raise
        return at.seen is None

    async def _bring(
        self,
        stamps: dict[str, str],
        source: Backend,
        connection: ServerConnection,
        copier: Copier,
        repair_pass: RepairPass,
    ) -> dict[str, NetfsError]:
        held = await calls.holdings(connection, stamps)
        lacking = [name for name in stamps if held.stamps.get(name, "") < stamps[name]]
        # Most of these are commits that have reached the source a moment sooner.
        left: dict[str, NetfsError] = {
            name: Locked(name) for name in lacking if name in held.locked
        }
        wanted = [Wanted(n, stamps[n], source) for n in lacking if n not in left]
        before = copier.brought
        failed = await copy_with_lease(connection, copier, wanted, repair_pass)
        if brought := copier.brought - before:
            log.info(
                "names repaired on %s from %s: %d", self._receiver, source, brought
            )
        return left | failed
