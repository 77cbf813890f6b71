"""One pass over the whole catalog, repairing it and comparing it with the backends."""

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.names import ancestors
from netfs.core.records import Entry
from netfs.errors import NetfsError
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog import garbage, leftovers, records
from netfs.stores.cluster.catalog.catalog import PAGE, Catalog
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.keeper.repair import CopyRepair
from netfs.stores.cluster.manifests import marks
from netfs.stores.cluster.members import Members

#: Names of each kind that a report gives.
_NAMED = 10
#: Seconds that a pass waits for the open transactions, and between looks at them.
_PATIENCE, _LOOK = 2, 0.1


@dataclass
class Report:
    """What a pass found. The keeper leaves it in etcd, for every proxy's status."""

    #: A pass is under way, because something has changed since this one.
    checking: bool = False
    #: Files with too few copies, and with none that can be read.
    short: int = 0
    unreadable: int = 0
    #: By backend: the files on record there, and those that etcd does not know.
    held: dict[str, int] = field(default_factory=dict)
    unknown: dict[str, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


class _Ids:
    """A set of random ids, in ten bytes each."""

    def __init__(self) -> None:
        self._buckets: defaultdict[str, bytearray] = defaultdict(bytearray)

    def add(self, content_id: str) -> None:
        self._buckets[content_id[:4]] += content_id[4:14].encode()

    def __contains__(self, content_id: str) -> bool:
        bucket = self._buckets.get(content_id[:4], b"")
        return len(content_id) == 32 and content_id[4:14].encode() in bucket


class Auditor:
    """Repairs every file, and looks for content that the catalog does not know."""

    def __init__(
        self,
        catalog: Catalog,
        names: RecordReader,
        members: Members,
        repair: CopyRepair,
    ) -> None:
        self._catalog, self._names = catalog, names
        self._members, self._repair = members, repair
        #: Whether the last pass left unknown content alone because its name was locked.
        self.has_doubts = False

    async def run(self, lost: Callable[[], Collection[str]]) -> Report:
        """Make one pass. `lost` gives the backends that have been down too long.

        Content is stored under a lock, and goes on to a record and then to garbage. So
        reading those in that order misses none that was there before.
        """
        catalog, report, known = self._catalog, Report(), _Ids()
        newest = await gather(
            self._members.backend_set.up, lambda b: b.call(newest_stamp)
        )
        locked, self.has_doubts = await self._locked(await self._lingering()), False
        await self._repair_all(lost, report, known)
        for kind in "garbage", "owed":
            async with garbage.scanning(catalog, catalog.under(kind)) as pages:
                async for page in pages:
                    for marked in map(garbage.load, page):
                        for content_id in marked.content:
                            known.add(content_id)
        for backend, stamp in newest.ok.items():
            with contextlib.suppress(NetfsError):  # its return starts another pass
                await self._find_unknown(backend, stamp, report, known, locked)
        return report

    async def _lingering(self) -> set[str]:
        """Return the transactions that are open now, and do not end soon."""
        catalog, deadline = self._catalog, trio.current_time() + _PATIENCE

        async def now_open() -> set[str]:
            (found,) = await catalog.read(kv.get(catalog.under("open"), values=False))
            return {catalog.rest(item, "open") for item in found.items}

        lingering = await now_open()
        while lingering and trio.current_time() < deadline:
            await trio.sleep(_LOOK)
            lingering &= await now_open()
        return lingering

    async def _locked(self, transactions: Collection[str]) -> set[int]:
        """Return hashes of their names, as far as a backend's names show them."""
        catalog, paths, locked = self._catalog, self._catalog.paths, set()
        async with catalog.scanning(
            catalog.under("locks"), size=leftovers.PAGE
        ) as pages:
            async for page in pages:
                for item in page:
                    name, lock = catalog.rest(item, "locks"), records.load_lock(item)
                    if lock.transaction not in transactions:
                        continue
                    locked.add(hash(paths.name_in(paths.content(name, ""))))
                    if lock.kind:
                        inside = paths.name_in(paths.content(f"{name}/x", ""))
                        locked.add(hash(inside.rpartition("/")[0] + "/"))
        return locked

    async def _repair_all(
        self, lost: Callable[[], Collection[str]], report: Report, known: _Ids
    ) -> None:
        held: Counter[str] = Counter()
        unreadable: list[str] = []
        unchecked: dict[Backend, NetfsError] = {}
        why_short = ""
        after: str | None = ""
        while after is not None:
            page, after = await self._names.page("", after, PAGE)
            found = await self._repair.check(page, lost())
            for record in found.records:
                known.add(record.id)
                held.update(record.backends)
            report.short += len(found.short)
            report.unreadable += len(found.unreadable)
            unreadable = sorted(unreadable + found.unreadable)[:_NAMED]
            why_short = why_short or min(found.short.values(), default="")
            unchecked |= found.unchecked
        report.held = dict(held)
        if report.unreadable:
            report.problems.append(
                f"{report.unreadable} files have no sound copy on a backend that is "
                f"up, such as {', '.join(map(repr, unreadable))}"
            )
        if report.short:
            report.problems.append(f"{report.short} files lack a copy; {why_short}")
        report.problems += [
            f"{b} was not checked: {why}" for b, why in unchecked.items()
        ]

    async def _find_unknown(
        self,
        backend: Backend,
        newest: str,
        report: Report,
        known: _Ids,
        locked: set[int],
    ) -> None:
        paths, count, example = self._catalog.paths, 0, ""

        def is_accounted_for(entry: Entry) -> bool:
            if (content_id := paths.id_in(entry.name)) is None:
                return entry.name.startswith(paths.root + "/")
            if content_id in known or entry.stamp > newest:
                return True
            name = paths.name_in(entry.name)
            covering = name, *(folder + "/" for folder in ancestors(name))
            is_locked = not locked.isdisjoint(map(hash, covering))
            self.has_doubts |= is_locked
            return is_locked

        async with marks.listing(backend, "") as pages:
            async for page in pages:
                unknown = [entry for entry in page if not is_accounted_for(entry)]
                if left := await self._mark_orphans(unknown):
                    count, example = count + len(left), example or left[0]
        if count:
            report.unknown[str(backend)] = count
            report.problems.append(
                f"{backend} has {count} files that the catalog does not know, such as "
                f"{example!r}; they are left alone, and if a rebuild went without "
                "this backend, another one brings them back"
            )

    async def _mark_orphans(self, unknown: list[Entry]) -> list[str]:
        """Mark as garbage what is sure to be so, and return the other names.

        That is content from an epoch of which the catalog has every commit, or of which
        it has a later version. A dead proxy leaves some, and a restored backend too.
        """
        catalog, paths, orphans, left = self._catalog, self._catalog.paths, {}, []
        names = [paths.name_in(entry.name) for entry in unknown]
        versions = await self._names.versions(names)
        for entry, name, now in zip(unknown, names, versions, strict=True):
            content_id = paths.id_in(entry.name) or ""
            if not content_id or paths.content(name, content_id) != entry.name:
                left.append(entry.name)
                continue
            epoch = records.epoch_in(content_id)
            if (epoch is not None and epoch >= catalog.identity.complete_since) or (
                now and now.entry.stamp > entry.stamp and not paths.is_cut(entry.name)
            ):
                orphans[content_id] = name
            else:
                left.append(entry.name)
        await garbage.mark_all(catalog, "orphans", orphans.items())
        return left


async def newest_stamp(connection: ServerConnection) -> str:
    """Claim any name, only to learn the backend's highest stamp."""
    reply = await connection.call(
        Job.CLAIM, {"name": f"cluster/{os.urandom(8).hex()}", "delete": True}
    )
    await connection.rollback()
    return calls.read_claim(reply).floor
