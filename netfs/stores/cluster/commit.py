"""Where a cluster's commit becomes durable: one transaction in etcd."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import trio

from netfs.core.records import Entry
from netfs.errors import (
    CommitFailed,
    CommitUnknown,
    InvalidArgument,
    LimitExceeded,
    NetfsError,
    NoSpace,
    Unreachable,
)
from netfs.stores.cluster import garbage, records
from netfs.stores.cluster.catalog import Catalog
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import LeaseGone, Uncertain
from netfs.stores.cluster.etcd.kv import Message, TxnReply
from netfs.stores.cluster.garbage import Garbage
from netfs.stores.cluster.locks import ClusterLocks
from netfs.stores.cluster.records import Record
from netfs.stores.cluster.staged_content import StagedContent

#: Seconds that etcd keeps an id.
_KEPT = 3600
#: An unknown id that is older than this may have been forgotten.
_MAX_AGE = _KEPT / 2
#: Seconds for which ids share a lease. etcd pauses while it drops a lease's keys.
_SHARED = 60
#: The outcome of an id that was asked about before it committed, and now may not.
#: Any other outcome is a stamp and its transaction.
FENCED = "failed"


class ClusterOutcomes:
    """Records in etcd how each commit id ended, for clients that lost the reply."""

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


class ClusterWrite(NamedTuple):
    """A pending write: the record to publish, and what it replaces."""

    record: Record
    #: What is committed under the name, be that a tombstone.
    before: Record | None
    #: Committed files above or below it, which the transaction must delete.
    in_the_way: Sequence[str] = ()
    #: The pending write that it replaced.
    earlier: "ClusterWrite | None" = None

    @property
    def entry(self) -> Entry:
        return self.record.entry


async def publish(
    catalog: Catalog,
    outcomes: ClusterOutcomes,
    locks: ClusterLocks,
    content: StagedContent,
    writes: Mapping[str, ClusterWrite],
    same_members: Message,
    commit_id: str,
    stamp: str,
) -> bool:
    """Write the records to etcd, which is the commit point.

    `same_members` compares the list of backends. If only that fails, return False:
    the caller checks its copies and tries again.
    """
    operations = _operations(catalog, locks.id, content, writes, stamp)
    # Unlock in the same request if that fits, with the outcome and ``locks.key``.
    unlocks = len(operations) + len(locks.held) + 2 <= kv.MAX_OPERATIONS
    made = f"{stamp} {locks.id}"
    try:
        reply = await outcomes.decide(
            commit_id,
            made,
            [locks.intact, same_members],
            operations + locks.ending() if unlocks else operations,
            [kv.get(locks.key)],
        )
    except Uncertain as error:
        raise CommitUnknown(f"the commit may or may not be made: {error}") from None
    except NoSpace:
        # etcd may apply the request that fills it, and refuse it all the same.
        if await outcomes.peek(commit_id) != made:
            raise
        reply = None
    except LimitExceeded as error:
        raise LimitExceeded(
            f"cannot commit {len(writes)} names in {len(operations) + 1} operations: "
            f"{error}"
        ) from None
    # It may have been made by an earlier attempt, whose reply was lost.
    if reply is None or reply.succeeded or (outcome := reply.found[-1].value) == made:
        if unlocks:
            locks.ended()
        return True
    if outcome == FENCED:
        raise CommitFailed("this commit has already been reported as failed")
    if outcome:
        raise InvalidArgument("this commit id has been used before")
    locks.require_intact(reply.found[0])
    return False


def _operations(
    catalog: Catalog,
    transaction: str,
    content: StagedContent,
    writes: Mapping[str, ClusterWrite],
    stamp: str,
) -> list[Message]:
    key = catalog.key
    operations = [kv.delete(content.intents)]
    unused = dict(content.sent)
    for name, (record, before, *_) in writes.items():
        deletes = record.entry.deleted
        if deletes and not (before and before.id):
            continue  # it only ever existed within the transaction
        ours, other = ("deleted", "assets") if deletes else ("assets", "deleted")
        stamped = record._replace(entry=record.entry._replace(stamp=stamp))
        operations.append(kv.put(key(ours, name), records.dump(stamped)))
        unused.pop(record.id, None)
        if before and before.entry.deleted != deletes:
            operations.append(kv.delete(key(other, name)))
        if before and before.id:
            unused[before.id] = name
    if unused:
        operations.append(garbage.mark(catalog, Garbage(transaction, unused)))
    return operations
