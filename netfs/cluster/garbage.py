"""etcd's lists of the content that may be deleted."""

import json
import os
from collections.abc import Mapping
from typing import NamedTuple

from netfs.cluster import kv, records
from netfs.cluster.catalog import Catalog
from netfs.cluster.kv import Item, Message


class Garbage(NamedTuple):
    transaction: str
    #: The name that each id was meant for.
    content: Mapping[str, str]
    #: Its proxy did not say so, so it goes only from backends that have its marker.
    abandoned: bool = False


def mark(catalog: Catalog, garbage: Garbage) -> Message:
    key = catalog.key("garbage", garbage.transaction, os.urandom(4).hex())
    return kv.put(key, records.to_json(garbage._asdict()))


def load(item: Item) -> Garbage:
    return Garbage(**json.loads(item.value))
