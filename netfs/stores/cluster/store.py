"""ClusterStore: a :class:`~netfs.core.store.Store` with its catalog in etcd."""

import contextlib
import itertools
import json
import logging
from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple

import trio

from netfs.client.credentials import NONE, Credentials
from netfs.client.runtimes import nonblocking
from netfs.core.records import Changes, Collected, Entry, Scrubbed
from netfs.core.stamps import Clock
from netfs.errors import NoSpace, Unreachable
from netfs.net.address import Address
from netfs.stores.backends.answers import naming
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster import status, view
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.content.copies import Copies
from netfs.stores.cluster.content.writer import BackendWriter
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from netfs.stores.cluster.joining import Joiner
from netfs.stores.cluster.keeper.keeper import Keeper, KeeperPolicy
from netfs.stores.cluster.keeper.repair import CopyRepair
from netfs.stores.cluster.keeper.snapshots import Snapshots
from netfs.stores.cluster.lease import ProxyLease
from netfs.stores.cluster.manifests import files
from netfs.stores.cluster.manifests.files import Seal
from netfs.stores.cluster.manifests.rebuild import Rebuilt, rebuild
from netfs.stores.cluster.members import Members
from netfs.stores.cluster.outcomes import ClusterOutcomes
from netfs.stores.cluster.reader import ClusterReader
from netfs.stores.cluster.transaction import ClusterTransaction
from netfs.stores.cluster.view import ClusterView
from netfs.util.counting import RecentCount
from netfs.util.tasks import group, keep_running

log = logging.getLogger("netfs.cluster")

#: One step of a scrub ends after this many files, or bytes.
_SCRUB_FILES, _SCRUB_BYTES = 100, 256 << 20


class ClusterSettings(NamedTuple):
    """What a proxy needs to know to take part in a cluster."""

    etcd: EtcdSettings
    prefix: str = "/netfs"
    #: They join the cluster, unless it has ever had them.
    backends: Sequence[Address] = ()
    copies: int = 2
    #: Seconds that a proxy's locks outlast it.
    lease: float = 10
    policy: KeeperPolicy = KeeperPolicy()
    backend_timeout: float = 5
    credentials: Credentials = NONE

    def make_backend(self, address: Address) -> Backend:
        runtime = nonblocking.RUNTIME
        return Backend(address, runtime, self.backend_timeout, self.credentials)


