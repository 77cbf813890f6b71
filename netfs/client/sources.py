"""Reads the caller's content for an upload, once and from its start."""

import contextlib
import inspect
import io
import os
import stat
import sys
import tempfile
import time
from collections.abc import AsyncIterable, Callable, Iterable, Mapping
from types import BuiltinMethodType
from typing import IO, Any, Protocol, TypeVar

from netfs.client.runtimes.interface import Runtime
from netfs.errors import InvalidArgument, StorageError, Unreachable, from_os_error
from netfs.util.hashing import Hasher

_T = TypeVar("_T")

#: A file up to this size is sent without waiting for the go-ahead.
SMALL = 256 * 1024
_PIECE = 1 << 20
#: A stream may be slow, and the server time out while a larger piece is awaited. So
#: it is read by this many bytes, and what has come is sent after these seconds.
STREAM_PIECE, STREAM_WAIT = 64 * 1024, 0.2
#: File-like objects have many ways of not being seekable.
REFUSALS = (AttributeError, OSError, ValueError, TypeError, NotImplementedError)


class Readable(Protocol):
    """A binary file object that can be uploaded."""

    def read(self, size: int, /) -> bytes: ...


FilePath = str | bytes | os.PathLike[str]
Buffer = bytes | bytearray | memoryview
#: What ``upload`` takes. Here, ``bytes`` are the content and not a path.
Content = Readable | Buffer | Iterable[bytes] | str | os.PathLike[str]


def as_path(file: object) -> str | None:
    """Return `file` as a path, or None if it is a file object."""
    if not isinstance(file, str | bytes | os.PathLike) or hasattr(file, "read"):
        return None
    path = os.fsdecode(file)
    if "\0" in path:
        raise InvalidArgument("a path cannot contain NUL; wrap content in io.BytesIO")
    return path


def is_async(method: object) -> bool:
    return type(method) is not BuiltinMethodType and inspect.iscoroutinefunction(method)


def require_blocking(method: object) -> None:
    if is_async(method):
        raise InvalidArgument("the file's methods must be ordinary ones, not async")


def as_bytes(piece: object) -> bytes:
    if isinstance(piece, bytes | bytearray | memoryview):
        return bytes(piece)
    raise InvalidArgument(
        f"the content must come as bytes, not {type(piece).__name__}; a file must be "
        "blocking, and in binary mode"
    )


