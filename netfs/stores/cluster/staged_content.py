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
from netfs.stores.cluster.catalog import Catalog
from netfs.stores.cluster.copies import COMMIT, Copies, EncodedRequest, put_empty
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import Message
from netfs.stores.cluster.members import Members
from netfs.stores.cluster.records import Record
from netfs.stores.cluster.upload import shortage, spread


class StagedContent:
    """Keeps track of the content that a transaction has put on the backends.

    It is stored under new ids, which mean nothing until the commit publishes them in
    etcd. A marker on each backend shows that it is still unpublished.
    """

    def __init__(
        self, catalog: Catalog, members: Members, copies: Copies, transaction: str
    ) -> None:
        self._catalog, self._members, self._copies = catalog, members, copies
        self._transaction = transaction
        #: The name for each id that may have reached a backend.
        self.sent: dict[str, str] = {}
        #: Each id with a store that took it. An emptied backend is another store.
        self._placed: set[tuple[str, str]] = set()
        #: The stores that have the marker.
        self._marked: set[str] = set()
        self._touched: set[Backend] = set()

    def intent(self, content_id: str, name: str) -> Message:
        """Return the write that must come before any content with that id."""
        key = self._catalog.key("intents", self._transaction, content_id)
        return kv.put(key, name)

    @property
    def intents(self) -> kv.Span:
        return self._catalog.under("intents", self._transaction)

    def follow_ups(self, record: Record, backend: Backend) -> list[EncodedRequest]:
        """Return the requests that follow the write of a copy."""
        return [*self._marking(record, backend), COMMIT]

    async def link(self, record: Record, reach: Reach | None) -> list[Backend]:
        """Give the id to content that is there, and return those that had it."""
        entry = record.entry
        lacking = await self.ask_missing([entry.sha512], reach)
        holders = [backend for backend, digests in lacking.ok.items() if not digests]
        order = {backend: n for n, backend in enumerate(self._members.ranked())}
        holders.sort(key=lambda backend: order.get(backend, len(order)))
        stored = entry._replace(name=self._catalog.paths.of(record))
        header = fields.write_link(stored) | self._reach(reach)
        request = Job.LINK, wire.envelope(Job.LINK, header)

        async def send(backend: Backend) -> None:
            requests = [request, *self.follow_ups(record, backend)]
            await backend.call(lambda connection: calls.all_of(connection, requests))

        answers = await spread(holders, self._members.copies, send)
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
        """Make the copies that a record lacks, and return it with its backends."""
        members = self._members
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
                await self._copies.copy(record, backend, marking)

            answers = await spread(members.ranked(good), needed, copy)
            self._note(record, answers.ok)
            if len(answers.ok) < needed:
                raise shortage(record.entry.name, answers.failed)
            good += answers.ok
        return record._replace(backends=tuple(map(str, good)))

    async def unmark(self) -> None:
        """Remove the markers, once the commit is made."""
        await self._copies.unmark(self._transaction, self._touched)

    async def ask_missing(
        self, digests: Sequence[str], reach: Reach | None
    ) -> Answers[set[str]]:
        """Ask every backend that is up which of `digests` it lacks."""
        request = {"digests": digests, **self._reach(reach)}

        async def ask(connection: ServerConnection) -> set[str]:
            return set((await connection.call(Job.MISSING, request))["missing"])

        answers = await gather(
            self._members.backend_set.up, lambda backend: backend.call(ask)
        )
        answers.require(1)
        return answers

    def stash_header(
        self, size: int | None, executable: bool, reach: Reach | None
    ) -> Header:
        return {"size": size, "executable": executable, **self._reach(reach)}

    def _reach(self, reach: Reach | None) -> Header:
        """Translate a caller's reach into the names that the backends use."""
        if reach is None:
            return {}
        root = self._catalog.paths.files
        prefixes = [f"{root}/{prefix}".rstrip("/") for prefix in reach.prefixes]
        usable = tuple(p for p in prefixes if len(p.encode()) <= MAX_NAME_BYTES)
        return fields.write_reach(Reach(reach.sender, usable))

    def _note(self, record: Record, holders: Iterable[Backend]) -> None:
        for backend in holders:
            self._marked.add(backend.store)
            self._placed.add((record.id, backend.store))

    def _marking(self, record: Record, backend: Backend) -> list[EncodedRequest]:
        self.sent[record.id] = record.entry.name
        self._touched.add(backend)
        if backend.store in self._marked:
            return []
        return [put_empty(self._catalog.paths.marker(self._transaction))]
