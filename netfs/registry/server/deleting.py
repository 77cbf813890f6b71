"""Removes versions, and repairs the links that other versions have to them."""

import contextlib
import logging
from collections import Counter, defaultdict

from netfs.errors import Damaged, NotFound
from netfs.protocol.wire import Header
from netfs.registry import documents, layout
from netfs.registry.documents import FileRef, Manifest, ManifestLink, Summary
from netfs.registry.layout import Place
from netfs.registry.server import accounting
from netfs.registry.server.files import RegistryFiles

log = logging.getLogger(__name__)


async def delete(files: RegistryFiles, *path: str) -> None:
    """Delete a project, an asset or a version."""
    if not await files.has(*path):
        raise NotFound(f"{'/'.join(path)!r} is not in the registry")
    details: Header = dict(zip(Place._fields, path, strict=False))
    kind = f"delete-{[*details][-1]}"
    if "version" in details:
        details["latest"] = await accounting.latest_of(files, *path[:2]) == path
    await remove(files, *path)
    await _repair_links(files, path)
    if details.get("latest"):
        await accounting.find_latest(files, *path[:2])
    await accounting.log(files, kind, **details)


async def remove(files: RegistryFiles, *path: str) -> None:
    """Remove just the files, and their usage."""
    size = None
    if len(path) > 1:
        with contextlib.suppress(Damaged):  # which is a reason to remove it
            size = await accounting.count_usage(files, *path)
    await _retire_names(files, *path)
    await files.remove_all(*path)
    if size is not None:
        await accounting.add_usage(files, path[0], -size)
    elif len(path) > 1:
        with contextlib.suppress(Damaged):  # until the last such version goes
            await accounting.find_usage(files, path[0])


async def _retire_names(files: RegistryFiles, *path: str) -> None:
    """Record the versions that go while on probation.

    An owner may have reviewed one, and be about to approve whatever has its name.
    """
    for place in await accounting.versions_in(files, *path):
        with contextlib.suppress(Damaged, NotFound):  # it may have been on probation
            if not (await accounting.summary_of(files, place)).on_probation:
                continue
        await files.save({}, layout.REJECTED, *place)


async def _repair_links(files: RegistryFiles, gone: tuple[str, ...]) -> None:
    def is_gone(ref: FileRef) -> bool:
        return ref.place[: len(gone)] == gone

    before: dict[Place, Manifest] = {}
    summaries: dict[Place, Summary] = {}
    for place in await accounting.versions_in(files):
        try:
            manifest = await accounting.manifest_of(files, place)
            if any(
                file.link and any(map(is_gone, file.link)) for file in manifest.values()
            ):
                summaries[place] = await accounting.summary_of(files, place)
                before[place] = manifest
        except Damaged as error:
            # Otherwise two damaged versions would each keep the other from going.
            log.warning("the links of %r stay as they are: %s", str(place), error)

    #: For each file that counted as usage and is gone, the oldest that links to it.
    new_origins: dict[FileRef, FileRef] = {}
    added: dict[str, int] = Counter()
    after: dict[Place, Manifest] = defaultdict(dict)
    for place in sorted(before, key=lambda place: summaries[place].finish):
        for path, file in before[place].items():
            if link := file.link:
                origin = (
                    new_origins.get(link.origin)
                    if is_gone(link.origin)
                    else link.origin
                )
                if origin is None and not summaries[place].on_probation:
                    new_origins[link.origin] = FileRef(place, path)
                link = origin and ManifestLink(
                    origin if is_gone(link.target) else link.target, origin
                )
            after[place][path] = file._replace(link=link)
        await accounting.save_manifest(files, place, after[place], before[place])
        added[place.project] += documents.usage_of(after.pop(place))
        added[place.project] -= documents.usage_of(before[place])
    for project, size in added.items():
        if size:
            await accounting.add_usage(files, project, size)
