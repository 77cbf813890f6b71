"""Opens a folder, and wires the parts of a FolderStore together."""

import contextlib
import os
import sqlite3

import trio

from netfs.core.filetree import FileTree
from netfs.core.stamps import Clock
from netfs.errors import StorageError, from_os_error
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.checkpoint import Checkpointer
from netfs.stores.folder.conflicts import Conflicts
from netfs.stores.folder.journal import Journal
from netfs.stores.folder.layout import StateFolder
from netfs.stores.folder.locks import FolderLocks
from netfs.stores.folder.outcomes import FolderOutcomes
from netfs.stores.folder.pool.files import ContentPool
from netfs.stores.folder.recent import RecentFiles
from netfs.stores.folder.replication.identity import Identity
from netfs.stores.folder.resolver import Resolver
from netfs.stores.folder.scan import Scanner
from netfs.stores.folder.space import BALLAST, Space
from netfs.stores.folder.staging import Staging
from netfs.stores.folder.views import Views
from netfs.stores.folder.workers import Workers
from netfs.stores.folder.writer import Writer


class Parts:
    """Making one blocks: it claims the folder and recovers from a crash."""

    def __init__(
        self, layout: StateFolder, workers: Workers, cleanup: contextlib.ExitStack
    ) -> None:
        self.layout, self.workers = layout, workers
        self.epoch = os.urandom(8).hex()
        self.clock, self.locks = Clock(), FolderLocks()
        self.staging = Staging(layout, self.epoch)
        try:
            cleanup.enter_context(layout.claim())
            self.tree = cleanup.enter_context(contextlib.closing(FileTree(layout.root)))
            self.space = Space(layout)
            if self.space.measure()[0] < BALLAST:
                self.space.drop_ballast()
            # Closing the catalog frees space that opening it will need again.
            cleanup.callback(self.space.hold_ballast)
            writing, self.catalog = self._open_catalog(cleanup)
            self.conflicts = Conflicts(layout, self.tree)
            self.journal = Journal(
                self.conflicts, self.tree, writing, self.staging, workers
            )
            self.journal.recover()
            self.space.restore_ballast()
        except OSError as error:
            raise from_os_error(error, f"serve {layout.root!r}") from error
        self.writer = Writer(writing, self.space, workers)
        self.standing = Identity(self.catalog, self.writer)
        #: Repairs commit one at a time, so that only clients can be in their way.
        self.repairing = trio.Lock()
        #: Who has the lease on background repair.
        self.repairer: object = None
        self.outcomes = FolderOutcomes(self.catalog, self.writer)
        self.checkpointer = Checkpointer(self.journal, self.writer, self.space, workers)
        self.recent = RecentFiles(self.tree)
        self.views, self.pool = Views(), ContentPool(self)
        self.inspector = Resolver(self)
        self.scanner = Scanner(self.tree, self.catalog, self.inspector, workers)

    def _open_catalog(
        self, cleanup: contextlib.ExitStack
    ) -> tuple[CatalogWriter, CatalogReader]:
        path = self.layout.catalog
        # SQLite would ignore the umask's group bits.
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            writing = cleanup.enter_context(contextlib.closing(CatalogWriter(path)))
            writing.set_up()
            # This also syncs the WAL, so that replay acts only on durable commits.
            writing.begin()
            writing.add_epoch(self.epoch)
            writing.finish()
            reading = cleanup.enter_context(contextlib.closing(CatalogReader(path)))
        except (sqlite3.Error, StorageError) as error:
            why = "the disk is full" if self.space.measure()[0] < BALLAST else error
            raise StorageError(f"cannot open {path!r}: {why}") from error
        return writing, reading
