"""Django's ``Storage`` interface on a netfs server."""

import contextlib
import datetime
import errno
import functools
import io
import os
from collections.abc import Iterator, Sequence
from typing import IO, Any, Self

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured, SuspiciousFileOperation
from django.core.files import File
from django.core.files.storage import Storage
from django.utils.deconstruct import deconstructible
from django.utils.encoding import filepath_to_uri, force_bytes

from netfs import errors
from netfs.client.connection import NetfsConnection, shared_module
from netfs.client.info import FileInfo, describe
from netfs.contrib import files
from netfs.contrib.django import transactions
from netfs.core import names

#: Only a name that somebody takes between our look and our write costs an attempt.
_ATTEMPTS = 10


@deconstructible(path="netfs.contrib.django.NetfsStorage")
class NetfsStorage(Storage):
    """Keeps Django's files on a netfs server. It never overwrites one."""

    def __init__(
        self,
        server: str | Sequence[str] = "localhost",
        cachedir: str | os.PathLike[str] | None = None,
        base_url: str | None = None,
        cache_max_size: int | str | None = "1GiB",
        location: str = "",
        *,
        token: str | None = None,
        token_file: str | os.PathLike[str] | None = None,
        tls: bool | None = None,
        tls_ca: str | os.PathLike[str] | None = None,
    ) -> None:
        keys: dict[str, object] = {
            "cachedir": cachedir,
            "cache.max_size": cache_max_size,
        }
        keys.update(token=token, token_file=token_file, tls=tls, tls_ca=tls_ca)
        try:
            self._conf = shared_module(server, keys)
            self._location = names.normalise_prefix(location)
        except errors.InvalidArgument as error:
            raise ImproperlyConfigured(f"NetfsStorage: {error}") from None
        if self._conf.host is None:
            raise ImproperlyConfigured("NetfsStorage: server must be an address")
        self._has_cache = self._conf._resources.settings.cachedir is not None
        self._base_url = base_url

    def __reduce__(self) -> tuple[Any, ...]:
        arguments, options = vars(self)["_constructor_args"]
        return functools.partial(type(self), *arguments, **options), ()

    @property
    def base_url(self) -> str:
        url = settings.MEDIA_URL if self._base_url is None else self._base_url
        return f"{str(url).removesuffix('/')}/"

    def save(
        self, name: str | None, content: Any, max_length: int | None = None
    ) -> str:
        name = content.name if name is None else name
        with _repeatable(content) as file:
            for _ in range(_ATTEMPTS - 1):
                with contextlib.suppress(errors.Locked, errors.ConditionFailed):
                    return super().save(name, file, max_length)
            return super().save(name, file, max_length)

    def is_name_available(self, name: str, max_length: int | None = None) -> bool:
        if max_length and len(name) > max_length:
            return False
        unit = transactions.current()
        if unit and unit.is_deleted(self._conf, self._full_name(name)):
            return unit.can_replace(self._conf, self._full_name(name))
        return not self._is_taken(name, by_uploads=True)

    def exists(self, name: str) -> bool:
        return self._is_taken(name, by_uploads=False)

    def delete(self, name: str) -> None:
        if not name:
            raise ValueError("The name must be given to delete().")
        if unit := transactions.current():
            unit.delete(self._conf, self._full_name(name))
        else:
            with self._conf.connect() as conn:
                conn.delete(self._full_name(name), missing_ok=True)

    def listdir(self, path: str) -> tuple[list[str], list[str]]:
        folder = self._full_name(path)
        with files.as_file_errors(path):
            found = files.children(self._reader(folder), folder)
        if folder != self._location and not found:
            code = errno.ENOTDIR if self.exists(path) else errno.ENOENT
            raise files.os_error(code, path)
        folders = [name for name, file in found.items() if file is None]
        return folders, [
            n for n, f in found.items() if f and not self._is_deleted(f.name)
        ]

    def size(self, name: str) -> int:
        return self._stat(name).size

    def url(self, name: str | None) -> str:
        return self.base_url + (filepath_to_uri(name) or "").lstrip("/")

    def get_modified_time(self, name: str) -> datetime.datetime:
        zone = datetime.UTC if settings.USE_TZ else None
        return datetime.datetime.fromtimestamp(self._stat(name).mtime, zone)

    # A file is made once, whole, and reads are not recorded.
    get_created_time = get_accessed_time = get_modified_time

    def _open(self, name: str, mode: str = "rb") -> "File[Any]":
        return _StoredFile(self, name, mode)

    def _save(self, name: str, content: Any) -> str:
        if unit := transactions.current():
            unit.save(self._conf, self._full_name(name), content)
        else:
            with self._conf.connect() as conn:
                conn.upload(self._full_name(name), content, if_absent=True)
        return names.normalise(name)

    def _full_name(self, name: str) -> str:
        try:
            full = f"{self._location}/{names.normalise_prefix(name)}".strip("/")
            return names.normalise_prefix(full)
        except errors.InvalidName as error:
            raise SuspiciousFileOperation(str(error)) from None

    def _is_deleted(self, full: str) -> bool:
        unit = transactions.current()
        return unit is not None and unit.is_deleted(self._conf, full)

    def _reader(self, full: str) -> NetfsConnection:
        if self._is_deleted(full):
            raise errors.NotFound(f"{full!r} is deleted in this transaction")
        unit = transactions.current()
        return unit.reader(self._conf, full) if unit else self._conf.connect()

    def _stat(self, name: str) -> FileInfo:
        full = self._full_name(name)
        with files.as_file_errors(name):
            return describe(files.entry(self._reader(full), full))

    def _is_taken(self, name: str, by_uploads: bool) -> bool:
        if (full := self._full_name(name)) == self._location:
            return True
        if self._is_deleted(full):
            return False
        conn = self._reader(full)
        try:
            return bool(files.entry(conn, full))
        except errors.NotFound as error:
            uploading = by_uploads and isinstance(error, errors.Unfinished)
            return uploading or files.is_folder(conn, full)

    def _fetch(self, name: str) -> IO[bytes]:
        full = self._full_name(name)
        with files.as_file_errors(name), contextlib.ExitStack() as on_error:
            conn = self._reader(full)
            if self._has_cache:
                # Another process may evict it before it is open.
                with contextlib.suppress(FileNotFoundError):
                    return open(conn.get(full), "rb")
            file = on_error.enter_context(files.spool())
            conn.download(full, file)
            file.seek(0)
            on_error.pop_all()
            return file


