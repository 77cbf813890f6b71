"""Reads the committed versions of names.

A large commit is decided before its records are in place. While a key below
``committed`` says so, they are read from its locks.
"""

from collections.abc import Iterable, Mapping, Sequence

import trio

from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.records import SEGMENT, Record
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import KeyValue, Message, RangeResult, Span
from netfs.util.batching import Batcher

#: The commits that are not all in place, by transaction. Each value is a stamp.
Decided = Mapping[str, KeyValue]


class RecordReader:
    """Looks names up and lists them. Each answer is of one moment."""

    def __init__(self, catalog: Catalog, nursery: trio.Nursery) -> None:
        self._catalog = catalog
        self._lookups = Batcher(nursery, self._look_up, _fitting)

    @property
    def is_busy(self) -> bool:
        return self._lookups.is_busy

    async def current(self, name: str) -> Record | None:
        """Return a file's record, in one request with the lookups that are waiting."""
        return await self._lookups.submit(name)

    async def records(self, names: Sequence[str]) -> list[Record | None]:
        found: list[Record | None] = []
        for part in kv.batches(names, lambda name: 6 * len(name)):
            found += await self._look_up(part)
        return found

    async def versions(
        self, names: Sequence[str], revision: int = 0
    ) -> list[Record | None]:
        """Return each name's record, or else its tombstone."""
        catalog, result = self._catalog, []
        kinds = "assets", "deleted", "locks"
        for part in kv.batches(names, lambda name: 18 * len(name), kv.BATCH // 3):
            reads = (
                kv.get(catalog.key(k, n), 0, revision) for n in part for k in kinds
            )
            *found, committed = await catalog.read(*reads, self._committed(revision))
            decided, each = self._decided(committed), iter(found)
            for name, live, dead, lock in zip(part, each, each, each, strict=True):
                staged = lock.items and _staged(name, lock.items[0], decided)
                result.append(staged or version_from(name, live, dead))
        return result

    async def page(
        self,
        prefix: str,
        after: str,
        limit: int,
        tombstones: bool = False,
        revision: int = 0,
    ) -> tuple[list[Record], str | None]:
        """Return the records at or below `prefix`, and where the next page starts.

        etcd walks a whole range however few keys it is asked for, so the index says
        where to end it.
        """
        kinds = ["assets", "deleted"] if tombstones else ["assets"]
        segments = 3 * limit // SEGMENT // 2 + 3
        while True:
            end = await self._end_of(prefix, after, segments)
            found, cut = await self._range(prefix, after, end, limit, kinds, revision)
            if not tombstones:
                found = [record for record in found if record.id]
            if len(found) > limit:
                return found[:limit], found[limit - 1].entry.name
            if cut and not found:  # a commit has deleted them all
                after = cut
            elif cut or end is None:
                return found, cut
            else:
                segments *= 4

    async def _look_up(self, names: list[str]) -> list[Record | None]:
        catalog = self._catalog
        reads = (kv.get(catalog.key("assets", name)) for name in names)
        *found, committed = await catalog.read(*reads, self._committed())
        if committed.items:
            versions = await self.versions(names)
            return [each if each and each.id else None for each in versions]
        return list(map(version_from, names, found))

    async def _end_of(self, prefix: str, after: str, segments: int) -> str | None:
        """Return a name that is so many segments on, or None if there are fewer."""
        catalog = self._catalog
        span = self._span("index", prefix, after, None)
        (found,) = await catalog.read(kv.get(span, segments, values=False))
        if len(found.items) < segments:
            return None
        return catalog.rest(found.items[-1], "index")

    async def _range(
        self,
        prefix: str,
        after: str,
        end: str | None,
        limit: int,
        kinds: list[str],
        revision: int,
    ) -> tuple[list[Record], str | None]:
        """Return the versions up to `end`, or else up to the name that is returned."""
        catalog = self._catalog
        asked: list[tuple[str, str | Span]] = []
        for kind in kinds:
            asked.append((kind, self._span(kind, prefix, after, end)))
            if prefix > after:
                asked.append((kind, catalog.key(kind, prefix)))
        reads = (kv.get(where, limit + 1, revision) for _, where in asked)
        *found, committed = await catalog.read(*reads, self._committed(revision))
        if (decided := self._decided(committed)) and "locks" not in kinds:
            kinds = [*kinds, "locks"]
            return await self._range(prefix, after, end, limit, kinds, revision)
        versions, cuts = {}, []
        for (kind, _), each in zip(asked, found, strict=True):
            for item in each.items:
                name = catalog.rest(item, kind)
                if kind != "locks":
                    versions[name] = records.load(name, item)
                elif staged := _staged(name, item, decided):
                    versions[name] = staged
            if len(each.items) > limit:
                cuts.append(catalog.rest(each.items[-1], kind))
        cut = min(cuts, default=None)
        return [versions[n] for n in sorted(versions) if not cut or n <= cut], cut

    def _span(self, kind: str, prefix: str, after: str, end: str | None) -> Span:
        catalog = self._catalog
        span = catalog.under(kind, prefix) if prefix else catalog.under(kind)
        if end is not None:
            span = Span(span.start, catalog.key(kind, end) + "\0")
        return span.after(catalog.key(kind, after))

    def _committed(self, revision: int = 0) -> Message:
        return kv.get(self._catalog.under("committed"), 0, revision)

    def _decided(self, found: RangeResult) -> Decided:
        return {self._catalog.rest(item, "committed"): item for item in found.items}


def version_from(name: str, *found: RangeResult) -> Record | None:
    """Return the record or tombstone in the first of these reads that found one."""
    for each in found:
        if each.items:
            return records.load(name, each.items[0])
    return None


def _staged(name: str, item: KeyValue, decided: Decided) -> Record | None:
    lock = records.load_lock(item)
    if not (lock.staged and (commit := decided.get(lock.transaction))):
        return None
    record = records.load(name, KeyValue(item.key, lock.staged, commit.revision))
    return records.stamped(record, commit.value)


def _fitting(names: Iterable[str]) -> int:
    return len(next(kv.batches(names, lambda name: 6 * len(name))))
