"""One pass over the whole catalog, repairing it and comparing it with the backends."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial

from netfs.client.server_connection import ServerConnection
from netfs.errors import NetfsError
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster import garbage
from netfs.stores.cluster.catalog import PAGE, Catalog
from netfs.stores.cluster.keeper.repair import CopyRepair
from netfs.stores.cluster.members import Members

#: Names of each kind that a report gives.
_NAMED = 10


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

    def __init__(self, catalog: Catalog, members: Members, repair: CopyRepair) -> None:
        self._catalog, self._members, self._repair = catalog, members, repair

    async def run(self, lost: Callable[[], Collection[str]]) -> Report:
        """Make one pass. `lost` gives the backends that have been down too long.

        An id goes from intent to record to garbage, so reading those in that order
        misses none.
        """
        catalog, report, known = self._catalog, Report(), _Ids()
        newest = await gather(
            self._members.backend_set.up, lambda b: b.call(_newest_stamp)
        )
        async with catalog.scanning(catalog.under("intents")) as pages:
            async for page in pages:
                for item in page:
                    known.add(item.key.rpartition("/")[2])
        await self._repair_all(lost, report, known)
        for kind in "garbage", "owed":
            async with garbage.scanning(catalog, catalog.under(kind)) as pages:
                async for page in pages:
                    for marked in map(garbage.load, page):
                        for content_id in marked.content:
                            known.add(content_id)
        for backend, stamp in newest.ok.items():
            with contextlib.suppress(NetfsError):  # its return starts another pass
                await self._find_unknown(backend, stamp, report, known)
        return report

    async def _repair_all(
        self, lost: Callable[[], Collection[str]], report: Report, known: _Ids
    ) -> None:
        held: Counter[str] = Counter()
        unreadable: list[str] = []
        unchecked: dict[Backend, NetfsError] = {}
        why_short = ""
        after: str | None = ""
        while after is not None:
            page, after = await self._catalog.page("", after, PAGE)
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
        self, backend: Backend, newest: str, report: Report, known: _Ids
    ) -> None:
        paths, count, example = self._catalog.paths, 0, ""
        after: str | None = ""
        while after is not None:
            page = await backend.call(
                partial(ServerConnection.page, prefix="", after=after)
            )
            for entry in page.entries:
                is_ours = (paths.id_in(entry.name) or "") in known
                if not (
                    is_ours
                    or entry.stamp > newest
                    or entry.name.startswith(paths.markers)
                ):
                    count, example = count + 1, example or entry.name
            after = page.next
        if count:
            report.unknown[str(backend)] = count
            report.problems.append(
                f"{backend} has {count} files that the catalog does not know, such as "
                f"{example!r}; they are left alone"
            )


async def _newest_stamp(connection: ServerConnection) -> str:
    """Claim any name, only to learn the backend's highest stamp."""
    reply = await connection.call(Job.CLAIM, {"name": "cluster", "delete": True})
    await connection.rollback()
    return calls.read_claim(reply).floor
