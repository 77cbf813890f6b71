"""The files that must stay true as versions come and go: latest, usage, logs."""

import datetime
import secrets

from netfs.protocol.wire import Header
from netfs.registry import documents, layout, permissions
from netfs.registry.documents import Manifest, Summary
from netfs.registry.layout import LATEST, LOGS, USAGE, Place
from netfs.registry.permissions import Permissions
from netfs.registry.server.files import RegistryFiles

LOGS_KEPT = datetime.timedelta(days=7)
#: Old logs that one transaction removes.
_EXPIRED_AT_ONCE = 100


async def permissions_of(shelf: RegistryFiles, project: str) -> Permissions:
    return await shelf.require(
        permissions.read_permissions, project, layout.PERMISSIONS
    )


async def summary_of(shelf: RegistryFiles, place: Place) -> Summary:
    return await shelf.require(documents.read_summary, *place, layout.SUMMARY)


def describe(shelf: RegistryFiles, place: Place, summary: Summary) -> Header:
    return {**place._asdict(), "name": shelf.name(*place), **summary.dump()}


async def manifest_of(shelf: RegistryFiles, place: Place) -> Manifest:
    return await shelf.require(documents.read_manifest, *place, layout.MANIFEST)


async def save_manifest(
    shelf: RegistryFiles, place: Place, manifest: Manifest, before: Manifest
) -> None:
    await shelf.save(documents.dump_manifest(manifest), *place, layout.MANIFEST)
    old, new = documents.dump_links(before), documents.dump_links(manifest)
    for path in old.keys() - new.keys():
        await shelf.remove(*place, path)
    for path, links in new.items():
        if links != old.get(path):
            await shelf.save(links, *place, path)


async def versions_in(shelf: RegistryFiles, *path: str) -> list[Place]:
    """Return those of an asset, of a project, or of the whole registry."""
    if len(path) == len(Place._fields):
        return [Place(*path)] if await shelf.is_file(*path, layout.MANIFEST) else []
    found = []
    for folder in await shelf.folders(*path):
        found += await versions_in(shelf, *path, folder)
    return found


async def latest_of(shelf: RegistryFiles, project: str, asset: str) -> Place | None:
    version = await shelf.field("latest", str, project, asset, LATEST)
    return None if version is None else Place(project, asset, version)


async def release(shelf: RegistryFiles, place: Place, summary: Summary) -> None:
    """Account for a version that is new, or no longer on probation."""
    latest = await latest_of(shelf, *place[:2])
    newest = not latest or summary.finish > (await summary_of(shelf, latest)).finish
    if newest:
        await shelf.save({"latest": place.version}, *place[:2], LATEST)
    await log(shelf, "add-version", **place._asdict(), latest=newest)


async def find_latest(shelf: RegistryFiles, project: str, asset: str) -> str | None:
    """Work ``..latest`` out anew."""
    released = []
    for place in await versions_in(shelf, project, asset):
        if not (summary := await summary_of(shelf, place)).on_probation:
            released.append((summary.finish, place.version))
    if not released:
        await shelf.remove(project, asset, LATEST)
        return None
    await shelf.save({"latest": max(released)[1]}, project, asset, LATEST)
    return max(released)[1]


async def usage_of(shelf: RegistryFiles, project: str) -> int:
    return await shelf.field("total", int, project, USAGE) or 0


async def count_usage(shelf: RegistryFiles, *path: str) -> int:
    total = 0
    for place in await versions_in(shelf, *path):
        total += documents.usage_of(await manifest_of(shelf, place))
    return total


async def find_usage(shelf: RegistryFiles, project: str) -> int:
    """Work ``..usage`` out anew."""
    total = await count_usage(shelf, project)
    await shelf.save({"total": total}, project, USAGE)
    return total


async def add_usage(shelf: RegistryFiles, project: str, size: int) -> None:
    total = max(await usage_of(shelf, project) + size, 0)
    await shelf.save({"total": total}, project, USAGE)


async def log(shelf: RegistryFiles, kind: str, **details: object) -> None:
    name = f"{layout.format_time(layout.now())}_{100_000 + secrets.randbelow(900_000)}"
    await shelf.save({"type": kind, **details}, LOGS, name)


async def expire_logs(shelf: RegistryFiles) -> None:
    """Commits as it goes."""
    end = shelf.name(LOGS, layout.format_time(layout.now() - LOGS_KEPT))
    after: str | None = ""
    while after is not None and after < end:
        page = await shelf.page(shelf.name(LOGS), after, _EXPIRED_AT_ONCE)
        if expired := [entry.name for entry in page.entries if entry.name < end]:
            for name in expired:
                await shelf.transaction.delete(name)
            await shelf.transaction.commit()
        after = page.next
