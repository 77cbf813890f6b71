"""One cluster's keys in etcd."""

import json
import os
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import aclosing
from typing import TypeVar

from netfs.errors import InvalidArgument, Unreachable
from netfs.stores.cluster import records
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd
from netfs.stores.cluster.etcd.kv import KeyValue, Message, RangeResult, Span, TxnReply
from netfs.stores.cluster.records import ContentPaths, Record

FORMAT = 1
#: Keys to a request, where there is no other limit.
PAGE = 500
#: Keys to a transaction, leaving room within etcd's default for a few more.
BATCH = 100

_T = TypeVar("_T")


def batches(items: Sequence[_T]) -> Iterator[Sequence[_T]]:
    return (items[start : start + BATCH] for start in range(0, len(items), BATCH))


class Catalog:
    """Reads and writes the keys below one cluster's prefix.

    Every request checks that etcd still holds the cluster that was joined.
    """

    def __init__(self, etcd: Etcd, prefix: str) -> None:
        self.etcd, self.prefix = etcd, prefix
        self._identity = ""
        self._highest_revision = 0
        #: How often etcd has gone back to an earlier revision, as after a restore.
        self.rewinds = 0
        self._paths: ContentPaths | None = None

    @property
    def joined(self) -> bool:
        return self._paths is not None

    @property
    def paths(self) -> ContentPaths:
        if self._paths is None:
            raise Unreachable(self.etcd.outage or "etcd has not answered yet")
        return self._paths

    def key(self, *parts: str) -> str:
        return "/".join([self.prefix, *parts])

    def under(self, *parts: str) -> Span:
        return kv.under(self.key(*parts))

    def rest(self, item: KeyValue, *parts: str) -> str:
        """Return what follows `parts` in the key of `item`."""
        return item.key[len(self.key(*parts)) + 1 :]

    async def join(self) -> None:
        """Learn the cluster's id, founding it if nothing is under the prefix."""
        key = self.key("cluster")
        fresh = records.to_json({"format": FORMAT, "id": os.urandom(8).hex()})
        reply = await self.etcd.txn(
            [kv.absent(self.under())], [kv.put(key, fresh)], [kv.get(key)], probe=True
        )
        identity = fresh if reply.succeeded else reply.found[0].value or ""
        try:
            found = json.loads(identity)
            is_newer, paths = found["format"] > FORMAT, ContentPaths(found["id"])
        except (ValueError, KeyError, TypeError):
            raise InvalidArgument(
                f"etcd has other data under {self.prefix!r}; give another --etcd-prefix"
            ) from None
        if is_newer:
            raise InvalidArgument(
                f"the catalog in etcd has format {found['format']}; upgrade netfs"
            )
        self._identity, self._paths = identity, paths

    async def txn(
        self,
        compare: Sequence[Message],
        success: Sequence[Message],
        failure: Sequence[Message] = (),
        probe: bool = False,
    ) -> TxnReply:
        cluster, key = self.paths.cluster, self.key("cluster")
        # Only replies from before this request: later ones may overtake its own.
        seen = self._highest_revision
        reply = await self.etcd.txn(
            [*compare, kv.holds(key, self._identity)],
            success,
            [*failure, kv.get(key)],
            probe,
        )
        if not reply.succeeded and reply.found.pop().value != self._identity:
            raise Unreachable(
                f"etcd no longer holds the catalog of cluster {cluster}; restore it"
            )
        if reply.revision < seen:
            self.rewinds += 1
            self._highest_revision = reply.revision
        self._highest_revision = max(self._highest_revision, reply.revision)
        return reply

    async def read(self, *requests: Message) -> list[RangeResult]:
        return (await self.txn([], requests)).found

    async def revision(self) -> int:
        return (await self.txn([], [kv.count(self.key("cluster"))])).revision

    def scanning(
        self, span: Span, values: bool = True
    ) -> "aclosing[AsyncGenerator[list[KeyValue], None]]":
        """Give all the keys, a page at a time. Each page is of its own moment."""
        return aclosing(self._scan(span, values))

    async def _scan(
        self, span: Span, values: bool
    ) -> AsyncGenerator[list[KeyValue], None]:
        while True:
            (found,) = await self.read(kv.get(span, PAGE, values=values))
            if found.items:
                yield found.items
            if len(found.items) < PAGE:
                return
            span = span.after(found.items[-1].key)

    def record(self, found: RangeResult, name: str) -> Record | None:
        return records.load(name, found.items[0]) if found.items else None

    def version_reads(self, name: str, revision: int = 0) -> list[Message]:
        """Return the two reads whose results ``version_from`` takes."""
        return [kv.get(self.key(k, name), 0, revision) for k in ("assets", "deleted")]

    def version_from(
        self, name: str, live: RangeResult, dead: RangeResult
    ) -> Record | None:
        """Return a name's record, or else its tombstone."""
        return self.record(live, name) or self.record(dead, name)

    async def records(self, names: Sequence[str]) -> list[Record | None]:
        result: list[Record | None] = []
        for part in batches(names):
            found = await self.read(*(kv.get(self.key("assets", n)) for n in part))
            result += map(self.record, found, part)
        return result

    async def page(
        self,
        prefix: str,
        after: str,
        limit: int,
        tombstones: bool = False,
        revision: int = 0,
    ) -> tuple[list[Record], str | None]:
        """Return the records at or below `prefix`, and where the next page starts."""
        asked: list[tuple[str, str | Span]] = []
        for kind in ["assets", "deleted"] if tombstones else ["assets"]:
            span = self.under(kind, prefix) if prefix else self.under(kind)
            asked.append((kind, span.after(self.key(kind, after))))
            if prefix > after:
                asked.append((kind, self.key(kind, prefix)))
        found = await self.read(*(kv.get(w, limit + 1, revision) for _, w in asked))
        listed = sorted(
            (self.rest(item, kind), item)
            for (kind, _), each in zip(asked, found, strict=True)
            for item in each.items
        )
        end = listed[limit - 1][0] if len(listed) > limit else None
        return [records.load(*each) for each in listed[:limit]], end
