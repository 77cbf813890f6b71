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
    #: The stamp of a commit that this makes durable, but does not show.
    accepts: str | None = None
    #: The key of such a commit that this shows. The log has its rows already.
    applies: str | None = None
    #: The stamps of the commits that a repair brings, for their outcomes.
    learned: Sequence[str] = ()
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

    def add_accepted(
        self, accepted: "Update", start: int, end: int, old: Mapping[str, Row]
    ) -> None:
        """Add some of the rows of a commit that this applies. They replace `old`."""
        for index in range(start, min(end, len(accepted.rows))):
            was, record = accepted.rows[index], accepted.records[index]
            row = Row(was.entry, self.change, *was[2:])
            record = record and JournalRecord(row, *record[1:])
            self.add(row, old.get(row.entry.name), record)

    def as_logged(self) -> "Update":
        if self.applies is None:
            return self
        return Update(self.change, self.time_ns, applies=self.applies)
