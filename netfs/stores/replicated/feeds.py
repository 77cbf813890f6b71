"""The proxy's change feed: those of its backends, one after another.

Its cursor holds one for each backend. A change comes once from each that has it.
"""

import json
from functools import partial

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Changes, Entry
from netfs.errors import NetfsError
from netfs.protocol import fields
from netfs.protocol.wire import Job
from netfs.stores.backends.answers import is_away
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.racing import Racing
from netfs.stores.replicated.repair.read_repair import ReadRepair


async def read(
    backend_set: BackendSet,
    racing: Racing,
    read_repair: ReadRepair,
    cursor: str | None,
    limit: int,
) -> Changes:
    known = {backend.store for backend in backend_set.backends}
    cursors = {k: v for k, v in _parse(cursor).items() if k in known or "" in known}
    for backend in racing.quick(await backend_set.enough()):
        store = backend.store
        request = {"cursor": cursors.get(store), "limit": limit}
        try:
            reply = await backend.call(
                partial(ServerConnection.call, job=Job.CHANGES, header=request)
            )
        except NetfsError as error:
            if not is_away(error):
                raise
            await backend_set.enough()
            continue
        cursors[store] = reply["cursor"]
        if entries := fields.read_entries(reply, "entries"):
            return Changes(
                await _current(read_repair, entries),
                json.dumps(cursors),
                True,
            )
    return Changes([], json.dumps(cursors), False)


async def _current(read_repair: ReadRepair, entries: list[Entry]) -> list[Entry]:
    """Leave out the versions that some backend has already replaced."""
    held = await read_repair.holdings({entry.name: entry.stamp for entry in entries})
    entries = [
        entry
        for entry in entries
        if all(has.stamps.get(entry.name, "") <= entry.stamp for has in held.values())
    ]
    await read_repair.confirm({entry.name: entry.stamp for entry in entries}, held)
    return entries


def _parse(cursor: str | None) -> dict[str, str]:
    try:
        cursors = json.loads(cursor or "")
    except (ValueError, RecursionError):
        return {}
    if not isinstance(cursors, dict):
        return {}
    return {key: value for key, value in cursors.items() if isinstance(value, str)}
