"""Opens a folder's catalog and log, whichever format they have, and goes back to 1.

Format 2 adds the commit log and the checksums. Its catalog is one that format 1 can use
too, so each way takes effect in one step: the writing of the format's number.
Everything here blocks.
"""

import contextlib
import logging
import os
from collections.abc import Callable

from netfs.stores.folder.catalog import wal
from netfs.stores.folder.catalog.damage import StateDamaged
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.commitlog.files import CommitLog
from netfs.stores.folder.layout import FORMAT, FolderLayout
from netfs.util import disk

log = logging.getLogger("netfs.folder")

#: A file's ctime is this far past its mtime only if a copy has set the mtime back.
_COPIED_NS = 10**8


def prepare_catalog(layout: FolderLayout) -> None:
    """Make the catalog's files fit for SQLite to open and write."""
    finish_rebuild(layout)
    if layout.read_format() is not None:
        require_catalog(layout)
    # SQLite would ignore the umask's group bits.
    os.close(os.open(layout.catalog, os.O_RDWR | os.O_CREAT, 0o666))
    if wal.is_stale(layout):
        log.warning("%r is left from an older copy, and is dropped", layout.wal)
        os.unlink(layout.wal)
        disk.sync_path(layout.state)


def require_catalog(layout: FolderLayout) -> None:
    if not os.path.exists(layout.catalog):
        raise StateDamaged(f"the catalog {layout.catalog!r} is missing")
    if not os.path.getsize(layout.catalog):
        raise StateDamaged(f"the catalog {layout.catalog!r} is empty")


def finish_rebuild(layout: FolderLayout) -> None:
    """Put a rebuilt catalog in place, if there is one. That can be interrupted."""
    if os.path.exists(layout.rebuilt):
        for path in layout.wal, *layout.logs:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)
        layout.write_format(FORMAT)
        os.rename(layout.rebuilt, layout.catalog)
        disk.sync_path(layout.state)


def format_of(number: int | None, stored: CatalogReader, has_log: bool) -> int | None:
    """Return the format, given the recorded `number`. None is a new catalog."""
    tables = stored.tables()
    if number == 1 and has_log and "state" in tables:
        return 2  # the number is left from an older copy
    if number is None:
        return 2 if "state" in tables else 1 if tables else None
    if not {"files", "state" if number == 2 else "files"} <= tables:
        raise StateDamaged(f"the catalog lacks the tables of format {number}")
    return number


def looks_copied(layout: FolderLayout) -> bool:
    """Guess for format 1, which does not record its folder. Ask before any write."""
    with contextlib.suppress(FileNotFoundError):
        found = os.stat(layout.catalog)
        return found.st_ctime_ns - found.st_mtime_ns > _COPIED_NS
    return False


def upgrade(
    layout: FolderLayout,
    stored: CatalogWriter,
    commit_log: CommitLog,
    copied: bool,
    step: Callable[[], None],
) -> None:
    """Bring a new folder, or one of format 1, to format 2.

    The records of a commit that format 1 left unfinished stay in the catalog, and are
    replayed like stuck ones.
    """
    found = format_of(layout.read_format(), stored, layout.has_log())
    if found != FORMAT:
        if layout.read_format() is None and commit_log.has_history():
            raise StateDamaged("the folder has a commit log, but not its catalog")
        stored.create()
        if found:
            stored.verify_structure(step)  # the checksums will vouch for all of it
            stored.vacuum()
        stored.upgrade(commit_log.reset(), "" if copied else layout.home())
    if layout.read_format() != FORMAT:
        layout.write_format(FORMAT)
    if found == 1:
        log.info("upgraded to format %d; `netfs downgrade` is the way back", FORMAT)


def downgrade(layout: FolderLayout) -> None:
    """Turn a locked folder, whose log a checkpoint has emptied, into format 1."""
    for path in layout.logs:
        os.unlink(path)
    disk.sync_path(layout.state)
    layout.write_format(1)
