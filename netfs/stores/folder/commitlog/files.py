"""The log's two files, and the appends in them. Everything here blocks.

Appends go to one file until a checkpoint begins, and then to the other. Each starts
on a block of its own, so that a torn write cannot harm the one before it, and is
synced before the next begins, so that only the last can be torn.
"""

import contextlib
import logging
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from netfs.errors import StorageError, reason
from netfs.stores.folder.catalog.reader import LogPosition
from netfs.util import disk

log = logging.getLogger("netfs.folder")

#: The size of each file: a second of small commits at full speed. One large commit
#: can make a file longer, until its checkpoint.
FILE_BYTES = 16 << 20
BLOCK = 4096
_MAGIC = b"netfslog"
#: The magic, the log's id, the sequence number, the checksum of the append before,
#: and the length and CRC-32 of what follows. The append's checksum, a CRC-32 of all
#: that, ends the header.
_FIELDS = struct.Struct("!8s16sQIQI")
_HEADER = _FIELDS.size + 4
#: A file that gets this much between two checkpoints is filled with zeros, once. A
#: block's first write changes the file's metadata, which makes a sync half as fast.
_BUSY = 512 << 10
#: Bytes to a system call.
_STEP = 1 << 20


class InDoubt(StorageError):
    """A write failed and could not be taken back; the next start may find it."""


class _Append(NamedTuple):
    """An append that was found in a file."""

    file: "_LogFile"
    offset: int
    position: LogPosition
    previous: int
    length: int
    crc32: int


class _LogFile:
    """One of the two files."""

    def __init__(self, path: str) -> None:
        self.path, self.fd = path, os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        #: The appends that a checkpoint has yet to cover end here.
        self.used = 0
        #: There are only zeros from here on.
        self.dirty = 0
        #: The length that it keeps.
        self.reserved = 0
        #: All its blocks have been written, and not just allocated.
        self.filled = False

    def headers(self) -> Iterator[_Append]:
        """Yield each sound header, and find out how much of the file is dirty."""
        # What a failed sync left in the page cache may not be on the disk.
        disk.sync(self.fd)
        disk.release_cache(self.fd)
        for start in range(0, os.fstat(self.fd).st_size, _STEP):
            if not disk.has_data(self.fd, start):
                break
            data = os.pread(self.fd, _STEP, start)
            if data == bytes(len(data)):
                continue
            self.dirty = start + len(data.rstrip(b"\0"))
            for at in range(0, len(data) - _HEADER + 1, BLOCK):
                if data.startswith(_MAGIC, at):
                    fields = data[at : at + _FIELDS.size]
                    checksum = int.from_bytes(data[at + _FIELDS.size : at + _HEADER])
                    if zlib.crc32(fields) == checksum:
                        _, log_id, number, *rest = _FIELDS.unpack(fields)
                        position = LogPosition(log_id, number, checksum)
                        yield _Append(self, start + at, position, *rest)

    def read(self, append: _Append) -> bytes | None:
        """Return what follows a header, unless that is torn or damaged."""
        start = append.offset + _HEADER
        end = start + append.length
        steps = range(start, end, _STEP)
        data = b"".join(os.pread(self.fd, min(_STEP, end - at), at) for at in steps)
        sound = len(data) == append.length and zlib.crc32(data) == append.crc32
        return data if sound else None

    def erase(self, start: int, end: int) -> None:
        """Overwrite with zeros, durably."""
        for at in range(start, end, _STEP):
            disk.write_at(self.fd, bytes(min(_STEP, end - at)), at)
        disk.sync_data(self.fd)

    def wipe(self, start: int) -> None:
        """Erase all from `start` on, and give back what was not preallocated."""
        if self.dirty > self.reserved:
            os.ftruncate(self.fd, self.reserved)
            self.dirty = self.reserved
        if self.dirty > start:
            self.erase(start, self.dirty)
            self.dirty = start


