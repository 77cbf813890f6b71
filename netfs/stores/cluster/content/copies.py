"""Reading, copying and removing content on the backends."""

import contextlib
import hashlib
import random
from collections.abc import Iterable, Sequence

import trio

from netfs.client.server_connection import Put, ServerConnection, put_header
from netfs.core.records import ALWAYS, Condition, Entry, Selection
from netfs.errors import NetfsError, NotFound
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls, limits
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.download import (
    BackendDownload,
    BackendRead,
    DownloadSources,
    open_read,
)
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.members import Members

EncodedRequest = tuple[Job, bytes]
COMMIT: EncodedRequest = Job.COMMIT, wire.envelope(Job.COMMIT, {})

#: Names that wait to be checked. A scrub finds any more.
_MAX_SUSPECTS = 1000


class Copies:
    """Reads and copies the content of records, on the backends that hold it."""

    def __init__(self, catalog: Catalog, members: Members) -> None:
        self._catalog, self._members = catalog, members
        #: Names with a copy that failed its digest, until they have been checked.
        self.suspects: set[str] = set()
        self.suspected = trio.Event()

    async def read(self, record: Record, selection: Selection) -> BackendDownload:
        """Open a record's content. The entry's URL is of the backend that serves it."""
        members, name = self._members, record.entry.name
        Condition(if_digest=selection.if_digest).check(name, record.entry)
        holders = members.holders(record)
        random.shuffle(holders)
        used: list[str] = []

        def backends() -> list[Backend]:
            # Then all other backends, since the file may have been moved meanwhile.
            every = dict.fromkeys([*holders, *members.backend_set.up])
            return sorted(every, key=lambda backend: not backend.up)

        async def open_copy(backend: Backend, _: str, rest: Selection) -> BackendRead:
            used[:] = [str(backend)]
            opened = await open_read(backend, self._catalog.paths.of(record), rest)
            found = opened.peek.entry
            if found and (found.damage or found.sha512 != record.entry.sha512):
                # An id has one version, so a later stamp is no sign of a newer one.
                return opened._replace(peek=opened.peek._replace(entry=None))
            return opened

        if selection.reports_damage:
            self._suspect(name)
        if name in self.suspects:
            selection = selection._replace(verify=True)
        sources = DownloadSources(backends, open_copy, self._suspect)
        download = BackendDownload(record.entry, selection, sources, None)
        await download.start()
        download.entry = members.entry(record._replace(backends=tuple(used)))
        return download

    async def copy(self, record: Record, target: Backend) -> None:
        """Give `target` a copy."""
        header = self.put_header(record.entry, record.id)
        header |= limits.for_copy(record.entry.name)

        async def send(connection: ServerConnection) -> None:
            limits.require_fit(connection.max_file_size, header, record.entry.size)
            download = await self.read(record, Selection(verify=True))
            async with contextlib.aclosing(download):
                await connection.start_body(Job.PUT, header)
                while (data := await download.next_piece()) is not None:
                    await connection.send_data(data)
            await connection.end_body(record.entry.sha512)
            await calls.all_of(connection, [COMMIT])

        await target.call(send)

    async def unmark(self, transaction: str, backends: Iterable[Backend]) -> None:
        """Remove the markers of a transaction that a proxy of format 1 published."""
        marker = self._catalog.paths.marker(transaction)
        await gather(backends, lambda backend: remove(backend, [marker]))

    def put_header(self, entry: Entry, content_id: str) -> Header:
        """Return the header that stores content, with attributes for HTTP to serve."""
        name = self._catalog.paths.content(entry.name, content_id)
        return put_header(
            Put(name, entry.size, entry.attributes, ALWAYS, entry.mtime_ns)
        )

    def _suspect(self, name: str) -> None:
        if len(self.suspects) < _MAX_SUSPECTS:
            self.suspects.add(name)
            self.suspected.set()


def put_whole(name: str, data: bytes) -> EncodedRequest:
    header, sha512 = {"name": name, "size": len(data)}, hashlib.sha512(data).hexdigest()
    return Job.PUT, wire.with_body(Job.PUT, header, data, sha512)


async def remove(backend: Backend, names: Sequence[str]) -> None:
    """Delete those of `names` that are there."""

    async def delete(connection: ServerConnection) -> None:
        for part in kv.batches(names, len):
            deletes = (wire.envelope(Job.DELETE, {"name": name}) for name in part)
            requests = [(Job.DELETE, request) for request in deletes]
            for reply in await connection.pipeline([*requests, COMMIT]):
                if isinstance(reply, NetfsError) and not isinstance(reply, NotFound):
                    raise reply

    if names:
        await backend.call(delete)


async def stored_entries(
    connection: ServerConnection, names: Iterable[str], verify: bool = False
) -> dict[str, Entry]:
    """Return those of `names` that a backend has, damaged or not."""
    known = list((await calls.holdings(connection, names)).stamps)
    how = {"read": True, "length": 0, "verify": True} if verify else {}
    entries = (peek.entry for peek, _ in await calls.peek_all(connection, known, **how))
    return {entry.name: entry for entry in entries if entry and not entry.deleted}
