"""From format 1 to format 2, and back.

Format 2 adds the commit log. Its catalog is one that format 1 can use too, so each
way takes effect in one step: the writing of the format's number.
"""

import logging
import os

from netfs.stores.folder.catalog.reader import LogPosition
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.commitlog.files import CommitLog
from netfs.stores.folder.layout import FORMAT, FolderLayout

log = logging.getLogger("netfs.folder")


def upgrade(
    layout: FolderLayout, stored: CatalogWriter, commit_log: CommitLog
) -> LogPosition:
    """Give the catalog a log if it has none, and return how far it has got. Blocks.

    The records of a commit that format 1 left unfinished stay in the catalog, and are
    replayed like stuck ones.
    """
    older, position = layout.read_format() != FORMAT, stored.log_position()
    if older or position is None:
        position = start = commit_log.reset()
        stored.write(lambda stored: stored.start_log(start))
    if older:
        layout.write_format(FORMAT)
        log.info("upgraded to format %d; `netfs downgrade` is the way back", FORMAT)
    return position


def downgrade(layout: FolderLayout) -> None:
    """Turn a locked folder, whose log a checkpoint has emptied, into format 1."""
    layout.write_format(1)
    for path in layout.logs:
        os.unlink(path)
