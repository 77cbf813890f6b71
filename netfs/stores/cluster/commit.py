"""The commit point: one transaction in etcd."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from netfs.core.records import Entry
from netfs.errors import (
    CommitFailed,
    CommitUnknown,
    InvalidArgument,
    LimitExceeded,
    NoSpace,
)
from netfs.stores.cluster import garbage, records
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import Uncertain
from netfs.stores.cluster.etcd.kv import Message
from netfs.stores.cluster.garbage import Garbage
from netfs.stores.cluster.locks import ClusterLocks
from netfs.stores.cluster.outcomes import FENCED
from netfs.stores.cluster.parts import Parts
from netfs.stores.cluster.records import Record
from netfs.stores.cluster.staged_content import StagedContent


class ClusterWrite(NamedTuple):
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
    parts: Parts,
    locks: ClusterLocks,
    cargo: StagedContent,
    writes: Mapping[str, ClusterWrite],
    members: Message,
    commit_id: str,
    stamp: str,
) -> bool:
    """Return False if only `members`, which compares the list of backends, fails."""
    operations = _operations(parts, locks.id, cargo, writes, stamp)
    # With the outcome, and the key that the locks hang on.
    unlocks = len(operations) + len(locks.held) + 2 <= kv.MAX_OPERATIONS
    made = f"{stamp} {locks.id}"
    try:
        reply = await parts.outcomes.decide(
            commit_id,
            made,
            [locks.intact, members],
            operations + locks.ending() if unlocks else operations,
            [kv.get(locks.key)],
        )
    except Uncertain as error:
        raise CommitUnknown(f"the commit may or may not be made: {error}") from None
    except NoSpace:
        # etcd may apply the request that fills it, and refuse it all the same.
        if await parts.outcomes.peek(commit_id) != made:
            raise
        reply = None
    except LimitExceeded as error:
        raise LimitExceeded(
            f"cannot commit {len(writes)} names in {len(operations) + 1} operations: "
            f"{error}"
        ) from None
    # Perhaps by an attempt whose reply was lost.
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
    parts: Parts,
    transaction: str,
    cargo: StagedContent,
    writes: Mapping[str, ClusterWrite],
    stamp: str,
) -> list[Message]:
    key = parts.catalog.key
    operations = [kv.delete(cargo.intents)]
    unused = dict(cargo.sent)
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
        operations.append(garbage.mark(parts.catalog, Garbage(transaction, unused)))
    return operations
