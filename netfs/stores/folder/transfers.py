"""One file on its way into staging, or out of the folder."""

import hashlib
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import trio

from netfs.core.records import Attributes, Entry, Selection
from netfs.core.streams import FileSpan
from netfs.errors import Damaged, InvalidArgument, from_os_error
from netfs.stores.folder.resolver import Resolved
from netfs.stores.folder.staging import SMALL, Staged, StagingFile
from netfs.stores.folder.writes import FolderWrite

if TYPE_CHECKING:
    from netfs.stores.folder.parts import Parts

#: Bytes gathered for each trip to a thread, which costs as much as hashing 100 KiB.
_BATCH = 1 << 20
#: The longest span; the wire gives a chunk's length in an int32.
_SPAN = 64 << 20


class FolderUpload:
    """See :class:`netfs.core.streams.Upload`."""

    def __init__(
        self,
        parts: "Parts",
        name: str,
        size: int | None,
        attributes: Attributes,
        mtime_ns: int | None,
        ended: Callable[[FolderWrite | None], None],
        sync_above: int = SMALL,
    ) -> None:
        """Calls `ended` once: with the write, or with None if it is aborted."""
        if size is not None and size > SMALL:
            try:
                parts.space.require(size)
            except OSError as error:
                raise from_os_error(error, f"store {name!r}") from error
        self._name, self._announced, self._attributes = name, size, attributes
        self._mtime_ns, self._workers, self._ended = mtime_ns, parts.workers, ended
        self._staging, self._space = parts.staging, parts.space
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
            held = None if self._started else self._hold(sha512)
            staged = held or await self._complete(sha512)
        except OSError as error:
            raise from_os_error(error, f"store {self._name!r}") from error
        if (mtime_ns := self._mtime_ns) is None:
            mtime_ns = time.time_ns() if held else staged.mtime_ns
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
            self._started = StagingFile(self._staging, self._space, executable)
        return self._started

    def _hold(self, sha512: str) -> Staged | None:
        self._space.require(self._size)
        staged = self._staging.hold(self._buffer)
        if staged and hashlib.sha512(self._buffer).hexdigest() != sha512:
            self._staging.let_go(staged.token)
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


class FolderDownload:
    """See :class:`netfs.core.streams.Download`. Takes over `version`."""

    def __init__(self, version: Resolved, selection: Selection) -> None:
        assert version.entry and version.source is not None
        self._version: Resolved | None = version
        self._source = version.source
        self.entry = version.entry
        self.length = selection.length_in(self.entry)
        self._offset = selection.offset
        self._end = selection.offset + self.length

    async def next_piece(self) -> bytes | FileSpan | None:
        offset, length = self._offset, min(self._end - self._offset, _SPAN)
        self._offset += length
        if not length:
            return None
        if isinstance(self._source, bytes):
            return self._source[offset : offset + length]
        if length > SMALL:
            return FileSpan(self._source, offset, length)
        # As bytes, so that the whole reply leaves in one packet.
        try:
            data = os.pread(self._source, length, offset)
        except OSError as error:
            raise from_os_error(error, f"read {self.entry.name!r}") from error
        if len(data) < length:
            raise Damaged(f"{self.entry.name!r} shrank while it was being read")
        return data

    async def aclose(self) -> None:
        version, self._version = self._version, None
        if version:
            version.close()
