"""Notices when a running server's state files are removed or replaced."""

import contextlib
import os
import threading
from collections.abc import Iterator

from netfs.errors import StorageError
from netfs.stores.folder.catalog.damage import ADVICE
from netfs.stores.folder.layout import FolderLayout

GONE, REPLACED = "gone", "replaced"


class StateFiles:
    """Compares the files under the state's paths with those that the server opened.

    What it wrote to an open file that has lost its name would be lost. All this blocks.
    """

    def __init__(self, layout: FolderLayout) -> None:
        self._layout, self._sqlite = layout, [layout.catalog, layout.wal]
        paths = [*self._sqlite, *layout.logs, layout.format, layout.lock]
        self._opened = {path: self._looks(path) for path in [*paths, layout.staging]}
        self._writing = threading.Lock()

    def changed(self) -> dict[str, str]:
        """Return `GONE` or `REPLACED` for each path that is not as it was."""
        ours = not self._writing.acquire(blocking=False)
        try:
            paths = [p for p in self._opened if not (ours and p in self._sqlite)]
            return {path: how for path in paths if (how := self._change(path))}
        finally:
            if not ours:
                self._writing.release()

    def describe(self, path: str, how: str) -> str:
        name = os.path.relpath(path, self._layout.root)
        if how == GONE and path == self._layout.catalog:
            return f"the catalog {name!r} is gone; put it back, or {ADVICE}"
        return f"{name!r} was {'removed' if how == GONE else how} under the server"

    @contextlib.contextmanager
    def writing_catalog(self) -> Iterator[None]:
        """Refuse if anybody else has changed SQLite's files, and expect a change."""
        with self._writing:
            for path in self._sqlite:
                if how := self._change(path):
                    raise StorageError(self.describe(path, how))
            try:
                yield
            finally:
                for path in self._sqlite:
                    with contextlib.suppress(OSError):
                        if (now := self._looks(path))[0] == self._opened[path][0]:
                            self._opened[path] = now

    def _change(self, path: str) -> str | None:
        try:
            return None if self._looks(path) == self._opened[path] else REPLACED
        except (FileNotFoundError, NotADirectoryError):
            return GONE

    def _looks(self, path: str) -> tuple[int, ...]:
        found = os.stat(path)
        if path in self._sqlite:  # `cp` writes into the file that is there
            return found.st_ino, found.st_size, found.st_mtime_ns
        return (found.st_ino,)
