"""The writes that one transaction has not committed yet."""

import itertools
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

from sortedcontainers import SortedList

from netfs.core.names import below
from netfs.core.records import Entry, Page


class _HasEntry(Protocol):
    """A pending write of any Store."""

    @property
    def entry(self) -> Entry: ...


_W = TypeVar("_W", bound=_HasEntry)


class Pending(Generic[_W]):
    """A transaction's writes by name, which can be laid over a listing."""

    def __init__(self) -> None:
        #: Read freely; change through ``record``.
        self.writes: dict[str, _W] = {}
        self._files: SortedList[str] = SortedList()

    def record(self, name: str, write: _W | None) -> None:
        if self.puts(name):
            self._files.remove(name)
        if write is None:
            del self.writes[name]
        else:
            self.writes[name] = write
            if not write.entry.deleted:
                self._files.add(name)

    def puts(self, name: str) -> bool:
        return name in self.writes and not self.writes[name].entry.deleted

    def deletes(self, name: str) -> bool:
        return name in self.writes and self.writes[name].entry.deleted

    def puts_below(self, folder: str) -> bool:
        return bool(self.writes) and next(self.files_below(folder), None) is not None

    def overlay(self, page: Page, prefix: str, after: str, limit: int) -> Page:
        """Return a page of committed files as this transaction sees it."""
        if not self.writes:
            return page
        own = [prefix] if prefix > after and self.puts(prefix) else []
        own += itertools.islice(self.files_below(prefix, after), limit + 1)
        entries = [entry for entry in page.entries if entry.name not in self.writes]
        entries += [self.writes[name].entry for name in own]
        entries.sort(key=lambda entry: entry.name)
        # It ends where the committed page does, or sooner.
        ends = [entries[limit - 1].name] if len(entries) > limit else []
        end = min(filter(None, [page.next, *ends]), default=None)
        entries = [entry for entry in entries if end is None or entry.name <= end]
        return Page(entries, end, page.scanning)

    def files_below(self, folder: str, after: str = "") -> Iterator[str]:
        start, end = below(folder) if folder else ("", None)
        return self._files.irange(max(start, after), end, inclusive=(False, False))
