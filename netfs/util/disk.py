"""Writing to the disk, and the ways to make that durable. Everything here blocks."""

import contextlib
import ctypes
import errno
import fcntl
import os
import re
import sys
import threading
from collections.abc import Callable, Iterable

#: From this many files on, one sync of the file system beats one of each file.
SYNC_ALL_FROM = 64


class SyncFailed(OSError):
    """What was written may be lost, and another sync would not tell."""


def write_all(fd: int, data: bytes | bytearray) -> None:
    done = os.write(fd, data) if data else 0
    while done < len(data):
        done += os.write(fd, data[done:])


def write_at(fd: int, data: bytes, offset: int) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(fd, data[done:], offset + done)


def preallocate(fd: int, size: int) -> None:
    """Reserve the blocks of a file, if the system can and the disk has them."""
    if os.fstat(fd).st_size < size:
        with contextlib.suppress(OSError):
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(fd, 0, size)
            else:  # macOS
                os.ftruncate(fd, size)


def has_data(fd: int, offset: int) -> bool:
    """False if it is known that nothing was ever written from `offset` on."""
    try:
        os.lseek(fd, offset, os.SEEK_DATA)
    except OSError as error:
        return error.errno != errno.ENXIO
    return True


def sync(fd: int) -> None:
    try:
        if sys.platform == "darwin":  # where fsync stops at the drive's cache
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
        else:
            os.fsync(fd)
    except OSError as error:
        raise SyncFailed(error.errno, error.strerror) from error


def sync_data(fd: int) -> None:
    """Like ``sync``, without the file's times."""
    if sys.platform == "darwin":
        return sync(fd)
    try:
        os.fdatasync(fd)
    except OSError as error:
        raise SyncFailed(error.errno, error.strerror) from error


def sync_path(path: str) -> None:
    sync_each([os.open(path, os.O_RDONLY)], lambda: None)


def make_folder(path: str) -> None:
    """Create a folder and its parents, durably."""
    if not os.path.isdir(path):
        parent = os.path.dirname(path)
        make_folder(parent)
        os.makedirs(path, exist_ok=True)
        sync_path(parent)


def sync_each(fds: Iterable[int], step: Callable[[], None]) -> None:
    """Sync and close each descriptor, which `fds` opens as it goes."""
    for fd in fds:
        try:
            sync(fd)
        finally:
            os.close(fd)
        step()


class BulkSync:
    """Syncs many files on the file system of the folder `root`.

    The kernel reports a failure once to each open file, whoever's data was lost.
    So `root` is open from the start, and a failure is remembered for all callers.
    """

    def __init__(self, root: int) -> None:
        self._root, self._lock = root, threading.Lock()
        self._errno = 0

    def __call__(
        self, count: int, fds: Iterable[int], step: Callable[[], None]
    ) -> None:
        """Like ``sync_each``, for about `count` descriptors."""
        if count < SYNC_ALL_FROM or _syncfs is None:
            sync_each(fds, step)
        else:
            with self._lock:
                if not self._errno and _syncfs(self._root):
                    self._errno = ctypes.get_errno() or errno.EIO
        if self._errno:
            raise SyncFailed(self._errno, os.strerror(self._errno))


def release_cache(fd: int, offset: int = 0, length: int = 0) -> None:
    """Start writing back dirty pages and drop clean ones. Only a hint."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(fd, offset, length, os.POSIX_FADV_DONTNEED)


def _find_syncfs() -> Callable[[int], int] | None:
    # Before Linux 5.8, syncfs did not report errors.
    release = tuple(map(int, re.findall("[0-9]+", os.uname().release)[:2]))
    if sys.platform != "linux" or release < (5, 8):
        return None
    return getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)


_syncfs = _find_syncfs()
