"""Reads the caller's file for an upload. Everything here blocks."""

import contextlib
import inspect
import io
import os
import tempfile
from collections.abc import Callable
from types import BuiltinMethodType
from typing import IO, Any, Protocol

from netfs.errors import InvalidArgument, from_os_error
from netfs.util.hashing import Hasher

#: A file up to this size is sent without waiting for the go-ahead.
_SMALL = 256 * 1024
_PIECE = 1 << 20


class Readable(Protocol):
    """A binary file object that can be uploaded."""

    def read(self, size: int, /) -> bytes: ...


FilePath = str | bytes | os.PathLike[str]


def as_path(file: object) -> str | None:
    """Return `file` as a path, or None if it is a file object."""
    if not isinstance(file, str | bytes | os.PathLike) or hasattr(file, "read"):
        return None
    path = os.fsdecode(file)
    if "\0" in path:
        raise InvalidArgument("a path cannot contain NUL; wrap content in io.BytesIO")
    return path


def require_blocking(method: object) -> None:
    if type(method) is not BuiltinMethodType and inspect.iscoroutinefunction(method):
        raise InvalidArgument("the file's methods must be ordinary ones, not async")


class UploadSource:
    """Reads a file from its start, hashing it, and passing each piece to `tee`."""

    def __init__(
        self, file: Readable | FilePath, tee: Callable[[int, bytes], None] | None = None
    ) -> None:
        self.path = as_path(file)
        self._file: Any = file
        self._tee = tee
        #: The files that were opened here.
        self._opened: list[IO[bytes]] = []
        self._seekable = False
        #: The first piece, kept so that even a pipe's upload can be retried early.
        self._head = b""
        self._hash = Hasher()
        self._position = 0
        self.size: int | None = None
        #: The content, if it is small. It is then hashed, and needs no ``read``.
        self.whole: bytes | None = None
        if self.path is None and not hasattr(file, "read"):
            raise InvalidArgument(
                f"a file is a path or a binary file object, not {type(file).__name__}"
            )
        require_blocking(getattr(file, "read", None))

    @property
    def sha512(self) -> str:
        return self._hash.hexdigest()

    @property
    def repeatable(self) -> bool:
        return self._seekable or self._position <= len(self._head)

    def open(self) -> None:
        if self.path is not None:
            try:
                self._file = io.FileIO(self.path)
                self._opened.append(self._file)
            except OSError as error:
                raise from_os_error(error, f"read {self.path[:200]!r}") from error
        if type(file := self._file) is io.BytesIO and not file.closed:
            self._seekable = True
            if file.seek(0, os.SEEK_END) <= _SMALL:
                self._head = file.getvalue()
                self.size, self.whole = len(self._head), self.read()
                return
        size = self._measure()
        while len(self._head) <= _SMALL:
            if not (piece := self._read(_SMALL + 1 - len(self._head))):
                self.size, self.whole = len(self._head), self.read()
                return
            self._head += piece
        # Files in /proc, for one, claim to be empty.
        self.size = size if size and size >= len(self._head) else None

    def read(self) -> bytes:
        """Return the next piece, or none at the end."""
        piece = self._read(_PIECE) if self._position else self._head
        if self._tee:
            self._tee(self._position, piece)
        self._hash.update(piece)
        self._position += len(piece)
        return piece

    def rewind(self) -> None:
        """Start again; only if ``repeatable``."""
        if self._position > len(self._head):
            self._file.seek(len(self._head))
        self._hash, self._position = Hasher(), 0

    def spool(self) -> None:
        """Learn the size of a pipe by copying it to a temporary file."""
        try:
            self._opened.append(spool := tempfile.TemporaryFile())  # noqa: SIM115
            spool.write(self._head)
            while piece := self._read(_PIECE):
                spool.write(piece)
            self.size = spool.tell()
            spool.seek(len(self._head))
        except OSError as error:
            raise from_os_error(error, "write a temporary file") from error
        self._file, self._seekable = spool, True

    def close(self) -> None:
        while self._opened:
            with contextlib.suppress(OSError):  # it was only read, or is a spool
                self._opened.pop().close()

    def _measure(self) -> int | None:
        """Go to the start if that is possible, and return the size if it is known."""
        file = self._file
        # File-like objects have many ways of not being seekable.
        refusals = (AttributeError, OSError, ValueError, TypeError, NotImplementedError)
        with contextlib.suppress(*refusals):
            if not hasattr(file, "seekable") or file.seekable():
                file.seek(0)
                self._seekable = True
        if not self._seekable:
            return None
        try:
            file.seek(0, os.SEEK_END)
            size = int(file.tell())
        except refusals:
            size = None
        file.seek(0)
        return size

    def _read(self, count: int) -> bytes:
        if isinstance(self._file, io.TextIOBase):
            raise InvalidArgument("the file must be opened in binary mode")
        # A pipe's ``read`` would wait for all of `count`, and the server time out.
        waits = isinstance(self._file, io.BufferedReader) and not self._seekable
        try:
            piece = self._file.read1(count) if waits else self._file.read(count)
        except OSError as error:
            raise from_os_error(error, "read the file to upload") from error
        except ValueError as error:
            raise InvalidArgument(f"cannot read the file to upload: {error}") from error
        if not isinstance(piece, bytes | bytearray | memoryview):
            raise InvalidArgument("the file must be blocking, and in binary mode")
        return bytes(piece)
