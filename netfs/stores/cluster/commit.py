"""Where a cluster's commit becomes durable: one transaction in etcd.

That carries the records, if they fit. Otherwise they are staged in their locks first,
and it only puts ``committed/TRANSACTION``.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from netfs.core.records import Entry
from netfs.errors import CommitFailed, CommitUnknown, InvalidArgument, NoSpace
from netfs.stores.cluster.catalog import garbage, records
from netfs.stores.cluster.catalog.catalog import Catalog, Write
from netfs.stores.cluster.catalog.garbage import Garbage
from netfs.stores.cluster.catalog.records import Lock, Record
from netfs.stores.cluster.catalog.writes import putting
from netfs.stores.cluster.content.staged_content import StagedContent
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import Uncertain
from netfs.stores.cluster.etcd.kv import Message
from netfs.stores.cluster.locks import ClusterLocks
from netfs.stores.cluster.outcomes import FENCED, ClusterOutcomes

#: Names to one request. Each takes up to four operations, and etcd serves nobody else
#: while it applies them.
_AT_ONCE = 700
_ANY_STAMP = "0" * 33


class ClusterWrite(NamedTuple):
    """A pending write: what to publish, and what it replaces."""

    entry: Entry
    #: Of its content; empty for a delete.
    id: str
    #: The id that is committed under the name: empty in a tombstone, or else None.
    replaces: str | None
    #: Committed files above or below it, which the transaction must delete.
    in_the_way: Sequence[str] = ()
    #: The pending write that it replaced.
    earlier: "ClusterWrite | None" = None

    @property
    def is_void(self) -> bool:
        """Whether it deletes a file that only ever existed within the transaction."""
        return not (self.id or self.replaces)


class Publisher:
    """Brings the records of one transaction into etcd."""

    def __init__(
        self,
        catalog: Catalog,
        outcomes: ClusterOutcomes,
        locks: ClusterLocks,
        content: StagedContent,
        writes: Mapping[str, ClusterWrite],
    ) -> None:
        self._catalog, self._outcomes, self._locks = catalog, outcomes, locks
        self._content, self._writes = content, writes
        #: The names that have changed since they were staged; None if none was.
        self._changed: set[str] | None = None

    def note_change(self, name: str) -> None:
        if self._changed is not None:
            self._changed.add(name)

    def record(self, write: ClusterWrite) -> Record:
        return Record(write.entry, write.id, self._content.holders(write.id))

    async def prepare(self) -> None:
        """Stage the records, unless they fit one request."""
        if self._operations(_ANY_STAMP) is None:
            await self._stage()

    async def publish(
        self, same_members: Message, commit_id: str, stamp: str, manifest: str
    ) -> int | None:
        """Make the commit, and return its revision.

        `same_members` compares the list of backends. If only that fails, return None:
        the caller checks its copies and tries again.
        """
        catalog, locks = self._catalog, self._locks
        async with locks.turn:
            if (operations := self._operations(stamp)) is not None:
                names = [*self._writes, *locks.in_etcd()]
                write = Write([same_members], kv.packed(operations), [], names)
                if revision := await self._decide(write, commit_id, stamp, manifest):
                    locks.ended()
                return revision
        await self._stage()
        decision = [kv.put(catalog.key("committed", locks.id), stamp)]
        write = Write([same_members], [*decision, kv.delete(locks.key)], [], [])
        async with locks.turn:
            return await self._decide(write, commit_id, stamp, manifest)

    async def _decide(
        self, write: Write, commit_id: str, stamp: str, manifest: str
    ) -> int | None:
        locks, made = self._locks, f"{stamp} {manifest}"
        write = write._replace(
            compare=[locks.intact, *write.compare],
            failure=[kv.get(locks.key)],
            publishes=bool(self._writes),
        )
        try:
            reply = await self._outcomes.decide(commit_id, made, write)
        except Uncertain as error:
            raise CommitUnknown(f"the commit may or may not be made: {error}") from None
        except NoSpace:
            # etcd may apply the request that fills it, and refuse it all the same.
            if (outcome := await self._outcomes.peek(commit_id)).value != made:
                raise
            return outcome.items[0].revision
        if reply.succeeded:
            return reply.revision
        # It may have been made by an earlier attempt, whose reply was lost.
        if (outcome := reply.found[-1]).value == made:
            return outcome.items[0].revision
        if outcome.value == FENCED:
            raise CommitFailed("this commit has already been reported as failed")
        if outcome.value:
            raise InvalidArgument("this commit id has been used before")
        locks.require_intact(reply.found[0])
        return None

    def _operations(self, stamp: str) -> list[Message] | None:
        """Return the whole commit, or None if it is too large for one request."""
        catalog, locks = self._catalog, self._locks
        if len(locks.held) > _AT_ONCE:
            return None
        operations, unused = locks.ending(), {}
        for name, write in self._writes.items():
            if not write.is_void:
                record = records.stamped(self.record(write), stamp)
                over_other = write.replaces == "" or not write.id
                operations += putting(catalog, record, over_other)
            if write.replaces:
                unused[write.replaces] = name
        if unused:
            operations.append(garbage.mark(catalog, Garbage(locks.id, unused)))
        return operations if sum(map(len, operations)) <= kv.MAX_BYTES else None

    async def _stage(self) -> None:
        def staged(names: Sequence[str]) -> Iterator[tuple[str, Lock]]:
            for name in names:
                write, lock = self._writes.get(name), Lock(locks.id)
                if write and not write.is_void:
                    record = records.dump(self.record(write))
                    lock = Lock(locks.id, "", write.replaces or "", record)
                yield name, lock

        locks = self._locks
        await self._catalog.require_format()
        await locks.release_folder()
        names = locks.held & self._changed if self._changed is not None else locks.held
        # If this fails half-way, they are all staged again.
        self._changed = None
        await locks.stage(staged(sorted(names)))
        self._changed = set()
