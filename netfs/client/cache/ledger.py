"""The lock on a cache, and the count of its bytes that the lock file holds."""

import contextlib
import fcntl
import os
import time
from typing import Self

from netfs.errors import StorageError


class Ledger:
    """A block that keeps other threads and processes from changing the cache."""

    def __init__(self, fd: int, timeout: float) -> None:
        """`fd` is the open lock file, which the block closes."""
        self._fd, self._timeout = fd, timeout
        #: The total size of the cached files. None until they have been counted.
        self.used: int | None = None

    def __enter__(self) -> Self:
        try:
            _acquire(self._fd, self._timeout)
            raw = os.pread(self._fd, 8, 0)
        except BaseException:
            self.__exit__()
            raise
        self.used = int.from_bytes(raw) if len(raw) == 8 else None
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self.used is not None:
                # Only the first write needs room, and without it the count is unknown.
                with contextlib.suppress(OSError):
                    os.pwrite(self._fd, self.used.to_bytes(8), 0)
        finally:
            fcntl.flock(self._fd, fcntl.LOCK_UN)  # closing is not enough after a fork
            os.close(self._fd)

    def add(self, size: int) -> None:
        if self.used is not None:
            self.used = max(self.used + size, 0)


def _acquire(fd: int, timeout: float) -> None:
    deadline, pause = time.monotonic() + timeout, 0.0001
    while True:
        try:
            return fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise StorageError(
                    f"another process has kept the cache locked for {timeout:g} s"
                ) from None
        time.sleep(pause)
        pause = min(pause * 2, 0.005)
