"""The log's two files, and the appends in them. Everything here blocks.

Appends go to one file until a checkpoint begins, and then to the other. Each starts
on a block of its own, so that a torn write cannot harm the one before it, and is
synced before the next begins, so that only the last can be torn.

Two more kinds of header tell damage from a crash. A file's *label* is written once, so
it is never torn. An *end mark* follows the last append once that is synced.
"""

import contextlib
import errno
import logging
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from netfs.errors import StorageError, reason
from netfs.stores.folder.catalog.damage import StateDamaged
from netfs.stores.folder.catalog.reader import LogPosition, StoredState
from netfs.util import disk

log = logging.getLogger("netfs.folder")

#: The size of each file: a second of small commits at full speed. One large commit
#: can make a file longer, until its checkpoint.
FILE_BYTES = 16 << 20
BLOCK = 4096
_MAGIC, _LABEL, _END = b"netfslog", b"netfslbl", b"netfsend"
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


class Append(NamedTuple):
    """An append or an end mark that was found in a file."""

    file: "LogFile"
    offset: int
    is_mark: bool
    position: LogPosition
    previous: int
    length: int
    crc32: int


class LogFile:
    """One of the two files. Its offsets count from the block after the label."""

    def __init__(self, path: str, flags: int) -> None:
        self.path, self.fd = path, os.open(path, flags, 0o666)
        self.inode = os.fstat(self.fd).st_ino
        #: The appends that a checkpoint has yet to cover end here.
        self.used = 0
        #: There are only zeros from here on, or an end mark at the very start.
        self.dirty = 0
        #: The length that it keeps.
        self.reserved = 0
        #: All its blocks have been written, and not just allocated.
        self.filled = False

    def label(self) -> bytes | None:
        """Return the log's id, unless the label is damaged or the file cut short."""
        found = _unpack(os.pread(self.fd, _HEADER, 0))
        if found and found[0] == _LABEL and found[4] <= os.fstat(self.fd).st_size:
            return bytes(found[1])
        return None

    def labelled_size(self) -> int:
        return int(_FIELDS.unpack(os.pread(self.fd, _FIELDS.size, 0))[4])

    def write_label(self, log_id: bytes) -> None:
        size = BLOCK + self.reserved
        disk.sync(self.fd)  # the label vouches for the length
        disk.write_at(self.fd, _block(_LABEL, log_id, 0, 0, size, 0), 0)
        disk.sync(self.fd)

    def headers(self) -> Iterator[Append]:
        """Yield each sound header, and find out how much of the file is dirty."""
        for start in range(0, os.fstat(self.fd).st_size - BLOCK, _STEP):
            if not disk.has_data(self.fd, BLOCK + start):
                break
            data = os.pread(self.fd, _STEP, BLOCK + start)
            if data == bytes(len(data)):
                continue
            self.dirty = start + len(data.rstrip(b"\0"))
            for at in range(0, len(data), BLOCK):
                if data.startswith((_MAGIC, _END), at) and (
                    found := _unpack(data[at : at + _HEADER])
                ):
                    magic, log_id, number, *rest, checksum = found
                    position = LogPosition(log_id, number, checksum)
                    yield Append(self, start + at, magic == _END, position, *rest)

    def read(self, append: Append) -> bytes | None:
        """Return what follows a header, unless that is torn or damaged."""
        start = BLOCK + append.offset + _HEADER
        end = start + append.length
        steps = range(start, end, _STEP)
        data = b"".join(os.pread(self.fd, min(_STEP, end - at), at) for at in steps)
        sound = len(data) == append.length and zlib.crc32(data) == append.crc32
        return data if sound else None

    def mark_end(self, position: LogPosition) -> None:
        """Say that the log is durable up to `position`. It needs no sync itself."""
        mark = _block(_END, position.id, position.number, position.checksum, 0, 0)
        try:
            os.pwrite(self.fd, mark, BLOCK + self.used)
        except OSError:
            return  # no commit depends on it

    def erase(self, start: int, end: int) -> None:
        """Overwrite with zeros, durably."""
        for at in range(start, end, _STEP):
            disk.write_at(self.fd, bytes(min(_STEP, end - at)), BLOCK + at)
        disk.sync_data(self.fd)

    def wipe(self, start: int) -> None:
        """Erase all from `start` on, and give back what was not preallocated."""
        if self.dirty > self.reserved:
            os.ftruncate(self.fd, BLOCK + self.reserved)
            self.dirty = self.reserved
        if self.dirty > start:
            self.erase(start, self.dirty)
            self.dirty = start


def follow(
    files: Sequence[LogFile], state: StoredState
) -> Iterator[tuple[Append, bytes | None]]:
    """Yield the appends after the catalog's position, in order; None for a torn one.

    Raises ``StateDamaged`` unless that is the whole log, up to a crash.
    """
    for file in files:
        if (label := file.label()) not in (None, state.position.id):
            raise _refusal(f"{file.path!r} belongs to another catalog")
        if label is None and not state.stopped:
            raise _refusal(f"{file.path!r} is missing, cut short or damaged")
    last, marked = state.position, 0
    # A header with another id may be part of some file's content.
    found = [each for f in files for each in f.headers() if each.position.id == last.id]
    for each in sorted(found, key=lambda each: each.position.number):
        number = each.position.number
        if each.is_mark:
            marked = number
        elif number > last.number:  # else it is left from an earlier use of the file
            if number != last.number + 1:
                raise _lacking(last.number + 1, number)
            if each.previous != last.checksum:
                raise _refusal(f"append {number} is of another copy of the folder")
            if (data := each.file.read(each)) is not None:
                last = each.position
            yield each, data
    if marked > last.number:
        raise _lacking(last.number + 1, marked)


