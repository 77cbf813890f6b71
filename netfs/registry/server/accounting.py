"""Reads and updates the registry's records: manifests, latest, usage and logs."""

import datetime
import secrets

from netfs.errors import Damaged, NotFound
from netfs.protocol.wire import Header
from netfs.registry import documents, layout, permissions
from netfs.registry.documents import Manifest, Summary
from netfs.registry.layout import LATEST, LOGS, USAGE, Place
from netfs.registry.permissions import Permissions, User
from netfs.registry.server.files import RegistryFiles

LOGS_KEPT = datetime.timedelta(days=7)
#: Old logs that one transaction removes.
_EXPIRED_AT_ONCE = 100


async def permissions_of(files: RegistryFiles, project: str) -> Permissions:
    return await files.require(
        permissions.read_permissions, project, layout.PERMISSIONS
    )


async def permissions_for(
    files: RegistryFiles, project: str, user: User, action: str
) -> Permissions:
    """Like ``permissions_of``, for a user who is yet to be judged by them.

    To a stranger, a project that is absent or damaged refuses `action` like any other.
    """
    try:
        return await permissions_of(files, project)
    except (NotFound, Damaged):
        user.require(user.may_know(files.name(project)), action)
        raise


async def summary_of(files: RegistryFiles, place: Place) -> Summary:
    return await files.require(documents.read_summary, *place, layout.SUMMARY)


def describe(files: RegistryFiles, place: Place, summary: Summary) -> Header:
    return {**place._asdict(), "name": files.name(*place), **summary.dump()}


async def manifest_of(files: RegistryFiles, place: Place) -> Manifest:
    return await files.require(documents.read_manifest, *place, layout.MANIFEST)


async def save_manifest(
    files: RegistryFiles, place: Place, manifest: Manifest, before: Manifest
) -> None:
    await files.save(documents.dump_manifest(manifest), *place, layout.MANIFEST)
    old, new = documents.dump_links(before), documents.dump_links(manifest)
    for path in old.keys() - new.keys():
        await files.remove(*place, path)
    for path, links in new.items():
        if links != old.get(path):
            await files.save(links, *place, path)


async def versions_in(files: RegistryFiles, *path: str) -> list[Place]:
    """Return the versions of an asset, of a project, or of the whole registry."""
    if len(path) == len(Place._fields):
        return [Place(*path)] if await files.is_file(*path, layout.MANIFEST) else []
    found = []
    for folder in await files.folders(*path):
        found += await versions_in(files, *path, folder)
    return found


async def latest_of(files: RegistryFiles, project: str, asset: str) -> Place | None:
    version = await files.field("latest", str, project, asset, LATEST)
    return None if version is None else Place(project, asset, version)


async def release(files: RegistryFiles, place: Place, summary: Summary) -> None:
    """Account for a version that is new, or no longer on probation."""
    latest = await latest_of(files, *place[:2])
    newest = not latest or summary.finish > (await summary_of(files, latest)).finish
    if newest:
        await files.save({"latest": place.version}, *place[:2], LATEST)
    await log(files, "add-version", **place._asdict(), latest=newest)


async def find_latest(files: RegistryFiles, project: str, asset: str) -> str | None:
    """Work ``..latest`` out anew."""
    released = []
    for place in await versions_in(files, project, asset):
        if not (summary := await summary_of(files, place)).on_probation:
            released.append((summary.finish, place.version))
    if not released:
        await files.remove(project, asset, LATEST)
        return None
    await files.save({"latest": max(released)[1]}, project, asset, LATEST)
    return max(released)[1]


async def usage_of(files: RegistryFiles, project: str) -> int:
    return await files.field("total", int, project, USAGE) or 0


async def count_usage(files: RegistryFiles, *path: str) -> int:
    total = 0
    for place in await versions_in(files, *path):
        total += documents.usage_of(await manifest_of(files, place))
    return total


async def find_usage(files: RegistryFiles, project: str) -> int:
    """Work ``..usage`` out anew."""
    total = await count_usage(files, project)
    await files.save({"total": total}, project, USAGE)
    return total


async def add_usage(files: RegistryFiles, project: str, size: int) -> None:
    total = max(await usage_of(files, project) + size, 0)
    await files.save({"total": total}, project, USAGE)


async def log(files: RegistryFiles, kind: str, **details: object) -> None:
    name = f"{layout.format_time(layout.now())}_{100_000 + secrets.randbelow(900_000)}"
    await files.save({"type": kind, **details}, LOGS, name)


async def expire_logs(files: RegistryFiles) -> None:
    """Delete the log's old records, committing a batch at a time."""
    end = files.name(LOGS, layout.format_time(layout.now() - LOGS_KEPT))
    after: str | None = ""
    while after is not None and after < end:
        page = await files.page(files.name(LOGS), after, _EXPIRED_AT_ONCE)
        if expired := [entry.name for entry in page.entries if entry.name < end]:
            for name in expired:
                await files.transaction.delete(name)
            await files.transaction.commit()
        after = page.next
