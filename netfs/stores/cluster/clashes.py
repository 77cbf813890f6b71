"""A name cannot be a file and a folder at once."""

from collections.abc import Sequence

from netfs.core.names import ancestors
from netfs.core.pending import Pending
from netfs.errors import NameClash
from netfs.stores.cluster.catalog import Catalog
from netfs.stores.cluster.commit import ClusterWrite
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import Message, RangeResult


def reads(catalog: Catalog, name: str) -> list[Message]:
    """Return what ``find`` needs to have been read under the name's lock."""
    above = (catalog.key("assets", folder) for folder in ancestors(name))
    return [kv.get(catalog.under("assets", name), 1), *map(kv.get, above)]


async def find(
    catalog: Catalog,
    name: str,
    found: Sequence[RangeResult],
    pending: Pending[ClusterWrite],
) -> list[str]:
    """Return the committed files in the way. Raise unless `pending` deletes them."""
    names = [catalog.rest(item, "assets") for each in found for item in each.items]
    require_none(name, names, pending)
    if found[0].total > 1:
        async with catalog.scanning(catalog.under("assets", name)) as pages:
            async for page in pages:
                more = [catalog.rest(item, "assets") for item in page]
                require_none(name, more, pending)
                names += more
    return names


def require_none(
    name: str, committed: Sequence[str], pending: Pending[ClusterWrite]
) -> None:
    others = [other for other in committed if not pending.deletes(other)]
    others += filter(pending.puts, ancestors(name))
    if pending.puts_below(name) or any(len(other) > len(name) for other in others):
        raise NameClash(f"{name!r} is a folder")
    if others:
        raise NameClash(f"{others[0]!r} is a file, so it cannot hold {name!r}")
