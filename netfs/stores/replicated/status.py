"""What ``netfs status`` says about a proxy."""

import contextlib
from collections.abc import Mapping
from typing import Any

from netfs.errors import NetfsError
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.repair.feed_repair import FeedRepair


async def status(
    backend_set: BackendSet, feed_repairs: Mapping[Backend, FeedRepair]
) -> dict[str, Any]:
    reports = (
        await gather(backend_set.up, lambda backend: backend.call(calls.status))
    ).ok
    behind = (
        await gather(
            backend_set.backends, lambda b: _behind(backend_set, b, feed_repairs[b])
        )
    ).ok
    problems = []
    if len(backend_set.up) < backend_set.quorum:
        problems.append(
            f"{len(backend_set.up)} backends are up, "
            f"for a quorum of {backend_set.quorum}"
        )
    problems += [
        f"{b} is down: {b.last_error or 'no answer yet'}" for b in backend_set.down
    ]
    for backend, report in reports.items():
        problems += [f"{backend}: {problem}" for problem in report["problems"]]
        if not _has_caught_up(backend_set, backend, feed_repairs[backend]):
            problems.append(f"{backend} is catching up")
    return {
        "kind": "proxy",
        "quorum": backend_set.quorum,
        "files": max((report["files"] for report in reports.values()), default=None),
        "bytes": max((report["bytes"] for report in reports.values()), default=None),
        "scanning": any(report["scanning"] for report in reports.values()),
        "backends": [
            backend_set.describe(backend, reports.get(backend, {}), behind.get(backend))
            for backend in backend_set.backends
        ],
        "problems": problems,
    }


def _has_caught_up(
    backend_set: BackendSet, backend: Backend, feed_repair: FeedRepair
) -> bool:
    positions = [
        feed_repair.positions.get(b.store) for b in backend_set.up if b is not backend
    ]
    return all(position and position.caught_up for position in positions)


async def _behind(
    backend_set: BackendSet, backend: Backend, feed_repair: FeedRepair
) -> int | None:
    """Count the changes that repair has not yet compared, or could not copy."""
    counts = []
    for source in backend_set.up:
        if source is not backend and (at := feed_repair.positions.get(source.store)):
            with contextlib.suppress(NetfsError):
                unread = await source.call(
                    lambda connection: calls.backlog(connection, at.read)
                )
                counts.append(unread + at.repair_pass.left)
    return max(counts, default=0 if backend_set.up == [backend] else None)
