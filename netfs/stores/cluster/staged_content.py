"""The content that one transaction stores on the backends."""

from collections.abc import Iterable, Sequence

from netfs.client.server_connection import ServerConnection
from netfs.core.names import MAX_NAME_BYTES
from netfs.core.records import Reach
from netfs.errors import InvalidArgument, NotFound
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers, gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster import copies
from netfs.stores.cluster.copies import COMMIT, Request
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import Message
from netfs.stores.cluster.parts import Parts
from netfs.stores.cluster.records import Record
from netfs.stores.cluster.upload import shortage, spread


class StagedContent:
    def __init__(self, parts: Parts, transaction: str) -> None:
        self._parts, self._transaction = parts, transaction
        #: The name for each id that may have reached a backend.
        self.sent: dict[str, str] = {}
        #: Each id with a store that took it. An emptied backend is another store.
        self._placed: set[tuple[str, str]] = set()
        #: The stores that have the marker.
        self._marked: set[str] = set()
        self._touched: set[Backend] = set()

    def intent(self, content_id: str, name: str) -> Message:
        """Return the write that must come before any content with that id."""
        key = self._parts.catalog.key("intents", self._transaction, content_id)
        return kv.put(key, name)

    @property
    def intents(self) -> kv.Span:
        return self._parts.catalog.under("intents", self._transaction)

    def closing(self, record: Record, backend: Backend) -> list[Request]:
        """Return the requests that follow the write of a copy."""
        return [*self._marking(record, backend), COMMIT]

    async def link(self, record: Record, reach: Reach | None) -> list[Backend]:
        """Give the id to content that is there, and return those that had it."""
        parts, entry = self._parts, record.entry
        lacking = await ask_missing(parts, [entry.sha512], reach)
        holders = [backend for backend, digests in lacking.ok.items() if not digests]
        order = {backend: n for n, backend in enumerate(parts.members.ranked())}
        holders.sort(key=lambda backend: order.get(backend, len(order)))
        stored = entry._replace(name=parts.catalog.paths.of(record))
        header = fields.write_link(stored) | _reach(parts, reach)
        request = Job.LINK, wire.envelope(Job.LINK, header)

        async def send(backend: Backend) -> None:
            requests = [request, *self.closing(record, backend)]
            await backend.call(lambda connection: calls.all_of(connection, requests))

        answers = await spread(holders, parts.members.copies, send)
        if answers.ok:
            return list(answers.ok)
        if answers.first(InvalidArgument):
            raise InvalidArgument(f"the content for {entry.name!r} has another size")
        failed = lacking.failed | answers.failed
        failed = {b: e for b, e in failed.items() if not isinstance(e, NotFound)}
        if failed:
            raise shortage(entry.name, failed)
        raise NotFound(f"the content for {entry.name!r} is not on the server")

    async def fill(self, record: Record, holders: Sequence[Backend] = ()) -> Record:
        """Return it with all its copies on backends that are active and up."""
        members = self._parts.members
        self._note(record, holders)
        record = record._replace(backends=record.backends + tuple(map(str, holders)))
        good = [
            b
            for b in members.holders(record)
            if b.up and members.is_active(b) and (record.id, b.store) in self._placed
        ]
        if (needed := members.copies - len(good)) > 0:

            async def copy(backend: Backend) -> None:
                marking = self._marking(record, backend)
                await self._parts.copies.copy(record, backend, marking)

            answers = await spread(members.ranked(good), needed, copy)
            self._note(record, answers.ok)
            if len(answers.ok) < needed:
                raise shortage(record.entry.name, answers.failed)
            good += answers.ok
        return record._replace(backends=tuple(map(str, good)))

    async def unmark(self) -> None:
        await self._parts.copies.unmark(self._transaction, self._touched)

    def _note(self, record: Record, holders: Iterable[Backend]) -> None:
        for backend in holders:
            self._marked.add(backend.store)
            self._placed.add((record.id, backend.store))

    def _marking(self, record: Record, backend: Backend) -> list[Request]:
        self.sent[record.id] = record.entry.name
        self._touched.add(backend)
        if backend.store in self._marked:
            return []
        return [copies.put_empty(self._parts.catalog.paths.marker(self._transaction))]


async def ask_missing(
    parts: Parts, digests: Sequence[str], reach: Reach | None
) -> Answers[set[str]]:
    """Ask every backend that is up which of `digests` it lacks."""
    request = {"digests": digests, **_reach(parts, reach)}

    async def ask(connection: ServerConnection) -> set[str]:
        return set((await connection.call(Job.MISSING, request))["missing"])

    answers = await gather(
        parts.members.backend_set.up, lambda backend: backend.call(ask)
    )
    answers.require(1)
    return answers


def stash_header(
    parts: Parts, size: int | None, executable: bool, reach: Reach | None
) -> Header:
    return {"size": size, "executable": executable, **_reach(parts, reach)}


def _reach(parts: Parts, reach: Reach | None) -> Header:
    if reach is None:
        return {}
    root = parts.catalog.paths.files
    prefixes = [f"{root}/{prefix}".rstrip("/") for prefix in reach.prefixes]
    usable = tuple(p for p in prefixes if len(p.encode()) <= MAX_NAME_BYTES)
    return fields.write_reach(Reach(reach.sender, usable))
