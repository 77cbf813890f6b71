"""Frozen views: each commit first hands them the versions that it replaces."""

import os
import shutil
import threading
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from netfs.core import stamps
from netfs.core.filetree import FileTree
from netfs.core.names import ancestors, covers
from netfs.core.records import WHOLE, Condition, Entry, Page, Selection
from netfs.errors import ConditionFailed, InvalidArgument, NotFound, from_os_error
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import Row, page_of
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.edits.scan import Scanner
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.resolver import FolderDownload, Resolved, Resolver
from netfs.stores.folder.staging import Staging


class _Replaced(NamedTuple):
    """The version of a name that a view shows, after a commit has replaced it."""

    row: Row | None
    #: A hard link to its file, in staging.
    token: str | None

    @property
    def entry(self) -> Entry | None:
        return self.row.entry if self.row else None


_NOTHING = _Replaced(None, None)


class FolderView:
    """A :class:`~netfs.core.store.View` that keeps what later commits replace.

    Call ``open`` first.
    """

    def __init__(
        self,
        views: "Views",
        tree: FileTree,
        catalog: FolderCatalog,
        writer: GroupWriter,
        halt: Halt,
        journal: Journal,
        staging: Staging,
        resolver: Resolver,
        scanner: Scanner,
        prefix: str,
        room: int,
    ) -> None:
        self._views, self._tree, self._catalog = views, tree, catalog
        self._writer, self._journal, self._staging = writer, journal, staging
        self._resolver, self._scanner, self._prefix = resolver, scanner, prefix
        self._halt, self._room = halt, room
        self._kept: dict[str, _Replaced] = {}
        self._intact = True
        #: The last change that it shows.
        self._change = catalog.last_change

    async def open(self) -> None:
        def start() -> None:
            self._change = self._catalog.last_change
            self._views.add(self._prefix, self)

        if not self._halt.reason:  # else nothing is committed any more
            await self._writer.between_commits(start)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        self._require(prefix)
        # Rows are never removed, so every name that was there is among these.
        rows = self._catalog.versions(prefix, after, limit + 1)
        page = page_of(rows, limit, not self._scanner.caught_up.is_set())
        then = [
            kept.entry if (kept := self._replaced(row.entry.name, row)) else row.entry
            for row in rows[:limit]
        ]
        self._require(prefix)  # a commit's thread may have been at work meanwhile
        return page._replace(entries=list(filter(None, then)))

    async def read(self, name: str, selection: Selection = WHOLE) -> FolderDownload:
        self._require(name)
        version = await self._resolver.open(name, selection)
        try:
            if kept := self._replaced(name, self._catalog.get(name)):
                current, version = version, self._open_kept(name, kept)
                current.close()
            self._require(name)
            if version.entry is None or version.entry.deleted:
                raise NotFound(f"{name!r} does not exist")
            Condition(if_digest=selection.if_digest).check(name, version.entry)
            version.entry.require_sound()
            return FolderDownload(version, selection)
        except BaseException:
            version.close()
            raise

    async def aclose(self) -> None:
        self._views.remove(self._prefix, self)
        kept, self._kept = self._kept, {}
        if tokens := [each.token for each in kept.values() if each.token]:
            await self._staging.discard_in_thread(tokens)

    def keep(self, name: str, row: Row | None) -> bool:
        """Keep a version that is about to be replaced. False if there is no room."""
        if self._replaced(name, row):
            return True
        token = None
        try:
            self._intact = len(self._kept) < self._room and (
                name not in self._journal.stuck
            )
            if self._intact and row and not (row.entry.deleted or row.entry.damage):
                token = self._staging.new_token()
                self._preserve(name, self._staging.path(token))
        except OSError:
            self._intact = False
        if self._intact:
            self._kept[name] = _Replaced(row, token)
        return self._intact

    def _replaced(self, name: str, row: Row | None) -> _Replaced | None:
        """Return what the view shows instead of `row`. New names take no memory."""
        if kept := self._kept.get(name):
            return kept
        if row and row.change > self._change and stamps.is_commit(row.entry.stamp):
            return _NOTHING
        return None

    def _preserve(self, name: str, path: str) -> None:
        try:
            self._tree.link_to(name, path)
        except OSError:  # too many links, or a file system that has none
            if (opened := self._tree.open(name)) is None:
                raise
            with open(opened[0], "rb") as source, open(path, "xb") as copy:
                shutil.copyfileobj(source, copy)
            os.utime(path, ns=(opened[1].st_mtime_ns, opened[1].st_mtime_ns))

    def _open_kept(self, name: str, kept: _Replaced) -> Resolved:
        if kept.token is None:
            return Resolved(kept.entry, None)
        try:
            path = self._staging.path(kept.token)
            if not hand_edits.agrees(kept.row, hand_edits.fingerprint(os.lstat(path))):
                raise ConditionFailed(f"{name!r} was changed on the server's disk")
            return Resolved(kept.entry, os.open(path, os.O_RDONLY | os.O_NOFOLLOW))
        except OSError as error:
            raise from_os_error(error, f"read {name!r}") from error

    def _require(self, name: str) -> None:
        if not covers(self._prefix, name):
            raise InvalidArgument(f"{name!r} is outside the frozen prefix")
        if not self._intact:
            raise ConditionFailed("too much has changed since the files were frozen")


class Views:
    """The open views by prefix. A commit uses it from a thread."""

    def __init__(self) -> None:
        self._open: dict[str, set[FolderView]] = {}
        self._lock = threading.Lock()

    def add(self, prefix: str, view: FolderView) -> None:
        with self._lock:
            self._open.setdefault(prefix, set()).add(view)

    def remove(self, prefix: str, view: FolderView) -> None:
        with self._lock:
            self._drop(prefix, view)

    @property
    def are_open(self) -> bool:
        return bool(self._open)

    def before_writes(self, names: Iterable[str], rows: Mapping[str, Row]) -> None:
        """Hand the views the versions that a commit is about to replace. Blocks."""
        for name in names:
            with self._lock:
                for prefix in "", *ancestors(name), name:
                    for view in list(self._open.get(prefix, ())):
                        if not view.keep(name, rows.get(name)):
                            self._drop(prefix, view)

    def _drop(self, prefix: str, view: FolderView) -> None:
        if views := self._open.get(prefix):
            views.discard(view)
            if not views:
                del self._open[prefix]
