"""A proxy's lease in etcd, which its locks and its election depend on."""

import contextlib
import itertools
import logging
import math
import os
import socket
from collections.abc import Awaitable, Callable

import trio

from netfs.errors import NetfsError, Unreachable
from netfs.stores.cluster.catalog import Catalog, batches
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.members import Members

log = logging.getLogger("netfs.cluster")

#: Seconds between renewals. It sets how fast a change of members spreads.
_INTERVAL = 0.5
#: Seconds that giving up the lease may hold up a shutdown.
_SHUTDOWN_WAIT = 1
#: In a transaction's key, this keeps any request that is still under way from landing.
_CLOSED = "closed"


class ProxyLease:
    """Renews the lease, stands for election as keeper, and frees leftover locks.

    If the proxy dies, the lease expires, and etcd drops its locks.
    """

    def __init__(self, catalog: Catalog, members: Members, seconds: float) -> None:
        self._catalog, self._members, self._seconds = catalog, members, seconds
        self._session = os.urandom(8).hex()
        self._numbers = itertools.count()
        self.name = f"{socket.gethostname()} pid {os.getpid()} ({self._session})"
        self._lease = 0
        self._granting = trio.Lock()
        #: The transactions that may have locks.
        self.open: set[str] = set()
        self._is_untidy = trio.Event()
        self._rewinds = 0
        #: Why the last renewal failed.
        self.trouble: str | None = "etcd has not answered yet"
        self._term: trio.CancelScope | None = None

    def new_transaction(self) -> str:
        return f"{self._session}-{next(self._numbers):x}"

    async def lease(self, expired: int = 0) -> int:
        """Return the lease, getting a new one if it is `expired`."""
        if self._lease == expired:
            async with self._granting:
                if self._lease == expired:
                    seconds = math.ceil(self._seconds)
                    self._lease = await self._catalog.etcd.grant(seconds, probe=True)
        return self._lease

    async def run(
        self, nursery: trio.Nursery, keeper: Callable[[], Awaitable[None]]
    ) -> None:
        """Keep the lease alive, and run `keeper` whenever this proxy is elected."""

        async def keep(term: trio.CancelScope) -> None:
            with term:
                await keeper()

        while True:
            try:
                elected = await self.renew()
            except NetfsError as error:
                if not self.trouble and not self._catalog.etcd.outage:
                    log.warning("%s", error)
                self.trouble, elected = str(error), False
            if not elected:
                self._resign()
            elif self._term is None:
                log.info("this proxy is now the keeper")
                self._term = trio.CancelScope()
                nursery.start_soon(keep, self._term)
            await trio.sleep(_INTERVAL)

    async def renew(self) -> bool:
        """Renew the lease, and read the members. Return whether we are the keeper."""
        catalog = self._catalog
        if not await catalog.etcd.renew(lease := await self.lease()):
            log.warning("the lease in etcd expired; open transactions are lost")
            lease = await self.lease(expired=lease)
        election = catalog.key("keeper")
        ours = kv.Span(*(catalog.key("open", self._session + end) for end in "-."))
        known = self._members.revision
        reads = [kv.get(self._members.key), kv.get(election), kv.get(ours)]
        reply = await catalog.txn([], reads, probe=True)
        members, keeper, transactions = reply.found
        if self._members.revision == known:  # unless a newer reading came first
            self._members.take(members)
        if catalog.rewinds != self._rewinds:
            log.warning("etcd has gone back to an earlier revision")
            self._resign()  # a new term starts with an audit
        self._rewinds, self.trouble = catalog.rewinds, None
        if {catalog.rest(item, "open") for item in transactions.items} - self.open:
            self._is_untidy.set()
        if keeper.items:
            return keeper.value == self.name
        claim = kv.put(election, self.name, lease)
        return (await catalog.txn([kv.absent(election)], [claim], probe=True)).succeeded

    async def tidy(self) -> None:
        """Free the locks of transactions that ended while etcd did not answer."""
        catalog = self._catalog
        while True:
            await self._is_untidy.wait()
            self._is_untidy = trio.Event()
            with contextlib.suppress(NetfsError):  # the next renewal asks for it again
                (found,) = await catalog.read(kv.get(catalog.under("open")))
                for item in found.items:
                    name = catalog.rest(item, "open")
                    if name.startswith(self._session) and name not in self.open:
                        await self._close(name, item)

    async def leave(self) -> None:
        """Free the locks and the keeper's role now, rather than when the lease ends."""
        with (
            trio.move_on_after(_SHUTDOWN_WAIT, shield=True),
            contextlib.suppress(NetfsError),
        ):
            if self._lease:
                await self._catalog.etcd.revoke(self._lease)

    async def _close(self, transaction: str, item: kv.KeyValue) -> None:
        catalog = self._catalog
        closing = kv.put(item.key, _CLOSED, await self.lease())
        unchanged = kv.written_at(item.key, item.revision)
        if not (await catalog.txn([unchanged], [closing])).succeeded:
            return
        async with catalog.scanning(catalog.under("locks")) as pages:
            async for page in pages:
                left = [lock.key for lock in page if lock.value == transaction]
                for part in batches(left):
                    ours = [kv.holds(key, transaction) for key in part]
                    freed = await catalog.txn(ours, list(map(kv.delete, part)))
                    if not freed.succeeded:
                        raise Unreachable("the locks changed meanwhile")
        await catalog.txn([], [kv.delete(item.key)])

    def _resign(self) -> None:
        if self._term:
            log.info("this proxy is no longer the keeper")
            self._term.cancel()
            self._term = None
