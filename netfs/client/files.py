"""The file objects that ``NetfsConnection.open`` returns."""

import dis
import errno
import io
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from types import FrameType
from typing import IO, Any

from netfs.errors import InvalidArgument, UploadFailed, during, from_os_error

log = logging.getLogger(__name__)

#: A larger file is held on disk.
_IN_MEMORY = 1 << 20
#: The most that is asked of the server at once, and the least.
_MOST, BUFFER = 4 << 20, 256 * 1024
_LEAVING_WITH = dis.opmap.get("WITH_EXCEPT_START")


def spool() -> IO[bytes]:
    """Return a temporary file."""
    return tempfile.SpooledTemporaryFile(_IN_MEMORY)


def parse_mode(mode: object, allowed: str) -> tuple[str, bool]:
    """Return the kind of access, such as ``w``, and whether it is to text."""
    if isinstance(mode, str) and len(set(mode)) == len(mode):
        kind = "".join(sorted(mode.replace("b" if "b" in mode else "t", ""))[::-1])
        if kind in allowed.split():
            return kind, "b" not in mode
    kinds = ", ".join(allowed.split())
    raise InvalidArgument(
        f"the mode is one of {kinds}, with or without b, not {mode!r}"
    )


class RangeReader(io.RawIOBase):
    """A file of a known size, whose bytes come from a function."""

    mode = "rb"

    def __init__(
        self,
        name: str,
        size: int,
        read: Callable[[int, int], bytes],
        close: Callable[[], None],
    ) -> None:
        self.name, self._size, self._read, self._close = name, size, read, close
        self._position = 0

    def __del__(self) -> None:
        """A finaliser must not wait for the server. The socket closes by itself."""

    def readable(self) -> bool:
        return True

    seekable = readable

    def _dealloc_warn(self, source: object) -> None:
        """Called by a wrapper's finaliser, before it closes this."""
        self._close = lambda: None

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self._take(_MOST), b""))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        starts = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        if whence not in starts or starts[whence] + offset < 0:
            # As for a real file: zipfile tries this on one that is too short.
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = starts[whence] + offset
        return self._position

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._close()

    def _take(self, length: int) -> bytes:
        data = self._read(self._position, min(length, _MOST))
        self._position += len(data)
        return data


class WriteFile(io.BufferedIOBase):
    """Fills a temporary file, and passes that to `store` when it is closed.

    It is discarded instead if a ``with`` block that closes it is left by an exception,
    or if a finaliser closes it, even through a wrapper.
    """

    def __init__(
        self, name: str, mode: str, store: Callable[[IO[bytes]], None]
    ) -> None:
        self.content, self._store = spool(), store
        self.name, self.mode = name, mode
        self._failure = WriterFailure()

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self.discard() if kind else self.close()

    def __del__(self) -> None:
        self.close()  # which sees who is calling

    def _dealloc_warn(self, source: object) -> None:
        """Called by a wrapper's finaliser, before it closes this."""
        self._failure.is_finalising = True

    def writable(self) -> bool:
        return True

    seekable = writable

    def readable(self) -> bool:
        return "+" in self.mode

    def read(self, size: int | None = -1) -> bytes:
        if not self.readable():
            raise io.UnsupportedOperation("the file is not open for reading")
        return self.content.read(-1 if size is None else size)

    read1 = read

    def write(self, data: Any) -> int:
        if "a" in self.mode:
            self.content.seek(0, os.SEEK_END)
        try:
            return self.content.write(data)
        except OSError as error:
            self._store = _refuse
            failure = from_os_error(error, "write a temporary file")
            raise during(UploadFailed, failure) from error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.content.seek(offset, whence)

    def truncate(self, size: int | None = None) -> int:
        self.content.truncate(size := self.tell() if size is None else size)
        return size

    def close(self) -> None:
        if not self.closed:
            try:
                if not self._failure.is_closing(self.name):
                    self._store(self.content)
            finally:
                self.discard()

    def discard(self) -> None:
        """Close it without storing anything."""
        super().close()
        try:
            self.content.close()
        except OSError:
            return  # what it could not write is not wanted


class TextWriteFile(io.TextIOWrapper):
    """Encodes text into a binary file, and closes or discards that with itself."""

    def __init__(self, binary: Any, **options: Any) -> None:
        self._binary = binary
        super().__init__(binary, **options)

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self.discard() if kind else self.close()

    def __del__(self) -> None:
        if self._binary is not None:
            self._binary.close()  # which sees who is calling

    def close(self) -> None:
        # The usual way closes the binary file even if the last text did not reach it.
        try:
            if not self.closed:
                self.flush()
        except BaseException:
            self.discard()
            raise
        super().close()

    def detach(self) -> Any:
        binary, self._binary = super().detach(), None
        return binary

    def discard(self) -> None:
        """Close it without storing anything."""
        if self._binary is not None:
            self._binary.discard()


class WriterFailure:
    """Tells a file that it is being closed because its writer has failed.

    Wrappers such as ``gzip.open`` only call ``close``, whatever has happened. That an
    exception is being handled proves nothing, as its handler may be the writer.
    """

    def __init__(self) -> None:
        self._handled_before = id(sys.exception())
        self._began_in = _finaliser()
        self.is_finalising = False

    def is_closing(self, name: str) -> bool:
        """Whether a finaliser has led here, or a ``with`` block's new exception."""
        if self.is_finalising or _finaliser() not in (None, self._began_in):
            log.warning("%r was never closed, so it is not stored", name)
            return True
        if sys.exception() is None or id(sys.exception()) == self._handled_before:
            return False
        return any(f.f_code.co_code[f.f_lasti] == _LEAVING_WITH for f in _frames())


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame:
        yield frame
        frame = frame.f_back


def _finaliser() -> int | None:
    """Identify the innermost finaliser that is running."""
    return next((id(f) for f in _frames() if f.f_code.co_name == "__del__"), None)


def _refuse(file: object) -> None:
    raise UploadFailed("the file is not stored, since a write to it has failed")
