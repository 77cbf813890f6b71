"""Where a download goes. Everything here blocks, and may raise ``OSError``."""

import contextlib
import io
import os
import re
import stat
import tempfile
from typing import IO, Any, Protocol

from netfs.client.sources import FilePath, as_path, require_blocking
from netfs.errors import InvalidArgument

_PIECE = 1 << 20
_DESCRIPTOR = r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+"


class Writable(Protocol):
    """A binary file object that can be downloaded into."""

    def write(self, data: bytes, /) -> object: ...


class DownloadTarget(Protocol):
    """Takes the bytes of a download, which may fail and start again."""

    def write(self, data: bytes) -> None: ...

    def undo(self) -> None:
        """Take back what was written, so that another attempt can begin."""

    def finish(self) -> None:
        """Complete the file, now that all is written and verified."""

    def close(self) -> None:
        """Clean up. Without ``finish``, leave no trace where that is possible."""


def open_target(file: Writable | FilePath, retry: int) -> DownloadTarget:
    """Choose the cheapest target that can take back `retry` attempts."""
    if (path := as_path(file)) is not None:
        if not is_device(path):
            return ReplacingTarget(path)
        device = io.FileIO(path, "a")
        return (SpooledTarget if retry else StreamedTarget)(device, owned=True)
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
        raise InvalidArgument("a file is a path, or a file object in binary mode")
    require_blocking(file.write)
    if getattr(file, "closed", False) is True:
        raise InvalidArgument("the file is closed")
    if (end := _position_at_end(file)) is not None:
        return AppendingTarget(file, end)
    return SpooledTarget(file) if retry else StreamedTarget(file)


def is_device(path: str) -> bool:
    """Whether `path` must be opened as it is, rather than replaced."""
    if path.endswith("/") or re.fullmatch(_DESCRIPTOR, os.path.abspath(path)):
        return True
    return os.path.exists(path) and not os.path.isfile(path)


def write_fully(file: Any, data: bytes) -> None:
    written = file.write(data)
    if isinstance(file, io.RawIOBase):  # which may take only part
        while written != len(data):
            if written is None:
                raise InvalidArgument("the file must be blocking")
            data = data[written:]
            written = file.write(data)


def _position_at_end(file: Any) -> int | None:
    """Return the position, if it is the end and the file can be cut back to it."""
    with contextlib.suppress(AttributeError, OSError, ValueError, NotImplementedError):
        position: int = file.tell()
        file.seek(0, os.SEEK_END)
        if file.tell() == position:
            file.truncate(position)
            return position
        file.seek(position)
    return None


class MemoryTarget:
    """Gathers a download in memory."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes) -> None:
        self._pieces.append(data)

    def undo(self) -> None:
        self._pieces.clear()

    def finish(self) -> None:
        pass

    def close(self) -> None:
        pass

    def content(self) -> bytes:
        return b"".join(self._pieces)


class StreamedTarget:
    """Writes straight to a file object, and so cannot undo."""

    def __init__(self, file: Any, *, owned: bool = False) -> None:
        self._file, self._owned = file, owned

    def write(self, data: bytes) -> None:
        write_fully(self._file, data)

    def undo(self) -> None:
        pass

    def finish(self) -> None:
        if hasattr(self._file, "flush"):
            self._file.flush()

    def close(self) -> None:
        if self._owned:
            self._file.close()


class AppendingTarget(StreamedTarget):
    """Writes at the end of a file, and undoes by cutting it back."""

    def __init__(self, file: Any, start: int) -> None:
        super().__init__(file)
        self._start: int | None = start

    def undo(self) -> None:
        if self._start is not None:
            self._file.seek(self._start)
            self._file.truncate(self._start)

    def finish(self) -> None:
        super().finish()
        self._start = None

    def close(self) -> None:
        self.undo()


class SpooledTarget(StreamedTarget):
    """Gathers the download in a temporary file, and passes it on once verified."""

    def __init__(self, file: Any, *, owned: bool = False) -> None:
        super().__init__(file, owned=owned)
        self._spool: IO[bytes] = tempfile.SpooledTemporaryFile(_PIECE)  # noqa: SIM115

    def write(self, data: bytes) -> None:
        self._spool.write(data)

    def undo(self) -> None:
        self._spool.seek(0)
        self._spool.truncate()

    def finish(self) -> None:
        self._spool.seek(0)
        while piece := self._spool.read(_PIECE):
            super().write(piece)
        super().finish()

    def close(self) -> None:
        with contextlib.closing(self._spool):
            super().close()


class ReplacingTarget(AppendingTarget):
    """Writes a temporary file beside a path, and renames it to that at the end."""

    def __init__(self, path: str) -> None:
        self._path = os.path.realpath(path)
        self._draft = f"{os.path.dirname(self._path)}/.netfs-{os.urandom(8).hex()}"
        super().__init__(io.FileIO(self._draft, "x"), 0)
        self._replaces = False
        with contextlib.suppress(OSError):
            old = os.stat(self._path)
            self._replaces = True
            os.chmod(self._draft, stat.S_IMODE(old.st_mode) & 0o777)
            os.chown(self._draft, old.st_uid, old.st_gid)

    def finish(self) -> None:
        if self._replaces:  # a power cut must leave one of the two
            os.fsync(self._file.fileno())
        self._file.close()
        os.rename(self._draft, self._path)

    def close(self) -> None:
        self._file.close()
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._draft)
