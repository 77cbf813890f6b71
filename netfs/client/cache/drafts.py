"""Files on their way into the cache, not yet under their names."""

import contextlib
import io
import os
import shutil
import time
from collections.abc import Callable

from netfs.client.targets import write_fully

#: A draft this old was left by a process that died.
_ABANDONED_SECONDS = 86400


class Draft:
    """A temporary file in the cache, for a download or for the copy of an upload.

    It is created by its first write.
    """

    def __init__(self, new_path: Callable[[], str]) -> None:
        self._new_path = new_path
        self._file: io.FileIO | None = None
        self._folder: str | None = None
        self.path = ""

    def write(self, data: bytes) -> None:
        if self._file is None:
            self.path = self._new_path()
            self._file = io.FileIO(self.path, "x")
        write_fully(self._file, data)

    def copy(self, offset: int, data: bytes) -> None:
        """Write the piece that an upload has just read. At offset 0, start again."""
        if not offset:
            self.undo()
        self.write(data)

    def undo(self) -> None:
        if self._file:
            self._file.seek(0)
            self._file.truncate()

    def finish(self, *, sync: bool = False) -> None:
        if self._file:
            with self._file:
                if sync:
                    os.fsync(self._file.fileno())
            self._file = None

    def named_path(self, name: str) -> str:
        """Return a private path that ends like `name`: callers go by extensions."""
        if self._folder is None:
            self._folder = self._new_path()
            os.mkdir(self._folder)
            named = os.path.join(self._folder, local_form(name.rpartition("/")[2]))
            os.rename(self.path, named)
            self.path = named
        return self.path

    def forget(self) -> None:
        """Keep ``close`` from removing the file. ``sweep`` does so after a day."""
        self.path, self._folder = "", None

    def close(self) -> None:
        """Remove whatever has not been moved away."""
        with contextlib.suppress(OSError):
            self.finish()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        elif self.path:
            with contextlib.suppress(OSError):
                os.unlink(self.path)


def local_form(name: str) -> str:
    """Return the path by which this process reaches `name`, whatever its locale."""
    return os.fsdecode(name.encode())


def sweep(folder: str) -> None:
    """Remove abandoned drafts."""
    with os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                if entry.stat().st_ctime < time.time() - _ABANDONED_SECONDS:
                    (shutil.rmtree if entry.is_dir() else os.unlink)(entry.path)
