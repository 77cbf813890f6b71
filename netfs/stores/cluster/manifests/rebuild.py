"""Makes a cluster's catalog again from its backends, and from what etcd still has."""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import trio

from netfs.errors import (
    AccessDenied,
    ConditionFailed,
    InvalidArgument,
    NotFound,
    Unreachable,
)
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather, naming
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import require_backend
from netfs.stores.cluster.catalog import records, writes
from netfs.stores.cluster.catalog.catalog import PAGE, Catalog
from netfs.stores.cluster.catalog.identity import ClusterIdentity, other_data
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.catalog.records import ContentPaths
from netfs.stores.cluster.content.writer import BackendWriter
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd
from netfs.stores.cluster.manifests import marks
from netfs.stores.cluster.manifests.files import Seal
from netfs.stores.cluster.manifests.gathering import Gathered
from netfs.stores.cluster.members import ACTIVE, DRAINED
from netfs.util.tasks import group

#: Keys that describe work under way, which a rebuild ends.
_TRANSIENT = "open", "locks", "committed", "intents", "proxies"
#: Records to a request.
_AT_ONCE = 500


@dataclass
class Rebuilt:
    """What a rebuild has found."""

    cluster: str
    files: int = 0
    deleted: int = 0
    #: Backends that were left out, each with the reason.
    missing: list[str] = field(default_factory=list)
    #: What could not be recovered, in sentences.
    losses: list[str] = field(default_factory=list)


async def rebuild(
    etcd: Etcd,
    prefix: str,
    backends: Sequence[Backend],
    dry_run: bool,
    allow_missing: bool,
) -> Rebuilt:
    """Unless it is a dry run, proxies refuse all requests while this is under way."""
    async with group() as nursery:
        try:
            work = _Rebuild(Catalog(etcd, prefix, nursery), nursery, allow_missing)
            return await work.run(backends, dry_run)
        finally:
            for backend in backends:
                backend.connections.close()


