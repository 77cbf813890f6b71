"""Tells each backend how much of its history all the others have."""

import contextlib
from collections.abc import Mapping
from functools import partial

import trio

from netfs.errors import NetfsError
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.repair.feed_repair import FeedRepair

#: Seconds between rounds, each of which costs a backend that has news a sync.
_INTERVAL = 2


async def run(backend_set: BackendSet, repairs: Mapping[Backend, FeedRepair]) -> None:
    """A backend keeps the names of each commit until then, for repair to copy it whole.

    While one backend is down, nothing is settled.
    """
    told: dict[Backend, str] = {}
    while True:
        await trio.sleep(_INTERVAL)
        for source in backend_set.up:
            cursor = _followed_by_all(backend_set, repairs, source)
            if cursor and cursor != told.get(source):
                told[source] = cursor
                call = partial(calls.if_able, job=Job.SETTLE, header={"cursor": cursor})
                with contextlib.suppress(NetfsError):
                    await source.call(call)


def _followed_by_all(
    backend_set: BackendSet, repairs: Mapping[Backend, FeedRepair], source: Backend
) -> str | None:
    """Return the place in the source's feed of the backend that is furthest behind."""
    if backend_set.down:
        return None
    places = [
        repairs[other].positions.get(source.store)
        for other in backend_set.up
        if other is not source
    ]
    cursors = [place.done for place in places if place and place.done]
    if len(cursors) < len(places):
        return None
    if not cursors:  # it is the only backend
        return f"{source.report.get('epoch')}:{source.report['last_change']}:"
    # Change numbers can be compared only within one start of the source.
    if len({cursor.partition(":")[0] for cursor in cursors}) > 1:
        return None
    return min(cursors, key=lambda cursor: int(cursor.split(":")[1]))
