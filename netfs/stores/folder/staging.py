"""Staging: where uploads wait, under names of our own, for their commit."""

import contextlib
import itertools
import os
from collections.abc import Collection, Iterable
from typing import NamedTuple

from netfs.core.records import Entry
from netfs.stores.folder.layout import StateFolder
from netfs.stores.folder.space import Space
from netfs.util import disk
from netfs.util.hashing import Hasher

#: Up to this size, copying a file into the journal is cheaper than syncing it.
SMALL = 64 * 1024
#: Up to this many files of up to this size wait in memory until they are prepared.
#: Writing them in one go there is quicker, and saves reading them back.
_HELD_FILES, _HELD_SIZE = 512, 16 * 1024
#: A large file starts its way to the disk in steps of this size ...
_WRITE_BACK = 8 << 20
#: ... and is synced in steps of this size, so that no single sync takes long.
_SYNC = 256 << 20


class Staged(NamedTuple):
    """A finished file in staging."""

    token: str
    #: It is on disk with its directory entry, and needs no copy in the journal.
    synced: bool
    #: As the file system recorded it.
    mtime_ns: int
    #: It is a hard link into the pool, which a copy in the journal could not restore.
    linked: bool = False


class Staging:
    def __init__(self, layout: StateFolder, epoch: str) -> None:
        self.folder = layout.staging
        # Never the name of a file that an earlier run's journal refers to.
        self._epoch, self._numbers = epoch, itertools.count()
        self._held: dict[str, bytes] = {}
        self._unwritten: set[str] = set()

    def new_token(self) -> str:
        return f"{self._epoch}-{next(self._numbers)}"

    def path(self, token: str) -> str:
        return f"{self.folder}/{token}"

    def create(self, token: str, executable: bool) -> int:
        mode = 0o777 if executable else 0o666
        return os.open(self.path(token), os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)

    def write(self, token: str, data: bytes, executable: bool, mtime_ns: int) -> int:
        """Write a small file anew, and return its mtime as that was recorded."""
        try:
            fd = self.create(token, executable)
        except FileExistsError:
            os.unlink(self.path(token))
            fd = self.create(token, executable)
        try:
            disk.write_all(fd, data)
            os.utime(fd, ns=(mtime_ns, mtime_ns))
            return os.fstat(fd).st_mtime_ns
        finally:
            os.close(fd)

    def hold(self, data: bytes | bytearray) -> Staged | None:
        """Keep a file in memory for now, if there is room."""
        if len(data) > _HELD_SIZE or len(self._held) >= _HELD_FILES:
            return None
        token = self.new_token()
        self._held[token] = bytes(data)
        self._unwritten.add(token)
        return Staged(token, False, 0)

    def held(self, token: str) -> bytes | None:
        return self._held.get(token)

    def write_out(self, token: str, entry: Entry) -> Staged | None:
        """Write a file that is only in memory. None if it is on disk already."""
        if token not in self._unwritten:
            return None
        content, executable = self._held[token], entry.attributes.executable
        mtime_ns = self.write(token, content, executable, entry.mtime_ns)
        self._unwritten.remove(token)
        return Staged(token, False, mtime_ns)

    def let_go(self, token: str) -> bytes | None:
        """Stop holding a file, which is on disk or no longer wanted."""
        self._unwritten.discard(token)
        return self._held.pop(token, None)

    def take(self, token: str) -> bytes:
        """Return the content of a small file that is on disk, and stop holding it."""
        if (content := self.let_go(token)) is not None:
            return content
        fd = os.open(self.path(token), os.O_RDONLY)
        try:
            return os.read(fd, SMALL)
        finally:
            os.close(fd)

    def discard(self, tokens: Iterable[str]) -> None:
        for token in tokens:
            self.let_go(token)
            # What cannot be removed now is removed at the next start.
            with contextlib.suppress(OSError):
                os.unlink(self.path(token))

    def clear(self, keep: Collection[str | None]) -> None:
        self.discard(token for token in os.listdir(self.folder) if token not in keep)


class StagingFile:
    """A file being written into staging. Its methods block."""

    def __init__(self, staging: Staging, space: Space, executable: bool) -> None:
        self._staging, self._space, self._executable = staging, space, executable
        self.token = staging.new_token()
        self._hash = Hasher()
        #: Known once it is complete.
        self.sha512 = ""
        self._fd: int | None = None
        self._size = self._written_back = 0

    def append(self, data: bytearray) -> int:
        """Add `data`, and return the file's descriptor."""
        self._space.require(len(data))
        if self._fd is None:
            self._fd = self._staging.create(self.token, self._executable)
        self._hash.update(data)
        disk.write_all(self._fd, data)
        self._size += len(data)
        if self._size // _SYNC > self._written_back // _SYNC:
            disk.sync(self._fd)
            self._written_back = self._size
        elif self._size - self._written_back >= _WRITE_BACK:
            disk.release_cache(self._fd, self._written_back)
            self._written_back = self._size
        return self._fd

    def complete(
        self, data: bytearray, mtime_ns: int | None, sync_above: int = SMALL
    ) -> Staged:
        """Add the last bytes, and close."""
        fd = self.append(data)
        if mtime_ns is not None:
            os.utime(fd, ns=(mtime_ns, mtime_ns))
        large = self._size > sync_above
        if large:
            disk.sync(fd)
            disk.sync_path(self._staging.folder)
        mtime_ns = os.fstat(fd).st_mtime_ns
        self._fd, self.sha512 = None, self._hash.hexdigest()
        os.close(fd)
        return Staged(self.token, large, mtime_ns)

    def discard(self) -> None:
        self._staging.discard([self.token])
        if self._fd is not None:
            fd, self._fd = self._fd, None
            with contextlib.suppress(OSError):
                os.close(fd)