class _Rebuild:
    """One run of ``rebuild``."""

    def __init__(
        self, catalog: Catalog, nursery: trio.Nursery, allow_missing: bool
    ) -> None:
        self._catalog, self._allow_missing = catalog, allow_missing
        self._names = RecordReader(catalog, nursery)
        self._writer = BackendWriter(catalog, nursery)
        #: The backends that answer, and why each of the others is missing.
        self._up: list[Backend] = []
        self._missing: dict[str, str] = {}
        self._states: dict[str, str] = {}

    async def run(self, given: Sequence[Backend], dry_run: bool) -> Rebuilt:
        held = await self._greet(given)
        value, cluster = await self._survey_etcd(held)
        old = ClusterIdentity.load(value, self._catalog.prefix) if value else None
        is_ours = old is not None and old.id == cluster
        with contextlib.closing(Gathered(ContentPaths(cluster))) as gathered:
            # Read first, so that a refusal leaves etcd as it was.
            for backend in self._up:
                await gathered.read(backend)
            gathered.finish()
            self._find_missing(gathered)
            if self._missing and not self._allow_missing:
                raise self._refusal()
            if not (is_ours or gathered.latest or self._allow_missing):
                _require_manifests(gathered)
            await self._require_not_elsewhere(cluster, gathered)
            epoch = 1 + max(gathered.epoch, old.epoch if old and is_ours else 0)
            new = ClusterIdentity(cluster, epoch=epoch, rebuilding=True)
            if not dry_run:
                await self._fence(value, new)
            if is_ours:
                await self._read_etcd(gathered)
            gathered.settle_clashes()
            result = self._count(cluster, gathered)
            if not dry_run:
                await self._write(gathered)
                await self._open(new, is_complete=not (result.losses or result.missing))
            return result

    async def _greet(self, given: Sequence[Backend]) -> dict[Backend, set[str]]:
        async def greet(backend: Backend) -> set[str]:
            with contextlib.closing(await backend.connections.lease()) as connection:
                require_backend(connection)
                report = await calls.status(connection)
                if not report.get("serving", True):
                    raise Unreachable("; ".join(report["problems"]))
                backend.mark_up(report)
                return await marks.clusters(connection)

        answers = await gather(given, greet)
        self._up = list({b.store: b for b in given if b in answers.ok}.values())
        self._missing = {str(b): naming(b, e) for b, e in answers.failed.items()}
        if self._missing and not (self._allow_missing and self._up):
            raise self._refusal()
        return answers.ok

    async def _survey_etcd(self, held: Mapping[Backend, set[str]]) -> tuple[str, str]:
        """Return the value of etcd's key ``cluster``, and the cluster to rebuild."""
        catalog = self._catalog
        reads = [kv.get(catalog.identity_key), kv.get(catalog.key("backends"))]
        reads += [kv.count(catalog.under(*at)) for at in ([], ["assets"], ["deleted"])]
        found, listed, keys, live, dead = (await catalog.etcd.txn([], reads)).found
        if keys.total and not found.value:
            raise other_data(catalog.prefix)
        theirs = found.value and ClusterIdentity.load(found.value, catalog.prefix).id
        if not (clusters := set().union(*held.values())):
            raise NotFound("these backends hold no cluster's files")
        is_used = bool(live.total or dead.total)
        if theirs in clusters and (is_used or len(clusters) == 1):
            self._states = json.loads(listed.value or "{}")
            return found.value or "", theirs or ""
        if is_used:
            raise ConditionFailed(
                f"etcd holds the files of cluster {theirs} below {catalog.prefix!r}, "
                "which is not that of these backends; give another --etcd-prefix"
            )
        if len(clusters := clusters - {theirs or ""}) > 1:
            each = (
                f"{b} has {', '.join(sorted(ids))}" for b, ids in held.items() if ids
            )
            raise ConditionFailed(
                f"the backends hold several clusters ({'; '.join(each)})"
            )
        return found.value or "", clusters.pop()

    async def _require_not_elsewhere(self, cluster: str, gathered: Gathered) -> None:
        """A mistyped prefix must not put a catalog that works out of date."""
        catalog, prefix = self._catalog, gathered.latest and gathered.latest.prefix
        if not prefix or prefix == catalog.prefix:
            return
        with contextlib.suppress(AccessDenied, InvalidArgument):
            (found,) = (await catalog.etcd.txn([], [kv.get(f"{prefix}/cluster")])).found
            if ClusterIdentity.load(found.value or "", prefix).id == cluster:
                raise ConditionFailed(
                    f"etcd has this cluster below {prefix!r}, not {catalog.prefix!r}; "
                    "give that --etcd-prefix, or delete those keys first"
                )

    def _find_missing(self, gathered: Gathered) -> None:
        """Add the members that were not given, and settle what the new list is."""
        latest, stores = gathered.latest, {b.store: str(b) for b in self._up}
        states = self._states | (latest.states if latest else {})
        for address, store in latest.stores.items() if latest else ():
            if stores.get(store, address) != address and address not in stores.values():
                states.setdefault(stores[store], states.pop(address))  # it has moved
        self._states = (
            dict.fromkeys([*stores.values(), *self._missing], ACTIVE) | states
        )
        for address, state in self._states.items():
            if state == DRAINED:
                self._missing.pop(address, None)
            elif address not in stores.values():
                self._missing.setdefault(address, f"{address} was not given with -b")

    def _refusal(self) -> Unreachable:
        return Unreachable(
            f"some backends are missing ({'; '.join(self._missing.values())}); bring "
            "them back, or give --allow-missing to go on without what only they hold"
        )

    async def _fence(self, value: str, new: ClusterIdentity) -> None:
        """Stop the proxies. What they have committed until now is in etcd."""
        catalog, key = self._catalog, self._catalog.identity_key
        unchanged = kv.holds(key, value) if value else kv.absent(catalog.under())
        put = kv.put(key, new.dump())
        reply = await catalog.etcd.txn([unchanged], [put], [kv.get(key)])
        if not reply.succeeded and reply.found[0].value != new.dump():
            raise ConditionFailed("somebody else has just changed the catalog")
        catalog.adopt(new.dump())

    async def _read_etcd(self, gathered: Gathered) -> None:
        catalog = self._catalog
        if not catalog.joined:
            (found,) = (
                await catalog.etcd.txn([], [kv.get(catalog.identity_key)])
            ).found
            catalog.adopt(found.value or "")
        after: str | None = ""
        while after is not None:
            page, after = await self._names.page("", after, 10 * PAGE, tombstones=True)
            gathered.take(page)

    def _count(self, cluster: str, gathered: Gathered) -> Rebuilt:
        result = Rebuilt(cluster, 0, 0, [*self._missing.values()], [*gathered.losses])
        for record in gathered.versions():
            result.files += bool(record.id)
            result.deleted += not record.id
            if record.id and not record.backends:
                which = "backend that is here" if self._missing else "backend"
                name = record.entry.name
                result.losses.append(f"{name!r}: no {which} has its content")
        if not gathered.latest:
            result.losses += [
                f"{stored!r} on a backend: an earlier release wrote it with no manifest"
                for stored in gathered.unexplained()
            ]
        return result

    async def _write(self, gathered: Gathered) -> None:
        catalog = self._catalog

        def operations() -> Iterator[list[str]]:
            for record in gathered.versions():
                holders = [a for a in record.backends if self._states[a] != DRAINED]
                yield writes.putting(catalog, record._replace(backends=tuple(holders)))

        for part in kv.batches(
            operations(), lambda each: sum(map(len, each)), _AT_ONCE
        ):
            flat = [operation for each in part for operation in each]
            await catalog.txn([], [*kv.packed(flat), kv.put(catalog.head_key, "")])

    async def _open(self, new: ClusterIdentity, is_complete: bool) -> None:
        """Let the proxies serve again."""
        catalog = self._catalog
        # First, so that the etcd from before is refused even if this stops half-way.
        await self._writer.place([Seal(new.position(0))], self._up, len(self._up))
        done = new._replace(
            rebuilding=False,
            rebuilt_at=round(time.time()),
            complete_since=0 if is_complete else new.epoch,
        )
        last = [
            *(kv.delete(catalog.under(kind)) for kind in _TRANSIENT),
            *(kv.delete(catalog.key(key)) for key in ("keeper", "report")),
            kv.put(catalog.key("backends"), records.to_json(self._states)),
            kv.put(catalog.head_key, ""),
            kv.put(catalog.identity_key, done.dump()),
        ]
        await catalog.txn([], last)


def _require_manifests(gathered: Gathered) -> None:
    if stored := next(gathered.unexplained(), None):
        raise ConditionFailed(
            f"an earlier release wrote files such as {stored!r}, which have no "
            "manifest yet; restore a backup of etcd and run this again, or give "
            "--allow-missing to go on without them"
        )
