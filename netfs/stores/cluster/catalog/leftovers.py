"""Clears away the locks of transactions that have ended, which anybody may do.

The lock of a large commit that was decided is rolled forward into its record. Any
other is deleted. Each step compares the lock, so it is safe to take twice.
"""

from collections.abc import Sequence

from netfs.stores.cluster.catalog import garbage, records, writes
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.garbage import Garbage
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import KeyValue, Message, Span

#: Locks to a page. A request for one walks all that are left.
PAGE = 2000


async def resolve(catalog: Catalog, locks: Sequence[KeyValue]) -> list[KeyValue]:
    """Clear away those of `locks` that no longer count, and return the others."""
    by_holder: dict[str, list[KeyValue]] = {}
    for item in locks:
        by_holder.setdefault(records.load_lock(item).transaction, []).append(item)
    live = []
    for holders in kv.batches(by_holder, len, kv.BATCH // 2):
        keys = (catalog.key(k, each) for each in holders for k in ("open", "committed"))
        found = iter(await catalog.read(*map(kv.get, keys)))
        for holder, is_open, decided in zip(holders, found, found, strict=True):
            if is_open.items:
                live += by_holder[holder]
            else:
                await _clear(catalog, holder, by_holder[holder], decided.value)
    return live


async def clear(catalog: Catalog, span: Span, decided: Sequence[str]) -> None:
    """Resolve a span of locks. It holds all those of the `decided` transactions."""
    async with catalog.scanning(span, size=PAGE) as pages:
        async for page in pages:
            await resolve(catalog, page)
    deletes = (kv.delete(catalog.key("committed", each)) for each in decided)
    for part in kv.batches(deletes, len):
        await catalog.txn([], part)


async def clear_all(catalog: Catalog) -> None:
    (found,) = await catalog.read(kv.get(catalog.under("committed")))
    decided = [catalog.rest(item, "committed") for item in found.items]
    await clear(catalog, catalog.under("locks"), decided)


async def _clear(
    catalog: Catalog, holder: str, locks: list[KeyValue], stamp: str | None
) -> None:
    def step(item: KeyValue) -> tuple[Message, tuple[str, str]]:
        name, lock = catalog.rest(item, "locks"), records.load_lock(item)
        operations, replaced = [kv.delete(item.key)], ""
        if stamp and lock.staged:
            record = records.load(name, item._replace(value=lock.staged))
            operations += writes.putting(catalog, records.stamped(record, stamp))
            replaced = lock.replaced
        unchanged = kv.written_at(item.key, item.revision)
        return kv.nest([unchanged], operations), (replaced, name)

    for part in kv.batches(
        map(step, locks), lambda s: len(s[0]) + garbage.size_of(s[1])
    ):
        operations = [operation for operation, _ in part]
        if unused := dict(pair for _, pair in part if pair[0]):
            operations.append(garbage.mark(catalog, Garbage(holder, unused)))
        await catalog.txn([], operations)
