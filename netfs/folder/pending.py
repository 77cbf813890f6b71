"""The writes that one transaction has not committed yet."""

import bisect
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from netfs.folder.staging import Staged
from netfs.names import ancestors, covers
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


class Pending:
    def __init__(self) -> None:
        #: Read freely; change through ``set``.
        self.writes: dict[str, Write] = {}
        self._files_below: Counter[str] = Counter()
        self._sorted: list[str] | None = None

    def set(self, name: str, write: Write | None) -> None:
        change = bool(write and write.staged) - self.puts(name)
        if change:
            for folder in ancestors(name):
                self._files_below[folder] += change
                if not self._files_below[folder]:
                    del self._files_below[folder]
        if write:
            self.writes[name] = write
        else:
            del self.writes[name]
        self._sorted = None

    def puts(self, name: str) -> bool:
        return name in self.writes and self.writes[name].staged is not None

    def deletes(self, name: str) -> bool:
        return name in self.writes and self.writes[name].staged is None

    def puts_below(self, folder: str) -> bool:
        return folder in self._files_below

    def files(self, prefix: str, after: str, limit: int) -> list[Entry]:
        """Return the first pending files that `prefix` covers, past `after`."""
        if self._sorted is None:
            self._sorted = sorted(filter(self.puts, self.writes))
        found = [prefix] if prefix > after and self.puts(prefix) else []
        start = bisect.bisect(self._sorted, max(after, prefix and prefix + "/"))
        following = self._sorted[start : start + limit - len(found)]
        found += itertools.takewhile(lambda name: covers(prefix, name), following)
        return [self.writes[name].entry for name in found]
