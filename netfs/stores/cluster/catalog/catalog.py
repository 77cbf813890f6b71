"""One cluster's keys in etcd."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import aclosing
from typing import NamedTuple

import trio

from netfs.core.names import ancestors
from netfs.errors import LimitExceeded, NetfsError, NoSpace, Unreachable
from netfs.stores.cluster.catalog.identity import (
    FORMAT,
    REBUILD,
    ClusterIdentity,
    WrongEtcd,
)
from netfs.stores.cluster.catalog.records import ContentPaths
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd
from netfs.stores.cluster.etcd.errors import LeaseGone, Uncertain
from netfs.stores.cluster.etcd.kv import KeyValue, Message, RangeResult, Span, TxnReply
from netfs.util.batching import Batcher

#: Keys to a request, where there is no other limit.
PAGE = 500
#: Bytes of JSON up to which a write shares a request with others.
_MERGED_BYTES = kv.MAX_BYTES // kv.NESTED


class Write(NamedTuple):
    """An etcd transaction that may share a request with others."""

    compare: Sequence[Message]
    success: Sequence[Message]
    failure: Sequence[Message]
    #: It shares none with a write of these names, or of any above or below them.
    names: Sequence[str]
    #: Whether it commits files, and so moves the key ``head``.
    publishes: bool = False


class Catalog:
    """Sends requests for the keys below one cluster's prefix.

    Every request checks that etcd holds the cluster that was joined, and that its last
    commit is no older than the last that anybody is known to have made.
    """

    def __init__(self, etcd: Etcd, prefix: str, nursery: trio.Nursery) -> None:
        self.etcd, self.prefix = etcd, prefix
        self.identity_key, self.head_key = self.key("cluster"), self.key("head")
        self._identity: ClusterIdentity | None = None
        self._value = ""
        #: Why the cluster has not been joined.
        self.refusal = "etcd has not answered yet"
        #: The position of the last commit that is known to have been made.
        self.floor = 0
        #: Raises ``floor`` to what the backends know. Called after any break with etcd.
        self.ask_backends: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
        self._asked_at, self._asking = -1, trio.Lock()
        self._highest_revision = 0
        #: How often etcd has gone back to an earlier revision, or been rebuilt.
        self.rewinds = 0
        #: Whether etcd was full when that was last seen.
        self.is_full = False
        self._writes = Batcher(nursery, self._send_together, _fitting)

    @property
    def joined(self) -> bool:
        return self._identity is not None

    @property
    def identity(self) -> ClusterIdentity:
        if self._identity is None:
            raise Unreachable(self.etcd.outage or self.refusal)
        return self._identity

    @property
    def paths(self) -> ContentPaths:
        return ContentPaths(self.identity.id)

    def key(self, *parts: str) -> str:
        return "/".join([self.prefix, *parts])

    def under(self, *parts: str) -> Span:
        return kv.under(self.key(*parts))

    def rest(self, item: KeyValue, *parts: str) -> str:
        """Return what follows `parts` in the key of `item`."""
        return item.key[len(self.key(*parts)) + 1 :]

    def adopt(self, value: str) -> None:
        """Expect this value in the key ``cluster`` from now on."""
        identity = ClusterIdentity.load(value, self.prefix)
        self.rewinds += bool(self._identity and self._identity.epoch != identity.epoch)
        self._identity, self._value = identity, value

    def note_commit(self, revision: int) -> None:
        self.floor = max(self.floor, self.identity.position(revision))

    async def txn(
        self,
        compare: Sequence[Message],
        success: Sequence[Message],
        failure: Sequence[Message] = (),
        probe: bool = False,
    ) -> TxnReply:
        while True:
            await self._catch_up()
            breaks, value = self.etcd.breaks, self._value
            guards = [kv.holds(self.identity_key, value)]
            if (least := self._least_head()) > 0:
                guards.append(kv.written_from(self.head_key, least))
            reply = await self._send([*compare, *guards], success, failure, probe)
            if reply.succeeded and self.etcd.breaks == breaks:
                return reply
            try:
                await self._examine(probe)
            except NetfsError as error:
                if self.etcd.breaks == breaks and not isinstance(error, Uncertain):
                    raise
                raise Uncertain(error) from None
            if reply.succeeded or (compare and value == self._value):
                return reply

    async def write(self, write: Write) -> TxnReply:
        """Like ``txn``, but in one request with the writes that are waiting."""
        lists = write.compare, write.success, write.failure
        if (
            max(map(len, lists)) > kv.NESTED
            or sum(len(each) for part in lists for each in part) > _MERGED_BYTES
            or len(write.names) > kv.NESTED
        ):
            return await self._send_alone(write)
        return await self._writes.submit(write)

    async def read(self, *requests: Message) -> list[RangeResult]:
        return (await self.txn([], requests)).found

    async def read_all(self, requests: Iterable[Message]) -> list[RangeResult]:
        """Like ``read``, for any number. They are not all of one moment."""
        found = []
        for part in kv.batches(requests, len):
            found += await self.read(*part)
        return found

    async def revision(self) -> int:
        return (await self.txn([], [kv.count(self.identity_key)])).revision

    async def head(self) -> tuple[int, int]:
        """Return the revision of the last commit, and etcd's own."""
        reply = await self.txn([], [kv.get(self.head_key)])
        return sum(item.revision for item in reply.found[0].items), reply.revision

    async def check_room(self) -> None:
        """Set ``is_full``. A full etcd refuses a put even where it would not run."""
        never = kv.absent(self.identity_key)
        try:
            await self.txn([never], [kv.put(self.key("scratch"), "")], probe=True)
        except NoSpace:
            return
        self.is_full = False

    async def require_format(self) -> None:
        """Shut out the proxies of earlier releases, if that has not been done."""
        while (identity := self.identity).format < FORMAT:
            value = identity._replace(format=FORMAT).dump()
            unchanged = kv.holds(self.identity_key, self._value)
            await self.txn([unchanged], [kv.put(self.identity_key, value)])
            await self._examine(False)

    def scanning(
        self, span: Span, values: bool = True, size: int = PAGE
    ) -> "aclosing[AsyncGenerator[list[KeyValue], None]]":
        """Give all the keys, a page at a time. Each page is of its own moment."""
        return aclosing(self._scan(span, values, size))

    async def _scan(
        self, span: Span, values: bool, size: int
    ) -> AsyncGenerator[list[KeyValue], None]:
        while True:
            (found,) = await self.read(kv.get(span, size, values=values))
            if found.items:
                yield found.items
            if len(found.items) < size:
                return
            span = span.after(found.items[-1].key)

    def _least_head(self) -> int:
        return self.floor - self.identity.position(0)

    async def _catch_up(self) -> None:
        if self._asked_at != self.etcd.breaks and self.identity:
            async with self._asking:
                if self._asked_at != (breaks := self.etcd.breaks):
                    await self.ask_backends()
                    self._asked_at = breaks

    async def _send(
        self,
        compare: Sequence[Message],
        success: Sequence[Message],
        failure: Sequence[Message],
        probe: bool,
    ) -> TxnReply:
        # Only replies from before this request: later ones may overtake its own.
        seen = self._highest_revision
        try:
            reply = await self.etcd.txn(compare, success, failure, probe)
        except NoSpace:
            self.is_full = True
            raise
        if reply.revision < seen:
            self.rewinds += 1
            self._highest_revision = reply.revision
        self._highest_revision = max(self._highest_revision, reply.revision)
        return reply

    async def _examine(self, probe: bool) -> None:
        """Raise ``WrongEtcd`` if that is why a request failed, or should have."""
        await self._catch_up()
        floor, ours = self.floor, self.identity.id
        reads = [kv.get(self.identity_key), kv.get(self.head_key)]
        found, head = (await self._send([], reads, (), probe)).found
        theirs = found.value and ClusterIdentity.load(found.value, self.prefix)
        if not theirs or theirs.id != ours:
            raise WrongEtcd(
                f"etcd no longer holds the catalog of cluster {ours}; {REBUILD}"
            )
        require_finished(theirs)
        if theirs.position(sum(item.revision for item in head.items)) < floor:
            raise WrongEtcd(
                f"etcd lacks the latest commits of cluster {ours}, as after a restore "
                f"from a backup; {REBUILD}"
            )
        self.adopt(found.items[0].value)

    async def _send_alone(self, write: Write) -> TxnReply:
        head = [kv.put(self.head_key, "")] * write.publishes
        reply = await self.txn(write.compare, [*write.success, *head], write.failure)
        if head and reply.succeeded:
            self.note_commit(reply.revision)
        return reply

    async def _send_together(
        self, writes: list[Write]
    ) -> Sequence[TxnReply | NetfsError]:
        if len(writes) == 1:
            return [await self._send_alone(writes[0])]
        nested = [kv.nest(*write[:3]) for write in writes]
        publishes = any(write.publishes for write in writes)
        # etcd holds only the outermost puts against its quota.
        key = self.head_key if publishes else self.key("scratch")
        try:
            reply = await self.txn([], [*nested, kv.put(key, "")])
        except (LeaseGone, LimitExceeded):  # for which not all are to blame
            return [await self._outcome_alone(write) for write in writes]
        if publishes:
            self.note_commit(reply.revision)
        return reply.nested

    async def _outcome_alone(self, write: Write) -> TxnReply | NetfsError:
        try:
            return await self._send_alone(write)
        except NetfsError as error:
            return error


def require_finished(identity: ClusterIdentity) -> None:
    if identity.rebuilding:
        raise WrongEtcd(
            "the catalog is being rebuilt; if that has stopped, run `netfs cluster "
            "rebuild` again"
        )


def _fitting(writes: Iterable[Write]) -> int:
    """Count the first writes that have nothing to do with each other."""
    names: set[str] = set()
    folders: set[str] = set()
    count = 0
    for write in writes:
        above = {folder for name in write.names for folder in ancestors(name)}
        if count == kv.NESTED or not (
            names.isdisjoint(above)
            and names.isdisjoint(write.names)
            and folders.isdisjoint(write.names)
        ):
            break
        names.update(write.names)
        folders |= above
        count += 1
    return count