class ClusterStore:
    """The store of ``netfs proxy --etcd``: each file is on a few of the backends.

    etcd holds the names and the locks, and says where each file is.
    """

    can_replicate = False

    def __init__(
        self, etcd: Etcd, settings: ClusterSettings, nursery: trio.Nursery
    ) -> None:
        self._settings, timeout = settings, settings.backend_timeout
        self.catalog = catalog = Catalog(etcd, settings.prefix, nursery)
        self.names = names = RecordReader(catalog, nursery)
        self.members = members = Members(
            catalog, settings.copies, settings.make_backend, timeout, nursery
        )
        self.proxy_lease = ProxyLease(catalog, members, settings.lease, nursery)
        self.copies = Copies(catalog, members)
        self.repair = CopyRepair(catalog, names, members, self.copies)
        self._writer = BackendWriter(catalog, nursery)
        self._reader = ClusterReader(catalog, names, members, self.copies)
        self._joiner = Joiner(catalog, members, settings.backends)
        self._outcomes, self._clock = ClusterOutcomes(catalog), Clock()
        self._files = RecentCount()

    @property
    def id(self) -> str:
        """The cluster's id. Raises ``Unreachable`` until etcd has first answered."""
        return self.catalog.paths.cluster * 2  # 32 digits, like any store's id

    @property
    def serving(self) -> bool:
        trouble = self.proxy_lease.trouble or self.catalog.etcd.outage
        return not trouble and bool(self.members.backend_set.up)

    @property
    def impaired(self) -> bool:
        working = sum(not backend.impaired for backend in self.members.writable)
        return working < self.members.copies or self.catalog.is_full

    def begin(self) -> ClusterTransaction:
        return ClusterTransaction(
            self.catalog,
            self.names,
            self.members,
            self.copies,
            self._writer,
            self._reader,
            self.proxy_lease,
            self._outcomes,
            self._clock,
        )

    async def outcome(self, commit_id: str, age: float) -> str | None:
        if (made := await self._outcomes.ask(commit_id, age)) is None:
            return None
        stamp, _, manifest = made.value.partition(" ")
        seal = Seal(self.catalog.identity.position(made.revision), stamp, manifest)
        # Its proxy may have died before it sealed it.
        if manifest.startswith("["):
            # If etcd does not answer, the snapshot after that death will have to do.
            with contextlib.suppress(Unreachable):
                found = await self.names.versions(json.loads(manifest), made.revision)
                lines = b"".join(map(files.line, filter(None, found)))
                await self._writer.seal(Seal(seal.position, lines=lines), self.members)
        elif "." in manifest:
            await self._writer.seal(seal, self.members)
        elif manifest:
            await self.copies.unmark(manifest, self.members.backend_set.up)
        return stamp

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        return await view.changes(self.catalog, self.names, cursor, limit)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        page, end = await self.names.page(prefix, after, _SCRUB_FILES)
        sizes = itertools.accumulate(record.entry.size for record in page)
        count = 1 + sum(size < _SCRUB_BYTES for size in sizes)
        if count < len(page):
            page, end = page[:count], page[count - 1].entry.name
        found = await self.repair.check(page, verify=True)
        damage = dict.fromkeys(found.unreadable, "no sound copy")
        damage |= dict.fromkeys(found.short, "too few copies")
        down = {b: b.last_error for b in self.members.backend_set.down}
        return Scrubbed(
            len(page),
            sum(record.entry.size for record in page),
            [Entry(name, 0, "", 0, damage=why) for name, why in sorted(damage.items())],
            end,
            found.mended,
            tuple(naming(*each) for each in (down | found.unchecked).items()),
        )

    async def freeze(self, prefix: str, room: int) -> ClusterView:
        revision = await self.catalog.revision()
        await self.members.require_any()
        return ClusterView(self.catalog, self.names, self.copies, prefix, revision)

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        return await self.members.backend_set.collect(max_age, dry_run)

    async def status(self, recount: bool = True) -> dict[str, Any]:
        found = await status.status(self.catalog, self.members, self._files, recount)
        store = self.id if self.catalog.joined else None
        return {
            "store": store,
            "serving": self.serving,
            "impaired": self.impaired,
        } | found

    def stalled_for(self) -> float:
        return 0  # every wait for etcd or a backend has its own time-out

    def direct_url(self, entry: Entry, is_guarded: bool) -> str | None:
        token = self._settings.credentials.current_token()
        key = token if token and ":" in token else None
        return self.members.direct_url(entry, key, is_guarded)

    async def add_backend(self, address: Address) -> None:
        await self.members.add(address)

    async def drain_backend(self, address: Address) -> None:
        await self.members.drain(str(address))

    async def run(
        self,
        nursery: trio.Nursery,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Join the cluster, keep the lease alive, and be the keeper when elected.

        A mistake in the settings ends the proxy, but an absent or wrong etcd does not.
        """
        if not await self._join():
            task_status.started()
            task_status = trio.TASK_STATUS_IGNORED
            while not await self._join():
                await trio.sleep(0.5)
        task_status.started()
        nursery.start_soon(keep_running, self.proxy_lease.tidy)
        nursery.start_soon(keep_running, self.repair.check_suspects)
        nursery.start_soon(keep_running, self._joiner.follow)
        await keep_running(self.proxy_lease.run, lambda: self._keeper().run())

    def _keeper(self) -> Keeper:
        catalog, names, members = self.catalog, self.names, self.members
        return Keeper(
            catalog,
            names,
            members,
            self.repair,
            Snapshots(catalog, names, members, self._writer, self._joiner.positions),
            lambda: self.proxy_lease.departures,
            self._settings.policy,
        )

    async def _join(self) -> bool:
        catalog = self.catalog
        try:
            await self._joiner.join()
            await self.proxy_lease.renew()
        except (Unreachable, NoSpace) as error:
            if catalog.refusal != str(error) and not catalog.etcd.outage:
                log.warning("%s", error)
            catalog.refusal = str(error)
            return False
        return True


@contextlib.asynccontextmanager
async def open_cluster_store(settings: ClusterSettings) -> AsyncIterator[ClusterStore]:
    """Join the cluster now, or if etcd is away, as soon as it is back."""
    async with contextlib.aclosing(Etcd(settings.etcd)) as etcd, group() as nursery:
        store = ClusterStore(etcd, settings, nursery)
        try:
            await nursery.start(store.run, nursery)
            yield store
        finally:
            nursery.cancel_scope.cancel()
            await store.proxy_lease.leave()
            store.members.close()


async def rebuild_catalog(
    settings: ClusterSettings, dry_run: bool = False, allow_missing: bool = False
) -> Rebuilt:
    backends = list(map(settings.make_backend, dict.fromkeys(settings.backends)))
    async with contextlib.aclosing(Etcd(settings.etcd)) as etcd:
        return await rebuild(etcd, settings.prefix, backends, dry_run, allow_missing)
