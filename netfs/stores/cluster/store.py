"""ClusterStore: a :class:`~netfs.core.store.Store` with its catalog in etcd."""

import contextlib
import itertools
import logging
from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple

import trio

from netfs.client.credentials import NONE, Credentials
from netfs.client.runtimes import nonblocking
from netfs.core.records import Changes, Collected, Entry, Scrubbed
from netfs.core.stamps import Clock
from netfs.errors import NetfsError, Unreachable
from netfs.net.address import Address
from netfs.stores.backends import pools
from netfs.stores.backends.answers import naming
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster import status, view
from netfs.stores.cluster.catalog import BATCH, Catalog
from netfs.stores.cluster.copies import Copies
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from netfs.stores.cluster.keeper import repair
from netfs.stores.cluster.keeper.keeper import Keeper, KeeperPolicy
from netfs.stores.cluster.lease import ProxyLease
from netfs.stores.cluster.members import ACTIVE, Members
from netfs.stores.cluster.outcomes import ClusterOutcomes
from netfs.stores.cluster.parts import Parts
from netfs.stores.cluster.transaction import ClusterTransaction
from netfs.stores.cluster.view import ClusterView
from netfs.util.tasks import group, keep_running

log = logging.getLogger("netfs.cluster")

#: One step of a scrub ends after this many bytes.
_SCRUB_BYTES = 256 << 20


class ClusterSettings(NamedTuple):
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


class ClusterStore:
    can_replicate = False

    def __init__(self, parts: Parts) -> None:
        self.parts = parts

    @property
    def id(self) -> str:
        """Raises ``Unreachable`` until etcd has first answered."""
        return self.parts.catalog.paths.cluster * 2

    @property
    def serving(self) -> bool:
        parts = self.parts
        trouble = parts.proxy_lease.trouble or parts.catalog.etcd.outage
        return not trouble and bool(parts.members.backend_set.up)

    def begin(self) -> ClusterTransaction:
        return ClusterTransaction(self.parts)

    async def outcome(self, commit_id: str, age: float) -> str | None:
        parts = self.parts
        if (made := await parts.outcomes.ask(commit_id, age)) is None:
            return None
        stamp, _, transaction = made.partition(" ")
        # Its proxy may have died before it did this.
        await parts.copies.unmark(transaction, parts.members.backend_set.up)
        return stamp

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        return await view.changes(self.parts.catalog, cursor, limit)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        page, end = await self.parts.catalog.page(prefix, after, BATCH)
        sizes = itertools.accumulate(record.entry.size for record in page)
        count = 1 + sum(size < _SCRUB_BYTES for size in sizes)
        if count < len(page):
            page, end = page[:count], page[count - 1].entry.name
        found = await repair.check(self.parts, page, verify=True)
        damage = dict.fromkeys(found.unreadable, "no sound copy")
        damage |= dict.fromkeys(found.short, "too few copies")
        down = {b: b.last_error for b in self.parts.members.backend_set.down}
        return Scrubbed(
            len(page),
            sum(record.entry.size for record in page),
            [Entry(name, 0, "", 0, damage=why) for name, why in sorted(damage.items())],
            end,
            found.mended,
            tuple(naming(*each) for each in (down | found.unchecked).items()),
        )

    async def freeze(self, prefix: str, room: int) -> ClusterView:
        revision = await self.parts.catalog.revision()
        return ClusterView(self.parts, prefix, revision)

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        return await pools.collect(self.parts.members.backend_set, max_age, dry_run)

    async def status(self) -> dict[str, Any]:
        found = await status.status(self.parts)
        store = self.id if self.parts.catalog.joined else None
        return {"store": store, "serving": self.serving} | found

    def stalled_for(self) -> float:
        return 0  # every wait for etcd or a backend has its own time-out

    async def add_backend(self, address: Address) -> None:
        await self.parts.members.add(address)

    async def drain_backend(self, address: Address) -> None:
        await self.parts.members.drain(str(address))


@contextlib.asynccontextmanager
async def open_cluster_store(settings: ClusterSettings) -> AsyncIterator[ClusterStore]:
    """Join the cluster now, or if etcd is away, as soon as it is back."""

    def connect(address: Address) -> Backend:
        timeout, credentials = settings.backend_timeout, settings.credentials
        return Backend(address, nonblocking.RUNTIME, timeout, credentials)

    async with contextlib.AsyncExitStack() as stack:
        etcd = await stack.enter_async_context(contextlib.aclosing(Etcd(settings.etcd)))
        catalog = Catalog(etcd, settings.prefix)
        nursery = await stack.enter_async_context(group())
        members = Members(
            catalog, settings.copies, connect, settings.backend_timeout, nursery
        )
        proxy_lease = ProxyLease(catalog, members, settings.lease)
        copies = Copies(catalog, members)
        parts = Parts(
            catalog, members, proxy_lease, ClusterOutcomes(catalog), copies, Clock()
        )
        try:
            await nursery.start(_take_part, parts, settings, nursery)
            yield ClusterStore(parts)
        finally:
            nursery.cancel_scope.cancel()
            await proxy_lease.leave()
            members.close()


async def _take_part(
    parts: Parts,
    settings: ClusterSettings,
    nursery: trio.Nursery,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """A mistake in the settings ends the proxy, but an absent etcd does not."""
    if not await _join(parts, settings):
        task_status.started()
        task_status = trio.TASK_STATUS_IGNORED
        while not await _join(parts, settings):
            await trio.sleep(0.5)
    task_status.started()
    nursery.start_soon(keep_running, parts.proxy_lease.tidy)
    nursery.start_soon(keep_running, _check_suspects, parts)
    await keep_running(
        parts.proxy_lease.run, nursery, lambda: Keeper(parts, settings.policy).run()
    )


async def _join(parts: Parts, settings: ClusterSettings) -> bool:
    def newcomers(states: dict[str, str]) -> dict[str, str]:
        return dict.fromkeys(set(map(str, settings.backends)) - set(states), ACTIVE)

    try:
        await parts.catalog.join()
        await parts.members.change(newcomers)
        await parts.proxy_lease.look()
    except Unreachable:
        return False
    return True


async def _check_suspects(parts: Parts) -> None:
    copies = parts.copies
    while True:
        await copies.suspected.wait()
        copies.suspected, names = trio.Event(), list(copies.suspects)
        try:
            found = await parts.catalog.records(names)
            await repair.check(parts, list(filter(None, found)), verify=True)
        except NetfsError as error:
            log.warning("cannot check %r, which fails its digest: %s", names[0], error)
        copies.suspects.difference_update(names)
