"""A proxy's lease in etcd, which its locks and its election depend on."""

import contextlib
import itertools
import logging
import math
import os
import socket
from collections.abc import Awaitable, Callable, Sequence

import trio

from netfs.errors import NetfsError, NoSpace
from netfs.stores.cluster.catalog import leftovers
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import LeaseGone
from netfs.stores.cluster.members import Members

log = logging.getLogger("netfs.cluster")

#: Seconds between renewals. It sets how fast a change of members spreads.
_INTERVAL = 0.5
#: Seconds that giving up the lease may hold up a shutdown.
_SHUTDOWN_WAIT = 1
#: Seconds between looks for a transaction that a delayed request has opened again.
_ROUTINE = 30
#: Seconds between a proxy's requests for an audit, which reads the whole catalog.
_AUDIT_PAUSE = 60


class ProxyLease:
    """Renews the lease, stands for election as keeper, and frees leftover locks.

    If the proxy dies, the lease expires, and its locks no longer count.
    """

    def __init__(
        self, catalog: Catalog, members: Members, seconds: float, nursery: trio.Nursery
    ) -> None:
        self.nursery = nursery
        self._catalog, self._members, self._seconds = catalog, members, seconds
        self._session = os.urandom(8).hex()
        self._numbers = itertools.count()
        self.name = f"{socket.gethostname()} pid {os.getpid()} ({self._session})"
        self._lease = 0
        self._granting = trio.Lock()
        #: The transactions that may have locks.
        self.open: set[str] = set()
        #: Those that have ended and left keys behind, and where their locks are.
        self._untidy: dict[str, kv.Span | None] = {}
        self._is_untidy = trio.Event()
        self._rewinds = 0
        self._proxies: set[tuple[str, int]] = set()
        #: How often a proxy has lost its lease, or said that it has left work undone.
        self.departures = 0
        self._wants_audit, self._next_audit = False, -math.inf
        #: Why the last renewal failed.
        self.trouble: str | None = "etcd has not answered yet"
        self._term: trio.CancelScope | None = None

    def new_transaction(self) -> str:
        return f"{self._session}-{next(self._numbers):x}"

    def closed(self, transaction: str, left: Sequence[str] | None) -> None:
        """Say that a transaction has ended. `left` are names that may have locks."""
        self.open.discard(transaction)
        if left is not None:
            ends = [self._catalog.key("locks", end(left)) for end in (min, max) if left]
            self._untidy[transaction] = (
                kv.Span(ends[0], ends[1] + "\0") if left else None
            )
            self._is_untidy.set()

    def request_audit(self) -> None:
        """Have the keeper take a snapshot and look for stray content, soon."""
        self._wants_audit = True
        self._is_untidy.set()

    async def lease(self, expired: int = 0) -> int:
        """Return the lease, getting a new one if it is `expired`."""
        if self._lease == expired:
            async with self._granting:
                if self._lease == expired:
                    seconds = math.ceil(self._seconds)
                    self._lease = await self._catalog.etcd.grant(seconds, probe=True)
        return self._lease

    async def run(self, keeper: Callable[[], Awaitable[None]]) -> None:
        """Keep the lease alive, and run `keeper` whenever this proxy is elected."""

        async def keep(term: trio.CancelScope) -> None:
            with term:
                await keeper()

        while True:
            try:
                elected = await self.renew()
            except NetfsError as error:
                if self.trouble != str(error) and not self._catalog.etcd.outage:
                    log.warning("%s", error)
                self.trouble, elected = str(error), False
            if not elected:
                self._resign()
            elif self._term is None:
                log.info("this proxy is now the keeper")
                self._term = trio.CancelScope()
                self.nursery.start_soon(keep, self._term)
            await trio.sleep(_INTERVAL)

    async def renew(self) -> bool:
        """Renew the lease, and read the members. Return whether we are the keeper."""
        catalog, known = self._catalog, self._members.revision
        election, own = catalog.key("keeper"), catalog.key("proxies", self._session)
        if self._lease and not await catalog.etcd.renew(lease := self._lease):
            log.warning("the lease in etcd expired; open transactions are lost")
            self._lease = 0 if self._lease == lease else self._lease
        reads = map(kv.get, [self._members.key, election, catalog.head_key])
        reply = await catalog.txn(
            [], [*reads, kv.get(catalog.under("proxies"))], probe=True
        )
        members, keeper, head, proxies = reply.found
        if self._members.revision == known:  # unless a newer reading came first
            self._members.take(members)
        for item in head.items:
            catalog.note_commit(item.revision)
        if catalog.rewinds != self._rewinds:
            log.warning("etcd has gone back to an earlier revision")
            self._resign()  # a new term starts with an audit
        self._rewinds, self.trouble = catalog.rewinds, None
        present = {(item.key, item.revision) for item in proxies.items}
        self.departures += len(self._proxies - present)
        self._proxies = present
        if catalog.is_full:
            await catalog.check_room()
        if keeper.items and any(item.key == own for item in proxies.items):
            return keeper.value == self.name
        try:
            lease = await self.lease()
            claims = [
                kv.nest([kv.absent(key)], [kv.put(key, self.name, lease)])
                for key in (own, election)
            ]
            reply = await catalog.txn([], [*claims, kv.get(election)], probe=True)
        except NoSpace:  # reads need no lease
            catalog.is_full = True
            return False
        except LeaseGone:
            return False
        return reply.found[-1].value == self.name

    async def tidy(self) -> None:
        """Finish large commits, and free the locks that a transaction could not."""
        while True:
            has_work = self._untidy or self._wants_audit
            with trio.move_on_after(_INTERVAL if has_work else _ROUTINE):
                await self._is_untidy.wait()
            self._is_untidy = trio.Event()
            with contextlib.suppress(NetfsError):
                await self._tidy()

    async def leave(self) -> None:
        """Free the locks and the keeper's role now, rather than when the lease ends."""
        with (
            trio.move_on_after(_SHUTDOWN_WAIT, shield=True),
            contextlib.suppress(NetfsError),
        ):
            if self._lease:
                await self._catalog.etcd.revoke(self._lease)

    async def _tidy(self) -> None:
        catalog, untidy = self._catalog, dict(self._untidy)
        wants_audit = self._wants_audit and trio.current_time() > self._next_audit
        ours = kv.Span(*(catalog.key("open", self._session + end) for end in "-."))
        (found,) = await catalog.read(kv.get(ours, values=False))
        ended = {catalog.rest(item, "open") for item in found.items} - self.open
        deletes = (kv.delete(catalog.key("open", each)) for each in {*ended, *untidy})
        for part in kv.batches(deletes, len):
            await catalog.txn([], part)
        for transaction, span in untidy.items():
            if span:
                await leftovers.clear(catalog, span, [transaction])
            del self._untidy[transaction]
        if wants_audit:
            # The next renewal puts it back.
            await catalog.txn([], [kv.delete(catalog.key("proxies", self._session))])
            self._wants_audit = False
            self._next_audit = trio.current_time() + _AUDIT_PAUSE

    def _resign(self) -> None:
        if self._term:
            log.info("this proxy is no longer the keeper")
            self._term.cancel()
            self._term = None
