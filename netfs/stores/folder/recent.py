"""Small files that were read lately, kept in memory with their rows."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import NamedTuple

from netfs.core.filetree import FileTree
from netfs.core.records import Entry
from netfs.stores.folder.edits.hand_edits import Fingerprint, fingerprint

#: Bytes that are kept.
CAPACITY = 8 << 20
#: A generous guess at an entry with the longest name, options left aside.
_OVERHEAD = 4096


class RecentFile(NamedTuple):
    """A verified file in memory, and what it looked like on disk."""

    entry: Entry
    #: It matches the entry's digest.
    content: bytes
    seen: Fingerprint


class RecentFiles:
    """A cache of verified small files.

    An entry is used until its row is written, or the file looks different on disk.
    """

    def __init__(self, tree: FileTree) -> None:
        self._tree = tree
        self._files: OrderedDict[str, RecentFile] = OrderedDict()
        self._size = 0

    def get(self, name: str) -> RecentFile | None:
        if (kept := self._files.get(name)) is None:
            return None
        try:
            seen = fingerprint(self._tree.lstat(name))
        except OSError:
            seen = None
        if seen != kept.seen:
            self.forget(name)
            return None
        self._files.move_to_end(name)
        return kept

    def keep(self, entry: Entry, content: bytes, seen: Fingerprint) -> None:
        self.forget(entry.name)
        self._files[entry.name] = RecentFile(entry, content, seen)
        self._size += _cost(entry)
        while self._size > CAPACITY:
            self.forget(next(iter(self._files)))

    def forget_all(self, names: Mapping[str, object]) -> None:
        if self._files:
            for name in self._files.keys() & names.keys():
                self.forget(name)

    def forget(self, name: str) -> None:
        """Call this after writing the row of `name`, before anybody can read it."""
        if kept := self._files.pop(name, None):
            self._size -= _cost(kept.entry)


def _cost(entry: Entry) -> int:
    return entry.size + _OVERHEAD + 200 * len(entry.attributes.options)
