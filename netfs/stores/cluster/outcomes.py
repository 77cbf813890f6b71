"""How each commit ended, for clients that lost the reply."""

import math
import time

import trio

from netfs.errors import CommitUnknown, NetfsError, Unreachable
from netfs.stores.cluster.catalog.catalog import Catalog, Write
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import LeaseGone, Uncertain
from netfs.stores.cluster.etcd.kv import KeyValue, TxnReply

#: Seconds that etcd keeps an id.
_KEPT = 3600
#: An unknown id that is older than this may have been forgotten.
_MAX_AGE = _KEPT / 2
#: Ids share a lease for this many seconds, and up to this number. Newer etcd checks
#: every key of a lease at each put by a user who is not root.
_SHARED, _SHARING = 60, 200
#: Seconds by which the clocks of a proxy and of a rebuild may differ.
_SKEW = 300
#: The outcome of an id that was asked about before it committed, and now may not.
#: Any other outcome is a stamp and its manifest.
FENCED = "failed"


class ClusterOutcomes:
    """Records the outcome of each commit id in etcd."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self._granting = catalog, trio.Lock()
        self._lease, self._until, self._room = 0, -math.inf, 0

    async def decide(self, commit_id: str, outcome: str, write: Write) -> TxnReply:
        """Make a write that also gives an undecided id its outcome.

        If it fails, the last thing found is the outcome that the id has.
        """
        key = self._catalog.key("commits", commit_id)

        async def attempt() -> TxnReply:
            return await self._catalog.write(
                Write(
                    [*write.compare, kv.absent(key)],
                    [*write.success, kv.put(key, outcome, await self._share())],
                    [*write.failure, kv.get(key)],
                    [*write.names, "\0" + commit_id],
                    write.publishes,
                )
            )

        try:
            return await attempt()
        except LeaseGone:  # etcd was restored
            self._room = 0
            return await attempt()

    async def ask(self, commit_id: str, age: float) -> KeyValue | None:
        """Like :meth:`netfs.core.store.Store.outcome`, but return the whole outcome."""
        try:
            reply = await self.decide(commit_id, FENCED, Write([], [], [], []))
        except NetfsError as error:
            raise CommitUnknown(str(error)) from None
        if not reply.succeeded and reply.found[-1].value != FENCED:
            return reply.found[-1].items[0]
        if age > _MAX_AGE:
            raise CommitUnknown("the commit is too long ago for the cluster to know")
        if time.time() - age < self._catalog.identity.rebuilt_at + _SKEW:
            raise CommitUnknown("the catalog was rebuilt around the time of the commit")
        return None

    async def peek(self, commit_id: str) -> kv.RangeResult:
        """Read an id's outcome without fencing it, which a full etcd allows."""
        key = self._catalog.key("commits", commit_id)
        try:
            return (await self._catalog.read(kv.get(key)))[0]
        except NetfsError as error:
            raise CommitUnknown(f"the commit may or may not be made: {error}") from None

    async def _share(self) -> int:
        if self._is_spent():
            async with self._granting:
                if self._is_spent():
                    until = trio.current_time() + _SHARED
                    try:
                        self._lease = await self._catalog.etcd.grant(_KEPT)
                    except Uncertain as error:  # about the lease, and not the commit
                        raise Unreachable(error) from None
                    self._until, self._room = until, _SHARING
        self._room -= 1
        return self._lease

    def _is_spent(self) -> bool:
        return self._room <= 0 or trio.current_time() > self._until
