"""etcd's lists of the content that may be deleted."""

import json
import math
import os
from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping
from contextlib import aclosing
from typing import NamedTuple

from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import KeyValue, Message, Span

#: Bytes of lists to a request, unless one list is longer.
_PAGE_BYTES = 500_000


class Garbage(NamedTuple):
    """Content ids that one transaction has left unused."""

    transaction: str
    #: The name that each id was meant for.
    content: Mapping[str, str]
    #: From format 1's intents, so it is deleted only where the marker still is.
    abandoned: bool = False


def mark(catalog: Catalog, garbage: Garbage) -> Message:
    """Return the write that lists `garbage` in etcd.

    The key ends in the size of the value, so that a scan can page by bytes.
    """
    value = records.to_json(garbage._asdict())
    last = f"{os.urandom(4).hex()}-{len(value.encode())}"
    return kv.put(catalog.key("garbage", garbage.transaction, last), value)


async def mark_all(
    catalog: Catalog, transaction: str, content: Iterable[tuple[str, str]]
) -> None:
    """List any number of ids in etcd, each with its name."""
    for part in kv.batches(content, size_of, 1000):
        await catalog.txn([], [mark(catalog, Garbage(transaction, dict(part)))])


def size_of(pair: tuple[str, str]) -> int:
    """Return the most that an id and its name take in a request."""
    return 8 * len(pair[1]) + 64


def scanning(
    catalog: Catalog, span: Span, old_enough: float = math.inf
) -> "aclosing[AsyncGenerator[list[KeyValue], None]]":
    """Page through the lists written up to the revision `old_enough`."""
    return aclosing(_scan(catalog, span, old_enough))


async def _scan(
    catalog: Catalog, span: Span, old_enough: float
) -> AsyncGenerator[list[KeyValue], None]:
    async with catalog.scanning(span, values=False) as pages:
        async for page in pages:
            for keys in _batches_by_size(
                item.key for item in page if item.revision <= old_enough
            ):
                found = await catalog.read(*map(kv.get, keys))
                yield [item for each in found for item in each.items]


def _batches_by_size(keys: Iterable[str]) -> Iterator[list[str]]:
    part: list[str] = []
    total = 0
    for key in keys:
        ending = key.rpartition("-")[2]
        size = int(ending) if ending.isdecimal() else _PAGE_BYTES
        if part and (len(part) == kv.BATCH or total + size > _PAGE_BYTES):
            yield part
            part, total = [], 0
        part.append(key)
        total += size
    if part:
        yield part


def load(item: KeyValue) -> Garbage:
    return Garbage(**json.loads(item.value))
