"""Lists one level of a folder, skipping over what its subfolders hold."""

from typing import NamedTuple

from netfs.core import names
from netfs.core.listing import list_visible
from netfs.core.records import Entry
from netfs.core.store import Reader
from netfs.errors import InvalidArgument
from netfs.frontends.http import listing
from netfs.protocol import fields
from netfs.server.http.frontend import Call
from netfs.util import units

#: Items on a page. Each may take a call on the store.
PAGE = 100
#: Entries fetched at least. All but one are wasted in a large subfolder.
_FEW = 8
#: Sorts after all that a folder can hold, since no segment is as long.
_LAST = "\U0010ffff" * (names.MAX_SEGMENT_BYTES // 4 + 1)


class Level(NamedTuple):
    """Part of what lies directly in a folder."""

    folders: list[str]
    files: list[Entry]
    #: A name, or a folder with a "/" at its end. None on the last page.
    next: str | None
    scanning: bool


async def page(call: Call) -> None:
    query = call.request.query()
    try:
        limit = min(units.parse_count(query.get("limit", PAGE)), PAGE)
    except InvalidArgument:
        raise InvalidArgument("limit must be a whole number above zero") from None
    folder = names.normalise_prefix(query.get("prefix", ""))
    after = fields.text(query, "after") or ""
    level = await list_level(call.transaction, folder, after, limit)
    assets = [listing.describe(call, entry) for entry in level.files]
    rest = {"next": level.next, "scanning": level.scanning}
    await listing.reply(call, {"folders": level.folders, "assets": assets, **rest})


async def list_level(reader: Reader, folder: str, after: str, limit: int) -> Level:
    """Make at most ``limit + 1`` calls, even if the page is short for it."""
    start = f"{folder}/" if folder else ""
    folders: list[str] = []
    files: list[Entry] = []
    size, scanning = _FEW, False
    for _ in range(limit + 1):
        position = after + _LAST if after.endswith("/") else after
        found = await list_visible(reader, folder, position, size)
        scanning, used = scanning or found.scanning, 0
        for entry in found.entries:
            if entry.name == folder or _is_inside(entry.name, after):
                continue
            if len(folders) + len(files) == limit:
                return Level(folders, files, after, scanning)
            leaf, slash, _ = entry.name[len(start) :].partition("/")
            after, used = start + leaf + slash, used + 1
            if slash:
                folders.append(start + leaf)
            else:
                files.append(entry)
        if found.next is None:
            return Level(folders, files, None, scanning)
        if not _is_inside(found.next, after):
            after = found.next
        size = min(max(4 * used, _FEW), limit + 1)
    return Level(folders, files, after, scanning)


def _is_inside(name: str, after: str) -> bool:
    return after.endswith("/") and name.startswith(after)
