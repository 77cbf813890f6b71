"""Files on their way into the cache, not yet under their names."""

import contextlib
import errno
import os
import shutil
import time
from collections.abc import Callable

from netfs.errors import NetfsError
from netfs.util import disk

#: A draft this old was left by a process that died.
_ABANDONED_SECONDS = 86400
_NEW = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class Draft:
    """A temporary file in the cache, for a download or for the copy of an upload.

    It is created by its first write.
    """

    def __init__(
        self,
        new_path: Callable[[], str],
        set_up: Callable[[], None],
        make_room: Callable[[], bool],
    ) -> None:
        self._new_path, self._set_up, self._make_room = new_path, set_up, make_room
        self._size = 0
        self._fd: int | None = None
        self._folder: str | None = None
        #: What has yet to be written, while writes are held back.
        self._held: bytes | None = None
        self.path = ""

    def __del__(self) -> None:
        if self._fd is not None:
            os.close(self._fd)

    def write(self, data: bytes) -> None:
        if self._held is not None:
            self._held += data
            return
        with_room(lambda: self._write(data), self._make_room)

    def _write(self, data: bytes) -> None:
        if self._fd is None:
            path = self._new_path()
            try:
                self._fd = os.open(path, _NEW, 0o666)
            except (FileNotFoundError, NotADirectoryError):
                self._set_up()
                self._fd = os.open(path, _NEW, 0o666)
            self.path = path
        disk.write_at(self._fd, data, self._size)
        self._size += len(data)

    def hold_back(self) -> None:
        """Keep writes in memory until ``flush``."""
        self._held = b""

    def flush(self) -> None:
        """Create the file, and write what was held back. It may be tried again."""
        held, self._held = self._held, None
        if held is not None:
            try:
                self.undo()
                self.write(held)
            except BaseException:
                self._held = held
                raise

    def try_to_flush(self) -> None:
        with contextlib.suppress(OSError, NetfsError):
            self.flush()

    def try_to_create(self) -> None:
        with contextlib.suppress(OSError, NetfsError):
            self.write(b"")

    def copy(self, offset: int, data: bytes) -> None:
        """Write the piece that an upload has just read. At offset 0, start again."""
        if not offset:
            self.undo()
        self.write(data)

    def undo(self) -> None:
        if self._held:
            self._held = b""
        if self._fd is not None:
            self._size = 0
            os.ftruncate(self._fd, 0)

    def finish(self, *, sync: bool = False) -> None:
        if (fd := self._fd) is not None:
            self._fd = None
            try:
                if sync:
                    os.fsync(fd)
            finally:
                os.close(fd)

    def named_path(self, name: str) -> str:
        """Return a private path that ends like `name`: callers go by extensions."""
        if self._folder is None:
            self._folder = folder = self._new_path()
            with_room(lambda: os.mkdir(folder), self._make_room)
            named = os.path.join(self._folder, local_form(name.rpartition("/")[2]))
            os.rename(self.path, named)
            self.path = named
        return self.path

    def forget(self) -> None:
        """Keep ``close`` from removing the file. ``sweep`` does so after a day."""
        self.path, self._folder = "", None

    def close(self) -> None:
        """Remove whatever has not been moved away."""
        if self._fd is not None:
            with contextlib.suppress(OSError):
                self.finish()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        elif self.path:
            with contextlib.suppress(OSError):
                os.unlink(self.path)


def with_room(work: Callable[[], None], make_room: Callable[[], bool]) -> None:
    """Do `work`, and again while the disk is full and `make_room` frees something."""
    while True:
        try:
            return work()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not make_room():
                raise


def local_form(name: str) -> str:
    """Return the path by which this process reaches `name`, whatever its locale."""
    return name if name.isascii() else os.fsdecode(name.encode())


def sweep(folder: str) -> None:
    """Remove abandoned drafts."""
    with os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                if entry.stat().st_ctime < time.time() - _ABANDONED_SECONDS:
                    (shutil.rmtree if entry.is_dir() else os.unlink)(entry.path)
