"""Start-up: brings the catalog level with the log."""

import itertools
from collections.abc import Iterable

from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import JournalRecord
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.commitlog.encoding import decode


def read_log(appends: Iterable[bytes], catalog: FolderCatalog) -> list[JournalRecord]:
    """Show the commits in `appends`, and return the last record of each name. Blocks.

    Those include the records that SQLite holds: stuck ones, and format 1's.
    """
    records = {record.name: record for record in catalog.stored.journal()}
    for data in itertools.chain(catalog.stored.accepted(), appends):
        for update in decode(data):
            if update.applies and not _fill_in(update, catalog):
                continue
            catalog.publish(update)
            if update.accepts:
                continue
            for row, record in zip(update.rows, update.records, strict=True):
                if record:
                    records[record.name] = record
                elif update.by_hand and row.change == update.change:
                    records.pop(row.entry.name, None)
    return list(records.values())


def _fill_in(update: Update, catalog: FolderCatalog) -> bool:
    """Give an apply the rows of its commit. False if a checkpoint has covered it."""
    assert update.applies
    if (accepted := catalog.accepted.get(update.applies)) is None:
        return False
    old = catalog.rows(row.entry.name for row in accepted.rows)
    update.add_accepted(accepted, 0, len(accepted.rows), old)
    assert accepted.accepts
    update.commit = update.applies, accepted.accepts
    return True
