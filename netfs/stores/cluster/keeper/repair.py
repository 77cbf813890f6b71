"""Gives files the copies that they should have, where they should have them.

Any proxy may do this at any time: a record is only ever changed by compare.
"""

import contextlib
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.records import ALWAYS
from netfs.errors import NetfsError
from netfs.protocol.wire import Job
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog import garbage, records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.garbage import Garbage
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.content.copies import Copies, stored_entries
from netfs.stores.cluster.content.upload import shortage, spread
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.members import Members, free_bytes, is_crowded
from netfs.util.tasks import each

log = logging.getLogger("netfs.cluster")

#: Files that are copied at a time.
_AT_ONCE = 4


@dataclass
class CheckResult:
    """What a check of some files found, and what it repaired."""

    #: Copies that were made.
    mended: int = 0
    #: By name, why a file has fewer copies than it should.
    short: dict[str, str] = field(default_factory=dict)
    #: Files with no sound copy on any backend that is up.
    unreadable: list[str] = field(default_factory=list)
    #: The records as they are now.
    records: list[Record] = field(default_factory=list)
    unchecked: dict[Backend, NetfsError] = field(default_factory=dict)


class CopyRepair:
    """Checks the copies of files, and adds, moves or removes some as needed."""

    def __init__(
        self, catalog: Catalog, names: RecordReader, members: Members, copies: Copies
    ) -> None:
        self._names = names
        self._catalog, self._members, self._copies = catalog, members, copies

    async def check(
        self,
        listed: Sequence[Record],
        lost: Collection[str] = (),
        verify: bool = False,
    ) -> CheckResult:
        """Repair some files. `lost` are backends that have been down too long."""
        names = [self._catalog.paths.of(record) for record in listed]
        answers = await gather(
            self._members.backend_set.up,
            lambda backend: backend.call(
                lambda connection: stored_entries(connection, names, verify)
            ),
        )
        result = CheckResult(unchecked=answers.failed)

        async def one(pair: tuple[Record, str]) -> None:
            record, name = pair
            sound = [
                backend
                for backend, stored in answers.ok.items()
                if name in stored and stored[name].has_content_of(record.entry)
            ]
            job = _FileRepair(
                self._catalog, self._names, self._members, self._copies, record, result
            )
            await job.run(sound, answers.ok.keys(), lost)
            result.records.append(job.record)

        await each(zip(listed, names, strict=True), one, _AT_ONCE)
        return result

    async def check_suspects(self) -> None:
        """Verify and repair each file of which a read has found a bad copy."""
        copies = self._copies
        while True:
            await copies.suspected.wait()
            copies.suspected, names = trio.Event(), list(copies.suspects)
            try:
                found = await self._names.records(names)
                await self.check(list(filter(None, found)), verify=True)
            except NetfsError as error:
                log.warning(
                    "cannot check %r, which fails its digest: %s", names[0], error
                )
            copies.suspects.difference_update(names)


