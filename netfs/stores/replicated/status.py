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
    fleet: BackendSet, followers: Mapping[Backend, FeedRepair]
) -> dict[str, Any]:
    reports = (await gather(fleet.up, lambda backend: backend.call(calls.status))).ok
    behind = (
        await gather(fleet.backends, lambda b: _behind(fleet, b, followers[b]))
    ).ok
    problems = []
    if len(fleet.up) < fleet.quorum:
        problems.append(
            f"{len(fleet.up)} backends are up, for a quorum of {fleet.quorum}"
        )
    problems += [f"{b} is down: {b.last_error or 'no answer yet'}" for b in fleet.down]
    for backend, report in reports.items():
        problems += [f"{backend}: {problem}" for problem in report["problems"]]
        if not _has_caught_up(fleet, backend, followers[backend]):
            problems.append(f"{backend} is catching up")
    return {
        "kind": "proxy",
        "quorum": fleet.quorum,
        "files": max((report["files"] for report in reports.values()), default=None),
        "bytes": max((report["bytes"] for report in reports.values()), default=None),
        "scanning": any(report["scanning"] for report in reports.values()),
        "backends": [
            describe(fleet, backend, reports.get(backend, {}), behind.get(backend))
            for backend in fleet.backends
        ],
        "problems": problems,
    }


def describe(
    fleet: BackendSet, backend: Backend, report: Mapping[str, Any], behind: int | None
) -> dict[str, Any]:
    state = "up" if backend.up else "down" if backend in fleet.down else "duplicate"
    return {
        "address": str(backend),
        "state": state,
        "store": backend.store or None,
        "files": report.get("files"),
        "free_bytes": report.get("free_bytes"),
        "damaged": report.get("damaged"),
        "behind": behind,
        "last_error": backend.last_error,
        "last_error_at": backend.failed_at,
    }


def _has_caught_up(fleet: BackendSet, backend: Backend, follower: FeedRepair) -> bool:
    positions = [follower.positions.get(b.store) for b in fleet.up if b is not backend]
    return all(position and position.caught_up for position in positions)


async def _behind(
    fleet: BackendSet, backend: Backend, follower: FeedRepair
) -> int | None:
    """Count the changes that it has yet to be compared on, or that it was left."""
    counts = []
    for source in fleet.up:
        if source is not backend and (at := follower.positions.get(source.store)):
            with contextlib.suppress(NetfsError):
                unread = await source.call(lambda link: calls.backlog(link, at.read))
                counts.append(unread + at.attempt.left)
    return max(counts, default=0 if fleet.up == [backend] else None)
