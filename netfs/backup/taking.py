"""``netfs backup``: one moment of a server becomes one commit in a local folder."""

import contextlib
import logging
import os
import stat
import time
from collections.abc import Callable, Iterator
from itertools import chain

import trio

from netfs.backup.fetching import Fetcher
from netfs.backup.listings import BackupReport, Pair, as_file, compare, is_same
from netfs.client.server_connection import ServerConnection
from netfs.client.transfers import Progress
from netfs.core.names import SERVICE_FOLDER, STATE_FOLDER
from netfs.core.records import MISSING, Entry
from netfs.errors import (
    AccessDenied,
    ConditionFailed,
    NoSpace,
    StorageError,
    from_os_error,
)
from netfs.protocol import wire
from netfs.protocol.wire import Job
from netfs.stores.folder import backup_marker
from netfs.stores.folder.backup_marker import Marker, Moment
from netfs.stores.folder.catalog.reader import Row, page_of
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.pool.collector import CollectionPolicy
from netfs.stores.folder.store import FolderStore, open_folder_store
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.interface import Changed, File
from netfs.util import tasks

log = logging.getLogger("netfs.filestores")

#: Moments to try. Each needs only what has changed since the one before.
_ATTEMPTS = 8
#: Enough files for several batches to be under way.
_FETCHED_TOGETHER = 1200
#: The root of a new file system has this folder.
_LOST_AND_FOUND = "lost+found"


async def back_up(
    source: NetfsFileStore, folder: str, force: bool, progress: Progress
) -> BackupReport:
    """Make `folder` hold the server's files as of now, or else leave it as it was."""
    layout = FolderLayout(folder)
    store_id, expected = await source.call(_describe)
    try:
        known = _claim(layout)
        policy = CollectionPolicy(period=0)
        async with open_folder_store(folder, None, policy=policy) as store:
            backup = Backup(
                source, store, known, force, lambda n: progress(n, expected)
            )
            return await backup.take(store_id)
    except NoSpace as error:
        raise NoSpace(
            f"the disk of {folder!r} is too full: a run needs room for all the changed "
            "files beside the old ones"
        ) from error
    except OSError as error:
        raise from_os_error(error, f"back up into {folder!r}") from error


async def _describe(connection: ServerConnection) -> tuple[str, int | None]:
    """Return the store's id, and its bytes if the caller may know them."""
    connection.require_ability(Job.FREEZE)
    with contextlib.suppress(AccessDenied):
        return connection.store, (await connection.call(Job.STATUS, {})).get("bytes")
    return connection.store, None


def _claim(layout: FolderLayout) -> Marker:
    """Return the folder's marker. Give it one if it is missing or empty."""
    if known := backup_marker.read(layout):
        return known
    for outer in layout.enclosing():
        raise ConditionFailed(f"{layout.root!r} is inside the store {outer.root!r}")
    if layout.is_served():
        raise ConditionFailed(f"{layout.root!r} is a server's folder, not a backup")
    with contextlib.suppress(FileNotFoundError):
        for name in set(os.listdir(layout.root)) - {_LOST_AND_FOUND}:
            if name != STATE_FOLDER or set(os.listdir(layout.state)) - {"backup.new"}:
                raise ConditionFailed(
                    f"{layout.root!r} is neither empty nor a backup: it has {name!r}"
                )
    backup_marker.write(layout, Marker())
    return Marker()


