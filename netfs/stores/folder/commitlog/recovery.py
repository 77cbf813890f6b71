"""Start-up: brings catalog and folder level with the log. Everything here blocks."""

import logging

from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import JournalRecord, LogPosition
from netfs.stores.folder.commitlog.encoding import decode
from netfs.stores.folder.commitlog.files import CommitLog

log = logging.getLogger("netfs.folder")


def read_log(
    commit_log: CommitLog, checkpoint: LogPosition, catalog: FolderCatalog
) -> list[JournalRecord]:
    """Show the commits since `checkpoint`, and return the last record of each name.

    Those include the records that SQLite holds: stuck ones, and format 1's.
    """
    if checkpoint.number and not commit_log.existed:
        log.warning("the commit log was missing; commits may be lost after a crash")
    records = {record.name: record for record in catalog.stored.journal()}
    for data in commit_log.recover(checkpoint):
        for update in decode(data):
            catalog.publish(update)
            for row, record in zip(update.rows, update.records, strict=True):
                if record:
                    records[record.name] = record
                elif update.by_hand and row.change == update.change:
                    records.pop(row.entry.name, None)
    return list(records.values())
