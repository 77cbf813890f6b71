"""What one commit changes. It goes into the log, and then into the catalog."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from netfs.stores.folder.catalog.reader import JournalRecord, Row


@dataclass(slots=True)
class Update:
    """New rows, with the work in the folder that makes them true."""

    #: The change number of those rows that are new versions.
    change: int
    time_ns: int
    #: In the order of their names.
    rows: list[Row] = field(default_factory=list)
    #: One for each row; None where the file stays as it is.
    records: list[JournalRecord | None] = field(default_factory=list)
    #: The rows describe what was found on the disk, which no replay may undo.
    by_hand: bool = False
    #: A client's id for the commit, and its stamp.
    commit: tuple[str, str] | None = None
    #: For the stamps of a repair, the names that their commits wrote.
    members: Mapping[str, Sequence[str]] | None = None
    #: What it adds to the totals.
    files: int = 0
    size: int = 0
    damaged: int = 0
    #: Bytes of content that its records carry.
    carried: int = 0

    def add(self, row: Row, old: Row | None, record: JournalRecord | None) -> None:
        """Add a row, which replaces `old`."""
        self.rows.append(row)
        self.records.append(record)
        entry = row.entry
        self.files += bool(entry.sha512)
        self.size += entry.size
        self.damaged += bool(entry.damage)
        if old:
            self.files -= bool(old.entry.sha512)
            self.size -= old.entry.size
            self.damaged -= bool(old.entry.damage)
        if record and record.body:
            self.carried += len(record.body)
