"""Django's ``Storage`` interface on a netfs server."""

import contextlib
import datetime
import errno
import functools
import os
import random
import shutil
import time
from collections.abc import Iterator, Sequence
from typing import IO, Any, cast

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured, SuspiciousFileOperation
from django.core.files import File
from django.core.files.storage import Storage, storages
from django.utils.deconstruct import deconstructible
from django.utils.encoding import filepath_to_uri, force_bytes

from netfs import errors
from netfs.client import sources
from netfs.client.connection import NetfsConnection, shared_module
from netfs.client.files import WriteFile, spool
from netfs.client.info import FileInfo, describe
from netfs.client.settings import Duration
from netfs.contrib import files
from netfs.contrib.django import transactions
from netfs.contrib.django.stored_file import StoredFile
from netfs.core import names
from netfs.core.records import ALWAYS, Condition, Entry, make_attributes

#: Only a name that somebody takes between our look and our write costs an attempt.
_ATTEMPTS = 12
#: The most seconds before the second attempt. Each one doubles it.
_PAUSE = 0.005


@deconstructible(path="netfs.contrib.django.NetfsStorage")
class NetfsStorage(Storage):
    """Keeps Django's files on a netfs server."""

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
        allow_overwrite: bool = False,
        lock_timeout: Duration = files.LOCK_TIMEOUT,
        signed_url_base: str | None = None,
        signed_url_expires: Duration = "10m",
    ) -> None:
        keys: dict[str, object] = {
            "cachedir": cachedir,
            "cache.max_size": cache_max_size,
            "lock_timeout": lock_timeout,
        }
        keys.update(token=token, token_file=token_file, tls=tls, tls_ca=tls_ca)
        try:
            self._conf = shared_module(server, keys)
            self._location = names.normalise_prefix(location)
            if signed_url_base is not None:
                self._conf.connect().url(
                    "a", signed_url_base, expires=signed_url_expires
                )
        except errors.InvalidArgument as error:
            raise ImproperlyConfigured(f"NetfsStorage: {error}") from None
        if self._conf.host is None:
            raise ImproperlyConfigured("NetfsStorage: server must be an address")
        self._has_cache = self._conf._resources.settings.cachedir is not None
        self._base_url, self._allow_overwrite = base_url, allow_overwrite
        self._has_urls = True
        self._signed_base, self._expires = signed_url_base, signed_url_expires

    def __reduce__(self) -> tuple[Any, ...]:
        arguments, options = vars(self)["_constructor_args"]
        return functools.partial(type(self), *arguments, **options), ()

    @property
    def base_url(self) -> str | None:
        url = self._base_url
        if url is None and self._has_urls:
            url = (
                settings.STATIC_URL if self._is_for_static_files else settings.MEDIA_URL
            )
        return None if url is None else f"{str(url).removesuffix('/')}/"

    @base_url.setter
    def base_url(self, url: str | None) -> None:
        self._base_url, self._has_urls = url, url is not None

    @property
    def _is_for_static_files(self) -> bool:
        # Asking for that storage would make it, if it is another one.
        return vars(storages).get("_storages", {}).get("staticfiles") is self

    def save(
        self, name: str | None, content: Any, max_length: int | None = None
    ) -> str:
        name = content.name if name is None else name
        with _repeatable(content, name) as file:
            for attempt in range(_ATTEMPTS - 1):
                with contextlib.suppress(errors.Locked, errors.ConditionFailed):
                    return super().save(name, file, max_length)
                # A subclass may insist on the name.
                time.sleep(random.uniform(0, _PAUSE * 2**attempt))
            return super().save(name, file, max_length)

    def is_name_available(self, name: str, max_length: int | None = None) -> bool:
        if max_length and len(name) > max_length:
            return False
        return self._allow_overwrite or not self._is_taken(name, by_uploads=True)

    def get_alternative_name(self, file_root: str, file_ext: str) -> str:
        if self._allow_overwrite:  # so the name is only too long
            return file_root + file_ext
        return super().get_alternative_name(file_root, file_ext)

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

    def url(self, name: str | None, **signing: Any) -> str:
        if self._signed_base is not None:
            signing.setdefault("expires", self._expires)
            full = self._full_name(name or "")
            return self._conf.connect().url(full, self._signed_base, **signing)
        if signing:
            raise ImproperlyConfigured("NetfsStorage: signing needs signed_url_base")
        if (base := self.base_url) is None:
            raise ValueError("This file is not accessible via a URL.")
        return base + (filepath_to_uri(name) or "").lstrip("/")

    def get_modified_time(self, name: str) -> datetime.datetime:
        zone = datetime.UTC if settings.USE_TZ else None
        return datetime.datetime.fromtimestamp(self._stat(name).mtime, zone)

    # A file is made once, whole, and reads are not recorded.
    get_created_time = get_accessed_time = get_modified_time

    def _open(self, name: str, mode: str = "rb") -> "File[Any]":
        return StoredFile(functools.partial(self._open_binary, name), name, mode)

    def _save(self, name: str, content: Any) -> str:
        condition = ALWAYS if self._allow_overwrite else Condition(if_absent=True)
        self._store(name, content, condition, _content_type(content))
        return names.normalise(name)

    def _store(
        self, name: str, file: Any, condition: Condition, kind: str | None = None
    ) -> None:
        full, is_new = self._full_name(name), condition.if_absent
        if unit := transactions.current():
            return unit.save(self._conf, full, file, kind, overwrite=not is_new)
        with self._conf.connect(lock_timeout=0 if is_new else None) as conn:
            return conn.upload(full, file, content_type=kind, **condition._asdict())

    def _open_binary(self, name: str, access: str) -> IO[bytes]:
        if access == "r":
            return self._fetch(name)
        full, appending = self._full_name(name), None
        if full == self._location or files.is_folder(self._conf.connect(), full):
            raise files.os_error(errno.EISDIR, name)
        if access[0] == "x" and self.exists(name):
            raise files.os_error(errno.EEXIST, name)

        def load(file: IO[bytes]) -> None:
            with self._fetch(name) as stored:
                shutil.copyfileobj(stored, file)

        def store_if(file: IO[bytes], condition: Condition) -> None:
            try:
                self._store(name, file, condition)
            except errors.Locked as error:  # a new name is not waited for
                if not condition.if_absent:
                    raise
                time.sleep(_PAUSE)
                raise errors.ConditionFailed(str(error)) from None

        def store(file: IO[bytes]) -> None:
            if appending:
                return appending.finish(file, store_if)
            try:
                return store_if(file, Condition(if_absent=access[0] == "x"))
            except errors.ConditionFailed as error:
                raise files.os_error(errno.EEXIST, name) from error

        file: Any = WriteFile(name, f"{access}b", store)
        try:
            if access[0] == "a":
                appending = files.Appending(load, file.content)
            elif access[0] == "r":
                load(file.content)
                file.seek(0)
        except BaseException:
            file.discard()
            raise
        return cast(IO[bytes], file)

    def _full_name(self, name: str) -> str:
        try:
            full = f"{self._location}/{names.normalise_prefix(name)}".strip("/")
            return names.normalise_prefix(full)
        except errors.InvalidName as error:
            raise SuspiciousFileOperation(str(error)) from None

    def _is_deleted(self, full: str) -> bool:
        unit = transactions.current()
        return unit is not None and unit.is_deleted(self._conf, full)

    def _replacement(self, full: str) -> Entry | None:
        unit = transactions.current()
        return unit.replacement(self._conf, full) if unit else None

    def _reader(self, full: str) -> NetfsConnection:
        if self._is_deleted(full):
            raise errors.NotFound(f"{full!r} is deleted in this transaction")
        unit = transactions.current()
        return unit.reader(self._conf) if unit else self._conf.connect()

    def _stat(self, name: str) -> FileInfo:
        full = self._full_name(name)
        with files.as_file_errors(name):
            conn = self._reader(full)
            return describe(self._replacement(full) or files.entry(conn, full))

    def _is_taken(self, name: str, by_uploads: bool) -> bool:
        if (full := self._full_name(name)) == self._location:
            return True
        if self._is_deleted(full):
            return False
        conn = self._reader(full)
        try:
            return bool(self._replacement(full) or files.entry(conn, full))
        except errors.NotFound as error:
            uploading = by_uploads and isinstance(error, errors.Unfinished)
            return uploading or files.is_folder(conn, full)

    def _fetch(self, name: str) -> IO[bytes]:
        full = self._full_name(name)
        with files.as_file_errors(name), contextlib.ExitStack() as on_error:
            conn, unit = self._reader(full), transactions.current()
            if self._has_cache and not self._replacement(full):
                # Another process may evict it before it is open.
                with contextlib.suppress(FileNotFoundError):
                    return open(conn.get(full), "rb")
            file = on_error.enter_context(spool())
            if not (unit and unit.load(self._conf, full, file)):
                conn.download(full, file)
            file.seek(0)
            on_error.pop_all()
            return file


