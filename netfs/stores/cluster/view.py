"""Frozen views and the change feed, both read from etcd's revisions."""

from netfs.core.names import covers
from netfs.core.records import WHOLE, Changes, Page, Selection
from netfs.core.streams import Download
from netfs.errors import ConditionFailed, Damaged, InvalidArgument, NotFound
from netfs.stores.cluster.catalog.catalog import PAGE, Catalog
from netfs.stores.cluster.catalog.identity import FORMAT
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.content.copies import Copies
from netfs.stores.cluster.etcd.errors import Compacted


class ClusterView:
    """A :class:`~netfs.core.store.View` of the catalog at one revision.

    It holds no resources. A version that has been replaced stays readable for the
    cluster's grace period.
    """

    def __init__(
        self,
        catalog: Catalog,
        names: RecordReader,
        copies: Copies,
        prefix: str,
        revision: int,
    ) -> None:
        self._catalog, self._names, self._copies = catalog, names, copies
        self._prefix, self._revision = prefix, revision
        self._epoch = catalog.identity.epoch

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        self._require_inside(prefix)
        page = self._names.page
        try:
            found, end = await page(prefix, after, limit, True, self._revision)
        except Compacted:
            found, end = await page(prefix, after, limit, True)
            for record in found:
                self._require_unchanged(record)
        self._require_same_epoch()
        return Page([record.entry for record in found], end)

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        self._require_inside(name)
        try:
            record = await self._record(name, self._revision)
        except Compacted:
            record = self._require_unchanged(await self._record(name))
        if record is None or record.entry.deleted:
            raise NotFound(f"{name!r} does not exist")
        try:
            return await self._copies.read(record, selection)
        except Damaged:
            self._require_unchanged(await self._record(name))
            raise

    async def aclose(self) -> None:
        """There is nothing to clean up."""

    async def _record(self, name: str, revision: int = 0) -> Record | None:
        (record,) = await self._names.versions([name], revision)
        self._require_same_epoch()
        return record

    def _require_same_epoch(self) -> None:
        if self._catalog.identity.epoch != self._epoch:
            raise ConditionFailed("the catalog has been rebuilt since it was frozen")

    def _require_unchanged(self, record: Record | None) -> Record | None:
        if record and record.revision > self._revision:
            raise ConditionFailed(
                f"{record.entry.name!r} has changed, and the frozen view is older "
                "than the cluster's --grace"
            )
        return record

    def _require_inside(self, name: str) -> None:
        if not covers(self._prefix, name):
            raise InvalidArgument(f"{name!r} is outside of what is frozen")


async def changes(
    catalog: Catalog, names: RecordReader, cursor: str | None, limit: int
) -> Changes:
    """Go through the names in order, since etcd has no index by revision.

    A cursor holds the revisions at which the last pass and this one began.
    """
    (head, now), identity = await catalog.head(), catalog.identity
    cluster = f"{identity.id}.{identity.epoch}" if identity.epoch else identity.id
    since, began, after = 0, now, ""
    match (cursor or "").split(":", 3):
        case [ours, last, this, name] if ours == cluster and _is_past(now, last, this):
            since, began, after = int(last), int(this) if name else now, name
    if head <= since and identity.format == FORMAT:  # whose commits all move the head
        return Changes([], f"{cluster}:{now}:{now}:", False)
    found, end = await names.page("", after, PAGE, tombstones=True)
    changed = [record.entry for record in found if record.revision > since]
    entries, end, _ = Page(changed, end).cut_to(limit)
    place = f"{since}:{began}:{end}" if end else f"{began}:{began}:"
    return Changes(entries, f"{cluster}:{place}", end is not None)


def _is_past(now: int, *revisions: str) -> bool:
    return all(r.isdecimal() and len(r) < 20 and int(r) <= now for r in revisions)
