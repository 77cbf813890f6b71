"""Staging: where uploads wait, under names of our own, for their commit."""

import contextlib
import hashlib
import itertools
import logging
import os
import time
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import trio

from netfs.core.pending import Pending
from netfs.core.records import Attributes, Entry
from netfs.core.streams import Options
from netfs.errors import (
    Damaged,
    InvalidArgument,
    NetfsError,
    StorageError,
    from_os_error,
    reason,
)
from netfs.stores.folder.catalog.reader import JournalRecord
from netfs.stores.folder.health.space import DiskSpace
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.workers import Workers
from netfs.util import disk
from netfs.util.hashing import Hasher

log = logging.getLogger("netfs.folder")

#: Up to this size, copying a file into the log is cheaper than syncing it.
SMALL = 64 * 1024
#: Up to this many files of up to this size wait in memory until they are prepared.
#: Writing them in one go there is quicker, and saves reading them back.
_MEMORY_FILES, MEMORY_SIZE = 512, 16 * 1024
#: Bytes gathered for each trip to a thread, which costs as much as hashing 100 KiB.
_BATCH = 1 << 20
#: Checking or discarding this many small files is quicker than a trip to a thread.
#: They also fit the log, so preparing them never syncs.
FEW = 8
#: A file above `SMALL` and up to this size gets a CRC-32, which reads can check in one
#: turn of the event loop.
_CRC_SIZE = 1 << 20
#: Some file systems end in the year 2038.
_SAFE_TIME_NS = (2**31 - 1) * 10**9
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
#: Write-back of a large file is started after each this many bytes.
_WRITE_BACK = 8 << 20
#: A large file is synced after each this many bytes, so that no single sync takes long.
_SYNC = 256 << 20


class Staged(NamedTuple):
    """A finished file in staging."""

    token: str
    #: It is on disk with its directory entry, and needs no copy in the log.
    synced: bool
    #: As the file system recorded it.
    mtime_ns: int
    #: It is a hard link into the pool, which a copy in the log could not restore.
    linked: bool = False
    #: See ``Row.crc32``.
    crc32: int | None = None


