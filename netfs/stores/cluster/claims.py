"""Locks names for a transaction, and finds what is committed at and around them."""

import bisect
import math
import posixpath
from collections.abc import Sequence
from typing import NamedTuple

import trio

from netfs.core.names import ancestors, below, covers
from netfs.stores.cluster.catalog.catalog import PAGE, Catalog
from netfs.stores.cluster.catalog.reader import RecordReader, version_from
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.locks import DEPTH, MAX_FOLDERS, ClusterLocks

#: Names that a transaction locks one by one before it tries to lock their folder, and
#: the same if the one before it on the connection locked a folder too.
_SINGLY, _SINGLY_AGAIN = 8, 1
#: Seconds for which a connection locks no folder after one was in use by others.
_HOLD_BACK = 5
#: The fewest records to read ahead.
_AHEAD = 16
#: Names that are read one by one after reading ahead has been of no use.
_SKIPPED = 16


class ClusterClaim(NamedTuple):
    """What is committed at a locked name, and what would clash with a file there."""

    before: Record | None
    files_above: Sequence[str] = ()
    #: The first one only.
    files_below: Sequence[str] = ()


class _Window(NamedTuple):
    """All the versions between two names of a folder that is locked whole."""

    after: str
    end: str
    versions: dict[str, Record]
    files: list[str]


class ClusterClaims:
    """Takes the locks of one connection's transactions. Call ``begin`` for each."""

    def __init__(self, catalog: Catalog, reader: RecordReader) -> None:
        self._catalog, self._reader = catalog, reader
        self._folder: str | None = None
        self._held_back_until = -math.inf

    def begin(self, locks: ClusterLocks) -> None:
        if self._folder and self._locks.was_wanted:
            self._held_back_until = trio.current_time() + _HOLD_BACK
        self._locks: ClusterLocks = locks
        self._due = _SINGLY_AGAIN if self._folder else _SINGLY
        self._folder = None
        #: The names that were locked singly since the last try for a folder.
        self._recent: list[str] = []
        #: Whether each folder above a locked name is a committed file.
        self._is_file: dict[str, bool] = {}
        self._window: _Window | None = None
        self._hits = self._skips = 0

    async def take(self, name: str, for_file: bool) -> ClusterClaim:
        locks = self._locks
        if len(self._is_file) > MAX_FOLDERS:
            self._is_file.clear()
        if not locks.is_in_folder(name) and len(self._recent) >= self._due:
            await self._try_folder(name)
        if in_folder := locks.is_in_folder(name):
            await locks.acquire_in_folder(name)
            if claim := await self._from_window(name):
                return claim
        else:
            self._recent.append(name)
        catalog, folders = self._catalog, list(ancestors(name)) if for_file else []
        unknown = [folder for folder in folders if folder not in self._is_file]
        reads = [kv.get(catalog.key(kind, name)) for kind in ("assets", "deleted")]
        if for_file:
            reads.append(kv.get(catalog.under("assets", name), 1, values=False))
        above = [kv.count(catalog.key("assets", folder)) for folder in unknown]
        reads += above[:DEPTH]
        live, dead, *around = await (
            catalog.read(*reads) if in_folder else locks.acquire(name, reads)
        )
        before = version_from(name, live, dead)
        if not for_file:
            return ClusterClaim(before)
        inside, *around = around + await catalog.read_all(above[DEPTH:])
        self._is_file.update(zip(unknown, (f.total > 0 for f in around), strict=True))
        return ClusterClaim(
            before,
            [folder for folder in folders if self._is_file[folder]],
            [catalog.rest(item, "assets") for item in inside.items],
        )

    async def release(self, name: str) -> None:
        self._is_file.clear()
        await self._locks.release([name])

    async def _try_folder(self, name: str) -> None:
        locks, recent = self._locks, [*self._recent, name]
        self._recent, self._due, now = [], _SINGLY, trio.current_time()
        if locks.was_wanted:
            locks.was_wanted, self._held_back_until = False, now + _HOLD_BACK
        wider = self._folder and _common_folder([*recent, self._folder + "/"])
        if (folder := wider or _common_folder(recent)) and now > self._held_back_until:
            self._window, self._skips = None, 0
            if await locks.acquire_folder(folder):
                self._folder = folder
            else:
                self._folder, self._held_back_until = None, now + _HOLD_BACK

    async def _from_window(self, name: str) -> ClusterClaim | None:
        """Answer from records that were read ahead, as names mostly come in order."""
        start, end = below(name)
        window = self._window
        if not (window and window.after < name and end <= window.end):
            window = await self._read_ahead(name)
        if not window or end > window.end:
            return None
        self._hits += 1
        above = []
        for folder in ancestors(name):
            if folder not in self._is_file:
                if folder <= window.after or covers(folder, self._folder or ""):
                    return None
                self._is_file[folder] = folder in window.versions and bool(
                    window.versions[folder].id
                )
            above += [folder] * self._is_file[folder]
        first = bisect.bisect(window.files, start)
        inside = [each for each in window.files[first : first + 1] if each < end]
        return ClusterClaim(window.versions.get(name), above, inside)

    async def _read_ahead(self, name: str) -> _Window | None:
        assert self._folder
        if self._skips:
            self._skips -= 1
            return None
        if self._window and self._hits < 3:
            self._window, self._skips = None, _SKIPPED
            return None
        size = min(max(2 * self._hits, _AHEAD), PAGE) if self._window else _AHEAD
        after, self._hits = name[:-1], 0
        found, end = await self._reader.page(self._folder, after, size, True)
        self._window = _Window(
            after,
            end or below(self._folder)[1],
            {record.entry.name: record for record in found},
            [record.entry.name for record in found if record.id],
        )
        return self._window


def _common_folder(names: list[str]) -> str:
    return posixpath.commonpath([posixpath.dirname(name) for name in names])
