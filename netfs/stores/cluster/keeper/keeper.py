"""The work of the one proxy that etcd has elected.

The election only saves work. Every step is safe if two proxies take it at once.
"""

import contextlib
import dataclasses
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from netfs.errors import AccessDenied, NetfsError
from netfs.stores.cluster.catalog import leftovers, records, writes
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import Compacted
from netfs.stores.cluster.etcd.kv import KeyValue
from netfs.stores.cluster.keeper.audit import Auditor, Report
from netfs.stores.cluster.keeper.repair import CopyRepair
from netfs.stores.cluster.keeper.snapshots import Snapshots
from netfs.stores.cluster.keeper.sweeper import Sweeper
from netfs.stores.cluster.members import DRAINED, DRAINING, Members, is_crowded
from netfs.util.tasks import group, keep_running

log = logging.getLogger("netfs.cluster")

#: Seconds between looks for a reason to start a pass.
_TICK = 0.2
#: Seconds between passes when nothing calls for one, and at least after a bad one.
_ROUTINE, _RETRY = 3600, 5
#: Sweeps to a grace period, and the most seconds between two.
_SWEEPS, _SWEEP_PAUSE = 4, 300
#: Seconds after which every backend is told of a commit.
_TELL = 2


class KeeperPolicy(NamedTuple):
    """The operator's settings for a cluster's upkeep."""

    #: Seconds that content, and etcd's history, outlast their last use.
    grace: float = 900
    #: Seconds that a backend may be down before its copies are made elsewhere.
    lost_after: float = 60
    compact: bool = True


class Keeper:
    """Runs audits and sweeps, for as long as this proxy stays elected.

    Each new keeper times its periods afresh, so no two clocks are compared.
    """

    def __init__(
        self,
        catalog: Catalog,
        names: RecordReader,
        members: Members,
        repair: CopyRepair,
        snapshots: Snapshots,
        departures: Callable[[], int],
        policy: KeeperPolicy,
    ) -> None:
        self._catalog, self._members, self._policy = catalog, members, policy
        self._snapshots, self._departures = snapshots, departures
        self._auditor = Auditor(catalog, names, members, repair)
        self._sweeper = Sweeper(catalog, names, members)
        self._down_since: dict[str, float] = {}
        #: Counts the reasons for a pass that the watch has found.
        self._alarms = 0
        self._report = Report()
        #: When etcd was seen at which revision.
        self._seen: deque[tuple[float, int]] = deque()

    async def run(self) -> None:
        async with group() as nursery:
            for task in self._audit, self._watch, self._sweep, self._keep_manifests:
                nursery.start_soon(keep_running, _retry, task)
            while True:
                self._note_absences()
                await trio.sleep(_TICK)

    def _note_absences(self) -> None:
        now, before = trio.current_time(), self._down_since
        backends = self._members.by_address.items()
        self._down_since = {a: before.get(a, now) for a, b in backends if not b.up}

    def _lost(self) -> set[str]:
        limit = trio.current_time() - self._policy.lost_after
        return {where for where, since in self._down_since.items() if since <= limit}

    def _situation(self) -> tuple[object, int]:
        """Return a value that changes whenever another audit is called for.

        A change in its first part calls for a snapshot too.
        """
        members = self._members
        up = {
            b: (b.store, b.instance, b.report["damaged"], is_crowded(b))
            for b in members.backend_set.up
        }
        return (members.revision, up, self._lost(), self._departures()), self._alarms

    async def _audit(self) -> None:
        catalog, members, before = self._catalog, self._members, None
        is_routine, routine_at = False, trio.current_time() + _ROUTINE
        await self._publish(dataclasses.replace(self._report, checking=True))
        await writes.fill_index(catalog)
        while True:
            await members.refresh()
            situation, began = self._situation(), trio.current_time()
            revision, trouble = members.revision, []
            if situation != before:
                await self._publish(dataclasses.replace(self._report, checking=True))
            await leftovers.clear_all(catalog)
            try:
                await self._snapshots.take(situation[0], is_routine)
            except NetfsError as error:
                trouble = [f"the backends lack a snapshot of the catalog: {error}"]
            report = await self._auditor.run(self._lost)
            report.problems += trouble
            for problem in set(report.problems) - set(self._report.problems):
                log.warning("%s", problem)
            await self._publish(report)
            if not trouble:
                await self._finish_drains(report, revision)
            before, took = situation, trio.current_time() - began
            is_draining = DRAINING in members.states.values()
            unsettled = report.problems or is_draining or self._auditor.has_doubts
            with trio.move_on_after(max(_RETRY, 10 * took) if unsettled else _ROUTINE):
                while self._situation() == situation:
                    await trio.sleep(_TICK)
            if is_routine := trio.current_time() > routine_at:
                routine_at = trio.current_time() + _ROUTINE

    async def _keep_manifests(self) -> None:
        while True:
            position = self._catalog.floor
            await trio.sleep(_TELL)
            await self._catalog.revision()  # which fails if etcd is the wrong one
            await self._snapshots.tell_backends(position)
            if self._snapshots.is_overdue:
                await self._snapshots.take(self._situation()[0], True)

    async def _publish(self, report: Report) -> None:
        catalog, self._report = self._catalog, report
        value = records.to_json(dataclasses.asdict(report))
        await catalog.txn([], [kv.put(catalog.key("report"), value)])

    async def _finish_drains(self, report: Report, revision: int) -> None:
        """Mark as drained the backends on which a whole pass has found no file.

        Only a pass that began after the drain did has seen all their files.
        """
        members = self._members

        def drained(states: dict[str, str]) -> dict[str, str]:
            return {
                address: DRAINED
                for address, state in states.items()
                if state == DRAINING
                and members.revision == revision
                and address not in report.held
            }

        await members.change(drained)

    async def _watch(self) -> None:
        """Call for an audit when a new record lacks a copy.

        Other proxies may write fewer copies, or use a backend that we cannot reach.
        """
        catalog, members = self._catalog, self._members

        def take(items: list[KeyValue]) -> None:
            lost = self._lost()
            for item in items:
                holders = records.load(catalog.rest(item, "assets"), item).backends
                if len(holders) < members.copies or not lost.isdisjoint(holders):
                    self._alarms += 1

        while True:
            since = await catalog.revision()
            with contextlib.suppress(Compacted):
                await catalog.etcd.watch(catalog.under("assets"), since, take)
            self._alarms += 1

    async def _sweep(self) -> None:
        catalog, grace, seen = self._catalog, self._policy.grace, self._seen
        while True:
            revision = await catalog.revision()
            seen.append((trio.current_time(), revision))
            old_enough = 0
            while seen and seen[0][0] < trio.current_time() - grace:
                old_enough = seen.popleft()[1]
            # Compact first, since a full etcd fails a sweep.
            if old_enough and self._policy.compact:
                try:
                    await catalog.etcd.compact(
                        min(old_enough, self._snapshots.reading or old_enough)
                    )
                except AccessDenied:
                    log.warning("etcd's user may not compact; have etcd do it itself")
                    self._policy = self._policy._replace(compact=False)
            await self._sweeper.sweep(old_enough)
            await trio.sleep(min(grace / _SWEEPS, _SWEEP_PAUSE))


async def _retry(task: Callable[[], Awaitable[None]]) -> None:
    """Run a task again after each failure, logging each new error once."""
    said = None
    while True:
        try:
            await task()
        except NetfsError as error:
            if str(error) != said:
                log.warning("the keeper's work is held up: %s", said := str(error))
            await trio.sleep(1)
