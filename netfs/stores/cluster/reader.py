"""Reads a cluster's committed files."""

from netfs.core.records import Page, Selection
from netfs.core.streams import Download
from netfs.errors import NotFound, Unfinished
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.reader import CatalogReader
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.content.copies import Copies
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.members import Members


class ClusterReader:
    """A :class:`~netfs.core.store.Reader` of what etcd has committed."""

    def __init__(
        self, catalog: Catalog, names: CatalogReader, members: Members, copies: Copies
    ) -> None:
        self._catalog, self._names = catalog, names
        self._members, self._copies = members, copies

    async def current(self, name: str) -> Record:
        catalog, members = self._catalog, self._members
        if record := await self._names.current(name):
            if not members.knows(record):
                await members.refresh()
            return record
        await members.require_any()
        (found,) = await catalog.read(kv.get(catalog.key("locks", name)))
        for lock in map(records.load_lock, found.items):
            (holder,) = await catalog.read(
                kv.count(catalog.key("open", lock.transaction))
            )
            if holder.total and not lock.kind:
                raise Unfinished(
                    f"{name!r} does not exist; its upload is not committed"
                )
        raise NotFound(f"{name!r} does not exist")

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        found, end = await self._names.page(prefix, after, limit)
        if not found:
            await self._members.require_any()
        return Page([self._members.entry(record) for record in found], end)

    async def read(self, name: str, selection: Selection) -> Download:
        return await self._copies.read(await self.current(name), selection)
