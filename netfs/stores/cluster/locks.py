"""The locks of one transaction, in etcd.

They share a lease with the key ``open/TRANSACTION``. Each change of them compares
that key and gives it a new value. So one compare shows that all the locks are still
held, and a request that is repeated or delayed takes effect at most once.
"""

import itertools
from collections.abc import Iterable, Sequence

import trio
from sortedcontainers import SortedSet

from netfs.core.names import ancestors, below
from netfs.errors import Locked, Unreachable
from netfs.stores.cluster.catalog import BATCH, Catalog, batches
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import LeaseGone
from netfs.stores.cluster.etcd.kv import Message, RangeResult
from netfs.stores.cluster.lease import ProxyLease


def lost() -> Unreachable:
    return Unreachable(
        "the transaction is lost: the proxy was out of touch with etcd, and with "
        "that lost its locks"
    )


class ClusterLocks:
    """The names that one transaction has locked.

    A lock on a name also keeps others from the names above and below it.
    """

    def __init__(self, catalog: Catalog, proxy_lease: ProxyLease) -> None:
        self._catalog, self._proxy_lease = catalog, proxy_lease
        self.id = proxy_lease.new_transaction()
        self.key = catalog.key("open", self.id)
        self.held: SortedSet[str] = SortedSet()
        self._steps = itertools.count()
        self._value: str | None = None
        self._lease = 0

    @property
    def intact(self) -> Message:
        """An etcd comparison that holds while all the locks do."""
        if self._value is None:
            return kv.absent(self.key)
        return kv.holds(self.key, self._value)

    def require_intact(self, found: RangeResult) -> None:
        """Raise unless `found`, a reading of ``key``, shows the locks to be held."""
        if found.value != self._value:
            raise lost()

    async def acquire(
        self, name: str, writes: Sequence[Message], reads: Sequence[Message]
    ) -> list[RangeResult]:
        """Lock `name`, and write and read in the same step, or raise ``Locked``."""
        catalog = self._catalog
        compare = []
        if name not in self.held:
            others = [
                each for each in (name, *ancestors(name)) if each not in self.held
            ]
            compare = [kv.absent(catalog.key("locks", each)) for each in others]
            since = await self._alone_below(name)
            compare.append(kv.unwritten_since(catalog.under("locks", name), since))
        with trio.CancelScope(shield=True):
            try:
                found = await self._step(compare, writes, reads, name)
            except LeaseGone:
                if self._value is not None:
                    raise lost() from None
                self._lease = await self._proxy_lease.lease(expired=self._lease)
                found = await self._step(compare, writes, reads, name)
        if found is None:
            raise _locked(name)
        self.held.add(name)
        return found

    async def release(self, names: Sequence[str]) -> None:
        with trio.CancelScope(shield=True):
            for part in batches(names):
                await self._step([], self._deletes(part), [])
                self.held.difference_update(part)

    def ending(self) -> list[Message]:
        """Return the operations that free all the locks, given ``intact``."""
        return [*self._deletes(self.held), kv.delete(self.key)]

    def ended(self) -> None:
        """Say that the operations of ``ending`` have run."""
        self._value = None

    async def close(self, writes: Sequence[Message] = ()) -> None:
        """Free the locks, or leave that to :meth:`ProxyLease.tidy`."""
        try:
            if self._value is not None:
                await self.release(self.held[BATCH:])
                await self._catalog.txn([self.intact], [*self.ending(), *writes])
        finally:
            self._proxy_lease.open.discard(self.id)

    def _deletes(self, names: Iterable[str]) -> list[Message]:
        return [kv.delete(self._catalog.key("locks", name)) for name in names]

    async def _alone_below(self, name: str) -> int:
        """Return a revision at which the locks below `name` were all ours."""
        if next(self.held.irange(*below(name), (False, False)), None) is None:
            return 0
        catalog = self._catalog
        revision = await catalog.revision()
        async with catalog.scanning(catalog.under("locks", name)) as pages:
            async for page in pages:
                if any(lock.value != self.id for lock in page):
                    raise _locked(name)
        return revision

    async def _step(
        self,
        compare: Sequence[Message],
        writes: Sequence[Message],
        reads: Sequence[Message],
        lock: str | None = None,
    ) -> list[RangeResult] | None:
        """Return what was read, or None if `compare` does not hold."""
        catalog, value = self._catalog, str(next(self._steps))
        self._proxy_lease.open.add(self.id)
        self._lease = self._lease or await self._proxy_lease.lease()
        writes = [*writes, kv.put(self.key, value, self._lease)]
        if lock is not None:
            writes.append(kv.put(catalog.key("locks", lock), self.id, self._lease))
        reply = await catalog.txn(
            [self.intact, *compare], [*reads, *writes], [kv.get(self.key)]
        )
        if reply.succeeded:
            found = reply.found[: len(reads)]
        elif reply.found[0].value == value:  # an earlier attempt got through
            found = await catalog.read(*reads)
        else:
            self.require_intact(reply.found[0])
            return None
        self._value = value
        return found


def _locked(name: str) -> Locked:
    return Locked(f"another connection is writing {name!r}, or a name above or below")
