"""What can be asked of the registry, by a caller who may read the files concerned."""

import contextlib
from collections.abc import Awaitable, Callable

from netfs.errors import NotFound
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.registry import documents, layout
from netfs.registry.layout import Place
from netfs.registry.server import accounting
from netfs.registry.server.files import RegistryFiles

#: Each item of a page may cost a read.
_PAGE = 100


async def _project(files: RegistryFiles, request: Header) -> Header:
    (project,) = _path(request, 1)
    return {
        **(await accounting.permissions_of(files, project)).dump(),
        "usage": await accounting.usage_of(files, project),
        "quota": await files.field("limit", int, project, layout.QUOTA),
    }


async def _version(files: RegistryFiles, request: Header) -> Header:
    asset = _path(request, 2)
    if request.get("version") is not None:
        place = documents.read_place(request)
    elif latest := await accounting.latest_of(files, *asset):
        place = latest
    else:
        await _require(files, asset)
        raise NotFound(f"{'/'.join(asset)!r} has no version that is not on probation")
    return await _describe(files, place)


async def _list(files: RegistryFiles, request: Header) -> Header:
    depth = sum(request.get(key) is not None for key in Place._fields[:2])
    path, after = _path(request, depth), fields.text(request, "after") or ""
    found = await files.folders(*path, after=after, limit=_PAGE)
    if path and not found:
        await _require(files, path)
    items: list[object] = []
    for name in found:
        if depth == 2:
            # Unless it has just been removed, or is a stray folder.
            with contextlib.suppress(NotFound):
                items.append(await _describe(files, Place(path[0], path[1], name)))
        elif depth == 0 or await _is_there(files, [*path, name]):
            items.append(name)
    return {"items": items, "next": found[-1] if len(found) == _PAGE else None}


async def _log(files: RegistryFiles, request: Header) -> Header:
    folder, after = files.name(layout.LOGS), fields.text(request, "after") or ""
    page = await files.page(folder, f"{folder}/{after}", _PAGE)
    if not page.entries:
        await _require_readable(files, layout.LOGS)
    items = []
    for name in (entry.name[len(folder) + 1 :] for entry in page.entries):
        if record := await files.load(dict, layout.LOGS, name):  # unless just expired
            items.append({"name": name, **record})
    return {"items": items, "next": page.next and page.next[len(folder) + 1 :]}


def _path(request: Header, depth: int) -> list[str]:
    return [layout.check_segment(request.get(k), k) for k in Place._fields[:depth]]


async def _is_there(files: RegistryFiles, path: list[str]) -> bool:
    """An asset's series outlasts its last version, but is not an asset by itself."""
    if len(path) == 2:
        return bool(await files.folders(*path, limit=1))
    return await files.has(*path)


async def _require(files: RegistryFiles, path: list[str]) -> None:
    if not await _is_there(files, path):
        await _require_readable(files, *path)
        raise NotFound(f"{'/'.join(path)!r} is not in the registry")


async def _require_readable(files: RegistryFiles, *path: str) -> None:
    """A listing leaves out what the token may not read, where a stat says so."""
    await files.is_file(*path)


async def _describe(files: RegistryFiles, place: Place) -> Header:
    return accounting.describe(files, place, await accounting.summary_of(files, place))


QUERIES: dict[str, Callable[[RegistryFiles, Header], Awaitable[Header]]] = {
    "project": _project,
    "version": _version,
    "list": _list,
    "log": _log,
}
