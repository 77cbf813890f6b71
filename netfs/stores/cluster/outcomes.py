"""What became of a commit whose reply was lost."""

from collections.abc import Sequence

import trio

from netfs.errors import CommitUnknown, NetfsError, Unreachable
from netfs.stores.cluster.catalog import Catalog
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import LeaseGone, Uncertain
from netfs.stores.cluster.etcd.kv import Message, TxnReply

#: Seconds that etcd keeps an id.
_KEPT = 3600
#: An unknown id that is older than this may have been forgotten.
_MAX_AGE = _KEPT / 2
#: Seconds for which ids share a lease. etcd pauses while it drops a lease's keys.
_SHARED = 60
#: An outcome is a stamp and its transaction, or this: the id was asked about, and so
#: may not commit any more.
FENCED = "failed"


class ClusterOutcomes:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._lease, self._until = 0, float("-inf")

    async def decide(
        self,
        commit_id: str,
        outcome: str,
        compare: Sequence[Message] = (),
        success: Sequence[Message] = (),
        failure: Sequence[Message] = (),
    ) -> TxnReply:
        """Run a transaction that gives an undecided id its outcome.

        If it fails, the last thing found is the outcome that the id has.
        """
        key = self._catalog.key("commits", commit_id)

        async def attempt() -> TxnReply:
            if trio.current_time() > self._until:
                until = trio.current_time() + _SHARED
                self._lease, self._until = await self._grant(), until
            return await self._catalog.txn(
                [*compare, kv.absent(key)],
                [*success, kv.put(key, outcome, self._lease)],
                [*failure, kv.get(key)],
            )

        try:
            return await attempt()
        except LeaseGone:  # etcd was restored
            self._until = float("-inf")
            return await attempt()

    async def ask(self, commit_id: str, age: float) -> str | None:
        """Like :meth:`netfs.core.store.Store.outcome`, but return the whole outcome."""
        try:
            reply = await self.decide(commit_id, FENCED)
        except NetfsError as error:
            raise CommitUnknown(str(error)) from None
        if not reply.succeeded and reply.found[-1].value != FENCED:
            return reply.found[-1].value
        if age > _MAX_AGE:
            raise CommitUnknown("the commit is too long ago for the cluster to know")
        return None

    async def peek(self, commit_id: str) -> str | None:
        """Return an id's outcome without fencing it, which a full etcd allows."""
        key = self._catalog.key("commits", commit_id)
        try:
            return (await self._catalog.read(kv.get(key)))[0].value
        except NetfsError as error:
            raise CommitUnknown(f"the commit may or may not be made: {error}") from None

    async def _grant(self) -> int:
        try:
            return await self._catalog.etcd.grant(_KEPT)
        except Uncertain as error:  # about the lease, and not about the commit
            raise Unreachable(error) from None
