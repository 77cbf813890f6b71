"""The file system, and its transactions."""

import contextlib
import datetime
import errno
import io
import os
import re
import shutil
from collections.abc import Iterator
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.transaction import Transaction
from fsspec.utils import isfilelike, stringify_path

from netfs import errors, names
from netfs.address import Address, parse_address
from netfs.client.connection import NetfsConnection
from netfs.client.info import FileInfo, describe
from netfs.client.module import shared_module
from netfs.contrib import files
from netfs.contrib.fsspec.handles import Reader, Writer

_URL = re.compile("netfs://([^/]*)(.*)", re.DOTALL)


class _Transaction(Transaction):
    """One netfs commit, where fsspec's own commits file by file."""

    def __init__(self, fs: "NetfsFileSystem") -> None:
        super().__init__(fs)
        self.conn = fs._conf.connect()
        self._depth = 0
        self._doomed = False

    def __enter__(self) -> "_Transaction":
        if not self._depth:
            self.start()
        self._depth += 1
        return self

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self._depth -= 1
        self._doomed |= kind is not None
        if not self._depth:
            self.complete(commit=kind is None)

    def complete(self, commit: bool = True) -> None:
        try:
            if commit and self._doomed:
                raise errors.CommitFailed("a transaction within this one has failed")
            if commit:
                for file in self.files:
                    file.commit()
                self.conn.commit()
        finally:
            self.fs._intrans, self.fs._transaction = False, None
            self.conn.close()
            while self.files:
                self.files.pop().discard()


class NetfsFileSystem(AbstractFileSystem):
    """The files of one server. Nothing is cached: each call asks it."""

    protocol = "netfs"
    transaction_type = _Transaction

    def __init__(
        self, host: str = "localhost", port: int | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        server = host if port is None else str(Address(host, port))
        self._conf = shared_module(server)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        path = stringify_path(path)
        return (url[2] if (url := _URL.match(path)) else path).strip("/")

    @staticmethod
    def _get_kwargs_from_urls(path: str) -> dict[str, Any]:
        url = _URL.match(path)
        return parse_address(url[1])._asdict() if url and url[1] else {}

    def unstrip_protocol(self, name: str) -> str:
        server = self._conf._resources.settings.server[0]
        return name if _URL.match(name) else f"netfs://{server}/{name.lstrip('/')}"

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        conn, name = self._connect(), self._name(path)
        with contextlib.suppress(errors.NotFound):
            if name:
                return _details(name, describe(conn._run(conn._operations.entry, name)))
        if files.is_folder(conn, name):
            return _details(name, None)
        raise files.os_error(errno.ENOENT, name)

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        folder = self._name(path)
        found = [
            _details(f"{folder}/{child}".lstrip("/"), file)
            for child, file in files.children(self._connect(), folder).items()
        ]
        if folder and not found:
            found = [self.info(folder)]
        return found if detail else [each["name"] for each in found]

    # fsspec's own two would take "cannot ask" for "no".
    def exists(self, path: str, **options: Any) -> bool:
        return self._kind(path) is not None

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def modified(self, path: str) -> datetime.datetime:
        mtime = self._file(path)["mtime"]
        return datetime.datetime.fromtimestamp(mtime, datetime.UTC)

    created = modified

    def cat_file(
        self,
        path: str,
        start: int | None = None,
        end: int | None = None,
        **options: Any,
    ) -> bytes:
        if (start or 0) < 0 or (end or 0) < 0:
            with self._open(path, cache_type="none") as file:
                start, end, _ = slice(start, end).indices(file.size)
                return bytes(file._fetch_range(start, max(start, end)))
        name, start = self._name(path), start or 0
        length = None if end is None else max(end - start, 0)
        with files.as_file_errors(name):
            return self._connect().read(name, start, length)

    def pipe_file(
        self, path: str, value: bytes, mode: str = "overwrite", **options: Any
    ) -> None:
        self._store(self._name(path), io.BytesIO(value), if_absent=mode == "create")

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Any = DEFAULT_CALLBACK,
        outfile: Any = None,
        **options: Any,
    ) -> None:
        found, target = self.info(rpath), lpath if outfile is None else outfile
        if not isfilelike(target):
            if found["type"] == "directory":
                os.makedirs(target, exist_ok=True)
                return
            os.makedirs(os.path.dirname(os.path.abspath(target)), exist_ok=True)
        callback.set_size(found["size"])
        with files.as_file_errors(found["name"]):
            self._connect().download(found["name"], target)
        callback.relative_update(found["size"])

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        if not os.path.isdir(lpath):
            size = os.path.getsize(lpath)
            callback.set_size(size)
            self._store(self._name(rpath), lpath, if_absent=mode == "create")
            callback.relative_update(size)

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        found, name = self.info(path1), self._name(path2)
        if found["type"] == "directory":
            return
        if found["name"] == name:  # or a move would delete the only copy
            raise shutil.SameFileError(f"{name!r} cannot be copied onto itself")
        with files.spool() as file:
            self.get_file(path1, file)
            kept = {
                key: found[key] for key in ("content_type", "options", "executable")
            }
            self._store(name, file, **kept)

    def rm_file(self, path: str) -> None:
        self._delete([self._file(path)["name"]])

    def rm(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None
    ) -> None:
        """Remove the files in one commit."""
        paths = self.expand_path(path, recursive=recursive, maxdepth=maxdepth)
        found = map(self.info if recursive else self._file, paths)
        self._delete([each["name"] for each in found if each["type"] == "file"])

    def _open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        autocommit: bool = True,
        cache_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> Reader | Writer:
        if mode == "rb":
            return Reader(self, self._file(path), block_size, cache_options, **options)
        return Writer(self, self._name(path), mode, autocommit)

    def _name(self, path: str) -> str:
        return names.normalise_prefix(self._strip_protocol(path))

    def _kind(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except (FileNotFoundError, errors.InvalidName):
            return None

    def _file(self, path: str) -> dict[str, Any]:
        if (found := self.info(path))["type"] != "file":
            raise files.os_error(errno.EISDIR, found["name"])
        return found

    def _connect(self) -> NetfsConnection:
        transaction: _Transaction | None = self._transaction
        return (
            transaction.conn if transaction and self._intrans else self._conf.connect()
        )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[NetfsConnection]:
        conn = self._connect()
        with contextlib.nullcontext() if self._intrans else conn:
            yield conn

    def _store(self, name: str, file: Any, **how: Any) -> None:
        try:
            with self._writing() as conn:
                conn.upload(name, file, **how)
        except errors.ConditionFailed as error:
            code = errno.EEXIST if how.get("if_absent") else errno.ESTALE
            raise files.os_error(code, name) from error

    def _delete(self, found: list[str]) -> None:
        with self._writing() as conn:
            for name in found:
                conn.delete(name, missing_ok=True)


def _details(name: str, file: FileInfo | None) -> dict[str, Any]:
    if file is None:
        return {"name": name, "size": 0, "type": "directory"}
    return vars(file) | {"type": "file"}
