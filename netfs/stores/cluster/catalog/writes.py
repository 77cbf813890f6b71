"""The operations that put a version in place."""

from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import Message

#: Keys to a request of ``fill_index``, each of which may cost a walk over all keys.
_KEYS = 20_000


def putting(catalog: Catalog, record: Record, over_other: bool = True) -> list[Message]:
    """`over_other` says that a tombstone may replace a record, or the reverse."""
    name = record.entry.name
    ours, other = ("assets", "deleted") if record.id else ("deleted", "assets")
    operations = [kv.put(catalog.key(ours, name), records.dump(record))]
    if over_other:
        operations.append(kv.delete(catalog.key(other, name)))
    if records.is_indexed(name):
        operations.append(kv.put(catalog.key("index", name), ""))
    return operations


async def fill_index(catalog: Catalog) -> None:
    """Add the keys of the index that proxies of format 1 have left out."""
    for kind in "assets", "deleted":
        async with catalog.scanning(catalog.under(kind), False, _KEYS) as pages:
            async for page in pages:
                names = filter(
                    records.is_indexed, (catalog.rest(i, kind) for i in page)
                )
                keys = (catalog.key("index", name) for name in names)
                puts = (kv.nest([kv.absent(key)], [kv.put(key, "")]) for key in keys)
                for part in kv.batches(puts, len):
                    await catalog.txn([], part)
