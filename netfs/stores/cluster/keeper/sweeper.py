"""Deletes from the backends what etcd has marked as garbage, and nothing else."""

import contextlib
from collections.abc import Sequence

from netfs.client.server_connection import ServerConnection
from netfs.errors import NetfsError
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster import copies, garbage
from netfs.stores.cluster.catalog import batches
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import KeyValue, Message
from netfs.stores.cluster.garbage import Garbage
from netfs.stores.cluster.members import DRAINED
from netfs.stores.cluster.parts import Parts


async def sweep(parts: Parts, old_enough: int) -> None:
    """Delete what was marked up to the revision `ripe`."""
    await _mark_abandoned(parts)
    await _delete_owed(parts)
    catalog = parts.catalog
    async with garbage.scanning(catalog, catalog.under("garbage"), old_enough) as pages:
        async for page in pages:
            await _collect(parts, page)
    for backend in parts.members.backend_set.up:
        with contextlib.suppress(NetfsError):  # until the next sweep
            await _remove_markers(parts, backend)


async def _mark_abandoned(parts: Parts) -> None:
    """A transaction that has lost its key in ``open`` can never publish."""
    catalog = parts.catalog
    async with catalog.scanning(catalog.under("intents")) as pages:
        async for page in pages:
            intents: dict[str, list[KeyValue]] = {}
            for item in page:
                intents.setdefault(item.key.split("/")[-2], []).append(item)
            for transaction, items in intents.items():
                ended = kv.absent(catalog.key("open", transaction))
                for part in batches(items):
                    content = {i.key.rpartition("/")[2]: i.value for i in part}
                    mark = garbage.mark(catalog, Garbage(transaction, content, True))
                    # Publishing removes the intents.
                    waiting = [kv.written_at(i.key, i.revision) for i in part]
                    moves = [mark, *(kv.delete(item.key) for item in part)]
                    if not (await catalog.txn([ended, *waiting], moves)).succeeded:
                        break


async def _collect(parts: Parts, items: Sequence[KeyValue]) -> None:
    """Each backend is looked at, since repair may have made copies anywhere."""
    catalog, members = parts.catalog, parts.members
    unreferenced = await _unreferenced(parts, items)
    done = await gather(
        members.backend_set.up, lambda b: _delete(parts, b, unreferenced)
    )
    swept = {backend.store for backend in done.ok}  # under whichever address
    for address in [a for a, b in members.by_address.items() if b.store not in swept]:
        for item in items:
            key = catalog.key("owed", address, catalog.rest(item, "garbage"))
            await catalog.txn([], [kv.put(key, item.value)])
    await _forget(parts, items)


async def _delete_owed(parts: Parts) -> None:
    """Delete what a backend missed while it was down."""
    catalog, members = parts.catalog, parts.members
    for address, state in list(members.states.items()):
        owed, backend = catalog.under("owed", address), members.by_address.get(address)
        if state == DRAINED:
            if (await catalog.read(kv.count(owed)))[0].total:
                await catalog.txn([], [kv.delete(owed)])
        elif backend and backend.up:
            with contextlib.suppress(NetfsError):  # it stays owed
                async with garbage.scanning(catalog, owed) as pages:
                    async for page in pages:
                        await _delete(parts, backend, await _unreferenced(parts, page))
                        await _forget(parts, page)


async def _unreferenced(parts: Parts, items: Sequence[KeyValue]) -> list[Garbage]:
    """Nothing published is ever marked, unless keys were restored from two backups."""
    marked = list(map(garbage.load, items))
    names = list({name for each in marked for name in each.content.values()})
    live = {record.id for record in await parts.catalog.records(names) if record}
    return [
        each._replace(content={i: n for i, n in each.content.items() if i not in live})
        for each in marked
    ]


async def _delete(
    parts: Parts, backend: Backend, unreferenced: Sequence[Garbage]
) -> None:
    paths = parts.catalog.paths

    async def present(connection: ServerConnection) -> list[str]:
        asked = {
            paths.marker(each.transaction) for each in unreferenced if each.abandoned
        }
        markers = await copies.stored(connection, asked)
        names = [
            paths.content(name, content_id)
            for each in unreferenced
            if not each.abandoned or paths.marker(each.transaction) in markers
            for content_id, name in each.content.items()
        ]
        return list((await calls.holdings(connection, names)).stamps)

    await copies.remove(backend, await backend.call(present))


async def _forget(parts: Parts, items: Sequence[KeyValue]) -> None:
    for part in batches(items):
        await parts.catalog.txn([], [kv.delete(item.key) for item in part])


async def _remove_markers(parts: Parts, backend: Backend) -> None:
    """Those of transactions that etcd has nothing left to say about."""
    catalog, after = parts.catalog, ""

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
