"""Reads a cluster's committed files."""

import contextlib
from collections import OrderedDict

from netfs.core.records import Page, Selection
from netfs.core.streams import Download
from netfs.errors import NetfsError, NotFound, Unfinished
from netfs.stores.backends.upload import SMALL
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.content.copies import Copies
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.members import Members
from netfs.util.tasks import group

#: Records that are remembered, at about 1 KiB each.
_EXPECTED = 10_000


class ClusterReader:
    """A :class:`~netfs.core.store.Reader` of what etcd has committed."""

    def __init__(
        self, catalog: Catalog, names: RecordReader, members: Members, copies: Copies
    ) -> None:
        self._catalog, self._names = catalog, names
        self._members, self._copies = members, copies
        #: The records of small files that were read lately, the oldest first.
        self._expected: OrderedDict[str, Record] = OrderedDict()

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
        """Ids never change, so content can be fetched while etcd confirms it."""
        expected, download = self._expected.pop(name, None), None
        # A busy proxy has no time to gain by that, and a doubting reader is rare.
        if not expected or self._names.is_busy or selection.verify:
            record = await self.current(name)
        else:
            record, download = await self._read_expected(expected, selection)
        entry = record.entry
        if entry.size <= SMALL and not entry.attributes.options:
            self._expected[name] = record
            if len(self._expected) > _EXPECTED:
                self._expected.popitem(last=False)
        return download or await self._copies.read(record, selection)

    async def _read_expected(
        self, expected: Record, selection: Selection
    ) -> tuple[Record, Download | None]:
        downloads: list[Download] = []

        async def fetch() -> None:
            with contextlib.suppress(NetfsError):  # the second try will say why
                downloads.append(await self._copies.read(expected, selection))

        try:
            async with group() as nursery:
                nursery.start_soon(fetch)
                if (record := await self.current(expected.entry.name)) != expected:
                    nursery.cancel_scope.cancel()
            return record, downloads.pop() if downloads and record == expected else None
        finally:
            for unused in downloads:
                await unused.aclose()
