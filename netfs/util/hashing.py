"""SHA-512 on another core, while the caller moves the next bytes."""

import hashlib
import os
import threading

#: Less than this is hashed sooner than a thread is started and joined.
_WORTH_A_THREAD = 512 << 10
#: One item for each thread that may be hashing. A list needs no lock, which a
#: ``fork`` could leave held.
_permits = [None] * ((os.cpu_count() or 1) - 1)


class Hasher:
    """A running SHA-512. Its methods block, and it keeps one piece at most."""

    def __init__(self) -> None:
        self._hash = hashlib.sha512()
        self._thread: threading.Thread | None = None

    def update(self, data: bytes | bytearray) -> None:
        """Add `data`, which must not be changed afterwards."""
        self._wait()
        if len(data) < _WORTH_A_THREAD or not self._start(data):
            self._hash.update(data)

    def hexdigest(self) -> str:
        self._wait()
        return self._hash.hexdigest()

    def _start(self, data: bytes | bytearray) -> bool:
        try:
            _permits.pop()
        except IndexError:
            return False
        thread = threading.Thread(target=self._work, args=[data], name="netfs hash")
        try:
            thread.start()
        except RuntimeError:  # out of threads, or the interpreter is exiting
            _permits.append(None)
            return False
        self._thread = thread
        return True

    def _work(self, data: bytes | bytearray) -> None:
        try:
            self._hash.update(data)
        finally:
            _permits.append(None)

    def _wait(self) -> None:
        if self._thread:
            self._thread.join()
            self._thread = None
