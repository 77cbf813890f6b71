"""The file objects that ``NetfsFileSystem.open`` returns in binary mode."""

import contextlib
import errno
import functools
import hashlib
import threading
from typing import IO, Any, Protocol

from fsspec.spec import AbstractBufferedFile

from netfs import errors
from netfs.client.connection import NetfsConnection
from netfs.client.files import WriterFailure, spool
from netfs.contrib import files
from netfs.core.records import Condition


class FileOwner(Protocol):
    """What an open file uses of the file system that opened it."""

    _intrans: bool

    def exists(self, path: str) -> bool: ...

    def get_file(self, rpath: str, lpath: Any) -> None: ...

    def _connect(self) -> NetfsConnection: ...

    def _writing(self) -> contextlib.AbstractContextManager[NetfsConnection]: ...

    def _store(self, name: str, file: Any, if_absent: bool) -> None: ...


class NetfsReadFile(AbstractBufferedFile):
    """A file open for reading. It reads ranges of the version that was opened."""

    def __init__(
        self,
        fs: FileOwner,
        details: dict[str, Any],
        block_size: int | None,
        cache_options: dict[str, Any] | None,
        **options: Any,
    ) -> None:
        self.details = details
        self._hash, self._hashed = hashlib.sha512(), 0
        self._lock = threading.Lock()  # a cache may read ahead in a thread
        options.pop("size", None)  # the caller's may be out of date
        super().__init__(
            fs,
            details["name"],
            "rb",
            block_size,
            cache_options=cache_options,
            **options,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.fs, self.details, self.blocksize, self.loc)

    def _fetch_range(self, start: int, end: int) -> bytes:
        sha512, length = self.details["sha512"], max(end - start, 0)
        try:
            data: bytes = self.fs._connect().read(
                self.path, start, length, if_digest=sha512
            )
        except (errors.ConditionFailed, errors.NotFound) as error:
            why = "The file was replaced or removed since it was opened"
            raise OSError(errno.ESTALE, why, self.path) from error
        # Ranges have no digests, but a file that is read from start to end has.
        with self._lock:
            if start <= self._hashed < start + len(data):
                self._hash.update(memoryview(data)[self._hashed - start :])
                self._hashed = start + len(data)
            if self._hashed == self.size and self._hash.hexdigest() != sha512:
                raise errors.Damaged(f"{self.path!r} does not match its SHA-512")
        return data


def _reopen(
    fs: FileOwner, details: dict[str, Any], block_size: int, position: int
) -> NetfsReadFile:
    file = NetfsReadFile(fs, details, block_size, None)
    file.seek(position)
    return file


class NetfsWriteFile(AbstractBufferedFile):
    """A file open for writing. It fills a temporary file, and uploads that at close.

    It is discarded instead if an exception or a finaliser closes it.
    """

    def __init__(self, fs: FileOwner, name: str, mode: str, autocommit: bool) -> None:
        self._spool, self._failure = spool(), WriterFailure()
        # In a transaction it is sent at once too, and committed with the others.
        self.sends_at_close = autocommit or fs._intrans
        self._appending: files.Appending | None = None
        try:
            super().__init__(fs, name, mode, autocommit=autocommit)
            if mode == "xb" and fs.exists(name):
                raise files.os_error(errno.EEXIST, name)
            if mode == "ab":
                load = functools.partial(fs.get_file, name)
                self._appending = files.Appending(load, self._spool)
                self.loc = self._spool.tell()
        except BaseException:
            self.discard()
            raise

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self.discard() if kind else self.close()

    def __del__(self) -> None:
        with contextlib.closing(self._spool):
            self.close()  # which sees who is calling

    def _dealloc_warn(self, source: object) -> None:
        """Called by a wrapper's finaliser, before it closes this."""
        self._failure.is_finalising = True

    def close(self) -> None:
        if not self.closed and self._failure.is_closing(self.path):
            self.discard()
        super().close()

    def commit(self) -> None:
        self.close()
        self._send()

    def discard(self) -> None:
        self.closed = True
        self._spool.close()

    def _upload_chunk(self, final: bool = False) -> None:
        self._spool.write(self.buffer.getvalue())
        if final and self.sends_at_close:
            self._send()

    def _send(self) -> None:
        if not self._spool.closed:
            with self._spool:
                if self._appending:
                    self._appending.finish(self._spool, self._store)
                else:
                    self.fs._store(self.path, self._spool, self.mode == "xb")

    def _store(self, file: IO[bytes], condition: Condition) -> None:
        with self.fs._writing() as conn:
            conn.upload(self.path, file, **condition._asdict())