class Backup:
    """One run. All that it changes in the folder waits in a single transaction."""

    def __init__(
        self,
        source: NetfsFileStore,
        store: FolderStore,
        known: Marker,
        force: bool,
        progress: Callable[[int], None],
    ) -> None:
        self._source, self._store, self._force = source, store, force
        self._last, self._progress = known.current(store.catalog), progress
        self._transaction, self._report = store.begin(), BackupReport()
        self._fetcher = Fetcher(
            source, self._transaction, store.catalog, self._report, self._show
        )
        self._highest_stamp = ""
        #: The backup's files that were found on its disk.
        self._present = 0
        #: The bytes that were dealt with, less those transferred.
        self._kept = 0
        self._wanted: list[File] = []

    async def take(self, source_id: str) -> BackupReport:
        store, report = self._store, self._report
        self._require_ours(source_id)
        on_disk = sum(1 for _ in self._on_disk())
        if on_disk > store.catalog.files:
            self._deal_with_strays()
        try:
            async with tasks.group() as nursery:
                nursery.start_soon(store.verifier.verify_structure)
                await self._copy_one_moment()
            if store.damage.found:
                raise store.damage.error()
            if on_disk > self._present:
                self._deal_with_strays()
            if store.catalog.files and not report.files:
                self._refuse("the server has no files, and the backup has")
            await self._commit(source_id)
        finally:
            await self._transaction.rollback()
        if os.path.isdir(store.layout.pool):
            await store.collect(0, False)
        return report

    def _require_ours(self, source_id: str) -> None:
        catalog, last = self._store.catalog, self._last
        change = last.change if last else 0
        if change is not None and catalog.last_change != change:
            self._refuse("the backup has been served and changed since it was taken")
        if last and last.source != source_id and catalog.files:
            self._refuse("the backup is of another store")

    def _refuse(self, why: str) -> None:
        if not self._force:
            root = self._store.layout.root
            raise ConditionFailed(f"{why}; --force overwrites {root!r} all the same")

    def _on_disk(self) -> Iterator[str]:
        tree = self._store.tree
        for name, kind in chain(tree.walk(), tree.walk(SERVICE_FOLDER)):
            if kind != stat.S_IFDIR and name != _LOST_AND_FOUND:
                yield name

    def _deal_with_strays(self) -> None:
        """A server on the backup would take them for files of the moment."""
        store = self._store
        for name in self._on_disk():
            # What is not UTF-8 cannot be looked up, and has no row.
            valid = name.encode(errors="replace").decode() == name
            if not (valid and store.catalog.is_live(name) and store.tree.is_file(name)):
                self._refuse(f"{name!r} is not from a backup")
                store.conflicts.set_aside(name, "is not from a backup")

    async def _copy_one_moment(self) -> None:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                async with self._source.freeze(whole=True):
                    await self._copy()
                return
            except Changed as error:
                if attempt == _ATTEMPTS:
                    raise
                log.warning("going on with a later moment, because %s", error)

    async def _copy(self) -> None:
        report, fetcher = self._report, self._fetcher
        report.time, report.files, report.size = time.time(), 0, 0
        report.left_out.clear()
        fetcher.blocked.clear()
        self._present, self._kept, self._wanted = 0, -report.transferred, []
        await compare(self._source.page, self._entries(), self._handle)
        await self._fetch_wanted()
        blocked, fetcher.blocked = fetcher.blocked, []
        await fetcher.fetch(blocked)
        for file in fetcher.blocked:
            report.left_out[file.path] = "a name cannot be both a file and a folder"

    def _entries(self) -> Iterator[Entry]:
        """Yield the backup's files, with this run's writes and with any damage."""
        store = self._store
        after: str | None = ""
        while after is not None:
            rows = store.catalog.live("", after, wire.MAX_PAGE + 1)
            page = page_of(rows, wire.MAX_PAGE, False)
            page = page._replace(
                entries=list(map(self._as_found, rows[: wire.MAX_PAGE]))
            )
            page = self._transaction.overlay(page, after, 10 * wire.MAX_PAGE)
            yield from page.entries
            after = page.next

    def _as_found(self, row: Row) -> Entry:
        try:
            seen = hand_edits.fingerprint(self._store.tree.glance(row.entry.name))
        except NotADirectoryError:
            seen = None
        self._present += seen is not None
        sound = hand_edits.agrees(row, seen)
        return row.entry if sound else row.entry._replace(damage=MISSING)

    async def _handle(self, pairs: list[Pair]) -> None:
        report = self._report
        for theirs, ours in pairs:
            if theirs is None:
                assert ours
                await self._transaction.delete(ours.name)
                report.removed += 1
                continue
            report.files += 1
            report.size += theirs.size
            if theirs.stamp > self._highest_stamp:
                self._highest_stamp = theirs.stamp
            if ours is None or ours.damage or not is_same(theirs, ours):
                self._wanted.append(as_file(theirs))
            else:
                self._kept += theirs.size
        if len(self._wanted) >= _FETCHED_TOGETHER:
            await self._fetch_wanted()
        await trio.lowlevel.checkpoint()
        self._show()

    async def _fetch_wanted(self) -> None:
        wanted, self._wanted = self._wanted, []
        before = self._report.transferred
        await self._fetcher.fetch(wanted)
        self._kept += sum(f.size for f in wanted) - (self._report.transferred - before)
        self._show()

    def _show(self) -> None:
        self._progress(self._kept + self._report.transferred)

    async def _commit(self, source_id: str) -> None:
        store, commit_id = self._store, os.urandom(16).hex()
        moment = Moment(
            source_id,
            self._report.time,
            self._highest_stamp,
            commit_id,
            sorted(self._report.left_out),
        )
        backup_marker.write(store.layout, Marker(self._last, moment))
        await self._transaction.commit(commit_id)
        done = moment._replace(change=store.catalog.last_change)
        backup_marker.write(store.layout, Marker(done))
        if store.journal.stuck:
            raise StorageError((await store.status())["problems"][-1])