class CommitLog:
    """Appends, and finds again after a crash those that no checkpoint has covered.

    Start with ``recover`` or ``reset``. One thread at a time may append, while another
    recycles.
    """

    def __init__(
        self, paths: Sequence[str], size: int, preallocate: bool = True
    ) -> None:
        self.size = size
        self._paths = paths
        #: Whether both files were there.
        self.existed = all(map(os.path.exists, paths))
        with contextlib.ExitStack() as cleanup:
            files = []
            for path in paths:
                files.append(file := _LogFile(path))
                cleanup.callback(os.close, file.fd)
                if preallocate:
                    disk.preallocate(file.fd, size)
                file.reserved = min(size, os.fstat(file.fd).st_size)
            disk.sync_path(os.path.dirname(paths[0]))
            self.close = cleanup.pop_all().close
        self._active, self._spare = files
        #: That of the last durable append.
        self.position = LogPosition(b"", 0, 0)
        #: The position and the end of the append that is under way.
        self._written = self.position, 0

    @property
    def used(self) -> int:
        """The bytes that wait for a checkpoint."""
        return self._active.used + self._spare.used

    @property
    def is_filling(self) -> bool:
        """Whether appends will soon outgrow the file that they go to."""
        return self._active.used > self.size * 3 // 4

    @property
    def is_blank(self) -> bool:
        return not (self._active.dirty or self._spare.dirty)

    def reset(self) -> LogPosition:
        """Start a new log, for a catalog that has none. Return its first position."""
        for file in self._active, self._spare:
            if list(file.headers()):
                log.warning("%r is of another catalog, and is dropped", file.path)
            file.wipe(0)
        # Not the store's id, which clients know, and so could forge appends with.
        self.position = LogPosition(os.urandom(16), 0, 0)
        return self.position

    def recover(self, checkpoint: LogPosition) -> Iterator[bytes]:
        """Yield what was appended after `checkpoint`, in order."""
        self.position, files = checkpoint, (self._active, self._spare)
        found = [each for file in files for each in file.headers()]
        for each in found:
            # Further in, a header may be part of some file's content.
            if each.offset == 0 and each.position.id != checkpoint.id:
                raise self._refusal(f"{each.file.path!r} belongs to another catalog")
        torn = []
        for each in sorted(found, key=lambda each: each.position.number):
            if each.position.id != checkpoint.id:
                continue
            if (number := each.position.number) <= self.position.number:
                continue  # it is left from an earlier use of the file
            if number != self.position.number + 1:
                raise self._refusal(
                    f"append {self.position.number + 1} is damaged or missing, "
                    f"though {number} follows"
                )
            if each.previous != self.position.checksum:
                raise self._refusal(f"append {number} is of another copy of the folder")
            if (data := each.file.read(each)) is None:
                torn.append(each)
                continue
            self.position = each.position
            each.file.used = each.offset + _padded(_HEADER + each.length)
            if each.file is self._spare:
                self._active, self._spare = self._spare, self._active
            yield data
        for each in torn:
            log.warning("the log ends in an unfinished append, which is dropped")
            each.file.erase(each.offset, each.offset + _HEADER)

    def write(self, parts: Iterable[bytes]) -> None:
        """Begin an append; ``sync`` and ``advance`` follow. Raises like ``sync``."""
        file, last = self._active, self.position
        start, length, crc32 = file.used, 0, 0
        first: list[bytes] = []
        touched = False
        try:
            for part in parts:
                if length < _STEP:  # most appends are whole in this, and one write
                    first.append(part)
                else:
                    at = start + _HEADER + length
                    file.dirty = max(file.dirty, at + len(part))
                    disk.write_at(file.fd, part, at)
                length += len(part)
                crc32 = zlib.crc32(part, crc32)
            number, size = last.number + 1, _HEADER + length
            fields = _FIELDS.pack(_MAGIC, last.id, number, last.checksum, length, crc32)
            checksum, end = zlib.crc32(fields), start + _padded(size)
            data = b"".join([fields, checksum.to_bytes(4), *first])
            if len(data) == size:  # whole blocks need not be read first
                data += bytes(end - start - size)
            file.dirty = max(file.dirty, end)
            written = os.pwrite(file.fd, data, start)
            touched = True
            if written < len(data):
                disk.write_at(file.fd, data[written:], start + written)
        except OSError as error:
            if touched:
                self.take_back(error)
            raise
        self._written = LogPosition(last.id, number, checksum), end

    def sync(self) -> None:
        """The commit point: the append survives a power cut once this returns.

        After an ``OSError`` it is certain not to count, and after ``InDoubt`` it may.
        """
        try:
            disk.sync_data(self._active.fd)
        except OSError as error:
            self.take_back(error)
            raise

    def advance(self) -> None:
        """Move on past an append that is synced, and that will not be taken back."""
        self.position, self._active.used = self._written

    def take_back(self, cause: Exception) -> None:
        """Erase the header of the append that is under way, or raise ``InDoubt``.

        That writes its block anew, so this sync is no mere retry of a failed one.
        """
        try:
            self._active.erase(self._active.used, self._active.used + _HEADER)
        except OSError:
            raise InDoubt(f"the log cannot be written ({reason(cause)})") from cause

    def switch(self) -> None:
        """Between two appends: turn to the other file, if that is free."""
        if self._active.dirty and not self._spare.used:
            self._active, self._spare = self._spare, self._active

    def recycle(self, wipe: bool) -> None:
        """Free the other file, which a checkpoint has covered.

        Deleted content must not linger in it. Unless `wipe`, its last appends stay,
        as a busy server is about to overwrite them.
        """
        file = self._spare
        used, file.used = file.used, 0
        if fill := used > _BUSY and not file.filled:
            file.dirty, file.filled = max(file.dirty, file.reserved), True
        file.wipe(0 if wipe else used)
        if fill:  # left in the cache as large pages, the zeros would slow each sync
            disk.release_cache(file.fd, used)

    def _refusal(self, why: str) -> StorageError:
        return StorageError(
            f"the commit log cannot be replayed: {why}; restore the folder, or give up "
            f"its last commits by removing {' and '.join(map(repr, self._paths))}"
        )


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK
