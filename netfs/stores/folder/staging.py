"""Staging: where uploads wait, under names of our own, for their commit."""

import contextlib
import hashlib
import itertools
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import trio

from netfs.core.pending import Pending
from netfs.core.records import Attributes, Entry
from netfs.errors import Damaged, InvalidArgument, from_os_error
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.space import DiskSpace
from netfs.stores.folder.workers import Workers
from netfs.util import disk
from netfs.util.hashing import Hasher

#: Up to this size, copying a file into the journal is cheaper than syncing it.
SMALL = 64 * 1024
#: Up to this many files of up to this size wait in memory until they are prepared.
#: Writing them in one go there is quicker, and saves reading them back.
_MEMORY_FILES, _MEMORY_SIZE = 512, 16 * 1024
#: Bytes gathered for each trip to a thread, which costs as much as hashing 100 KiB.
_BATCH = 1 << 20
#: Checking or discarding this many small files is quicker than a trip to a thread.
#: They also fit the journal, so preparing them never syncs.
FEW = 8
#: Write-back of a large file is started after each this many bytes.
_WRITE_BACK = 8 << 20
#: A large file is synced after each this many bytes, so that no single sync takes long.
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


@dataclass(slots=True)
class FolderWrite:
    """A pending write: its entry, and its content in staging."""

    entry: Entry
    #: None for a delete, and for a repair that brings no content.
    staged: Staged | None
    #: The pending write it replaced, kept for ``withdraw``.
    earlier: "FolderWrite | None" = None

    def tokens(self) -> Iterator[str]:
        """Yield the files in staging that it keeps."""
        for write in (self, self.earlier):
            if write and write.staged:
                yield write.staged.token


Writes = Pending[FolderWrite]


class Staging:
    """The folder ``.netfs/staging``, where each file is known by a token.

    A limited number of small files wait in memory instead.
    """

    def __init__(
        self, layout: FolderLayout, epoch: str, space: DiskSpace, workers: Workers
    ) -> None:
        self.folder, self._space, self._workers = layout.staging, space, workers
        # With the epoch, no token is one that an earlier run's journal refers to.
        self._epoch, self._numbers = epoch, itertools.count()
        self._in_memory: dict[str, bytes] = {}
        self._unwritten: set[str] = set()

    def upload(
        self,
        name: str,
        size: int | None,
        attributes: Attributes,
        mtime_ns: int | None,
        ended: Callable[[FolderWrite | None], None],
        sync_above: int = SMALL,
    ) -> "FolderUpload":
        """Start an upload. It calls `ended` once, with the write or else None."""
        return FolderUpload(
            self,
            self._space,
            self._workers,
            name,
            size,
            attributes,
            mtime_ns,
            ended,
            sync_above,
        )

    def new_file(self, executable: bool) -> "StagingFile":
        return StagingFile(self, self._space, executable)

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

    def keep_in_memory(self, data: bytes | bytearray) -> Staged | None:
        """Keep a file in memory for now, if there is room."""
        if len(data) > _MEMORY_SIZE or len(self._in_memory) >= _MEMORY_FILES:
            return None
        token = self.new_token()
        self._in_memory[token] = bytes(data)
        self._unwritten.add(token)
        return Staged(token, False, 0)

    def in_memory(self, token: str) -> bytes | None:
        return self._in_memory.get(token)

    def write_out(self, token: str, entry: Entry) -> Staged | None:
        """Write a file that is only in memory. None if it is on disk already."""
        if token not in self._unwritten:
            return None
        content, executable = self._in_memory[token], entry.attributes.executable
        mtime_ns = self.write(token, content, executable, entry.mtime_ns)
        self._unwritten.remove(token)
        return Staged(token, False, mtime_ns)

    def forget(self, token: str) -> bytes | None:
        """Drop a file from memory, and return its content if it was there."""
        self._unwritten.discard(token)
        return self._in_memory.pop(token, None)

    def take(self, token: str) -> bytes:
        """Return the content of a small file that is on disk; drop it from memory."""
        if (content := self.forget(token)) is not None:
            return content
        fd = os.open(self.path(token), os.O_RDONLY)
        try:
            return os.read(fd, SMALL)
        finally:
            os.close(fd)

    def discard(self, tokens: Iterable[str]) -> None:
        for token in tokens:
            self.forget(token)
            # What cannot be removed now is removed at the next start.
            with contextlib.suppress(OSError):
                os.unlink(self.path(token))

    async def discard_in_thread(self, tokens: Iterable[str]) -> None:
        """Like ``discard``, for files that take too long to free on the event loop."""
        with trio.CancelScope(shield=True):
            await self._workers.run("upload", self.discard, tokens)

    async def discard_writes(self, writes: Collection[FolderWrite]) -> None:
        """Remove the files of pending writes, even when cancelled."""

        def remove() -> None:
            for write in writes:
                self.discard(write.tokens())
                self._workers.step()

        if len(writes) <= FEW and all(write.entry.size <= SMALL for write in writes):
            remove()
        else:
            with trio.CancelScope(shield=True):
                await self._workers.run("upload", remove)

    def clear(self, keep: Collection[str | None]) -> None:
        self.discard(token for token in os.listdir(self.folder) if token not in keep)


class StagingFile:
    """A file being written into staging. Its methods block."""

    def __init__(self, staging: Staging, space: DiskSpace, executable: bool) -> None:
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


class FolderUpload:
    """An :class:`~netfs.core.streams.Upload` into staging, checked on the way."""

    def __init__(
        self,
        staging: Staging,
        space: DiskSpace,
        workers: Workers,
        name: str,
        size: int | None,
        attributes: Attributes,
        mtime_ns: int | None,
        ended: Callable[[FolderWrite | None], None],
        sync_above: int,
    ) -> None:
        if size is not None and size > SMALL:
            try:
                space.require(size)
            except OSError as error:
                raise from_os_error(error, f"store {name!r}") from error
        self._name, self._announced, self._attributes = name, size, attributes
        self._mtime_ns, self._workers, self._ended = mtime_ns, workers, ended
        self._staging, self._space = staging, space
        self._sync_above = sync_above
        self._started: StagingFile | None = None
        self._buffer = bytearray()
        self._size = 0
        self._open = True

    async def write(self, data: bytes | memoryview) -> None:
        self._size += len(data)
        if self._announced is not None and self._size > self._announced:
            raise self._wrong_size()
        self._buffer += data
        if len(self._buffer) >= _BATCH:
            batch, self._buffer = self._buffer, bytearray()
            try:
                await self._workers.run("upload", self._file.append, batch)
            except OSError as error:
                raise from_os_error(error, f"store {self._name!r}") from error

    async def finish(self, sha512: str) -> Entry:
        if self._announced not in (None, self._size):
            raise self._wrong_size()
        try:
            in_memory = None if self._started else self._keep_in_memory(sha512)
            staged = in_memory or await self._complete(sha512)
        except OSError as error:
            raise from_os_error(error, f"store {self._name!r}") from error
        if (mtime_ns := self._mtime_ns) is None:
            mtime_ns = time.time_ns() if in_memory else staged.mtime_ns
        entry = Entry(self._name, self._size, sha512, mtime_ns, "", self._attributes)
        self._open = False
        self._ended(FolderWrite(entry, staged))
        return entry

    async def abort(self) -> None:
        if self._open:
            self._open = False
            self._ended(None)
            if self._started and self._size <= SMALL:
                self._started.discard()
            elif self._started:
                with trio.CancelScope(shield=True):
                    await self._workers.run("upload", self._started.discard)

    @property
    def _file(self) -> StagingFile:
        if self._started is None:
            executable = self._attributes.executable
            self._started = self._staging.new_file(executable)
        return self._started

    def _keep_in_memory(self, sha512: str) -> Staged | None:
        self._space.require(self._size)
        staged = self._staging.keep_in_memory(self._buffer)
        if staged and hashlib.sha512(self._buffer).hexdigest() != sha512:
            self._staging.forget(staged.token)
            raise self._mismatch()
        return staged

    async def _complete(self, sha512: str) -> Staged:
        if self._size <= SMALL:  # quicker than the trip to a thread
            staged = self._file.complete(self._buffer, self._mtime_ns)
        else:
            staged = await self._workers.run(
                "upload",
                self._file.complete,
                *(self._buffer, self._mtime_ns, self._sync_above),
            )
        if self._file.sha512 != sha512:
            raise self._mismatch()
        return staged

    def _mismatch(self) -> Damaged:
        return Damaged(f"{self._name!r} arrived not matching its SHA-512")

    def _wrong_size(self) -> InvalidArgument:
        return InvalidArgument(
            f"{self._name!r} is not the announced {self._announced} bytes long; "
            "did it change while it was being sent?"
        )
