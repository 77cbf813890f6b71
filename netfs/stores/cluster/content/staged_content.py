"""The content that one transaction stores on the backends."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import trio

from netfs.core.records import Entry
from netfs.errors import InvalidArgument, NetfsError, NotFound
from netfs.protocol import fields, wire
from netfs.protocol.parser import too_large
from netfs.protocol.wire import Job
from netfs.stores.backends import limits
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.content.copies import Copies, put_whole
from netfs.stores.cluster.content.upload import shortage, spread
from netfs.stores.cluster.content.writer import (
    MAX_BYTES,
    MAX_FILES,
    BackendWriter,
    Parcel,
)
from netfs.stores.cluster.manifests import files
from netfs.stores.cluster.manifests.files import Seal
from netfs.stores.cluster.members import Members
from netfs.util.tasks import each, in_turns

#: Bytes that all of a proxy's transactions may hold back.
_MAX_BUFFERED = 64 << 20
#: Files that are copied at a time, when a backend has dropped out.
_AT_ONCE = 8
#: Small files that are sent ahead, so that the backends work while more arrive.
_AHEAD = 24
#: A manifest up to these sizes goes into its seal.
_SMALL_NAMES, _SMALL_BYTES = 8, 4096
#: Bytes of a stamp, and some to spare.
_STAMP = 40


class _Placement(NamedTuple):
    """The backends that took a file. One that is emptied becomes another store."""

    backends: tuple[Backend, ...]
    stores: tuple[str, ...]
    addresses: tuple[str, ...]


_NOWHERE = _Placement((), (), ())


class StagedContent:
    """Stores a transaction's content and its manifest, and knows where they are.

    Content has new ids, which mean nothing until the commit publishes them in etcd.
    Small files are held back, so that many take one commit of a backend.
    """

    def __init__(
        self,
        catalog: Catalog,
        members: Members,
        copies: Copies,
        writer: BackendWriter,
        transaction: str,
    ) -> None:
        self._catalog, self._members, self._copies = catalog, members, copies
        self._writer, self._transaction = writer, transaction
        #: The name for each id that may have reached a backend.
        self.sent: dict[str, str] = {}
        self._places: dict[str, _Placement] = {}
        #: Each different one, so that the files there share it.
        self._known: dict[tuple[tuple[Backend, ...], tuple[str, ...]], _Placement] = {}
        #: By id, each with its name.
        self._held: dict[str, tuple[str, Parcel]] = {}
        self._held_bytes = 0
        self._tries = itertools.count()
        self._flushing, self._is_sending_ahead = trio.Lock(), False
        #: As a seal names it, or if it is small, a JSON list of the names in it. Empty
        #: until it is written, or when it is out of date.
        self.manifest = ""
        self._small: list[Record] = []
        self._manifest_places: list[_Placement] = []

    def holders(self, content_id: str) -> tuple[str, ...]:
        return self._places.get(content_id, _NOWHERE).addresses

    async def keep(
        self, entry: Entry, content_id: str, data: bytes, generated: bool = False
    ) -> None:
        """Take a small file."""
        members, size = self._members, len(data)
        small = [b for b in members.writable if 0 < b.max_file_size < size]
        if (
            small
            and not generated
            and len(members.writable) - len(small) < members.copies
        ):
            raise shortage(entry.name, {b: too_large(b.max_file_size) for b in small})
        if len(self._held) >= MAX_FILES or self._held_bytes + size > MAX_BYTES:
            await self.flush()
        header = self._copies.put_header(entry, content_id)
        header |= limits.generated(generated)
        request = Job.PUT, wire.with_body(Job.PUT, header, data, entry.sha512)
        self._held[content_id] = entry.name, Parcel(request, size, generated)
        self._count(size)
        if self._writer.buffered > _MAX_BUFFERED:
            try:
                await self.flush()
            except BaseException:
                self._drop(content_id)
                raise
        elif len(self._held) >= _AHEAD and not self._is_sending_ahead:
            self._is_sending_ahead = True
            self._writer.nursery.start_soon(self._send_ahead)

    async def flush(self, manifest: Sequence[Parcel] = ()) -> None:
        """Send what is held back, and with it some parts of the manifest."""
        async with self._flushing:
            await self._flush(manifest)

    async def _send_ahead(self) -> None:
        # After a failure, the files stay held for a flush that can report it.
        with contextlib.suppress(NetfsError):
            await self.flush()
            self._is_sending_ahead = False

    async def _flush(self, manifest: Sequence[Parcel]) -> None:
        members, held = self._members, dict(self._held)
        self.sent.update((content_id, name) for content_id, (name, _) in held.items())
        parcels = [*(parcel for _, parcel in held.values()), *manifest]
        ranked = self._writer.ranked(members)
        placed = await self._writer.place(parcels, ranked, members.copies)
        for (content_id, (name, _)), holders in zip(
            held.items(), placed.holders, strict=False
        ):
            if len(holders) < members.copies:
                raise shortage(name, placed.failed)
            self.note(content_id, holders)
            self._drop(content_id)
        for holders in placed.holders[len(held) :]:
            # Deletes go on with fewer backends, since they may be what makes room.
            if not holders and (self._places or not placed.failed):
                raise shortage("the commit's manifest", placed.failed)
            self._manifest_places.append(self._place(holders))

    def note(self, content_id: str, holders: Sequence[Backend]) -> None:
        self._places[content_id] = self._place(holders)

    async def link(self, record: Record, holders: Collection[Backend]) -> None:
        """Give an id to content that `holders` have."""
        entry, members = record.entry, self._members
        order = {backend: n for n, backend in enumerate(members.ranked())}
        candidates = sorted(holders, key=lambda b: order.get(b, len(order)))
        header = fields.write_link(entry._replace(name=self._catalog.paths.of(record)))
        parcel = Parcel((Job.LINK, wire.envelope(Job.LINK, header)), 0)
        self.sent[record.id] = entry.name
        placed = await self._writer.place([parcel], candidates, members.copies)
        if placed.holders[0]:
            self.note(record.id, placed.holders[0])
            return await self.fill(record)
        failed = {b: e for b, e in placed.failed.items() if not isinstance(e, NotFound)}
        if any(isinstance(error, InvalidArgument) for error in failed.values()):
            raise InvalidArgument(f"the content for {entry.name!r} has another size")
        raise shortage(entry.name, failed) if failed else not_there(entry.name)

    async def fill(self, record: Record) -> None:
        """Make the copies that a file lacks."""
        members, place = self._members, self._places[record.id]
        good = self._good(place)
        if (needed := members.copies - len(good)) > 0:
            record = record._replace(backends=place.addresses)
            answers = await spread(
                members.ranked(good), needed, lambda b: self._copies.copy(record, b)
            )
            if len(answers.ok) < needed:
                raise shortage(record.entry.name, answers.failed)
            good += answers.ok
        self.note(record.id, good)

    async def complete(
        self, versions: Callable[[], Iterator[Record]], moved: Callable[[str], None]
    ) -> None:
        """See that the manifest and each file are on enough backends that are fit."""

        async def fill(record: Record) -> None:
            moved(record.entry.name)
            await self.fill(record)

        if not self.manifest or any(map(self._is_unfit, self._manifest_places)):
            await self._write_manifest(versions())
        unfit = {
            place
            for place in self._known.values()
            if len(place.backends) < self._members.copies or self._is_unfit(place)
        }
        if unfit:
            short = (r for r in versions() if self._places.get(r.id) in unfit)
            await each(short, fill, _AT_ONCE)

    async def seal(self, stamp: str, revision: int) -> bool:
        """Tell the backends that the commit is made, and return whether any heard."""
        position = self._catalog.identity.position(revision)
        seal = Seal(position, stamp, self.manifest)
        if self.manifest.startswith("["):
            stamped = (records.stamped(record, stamp) for record in self._small)
            seal = Seal(position, lines=b"".join(map(files.line, stamped)))
        return await self._writer.seal(seal, self._members)

    async def close(self) -> None:
        """Wait for what is on its way, so that it cannot arrive after its sweep."""
        self._held.clear()
        self._count(-self._held_bytes)
        if self._flushing.locked():
            await self.flush()

    async def _write_manifest(self, versions: Iterator[Record]) -> None:
        self.manifest, self._manifest_places, self._small = "", [], []
        first = list(itertools.islice(versions, _SMALL_NAMES + 1))
        most = min(_SMALL_BYTES, self._members.part_size)
        if len(first) <= _SMALL_NAMES and (
            sum(len(files.line(record)) + _STAMP for record in first) <= most
        ):
            await self.flush()
            self._small = first
            self.manifest = records.to_json([record.entry.name for record in first])
            return
        stem = f"{self._catalog.identity.epoch}.{self._transaction}.{next(self._tries)}"
        folder = files.folder(self._catalog.paths, files.MANIFESTS)
        buffer, size, count = bytearray(), self._members.part_size, itertools.count()

        def parts(everything: bool) -> list[Parcel]:
            return [
                Parcel(put_whole(f"{folder}/{stem}.{next(count)}", part), len(part))
                for part in files.cut(buffer, size, everything)
            ]

        async for record in in_turns(itertools.chain(first, versions)):
            buffer += files.line(record)
            if len(buffer) >= size:
                await self.flush(parts(False))
        await self.flush(parts(True))
        self.manifest = f"{stem}.{next(count)}"

    def _place(self, backends: Sequence[Backend]) -> _Placement:
        key = tuple(backends), tuple(backend.store for backend in backends)
        if key not in self._known:
            self._known[key] = _Placement(*key, tuple(map(str, backends)))
        return self._known[key]

    def _good(self, place: _Placement) -> list[Backend]:
        return [
            backend
            for backend, store in zip(place.backends, place.stores, strict=True)
            if backend.up
            and backend.store == store
            and self._members.is_active(backend)
        ]

    def _is_unfit(self, place: _Placement) -> bool:
        return len(self._good(place)) < len(place.backends)

    def _drop(self, content_id: str) -> None:
        if held := self._held.pop(content_id, None):
            self._count(-held[1].size)

    def _count(self, size: int) -> None:
        self._held_bytes += size
        self._writer.buffered += size


def not_there(name: str) -> NotFound:
    return NotFound(f"the content for {name!r} is not on the server")
