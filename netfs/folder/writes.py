"""A pending write to a folder."""

from collections.abc import Iterator
from dataclasses import dataclass

from netfs.folder.staging import Staged
from netfs.pending import Pending
from netfs.records import Entry


@dataclass(slots=True)
class Write:
    entry: Entry
    #: None for a delete.
    staged: Staged | None
    #: The pending write it replaced, kept for ``withdraw``.
    earlier: "Write | None" = None

    def tokens(self) -> Iterator[str]:
        """Yield the files in staging that it keeps."""
        for write in (self, self.earlier):
            if write and write.staged:
                yield write.staged.token


Writes = Pending[Write]