class UploadSource:
    """Reads content from its start, hashing it, and passing each piece to `tee`.

    Its plain methods may block. Coroutines call them through ``run``.
    """

    def __init__(
        self,
        file: object,
        tee: Callable[[int, bytes], None] | None = None,
        size: int | None = None,
    ) -> None:
        """`size` is what the caller says that it has."""
        self.path = as_path(file)
        self._file: Any = file
        if isinstance(file, bytearray | memoryview):
            self._file = io.BytesIO(file)
        elif self.path is None and not hasattr(file, "read"):
            self._file = _IterableReader(file)
        require_blocking(getattr(self._file, "read", None))
        self._tee = tee
        self._promised = declared_size(file) if size is None else size
        #: The files that were opened here.
        self._opened: list[IO[bytes]] = []
        self._seekable = self._is_plain = False
        #: The first piece, kept so that even a pipe's upload can be retried early.
        self._head = b""
        self._hash = Hasher()
        self._position = 0
        self.size: int | None = None
        #: The content, if it is small. It is then hashed, and needs no ``read``.
        self.whole: bytes | None = None

    @property
    def sha512(self) -> str:
        return self._hash.hexdigest()

    @property
    def repeatable(self) -> bool:
        return self._seekable or self._position <= len(self._head)

    async def run(self, runtime: Runtime, step: Callable[[], _T]) -> _T:
        file = self._file
        if type(file) is io.BytesIO and not (self._tee or _is_large(file)):
            return step()  # quicker than the trip to a thread
        return await runtime.offload(step)

    def open(self) -> None:
        if self.path is not None:
            try:
                self._file = io.FileIO(self.path)
                self._opened.append(self._file)
            except OSError as error:
                raise from_os_error(error, f"read {self.path[:200]!r}") from error
        if type(file := self._file) is io.BytesIO and not _is_large(file):
            self._seekable, self._head = True, file.getvalue()
            return self._keep_whole()
        size = self._measure()
        while len(self._head) <= SMALL:
            if not (piece := self._read(SMALL + 1 - len(self._head))):
                return self._keep_whole()
            self._head += piece
        # Files in /proc, for one, claim to be empty.
        self.size = size if size and size >= len(self._head) else None
        self._check_length(self.size or len(self._head), is_all=bool(self.size))
        self.size = self.size or self._promised
        return None

    def read(self) -> bytes:
        """Return the next piece, or none at the end."""
        piece = self._next_piece() if self._position else self._head
        self._check_length(self._position + len(piece), is_all=not piece)
        if self._tee:
            self._tee(self._position, piece)
        self._hash.update(piece)
        self._position += len(piece)
        return piece

    def rewind(self) -> None:
        """Start again; only if ``repeatable``."""
        if self._position > len(self._head):
            try:
                self._file.seek(len(self._head))
            except REFUSALS as error:
                raise Unreachable(
                    "the connection was lost, and the file cannot be read again"
                ) from error
        self._hash, self._position = Hasher(), 0

    async def spool(self, runtime: Runtime) -> None:
        """Learn the size of a stream by copying it to a temporary file."""

        def copy() -> bool:
            if not spool.tell():
                spool.write(self._head)
            return bool(spool.write(self._next_piece()))

        try:
            self._opened.append(spool := tempfile.TemporaryFile())  # noqa: SIM115
            while await self.run(runtime, copy):
                pass
            self.size = spool.tell()
            spool.seek(len(self._head))
        except OSError as error:
            raise from_os_error(error, "write a temporary file") from error
        self._check_length(self.size, is_all=True)
        self._file, self._seekable, self._is_plain = spool, True, True

    def close(self) -> None:
        while self._opened:
            with contextlib.suppress(OSError):  # it was only read, or is a spool
                self._opened.pop().close()

    def _keep_whole(self) -> None:
        self._check_length(len(self._head), is_all=True)
        self.size, self.whole = len(self._head), self.read()

    def _check_length(self, length: int, is_all: bool) -> None:
        if (promised := self._promised) is None:
            return
        if length > promised:
            raise StorageError(f"the content is longer than its {promised} bytes")
        if is_all and length < promised:
            raise StorageError(f"the content ended after {length} of {promised} bytes")

    def _measure(self) -> int | None:
        """Go to the start if that is possible, and return the size if it is known.

        Only a plain file is measured: a decompressor would read everything for that.
        """
        file = self._file
        with contextlib.suppress(*REFUSALS):
            if not hasattr(file, "seekable") or file.seekable():
                if not _is_at_start(file):
                    file.seek(0)
                self._seekable = hasattr(file, "seek")
        self._is_plain = self._seekable and is_plain(file)
        if not self._is_plain:
            return None
        try:
            file.seek(0, os.SEEK_END)
            size = int(file.tell())
        except REFUSALS:
            size = None
        file.seek(0)
        return size

    def _next_piece(self) -> bytes:
        return self._read(_PIECE if self._is_plain else STREAM_PIECE)

    def _read(self, count: int) -> bytes:
        if isinstance(file := self._file, io.TextIOBase):
            raise InvalidArgument("the file must be opened in binary mode")
        waits = isinstance(file, io.BufferedReader) and not self._seekable
        try:
            # Only ``read`` tells the end from a non-blocking file that has nothing yet.
            data = (file.read1(count) or file.read(1)) if waits else file.read(count)
            return as_bytes(data)
        except InvalidArgument:
            raise
        except OSError as error:
            raise from_os_error(error, "read the file to upload") from error
        except EOFError as error:
            raise StorageError(f"the content is cut short: {error}") from error
        except ValueError as error:
            raise InvalidArgument(f"cannot read the file to upload: {error}") from error


class _IterableReader:
    """Reads from an iterable of bytes."""

    def __init__(self, pieces: object) -> None:
        if isinstance(pieces, Mapping) or not isinstance(pieces, Iterable):
            is_for_aio = isinstance(pieces, AsyncIterable)
            raise InvalidArgument(
                "the content is a path, a binary file object, bytes or an iterable of "
                f"bytes, not {type(pieces).__name__}" + "; use netfs.aio" * is_for_aio
            )
        self._pieces, self._rest = iter(pieces), memoryview(b"")

    def read(self, size: int) -> bytes:
        if not self._rest:
            gathered, until = bytearray(), time.monotonic() + STREAM_WAIT
            for each in self._pieces:
                gathered += as_bytes(each)
                if gathered and (len(gathered) >= size or time.monotonic() > until):
                    break
            self._rest = memoryview(gathered)
        piece, self._rest = self._rest[:size], self._rest[size:]
        return bytes(piece)


def _is_large(file: io.BytesIO) -> bool:
    if file.closed:
        return True  # reading it will say what is wrong
    position, size = file.tell(), file.seek(0, os.SEEK_END)
    file.seek(position)
    return size > SMALL


def _is_at_start(file: Any) -> bool:
    try:
        return bool(file.tell() == 0)
    except REFUSALS:
        return False


def is_plain(file: Any) -> bool:
    """Whether it is memory or a regular file, perhaps in a well-known wrapper."""
    while type(file).__module__.startswith(("tempfile", "django.core.files.")):
        file = getattr(file, "file", None) or getattr(file, "_file", None)
    if isinstance(file, io.BufferedReader | io.BufferedRandom):
        file = file.raw
    if isinstance(file, io.FileIO):
        return stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    return isinstance(file, io.BytesIO)


def declared_size(file: Any) -> int | None:
    """Return the length of an HTTP body whose reader would not notice an early end."""
    if type(file) is io.BytesIO:
        return None
    if (client := sys.modules.get("http.client")) and type(file) is client.HTTPResponse:
        return file.length if isinstance(file.length, int) else None
    if (django := sys.modules.get("django.http")) and isinstance(
        file, django.HttpRequest
    ):
        length = str(file.META.get("CONTENT_LENGTH"))
        return int(length) if length.isdecimal() else None
    return None
