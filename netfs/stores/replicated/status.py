"""What ``netfs status`` says about a proxy."""

import contextlib
import itertools
from collections.abc import Mapping
from typing import Any

from netfs.errors import NetfsError
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.committing import Commits
from netfs.stores.replicated.repair.feed_repair import FeedRepair
from netfs.stores.replicated.roster import Roster
from netfs.stores.replicated.takeover import Takeover

#: Commits in doubt that a status names.
_NAMED = 5


async def status(
    backend_set: BackendSet,
    feed_repairs: Mapping[Backend, FeedRepair],
    roster: Roster,
    commits: Commits,
    takeover: Takeover,
) -> dict[str, Any]:
    reports = (
        await gather(backend_set.up, lambda backend: backend.call(calls.status))
    ).ok
    behind = (
        await gather(
            backend_set.backends, lambda b: _behind(backend_set, b, feed_repairs[b])
        )
    ).ok
    problems, catching_up = [], set()
    if len(backend_set.voters) < backend_set.quorum:
        problems.append(
            f"{len(backend_set.voters)} backends are up and vote, "
            f"for a quorum of {backend_set.quorum}"
        )
    problems += [
        f"{b} is down: {b.last_error or 'no answer yet'}" for b in backend_set.down
    ]
    for backend, report in reports.items():
        problems += [f"{backend}: {problem}" for problem in report["problems"]]
        if report.get("stopping"):
            problems.append(f"{backend} is stopping")
        elif not backend.votes:
            problems.append(_without_vote(backend, behind.get(backend), roster))
        elif not _has_caught_up(backend_set, backend, feed_repairs[backend]):
            problems.append(f"{backend} is catching up")
            catching_up.add(backend)
    problems += _disagreements(backend_set, roster)
    problems += [
        f"a commit of unknown outcome may still be torn, because {why}"
        for why in commits.not_in_force()
    ]
    for key, error in itertools.islice(takeover.stuck.items(), _NAMED):
        problems.append(f"the commit {key} is in doubt, and holds its names: {error}")
    return {
        "kind": "proxy",
        "quorum": backend_set.quorum,
        "files": max((report["files"] for report in reports.values()), default=None),
        "bytes": max((report["bytes"] for report in reports.values()), default=None),
        "scanning": any(report["scanning"] for report in reports.values()),
        "backends": [
            backend_set.describe(backend, reports.get(backend, {}), behind.get(backend))
            | {"catching_up": backend in catching_up}
            for backend in backend_set.backends
        ],
        "problems": problems,
    }


def _without_vote(backend: Backend, behind: int | None, roster: Roster) -> str:
    left = "" if behind is None else f", {behind} changes to go"
    if away := roster.waits_for(backend):
        left += f"; it needs {', '.join(map(str, away))} back first"
    return f"{backend} is new or has gone back, and has no vote until it is level{left}"


def _disagreements(backend_set: BackendSet, roster: Roster) -> list[str]:
    """Compare our settings with those that other proxies have told the backends."""
    ours, found = roster.settings, {}
    for backend in backend_set.up:
        for proxy, theirs in backend.report.get("proxies", {}).items():
            if proxy == roster.id:
                continue
            stores = {*ours["stores"], *map(str, theirs.get("stores", ()))}
            if (
                theirs.get("backends") != ours["backends"]
                or len(stores) > ours["backends"]
            ):
                found["backends"] = "another proxy has other backends than this one"
            elif theirs.get("quorum") != ours["quorum"]:
                found["quorum"] = (
                    f"another proxy has a quorum of {theirs.get('quorum')}, and this "
                    f"one of {ours['quorum']}"
                )
    return list(found.values())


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
