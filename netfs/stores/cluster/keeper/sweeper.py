"""Deletes content from the backends, but only what etcd has marked as garbage."""

import contextlib
from collections.abc import Sequence
from functools import partial

from netfs.client.server_connection import ServerConnection
from netfs.errors import NetfsError
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog import garbage, leftovers
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.garbage import Garbage
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.content import copies
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import KeyValue, Message
from netfs.stores.cluster.members import DRAINED, Members


class Sweeper:
    """Removes garbage, abandoned uploads and spent markers from the backends."""

    def __init__(self, catalog: Catalog, names: RecordReader, members: Members) -> None:
        self._catalog, self._names, self._members = catalog, names, members

    async def sweep(self, old_enough: int) -> None:
        """Delete what was marked up to the revision `old_enough`."""
        await leftovers.clear_all(self._catalog)
        await self._mark_abandoned()
        await self._delete_owed()
        catalog = self._catalog
        async with garbage.scanning(
            catalog, catalog.under("garbage"), old_enough
        ) as pages:
            async for page in pages:
                await self._collect(page)
        for backend in self._members.backend_set.up:
            with contextlib.suppress(NetfsError):  # until the next sweep
                await self._remove_markers(backend)
                await _settle(backend)

    async def _mark_abandoned(self) -> None:
        """Mark as garbage what a dead transaction of format 1 has stored."""
        catalog = self._catalog
        async with catalog.scanning(catalog.under("intents")) as pages:
            async for page in pages:
                intents: dict[str, list[KeyValue]] = {}
                for item in page:
                    intents.setdefault(item.key.split("/")[-2], []).append(item)
                for transaction, items in intents.items():
                    ended = kv.absent(catalog.key("open", transaction))
                    for part in kv.batches(items, lambda i: 8 * len(i.value) + 500):
                        content = {i.key.rpartition("/")[2]: i.value for i in part}
                        mark = garbage.mark(
                            catalog, Garbage(transaction, content, True)
                        )
                        # Publishing removes the intents.
                        waiting = [kv.written_at(i.key, i.revision) for i in part]
                        moves = [mark, *(kv.delete(item.key) for item in part)]
                        if not (await catalog.txn([ended, *waiting], moves)).succeeded:
                            break

    async def _collect(self, items: Sequence[KeyValue]) -> None:
        """Delete garbage from every backend: repair may have copied it anywhere.

        What a backend that is down must delete is kept for it under ``owed``.
        """
        catalog, members = self._catalog, self._members
        unreferenced = await self._unreferenced(items)
        done = await gather(
            members.backend_set.up, lambda b: self._delete(b, unreferenced)
        )
        swept = {backend.store for backend in done.ok}  # under whichever address
        for address in [
            a for a, b in members.by_address.items() if b.store not in swept
        ]:
            for item in items:
                key = catalog.key("owed", address, catalog.rest(item, "garbage"))
                await catalog.txn([], [kv.put(key, item.value)])
        await self._forget(items)

    async def _delete_owed(self) -> None:
        """Delete what a backend missed while it was down."""
        catalog, members = self._catalog, self._members
        for address, state in list(members.states.items()):
            owed = catalog.under("owed", address)
            backend = members.by_address.get(address)
            if state == DRAINED:
                if (await catalog.read(kv.count(owed)))[0].total:
                    await catalog.txn([], [kv.delete(owed)])
            elif backend and backend.up:
                with contextlib.suppress(NetfsError):  # it stays owed
                    async with garbage.scanning(catalog, owed) as pages:
                        async for page in pages:
                            await self._delete(backend, await self._unreferenced(page))
                            await self._forget(page)

    async def _unreferenced(self, items: Sequence[KeyValue]) -> list[Garbage]:
        """Return the garbage without any content that a record still refers to.

        There is such content only if etcd was restored and then rebuilt.
        """
        marked = list(map(garbage.load, items))
        names = list({name for each in marked for name in each.content.values()})
        live = {record.id for record in await self._names.records(names) if record}
        return [
            each._replace(
                content={i: n for i, n in each.content.items() if i not in live}
            )
            for each in marked
        ]

    async def _delete(self, backend: Backend, unreferenced: Sequence[Garbage]) -> None:
        paths = self._catalog.paths

        async def present(connection: ServerConnection) -> list[str]:
            asked = {
                paths.marker(each.transaction)
                for each in unreferenced
                if each.abandoned
            }
            markers = await copies.stored_entries(connection, asked)
            names = [
                paths.content(name, content_id)
                for each in unreferenced
                if not each.abandoned or paths.marker(each.transaction) in markers
                for content_id, name in each.content.items()
            ]
            return list((await calls.holdings(connection, names)).stamps)

        await copies.remove(backend, await backend.call(present))

    async def _forget(self, items: Sequence[KeyValue]) -> None:
        for part in kv.batches(items, lambda item: 6 * len(item.key)):
            await self._catalog.txn([], [kv.delete(item.key) for item in part])

    async def _remove_markers(self, backend: Backend) -> None:
        """Remove the markers of transactions that etcd has no keys for any more."""
        catalog, after = self._catalog, ""

        def traces(transaction: str) -> list[Message]:
            return [
                kv.count(catalog.key("open", transaction)),
                kv.count(catalog.under("intents", transaction)),
                kv.count(catalog.under("garbage", transaction)),
                kv.count(catalog.under("owed", str(backend), transaction)),
            ]

        async def listed(connection: ServerConnection) -> list[str]:
            page = await connection.page(catalog.paths.markers, after)
            return [entry.name for entry in page.entries]

        while markers := await backend.call(listed):
            spent = []
            for marker in markers:
                found = await catalog.read(*traces(marker.rpartition("/")[2]))
                if not any(each.total for each in found):
                    spent.append(marker)
            await copies.remove(backend, spent)
            after = markers[-1]


async def _settle(backend: Backend) -> None:
    """Let a backend forget what it keeps for the plain proxy's repair."""
    cursor = f"{backend.report.get('epoch')}:{backend.report['last_change']}:"
    await backend.call(
        partial(calls.if_able, job=Job.SETTLE, header={"cursor": cursor})
    )
