"""The change feed, and its cursors.

A cursor is ``EPOCH:CHANGE:NAME``. The epoch is new at each start. A store that was
restored from a backup hands out the same change numbers again, but has either never
heard of the cursor's epoch or ended it earlier.
"""

import re

from netfs.core.records import Changes
from netfs.core.replica import Feed
from netfs.stores.folder.catalog.catalog import FolderCatalog

#: Counting this many takes a few milliseconds.
_MAX_BACKLOG = 100_000


def read(catalog: FolderCatalog, epoch: str, cursor: str | None, limit: int) -> Changes:
    change, name = position(catalog, cursor)
    rows = catalog.changed(change, name, limit + 1)
    page = rows[:limit]
    if page:
        change, name = page[-1].change, page[-1].entry.name
    entries = [row.entry for row in page]
    return Changes(entries, f"{epoch}:{change}:{name}", more=len(rows) > limit)


def read_stamps(
    catalog: FolderCatalog, epoch: str, cursor: str | None, limit: int
) -> Feed:
    entries, cursor, more = read(catalog, epoch, cursor, limit)
    return Feed({entry.name: entry.stamp for entry in entries}, cursor, more)


def backlog(catalog: FolderCatalog, cursor: str | None) -> int:
    return catalog.count_changed(*position(catalog, cursor), _MAX_BACKLOG)


def position(catalog: FolderCatalog, cursor: str | None) -> tuple[int, str]:
    match = re.fullmatch("([0-9a-f]+):([0-9]{1,18}):(.*)", cursor or "", re.DOTALL)
    if match:
        end = catalog.epoch_end(match[1])
        if end is not None and int(match[2]) <= end:
            return int(match[2]), match[3]
    return 0, ""