class CommitLog:
    """Appends, and finds again after a crash those that no checkpoint has covered.

    Start with ``recover``. One thread at a time may append, while another recycles.
    """

    def __init__(
        self, paths: Sequence[str], size: int, preallocate: bool = True
    ) -> None:
        self.size, self._preallocate = size, preallocate
        with contextlib.ExitStack() as cleanup:
            files = []
            for path in paths:
                files.append(file := LogFile(path, os.O_RDWR | os.O_CREAT))
                cleanup.callback(os.close, file.fd)
                # What a failed sync left in the page cache may not be on the disk.
                disk.sync(file.fd)
                disk.release_cache(file.fd)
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

    def has_history(self) -> bool:
        """Whether any commit has gone through these files."""
        files = self._active, self._spare
        return any(each.position.number for f in files for each in f.headers())

    def reset(self) -> LogPosition:
        """Empty the files, for a catalog that has no log. Return a first position."""
        for file in self._active, self._spare:
            os.ftruncate(file.fd, 0)
            disk.sync(file.fd)
            file.dirty = 0
        # Not the store's id, which clients know, and so could forge appends with.
        return LogPosition(os.urandom(16), 0, 0)

    def recover(self, state: StoredState) -> Iterator[bytes]:
        """Yield what was appended after the catalog's position, in order."""
        self.position, files, torn = state.position, (self._active, self._spare), []
        for each, data in follow(files, state):
            if data is None:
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
        for file in files:
            labelled = file.label() is not None
            if self._preallocate:
                disk.preallocate(file.fd, self.size)
            file.reserved = max(min(self.size, os.fstat(file.fd).st_size) - BLOCK, 0)
            if labelled:
                file.reserved = max(file.reserved, file.labelled_size() - BLOCK)
            else:
                file.write_label(self.position.id)

    def overwritten(self) -> list[str]:
        """Return the paths of the files that somebody else has written into."""
        files = self._active, self._spare
        return [file.path for file in files if file.label() != self.position.id]

    def require_in_place(self) -> None:
        """Raise unless the next append would go where the next start looks for it."""
        file = self._active
        if not os.access(file.path, os.W_OK):
            os.close(os.open(file.path, os.O_WRONLY))  # for the reason
        if os.stat(file.path).st_ino != file.inode:
            raise OSError(errno.ESTALE, "the commit log has been replaced")

    def probe(self) -> None:
        """Between two appends: write and sync where the next one will go."""
        self.require_in_place()
        file = self._active
        file.erase(file.used, file.used + BLOCK)
        file.mark_end(self.position)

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
                    disk.write_at(file.fd, part, BLOCK + at)
                length += len(part)
                crc32 = zlib.crc32(part, crc32)
            number, size = last.number + 1, _HEADER + length
            fields = _FIELDS.pack(_MAGIC, last.id, number, last.checksum, length, crc32)
            checksum, end = zlib.crc32(fields), start + _padded(size)
            data = b"".join([fields, checksum.to_bytes(4), *first])
            if len(data) == size:  # whole blocks need not be read first
                data += bytes(end - start - size)
            file.dirty = max(file.dirty, end + BLOCK)  # with the end mark
            written = os.pwrite(file.fd, data, BLOCK + start)
            touched = True
            if written < len(data):
                disk.write_at(file.fd, data[written:], BLOCK + start + written)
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
        self._active.mark_end(self.position)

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

    def recycle(self, covered: LogPosition, wipe: bool) -> None:
        """Free the other file, now that a checkpoint has `covered` it.

        Deleted content must not linger in it. Unless `wipe`, its last appends stay,
        as a busy server is about to overwrite them.
        """
        file = self._spare
        used, file.used = file.used, 0
        if fill := used > _BUSY and not file.filled:
            file.dirty, file.filled = max(file.dirty, file.reserved), True
        was_dirty = file.dirty
        file.wipe(0 if wipe else used)
        if was_dirty and not file.dirty:  # so that an older catalog is still noticed
            file.mark_end(covered)
        if fill:  # left in the cache as large pages, the zeros would slow each sync
            disk.release_cache(file.fd, BLOCK + used)


def _refusal(why: str) -> StateDamaged:
    return StateDamaged(f"the commit log cannot be replayed: {why}")


def _lacking(number: int, later: int) -> StateDamaged:
    return _refusal(
        f"it went on to append {later}, but append {number} is damaged, or the catalog "
        "is older than the log"
    )


def _block(*fields: object) -> bytes:
    packed = _FIELDS.pack(*fields)
    return (packed + zlib.crc32(packed).to_bytes(4)).ljust(BLOCK, b"\0")


def _unpack(header: bytes) -> tuple[Any, ...] | None:
    """Return the fields and the checksum of a header, if it is sound."""
    fields, checksum = header[: _FIELDS.size], int.from_bytes(header[_FIELDS.size :])
    if len(header) == _HEADER and zlib.crc32(fields) == checksum:
        return *_FIELDS.unpack(fields), checksum
    return None


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK
