"""Scrubbing through the proxy: every copy is verified, compared and repaired."""

from netfs.core.records import CORRUPT, MISSING, Entry, Scrubbed
from netfs.protocol import wire
from netfs.protocol.wire import Job
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.reader import ReplicatedReader
from netfs.stores.replicated.repair.read_repair import ReadRepair


async def step(
    backend_set: BackendSet,
    reader: ReplicatedReader,
    read_repair: ReadRepair,
    prefix: str,
    after: str,
) -> Scrubbed:
    """Do one step of :meth:`netfs.core.store.Upkeep.scrub`."""
    request = {"prefix": prefix, "after": after}
    reports = await backend_set.ask(
        lambda connection: connection.call(Job.SCRUB, request)
    )
    end = min(filter(None, (r["next"] for r in reports.ok.values())), default=None)
    # The catalogs now know what is missing or corrupt, but not what is unreadable.
    damage = {
        found["name"]: f"{found['damage']} on {backend}"
        for backend, report in reports.ok.items()
        for found in report["damaged"]
        if found["damage"] not in (MISSING, CORRUPT)
        and (end is None or found["name"] <= end)
    }
    files: list[Entry] = []
    mended = 0
    position: str | None = after
    while position is not None:
        survey, page = await reader.versions(
            prefix, position, wire.MAX_PAGE, end, everybody=True
        )
        copied, left = await read_repair.bring_up_to_date(
            survey.stamps, survey.held, damaged_too=True
        )
        for backend, name, error in left:
            lost = survey.newest[name].damage
            damage[name] = lost or f"not mended on {backend} ({error})"
        files += page.entries
        mended += copied
        position = None if page.next == end else page.next
    unchecked = {b: b.last_error for b in backend_set.down} | reports.failed
    return Scrubbed(
        len(files),
        sum(entry.size for entry in files),
        [Entry(name, 0, "", 0, damage=why) for name, why in sorted(damage.items())],
        end,
        mended,
        tuple(f"{backend}: {why}" for backend, why in unchecked.items()),
    )
