"""The access to a local folder that its file store and its writer share."""

import contextlib
import os
from collections.abc import Iterator

from netfs.core.filetree import FileTree
from netfs.errors import InvalidArgument, from_os_error


def fingerprint(found: os.stat_result) -> str:
    """Identify a file's state. Tools can set size and mtime back, but not ctime."""
    return f"{found.st_ino}:{found.st_size}:{found.st_mtime_ns}:{found.st_ctime_ns}"


def without_ctime(fingerprint: str) -> str:
    return fingerprint.rpartition(":")[0]


class LocalFolder:
    """A root folder that is opened on first use, since it may not exist before."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._tree: FileTree | None = None

    @property
    def tree(self) -> FileTree:
        if self._tree is None:
            self._tree = FileTree(self.path)
        return self._tree

    def close(self) -> None:
        tree, self._tree = self._tree, None
        if tree:
            tree.close()

    def require_folder(self) -> None:
        if os.path.exists(self.path) and not os.path.isdir(self.path):
            raise InvalidArgument(f"{self.path!r} is not a folder")

    @contextlib.contextmanager
    def failing(self, action: str, below: str = "") -> Iterator[None]:
        """Turn an ``OSError`` into a netfs error that names the action and the path."""
        try:
            yield
        except OSError as error:
            where = f"{self.path}/{below}" if below else self.path
            raise from_os_error(error, f"{action} {where!r}") from error