class _FileRepair:
    """Brings one file to its wanted number of sound copies."""

    def __init__(
        self,
        catalog: Catalog,
        names: RecordReader,
        members: Members,
        copies: Copies,
        record: Record,
        result: CheckResult,
    ) -> None:
        self._catalog, self._members, self._copies = catalog, members, copies
        self._names, self._result = names, result
        self.record, self._name = record, record.entry.name
        self._stored = self._catalog.paths.of(record)
        self._same_members = self._members.unchanged

    async def run(
        self, sound: list[Backend], asked: Collection[Backend], lost: Collection[str]
    ) -> None:
        def may_return(backend: Backend) -> bool:
            return not (str(backend) in lost or backend.is_duplicate)

        members, old = self._members, self.record.backends
        # A proxy with a lower --copies keeps up what others have written.
        wanted = max(members.copies, min(len(old), len(members.active)))
        keep = [
            backend
            for backend in members.holders(self.record)
            if members.is_active(backend)
            and (backend in sound if backend in asked else may_return(backend))
        ]
        if not sound:
            if await self._is_current():
                self._result.unreadable.append(self._name)
            return
        if not set(keep) & set(sound):  # a drain must not rest on absent copies alone
            wanted = max(wanted, min(len(old), len(keep) + 1))
        if len(keep) < wanted:
            # Least work first: a stray copy, then the place that a copy is gone from.
            candidates = members.ranked(keep)
            candidates.sort(key=lambda b: (b not in sound, str(b) not in old))
            keep += await self._copy(candidates, wanted - len(keep), sound)
        elif move := self._rebalancing_move(keep, sound):
            for target in await self._copy([move[1]], 1, sound):
                keep[keep.index(move[0])] = target
                sound.append(target)
        # One that could not be replaced stays on record: it may come back.
        rest = sorted(
            set(old) - set(map(str, keep)),
            key=lambda address: (address not in map(str, sound), address in lost),
        )
        holders = (*map(str, keep), *rest)[: max(wanted, len(keep))]
        if set(holders) != set(old) and not await self._rewrite(holders):
            return
        if len(keep) >= wanted and all(backend in sound for backend in keep):
            for backend in filter(members.is_active, set(sound) - set(keep)):
                with contextlib.suppress(NetfsError):  # then it stays, for now
                    await self._trim(backend, keep)

    async def _copy(
        self, candidates: list[Backend], count: int, sound: list[Backend]
    ) -> list[Backend]:
        async def is_there(connection: ServerConnection) -> bool:
            # Getting its lock shows that no other proxy is about to remove it.
            await connection.call(Job.CLAIM, {"name": self._stored})
            await connection.rollback()
            return await self._is_sound(connection)

        async def send(backend: Backend) -> None:
            if not (backend in sound and await backend.call(is_there)):
                await self._copies.copy(self.record, backend)
                self._result.mended += 1

        answers = await spread(candidates, count, send)
        if len(answers.ok) < count and await self._is_current():
            self._result.short[self._name] = str(shortage(self._name, answers.failed))
        return list(answers.ok)

    def _rebalancing_move(
        self, keep: list[Backend], sound: list[Backend]
    ) -> tuple[Backend, Backend] | None:
        """Return a move from a crowded backend to a much emptier one, if any.

        Without moves, a new backend would be no use beside only full ones.
        """
        source = min(keep, key=free_bytes)
        if not (is_crowded(source) and set(keep) == set(sound)):
            return None
        least = 2 * (free_bytes(source) + self.record.entry.size)
        for target in self._members.ranked(keep):
            if free_bytes(target) > least and not is_crowded(target):
                return source, target
        return None

    async def _rewrite(self, holders: tuple[str, ...]) -> bool:
        catalog, record = self._catalog, self.record
        key = catalog.key("assets", self._name)
        changed = record._replace(backends=holders)
        reply = await catalog.txn(
            [kv.written_at(key, record.revision), self._same_members],
            [kv.put(key, records.dump(changed))],
        )
        if reply.succeeded:
            self.record = changed._replace(revision=reply.revision)
            return True
        (now,) = await self._names.versions([self._name])
        if now and now.id == record.id:
            self._result.short[self._name] = f"{self._name!r} is being moved"
        elif now and now.entry.stamp > record.entry.stamp:  # or else etcd was restored
            # The new copy may have come too late for the sweep of the others.
            late = Garbage("moved", {record.id: self._name})
            await catalog.txn([], [garbage.mark(catalog, late)])
        return False

    async def _trim(self, backend: Backend, holders: list[Backend]) -> None:
        """Remove a surplus copy, once those on record are seen to be sound."""
        for holder in holders:
            if not await holder.call(self._is_sound):
                return

        async def remove(connection: ServerConnection) -> None:
            await connection.delete(self._stored, ALWAYS)
            try:
                # Rewriting the record fails any proxy that is adding this copy to it.
                if await self._rewrite(self.record.backends):
                    await connection.call(Job.COMMIT, {})
            finally:
                if connection.in_step:
                    await connection.rollback()

        await backend.call(remove)

    async def _is_sound(self, connection: ServerConnection) -> bool:
        found = (await stored_entries(connection, [self._stored], True)).get(
            self._stored
        )
        return bool(found and found.has_content_of(self.record.entry))

    async def _is_current(self) -> bool:
        (now,) = await self._names.records([self._name])
        return bool(now and now.id == self.record.id)
