"""Start-up: brings the catalog level with the log."""

from collections.abc import Iterable

from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import JournalRecord
from netfs.stores.folder.commitlog.encoding import decode


def read_log(appends: Iterable[bytes], catalog: FolderCatalog) -> list[JournalRecord]:
    """Show the commits in `appends`, and return the last record of each name. Blocks.

    Those include the records that SQLite holds: stuck ones, and format 1's.
    """
    records = {record.name: record for record in catalog.stored.journal()}
    for data in appends:
        for update in decode(data):
            catalog.publish(update)
            for row, record in zip(update.rows, update.records, strict=True):
                if record:
                    records[record.name] = record
                elif update.by_hand and row.change == update.change:
                    records.pop(row.entry.name, None)
    return list(records.values())
