"""Single names that could not be read or written, until that works again."""

import os

from netfs.core.filetree import FileTree
from netfs.core.pending import Pending
from netfs.errors import NameClash, StorageError, from_os_error
from netfs.stores.folder.targets import check_disk

#: Enough to show an operator what kind of thing is wrong.
_KEPT = 20


class FileFailures:
    """Remembers failures that concern one name or folder, such as a permission."""

    def __init__(self, tree: FileTree) -> None:
        self._tree = tree
        #: The message, by name and by whether it was a write.
        self._known: dict[tuple[str, bool], str] = {}

    @property
    def problems(self) -> list[str]:
        return list(self._known.copy().values())

    def read_failed(self, name: str, error: OSError) -> StorageError:
        """Note it, and return the error for the caller."""
        failure = from_os_error(error, f"read {name!r}")
        self.note(name, failure, write=False)
        return failure

    def note(self, name: str, error: StorageError, *, write: bool) -> None:
        if len(self._known) < _KEPT:
            self._known[name, write] = str(error)

    def recheck(self) -> None:
        """Forget those that work now. Blocks."""
        for name, write in self._known.copy():
            try:
                if write:
                    check_disk(name, self._tree, Pending(), delete=False)
                elif opened := self._tree.open(name):
                    try:
                        os.read(opened[0], 1)
                    finally:
                        os.close(opened[0])
            except (OSError, StorageError):
                continue
            except NameClash:
                pass
            self._known.pop((name, write), None)
