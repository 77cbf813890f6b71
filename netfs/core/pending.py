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
        #: The names that are not deletes; None while there is one write at most.
        self._files: SortedList[str] | None = None

    def record(self, name: str, write: _W | None) -> None:
        if write and not self.writes and self._files is None:
            self.writes[name] = write  # most transactions never need the index
            return
        files = self._sorted_files()
        if self.puts(name):
            files.remove(name)
        if write is None:
            del self.writes[name]
        else:
            self.writes[name] = write
            if write.entry.sha512:
                files.add(name)

    @property
    def has_files(self) -> bool:
        """Whether it does more than delete."""
        return bool(self._sorted_files())

    def names(self) -> list[str]:
        """Return all the names, in order."""
        if len(self.writes) == 1:
            return [*self.writes]
        names = [*self._sorted_files()]
        if len(names) < len(self.writes):
            names += [n for n, write in self.writes.items() if not write.entry.sha512]
            names.sort()
        return names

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
        return self._sorted_files().irange(
            max(start, after), end, inclusive=(False, False)
        )

    def _sorted_files(self) -> "SortedList[str]":
        if self._files is None:
            self._files = SortedList(filter(self.puts, self.writes))
        return self._files
