"""The lock on a cache, and the count of its bytes that the lock file holds."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass

from netfs.errors import StorageError


@dataclass
class Ledger:
    """The total size of the cached files, as read and changed under the lock."""

    #: None until the files have been counted.
    used: int | None

    def add(self, size: int) -> None:
        if self.used is not None:
            self.used = max(self.used + size, 0)


@contextlib.contextmanager
def locked(path: str, timeout: float) -> Iterator[Ledger]:
    """Keep other threads and processes from changing the cache."""
    fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _acquire(fd, timeout)
        raw = os.pread(fd, 8, 0)
        ledger = Ledger(int.from_bytes(raw) if len(raw) == 8 else None)
        try:
            yield ledger
        finally:
            if ledger.used is not None:
                os.pwrite(fd, ledger.used.to_bytes(8), 0)
    finally:
        fcntl.flock(fd, fcntl.LOCK_UN)  # closing is not enough after a fork
        os.close(fd)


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