def _content_type(content: Any) -> str | None:
    """Return the type that an upload came with, if it says more than its name can."""
    kind, charset = (getattr(content, key, None) for key in ("content_type", "charset"))
    if not isinstance(kind, str) or kind in ("", "application/octet-stream"):
        return None
    if isinstance(charset, bytes):
        charset = charset.decode("latin-1")
    for each in [f"{kind}; charset={charset}"] * bool(charset) + [kind]:
        with contextlib.suppress(errors.InvalidArgument):  # it is the sender's word
            return make_attributes(each, None, False).content_type
    return None


@contextlib.contextmanager
def _repeatable(content: Any, name: str) -> Iterator[Any]:
    """Give `content` as a binary file that can be read again from its start."""
    size = sources.declared_size(content)
    if not hasattr(content, "chunks"):
        content = File(content, name)
    if "chunks" not in getattr(content, "__dict__", ()) and sources.is_plain(content):
        yield content
        return
    with spool() as file:
        for chunk in content.chunks():
            file.write(force_bytes(chunk))
        if size not in (None, file.tell()):
            why = f"the content ended after {file.tell()} of {size} bytes"
            raise errors.during(errors.UploadFailed, errors.StorageError(why))
        copy = File(file, getattr(content, "name", None) or name)
        for key in "content_type", "charset":
            setattr(copy, key, getattr(content, key, None))
        yield copy
