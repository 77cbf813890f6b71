"""``netfs restore``: sends a backup's files to a server, in commits of bounded size."""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial

from netfs.backup.listings import BackupReport, Pair, compare, is_same
from netfs.backup.sending import Sender
from netfs.client.server_connection import ServerConnection
from netfs.client.transfers import Progress
from netfs.core.filetree import FileTree
from netfs.core.names import ancestors, is_service
from netfs.core.records import Entry
from netfs.errors import ConditionFailed, InvalidArgument, StorageError, from_os_error
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job
from netfs.stores.folder import backup_marker, formats
from netfs.stores.folder.backup_marker import Moment
from netfs.stores.folder.catalog import wal
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.damage import CatalogDamage, StateDamaged
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.layout import FORMAT, FolderLayout
from netfs.stores.folder.store import open_folder_store
from netfs.trees.filestores.server import NetfsFileStore

log = logging.getLogger("netfs.filestores")


async def restore(
    target: NetfsFileStore, folder: str, replace: bool, progress: Progress
) -> BackupReport:
    """Make the server hold the backup's files, and no others."""
    layout = FolderLayout(folder)
    try:
        if (known := backup_marker.read(layout)) is None or not layout.is_served():
            raise InvalidArgument(
                f"{folder!r} is not a backup that `netfs backup` made"
            )
        async with _opened(layout) as (tree, catalog):
            if (moment := known.current(catalog)) is None:
                raise InvalidArgument(f"no backup into {folder!r} has finished")
            report = BackupReport(catalog.files, catalog.size, time=moment.time)
            report.left_out = dict.fromkeys(moment.left_out, backup_marker.LEFT_OUT)
            if moment.change not in (None, catalog.last_change):
                log.warning("the backup has been served and changed since it was taken")
            sender = Sender(target, tree, catalog, report, progress)
            target.connections.on_greeted = sender.begin_restore
            await Restore(target, catalog, moment, sender).run(replace)
            return report
    except StateDamaged as error:
        why = f"cannot read {folder!r}: {error.what}; run `netfs check --rebuild` on it"
        raise StorageError(why) from None
    except OSError as error:
        raise from_os_error(error, f"restore {folder!r}") from error


@contextlib.asynccontextmanager
async def _opened(
    layout: FolderLayout,
) -> AsyncIterator[tuple[FileTree, FolderCatalog]]:
    """Open a backup without writing to it, unless a crash has left it to recover."""
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(layout.locked_for_reading())
        if layout.read_format() == FORMAT and not wal.has_content(layout):
            formats.require_catalog(layout)
            stored = CatalogReader(layout.catalog, CatalogDamage(), wal.ALONE)
            cleanup.callback(stored.close)
            if stored.state().stopped and not stored.has_journal():
                stored.verify(lambda: None)
                tree = FileTree(layout.root, access_times=False)
                cleanup.callback(tree.close)
                yield tree, FolderCatalog(stored)
                return
    async with open_folder_store(layout.root, None, create=False) as store:
        await store.verifier.verify()
        if store.damage.found:
            raise store.damage.error()
        yield store.tree, store.catalog


class Restore:
    """One run. It skips what the server has already, so it can follow another."""

    def __init__(
        self,
        target: NetfsFileStore,
        catalog: FolderCatalog,
        moment: Moment,
        sender: Sender,
    ) -> None:
        self._target, self._catalog = target, catalog
        self._moment, self._sender = moment, sender
        self._is_source = False
        #: Whether the server has files that the backup has not.
        self._has_others = False
        self._left_out, self._damaged = set(moment.left_out), set[str]()

    async def run(self, replace: bool) -> None:
        """Files are removed last, so a run that fails has destroyed little."""
        await self._target.await_whole_listing()
        self._is_source = await self._target.call(_store_id) == self._moment.source
        if replace:
            await self._scrub()
        await self._pass(self._clear_the_way if replace else self._require_restored)
        await self._pass(self._write)
        if self._has_others:
            await self._pass(self._remove)

    async def _scrub(self) -> None:
        """The server's listing may not show yet what it has lost."""
        request: Header = {"after": ""}
        while request["after"] is not None:
            step = await self._target.call(
                partial(ServerConnection.call, job=Job.SCRUB, header=request)
            )
            self._damaged.update(each["name"] for each in step["damaged"])
            request = {"after": step["next"]}

    async def _pass(self, handle: Callable[[list[Pair]], Awaitable[None]]) -> None:
        async with self._sender.running():
            await compare(self._target.page, self._entries(), handle)

    def _entries(self) -> Iterator[Entry]:
        after = ""
        while rows := self._catalog.live("", after, wire.MAX_PAGE):
            yield from (row.entry for row in rows)
            after = rows[-1].entry.name

    async def _require_restored(self, pairs: list[Pair]) -> None:
        """Refuse a file that is not from an earlier run."""
        for theirs, ours in pairs:
            if theirs and is_service(theirs.name):
                continue
            if theirs and (
                not (ours and is_same(theirs, ours))
                or theirs.damage
                or (self._is_source and theirs.stamp <= self._moment.stamp)
            ):
                raise ConditionFailed(
                    f"the server has files, such as {theirs.name!r}; --replace has the "
                    "backup's take their place"
                )

    async def _clear_the_way(self, pairs: list[Pair]) -> None:
        catalog = self._catalog
        for theirs, ours in pairs:
            if theirs and not ours:
                self._has_others, name = True, theirs.name
                if catalog.live(name, "", 1) or any(
                    map(catalog.is_live, ancestors(name))
                ):
                    await self._sender.remove(name)

    async def _write(self, pairs: list[Pair]) -> None:
        for theirs, ours in pairs:
            sound = theirs and not (theirs.damage or theirs.name in self._damaged)
            if (
                ours
                and theirs
                and sound
                and (is_same(theirs, ours) or ours.name in self._left_out)
            ):
                self._sender.skip(ours)
            elif ours:
                await self._sender.write(ours)

    async def _remove(self, pairs: list[Pair]) -> None:
        for theirs, ours in pairs:
            if theirs and not ours and theirs.name not in self._left_out:
                await self._sender.remove(theirs.name)


async def _store_id(connection: ServerConnection) -> str:
    return connection.store