class _StoredFile(File):  # type: ignore[type-arg]
    """A stored file that is open for reading, and downloads itself when reopened.

    Django's own ``File`` would look for a local file then.
    """

    def __init__(self, storage: NetfsStorage, name: str, mode: str) -> None:
        super().__init__(None, name)
        self._fetch = functools.partial(storage._fetch, name)
        self.mode = mode
        self.open(mode)

    def open(self, mode: str | None = None, **text: Any) -> Self:  # type: ignore[override]
        mode = mode or self.mode
        if mode not in ("rb", "r", "rt"):
            raise errors.Unsupported(
                f"netfs files cannot be opened with mode {mode!r}; write with save()"
            )
        if self.closed or mode != self.mode:
            if self.file:
                self.close()
            file = self._fetch()
            self.size = file.seek(0, os.SEEK_END)
            text = {"encoding": "utf-8"} | text
            self.file = file if mode == "rb" else io.TextIOWrapper(file, **text)
            self.mode = mode
        self.seek(0)
        return self


@contextlib.contextmanager
def _repeatable(content: Any) -> Iterator[Any]:
    """Give `content` as a binary file that can be read again from its start."""
    if not hasattr(content, "chunks"):
        content = File(content)
    try:
        rereadable = content.seekable() and isinstance(content.read(0), bytes)
    except (AttributeError, OSError):
        rereadable = False
    if rereadable:
        yield content
        return
    with files.spool() as file:
        for chunk in content.chunks():
            file.write(force_bytes(chunk))
        yield file