@dataclass(slots=True)
class FolderWrite:
    """A pending write: its entry, and its content in staging."""

    entry: Entry
    #: None for a delete, and for a repair that brings no content.
    staged: Staged | None
    #: The pending write it replaced, kept for ``withdraw``.
    earlier: "FolderWrite | None" = None
    #: If the name had no row: ``FolderCatalog.hand_edits`` at that time.
    new_at: int | None = None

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
        self.fd = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        # With the epoch, no token is one that an earlier run's journal refers to.
        self._epoch, self._numbers = epoch, itertools.count()
        self._in_memory: dict[str, bytes] = {}
        self._unwritten: set[str] = set()
        #: The file system has been seen to record times to the nanosecond.
        self._exact_times = False
        #: The groups that could not be set, and have been logged.
        self._refused_groups: set[int] = set()

    def close(self) -> None:
        os.close(self.fd)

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

    def upload_soon(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        ended: Callable[[FolderWrite | NetfsError], None],
    ) -> bool:
        """Store a whole file in a thread, if one is free, and then call `ended`."""
        file = self.new_file(attributes.executable)

        def store() -> FolderWrite:
            try:
                staged = file.complete(content, None)
                if file.sha512 != sha512:
                    raise _mismatch(name)
            except BaseException:
                file.discard()
                raise
            entry = Entry(name, len(content), sha512, staged.mtime_ns, "", attributes)
            return FolderWrite(entry, staged)

        def done(result: Callable[[], FolderWrite]) -> None:
            outcome: FolderWrite | NetfsError
            try:
                outcome = result()
            except NetfsError as error:
                outcome = error
            except OSError as error:
                outcome = from_os_error(error, f"store {name!r}")
            except Exception as error:  # out of memory, or a bug
                outcome = StorageError(f"cannot store {name!r}: {error!r}")
            ended(outcome)

        return self._workers.start(store, done)

    def new_file(self, executable: bool) -> "StagingFile":
        return StagingFile(self, self._space, executable)

    def new_token(self) -> str:
        return f"{self._epoch}-{next(self._numbers)}"

    def path(self, token: str) -> str:
        return f"{self.folder}/{token}"

    def create(self, token: str, executable: bool) -> int:
        mode = 0o777 if executable else 0o666
        return os.open(token, _NEW_FILE, mode, dir_fd=self.fd)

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
            if self._keeps(mtime_ns):
                return mtime_ns
            recorded = os.fstat(fd).st_mtime_ns
            self._exact_times |= recorded == mtime_ns and mtime_ns % 10 != 0
            return recorded
        finally:
            os.close(fd)

    def keep_in_memory(self, data: bytes | bytearray, sha512: str) -> Staged | None:
        """Keep a file in memory for now, if there is room and it has that digest."""
        if len(data) > MEMORY_SIZE or len(self._in_memory) >= _MEMORY_FILES:
            return None
        self._space.require(len(data))
        if hashlib.sha512(data).hexdigest() != sha512:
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

    def defer(self, write: FolderWrite) -> bool:
        """Leave writing a file that is only in memory to ``write_deferred``.

        False if it is on disk already, or if that is needed to learn its mtime.
        """
        assert write.staged
        token, mtime_ns = write.staged.token, write.entry.mtime_ns
        if not (token in self._unwritten and self._keeps(mtime_ns)):
            return False
        write.staged = Staged(token, False, mtime_ns)
        return True

    def write_deferred(self, records: Iterable[JournalRecord | None]) -> None:
        for record in records:
            if record and record.staged in self._unwritten:
                assert record.staged and record.body is not None
                entry = record.row.entry
                executable = entry.attributes.executable
                self.write(record.staged, record.body, executable, entry.mtime_ns)
                self._unwritten.remove(record.staged)

    def regroup(self, write: FolderWrite, group: int) -> Staged:
        """Give a written file the group of its setgid folder, as a rename does not.

        A link becomes a copy, because its other names must keep their group.
        """
        assert write.staged
        token = write.staged.token
        if not write.staged.linked:
            self.set_group(token, group)
        elif os.lstat(self.path(token)).st_gid != group and (
            copy := self._copy_for_group(token, write.entry, group)
        ):
            write.staged = copy
            self.discard([token])
        return write.staged

    def set_group(self, token: str, group: int) -> bool:
        """Set the group of a file that has no other names, if the server may."""
        found = os.lstat(self.path(token))
        if found.st_gid == group or found.st_nlink > 1:
            return found.st_gid == group
        try:
            os.chown(self.path(token), -1, group)
        except OSError as error:
            if group not in self._refused_groups:
                self._refused_groups.add(group)
                log.warning(
                    "files cannot be given the group %d of their setgid folder: %s",
                    *(group, reason(error)),
                )
            return False
        return True

    def _copy_for_group(self, token: str, entry: Entry, group: int) -> Staged | None:
        file, staged = self.new_file(entry.attributes.executable), None
        try:
            file.append(b"")
            if self.set_group(file.token, group):
                with open(self.path(token), "rb") as source:
                    while data := source.read(_BATCH):
                        file.append(data)
                        self._workers.step()
                copy = file.complete(b"", entry.mtime_ns)
                if file.sha512 != entry.sha512:
                    raise Damaged(f"the content for {entry.name!r} is damaged")
                staged = copy
        finally:
            if staged is None:
                file.discard()
        return staged

    def _keeps(self, mtime_ns: int) -> bool:
        """Whether the file system is known to record this time as it is."""
        return self._exact_times and 0 < mtime_ns < _SAFE_TIME_NS

    def forget(self, token: str) -> None:
        """Drop a file from memory."""
        self._unwritten.discard(token)
        self._in_memory.pop(token, None)

    def needs_no_disk(self, writes: Iterable[FolderWrite]) -> bool:
        """Whether ``bodies`` will find all that it needs in memory."""
        staged = (write.staged for write in writes)
        return all(s.synced or s.token in self._in_memory for s in staged if s)

    def bodies(self, writes: Iterable[FolderWrite]) -> dict[str, bytes]:
        """Return by token the content that goes into the log."""
        bodies = {}
        for write in writes:
            if write.staged and not write.staged.synced:
                token = write.staged.token
                if (content := self._in_memory.get(token)) is None:
                    fd = os.open(self.path(token), os.O_RDONLY)
                    try:
                        content = os.read(fd, SMALL)
                    finally:
                        os.close(fd)
                bodies[token] = content
        return bodies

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
        self._size = self._written_back = self._crc32 = 0

    def append(self, data: bytes | bytearray) -> int:
        """Add `data`, and return the file's descriptor."""
        self._space.require(len(data))
        if self._fd is None:
            self._fd = self._staging.create(self.token, self._executable)
        self._hash.update(data)
        disk.write_all(self._fd, data)
        self._size += len(data)
        if self._size <= _CRC_SIZE:
            self._crc32 = zlib.crc32(data, self._crc32)
        if self._size // _SYNC > self._written_back // _SYNC:
            disk.sync(self._fd)
            self._written_back = self._size
        elif self._size - self._written_back >= _WRITE_BACK:
            disk.release_cache(self._fd, self._written_back)
            self._written_back = self._size
        return self._fd

    def complete(
        self, data: bytes | bytearray, mtime_ns: int | None, sync_above: int = SMALL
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
        crc32 = self._crc32 if SMALL < self._size <= _CRC_SIZE else None
        return Staged(self.token, large, mtime_ns, crc32=crc32)

    def discard(self) -> None:
        self._staging.discard([self.token])
        if self._fd is not None:
            fd, self._fd = self._fd, None
            with contextlib.suppress(OSError):
                os.close(fd)


class FolderUpload:
    """An :class:`~netfs.core.streams.Upload` into staging, checked on the way."""

    hashes = True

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

    async def finish(self, sha512: str | None, options: Options = None) -> Entry:
        if self._announced not in (None, self._size):
            raise self._wrong_size()
        try:
            in_memory = None
            if not self._started and self._size <= MEMORY_SIZE:
                sha512 = sha512 or hashlib.sha512(self._buffer).hexdigest()
                in_memory = self._staging.keep_in_memory(self._buffer, sha512)
            staged = in_memory or await self._complete(sha512)
        except OSError as error:
            raise from_os_error(error, f"store {self._name!r}") from error
        if (mtime_ns := self._mtime_ns) is None:
            mtime_ns = time.time_ns() if in_memory else staged.mtime_ns
        if options is not None:
            self._attributes = self._attributes._replace(options=options)
        sha512 = sha512 or self._file.sha512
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

    async def _complete(self, sha512: str | None) -> Staged:
        if self._size <= SMALL:  # quicker than the trip to a thread
            staged = self._file.complete(self._buffer, self._mtime_ns)
        else:
            staged = await self._workers.run(
                "upload",
                self._file.complete,
                *(self._buffer, self._mtime_ns, self._sync_above),
            )
        if sha512 is not None and self._file.sha512 != sha512:
            raise _mismatch(self._name)
        return staged

    def _wrong_size(self) -> InvalidArgument:
        return InvalidArgument(
            f"{self._name!r} is not the announced {self._announced} bytes long; "
            "did it change while it was being sent?"
        )


def _mismatch(name: str) -> Damaged:
    return Damaged(f"{name!r} arrived not matching its SHA-512")
