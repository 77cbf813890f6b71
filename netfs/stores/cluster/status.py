"""What ``netfs status`` and ``netfs cluster ls`` say."""

import json
from typing import Any

from netfs.core.names import SERVICE_FOLDER
from netfs.errors import NetfsError
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import FULL
from netfs.stores.cluster.keeper.audit import Report
from netfs.stores.cluster.members import DRAINING, Members
from netfs.util.counting import RecentCount


async def status(
    catalog: Catalog, members: Members, counted: RecentCount, recount: bool
) -> dict[str, Any]:
    files, keeper, report, problems = None, None, Report(), []
    try:
        await members.refresh()
        await catalog.check_room()
        requests = [kv.get(catalog.key("keeper")), kv.get(catalog.key("report"))]
        if recount or counted.is_old:  # etcd visits every key to count it
            spans = catalog.under("assets"), catalog.under("assets", SERVICE_FOLDER)
            requests += map(kv.count, spans)
        election, saved, *counts = await catalog.read(*requests)
    except NetfsError as error:
        problems.append(str(error))
    else:
        if counts:
            counted.set(counts[0].total - counts[1].total)
        files, keeper = counted.value, election.value
        report = _read_report(saved.value)
        if catalog.is_full:
            problems.append(FULL)
        elif keeper is None:
            problems.append("no proxy is the keeper yet")
        elif report.checking:
            problems.append("the keeper is checking the copies")
    if len(members.writable) < members.copies:
        problems.append(
            f"{len(members.writable)} backends take files, for {members.copies} copies"
        )
    backend_set = members.backend_set
    problems += [
        f"{b} is down: {b.last_error or 'no answer yet'}" for b in backend_set.down
    ]
    fresh = (
        await gather(backend_set.up, lambda backend: backend.call(calls.status))
    ).ok
    for backend, theirs in fresh.items():
        problems += [f"{backend}: {problem}" for problem in theirs["problems"]]

    def row(backend: Backend) -> dict[str, Any]:
        address, theirs = str(backend), fresh.get(backend, {})
        membership = members.states[address]
        left = report.held.get(address) if membership == DRAINING else None
        return backend_set.describe(backend, theirs, left) | {
            "membership": membership,
            "store": theirs.get("store"),
            "unknown": report.unknown.get(address, 0),
        }

    return {
        "kind": "cluster",
        "copies": members.copies,
        "keeper": keeper,
        "files": files,
        "bytes": None,
        "scanning": False,
        "checking": report.checking,
        "short": report.short,
        "damaged": report.unreadable,
        "backends": list(map(row, sorted(backend_set.backends, key=str))),
        "drained": sorted(members.states.keys() - members.by_address.keys()),
        "problems": problems + report.problems,
    }


def _read_report(saved: str | None) -> Report:
    """Read the keeper's report, ignoring fields that a later release has added."""
    fields = json.loads(saved or '{"checking": true}')
    return Report(**{k: v for k, v in fields.items() if k in Report.__annotations__})
