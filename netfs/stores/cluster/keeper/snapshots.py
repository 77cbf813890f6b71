"""Writes the whole catalog to the backends, which replaces the manifests so far."""

import contextlib
import itertools
from collections.abc import Collection, Mapping

import trio

from netfs.errors import NetfsError
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import PAGE, Catalog
from netfs.stores.cluster.catalog.identity import FORMAT
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.content import copies
from netfs.stores.cluster.content.upload import shortage
from netfs.stores.cluster.content.writer import BackendWriter, Parcel
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.keeper.audit import newest_stamp
from netfs.stores.cluster.manifests import files, marks
from netfs.stores.cluster.manifests.files import Seal, SnapshotEnd
from netfs.stores.cluster.members import Members

#: A snapshot is due after as many revisions as the last had names, and at least these.
_REVISIONS = 20_000


class Snapshots:
    """Keeps a snapshot on every backend, and each backend told of the last commit."""

    def __init__(
        self,
        catalog: Catalog,
        names: RecordReader,
        members: Members,
        writer: BackendWriter,
        positions: Mapping[Backend, int],
    ) -> None:
        self._catalog, self._names, self._members = catalog, names, members
        self._writer, self._positions = writer, positions
        self._turn = trio.Lock()
        #: Of the last snapshot: what called for it, its position and its names.
        self._situation: object = None
        self._position = self._count = 0
        #: The revision that is being read, which must not be compacted.
        self.reading: int | None = None

    @property
    def is_overdue(self) -> bool:
        """Whether the manifests have grown to about the size of a snapshot."""
        behind = self._catalog.floor - self._position
        return self._position > 0 and behind > max(self._count, _REVISIONS)

    async def take(self, situation: object, if_commits: bool) -> None:
        """Take one, unless the last was in the same situation.

        With `if_commits`, new commits are a reason too. Those of format 1 do not show.
        """
        catalog = self._catalog
        async with self._turn:
            is_behind = (
                catalog.floor > self._position or catalog.identity.format < FORMAT
            )
            if situation != self._situation or (if_commits and is_behind):
                try:
                    await self._take()
                finally:
                    self.reading = None
                self._situation = situation

    async def tell_backends(self, position: int) -> None:
        """Leave a mark on each backend that has not heard of that commit."""
        up = self._members.backend_set.up
        behind = [b for b in up if self._positions.get(b, position) < position]
        await self._writer.place([Seal(position)], behind, len(behind))

    async def _take(self) -> None:
        catalog, members = self._catalog, self._members
        if not members.writable:
            return
        newest = (await gather(members.writable, lambda b: b.call(newest_stamp))).ok
        # Without a head, a restore could not be noticed before the next commit.
        first = kv.nest([kv.absent(catalog.head_key)], [kv.put(catalog.head_key, "")])
        reads = [kv.get(catalog.head_key), kv.get(catalog.under("open"), values=False)]
        await catalog.txn([], [first])
        reply = await catalog.txn([], reads)
        self.reading, (head, still_open) = reply.revision, reply.found
        position = catalog.identity.position(head.items[0].revision)
        holders = await self._write(position, reply.revision, list(newest))
        self._position = position
        kept = {catalog.rest(item, "open") for item in still_open.items}
        placed = await self._writer.place([Seal(position)], holders, len(holders))
        if len(holders) >= min(members.copies, len(members.active)):
            for backend in placed.holders[0]:
                with contextlib.suppress(NetfsError):  # until the next snapshot
                    await self._prune(backend, newest[backend], kept)

    async def _write(
        self, position: int, revision: int, holders: list[Backend]
    ) -> list[Backend]:
        """Return the backends that have taken all of it."""
        members, buffer, count = self._members, bytearray(), 0
        folder = files.new_snapshot(self._catalog.paths, position)
        numbers = itertools.count()

        async def send(last: object, data: bytes) -> None:
            parcel = Parcel(copies.put_whole(f"{folder}/{last}", data), len(data))
            placed = await self._writer.place([parcel], holders, len(holders))
            holders[:] = placed.holders[0]
            if not holders:
                raise shortage("a snapshot of the catalog", placed.failed)

        after: str | None = ""
        while after is not None:
            page, after = await self._names.page("", after, PAGE, True, revision)
            buffer += b"".join(map(files.line, page))
            count += len(page)
            for part in files.cut(buffer, members.part_size, after is None):
                await send(next(numbers), part)
        stores = {address: b.store for address, b in members.by_address.items()}
        end = SnapshotEnd(next(numbers), members.states, stores, self._catalog.prefix)
        await send(files.END, records.to_json(end._asdict()).encode())
        self._count = count
        return holders

    async def _prune(
        self, backend: Backend, newest: str, kept: Collection[str]
    ) -> None:
        """Delete what was there before the snapshot, but for open transactions' files.

        Files from before an incomplete rebuild are kept for the next one.
        """
        paths, since = self._catalog.paths, self._catalog.identity.complete_since
        for kind in files.SEALS, files.MANIFESTS, files.SNAPSHOTS:
            async with marks.listing(backend, files.folder(paths, kind)) as pages:
                async for page in pages:
                    spent = [
                        entry.name
                        for entry in page
                        if entry.stamp <= newest
                        and files.epoch_in(entry.name) >= since
                        and files.transaction_in(entry.name) not in kept
                    ]
                    await copies.remove(backend, spent)
