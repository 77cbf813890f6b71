"""fsspec's ``AbstractFileSystem`` interface on a netfs server."""

import contextlib
import datetime
import errno
import io
import os
import re
from collections.abc import Iterator
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.utils import isfilelike, stringify_path

from netfs import errors
from netfs.client.connection import NetfsConnection, shared_module
from netfs.client.info import FileInfo, describe
from netfs.client.settings import CREDENTIALS
from netfs.contrib import files
from netfs.contrib.fsspec.handles import NetfsReadFile, NetfsWriteFile
from netfs.contrib.fsspec.layers import CompressedWriteFile, TextWriteFile
from netfs.contrib.fsspec.transaction import NetfsTransaction
from netfs.core import names
from netfs.net.address import Address, parse_address

_URL = re.compile("netfs://([^/]*)(.*)", re.DOTALL)


class NetfsFileSystem(AbstractFileSystem):
    """The files of one server. Nothing is cached: each call asks it."""

    protocol = "netfs"
    transaction_type = NetfsTransaction

    def __init__(
        self, host: str = "localhost", port: int | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        server = host if port is None else str(Address(host, port))
        self._conf = shared_module(
            server, {key: options.get(key) for key in CREDENTIALS}
        )
        self._servers = self._conf._resources.settings.server
        # fsspec calls it on every path, and as a class method it knows no server.
        self.__dict__.update(_strip_protocol=self._strip_own_address)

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
        server = self._servers[0]
        return name if _URL.match(name) else f"netfs://{server}/{name.lstrip('/')}"

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        conn, name = self._connect(), self._name(path)
        with contextlib.suppress(errors.NotFound):
            if name:
                return _details(name, describe(files.entry(conn, name)))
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

    # fsspec's own exists and isfile would return False for an unreachable server.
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
        try:
            return self._connect().read(name, start, length)
        except errors.NotFound as error:
            code = errno.EISDIR if self.isdir(name) else errno.ENOENT
            raise files.os_error(code, name) from error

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
        if (found := self.info(path1))["type"] == "file":
            with self._writing() as conn:
                _copy(conn, found, self._name(path2))

    def mv(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        """Move in one commit. fsspec's own would also remove what it has not copied."""
        if not recursive and isinstance(path1, str) and self.isdir(path1):
            raise files.os_error(errno.EISDIR, path1)
        recorder = _CopyRecorder(self)
        AbstractFileSystem.copy(recorder, path1, path2, recursive, maxdepth, "raise")
        moves = [(self.info(old), self._name(new)) for old, new in recorder.pairs]
        moves = [
            (f, new) for f, new in moves if f["type"] == "file" and f["name"] != new
        ]
        targets = {new for _, new in moves}
        if len(targets) < len(moves) or any(f["name"] in targets for f, _ in moves):
            raise errors.InvalidArgument(
                "the move would overwrite a file that it moves"
            )
        with self._writing() as conn:
            for found, new in moves:
                _copy(conn, found, new)
                conn.delete(found["name"], if_digest=found["sha512"])

    def rm_file(self, path: str) -> None:
        self._delete([self._file(path)["name"]])

    def rm(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None
    ) -> None:
        """Remove the files in one commit."""
        paths = self.expand_path(path, recursive=recursive, maxdepth=maxdepth)
        found = map(self.info if recursive else self._file, paths)
        self._delete([each["name"] for each in found if each["type"] == "file"])

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: dict[str, Any] | None = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        if "r" in mode:
            return super().open(
                path, mode, block_size, cache_options, compression, **options
            )
        keys = options.keys() & {"encoding", "errors", "newline"}
        text = {key: options.pop(key) for key in keys}
        kind = get_compression(stringify_path(path), compression)
        binary_mode = mode.replace("t", "").replace("b", "") + "b"
        file = writer = super().open(path, binary_mode, **options)
        try:
            if kind:
                file = CompressedWriteFile(compr[kind](writer, mode=mode[0]), writer)
            if "b" not in mode:
                file = TextWriteFile(file, **text)
        except BaseException:
            file.discard()
            raise
        if not writer.autocommit:
            self.transaction.files[-1] = file  # in place of `writer`
        return file

    def _open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        autocommit: bool = True,
        cache_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> NetfsReadFile | NetfsWriteFile:
        if mode == "rb":
            return NetfsReadFile(
                self, self._file(path), block_size, cache_options, **options
            )
        return NetfsWriteFile(self, self._name(path), mode, autocommit)

    def _strip_own_address(self, path: Any) -> Any:
        for each in path if isinstance(path, list) else [path]:
            named = self._get_kwargs_from_urls(stringify_path(each))
            if named and Address(**named) not in self._servers:
                raise errors.InvalidArgument(f"{each!r} is not on {self._servers[0]}")
        return type(self)._strip_protocol(path)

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
        transaction: NetfsTransaction | None = self._transaction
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


class _CopyRecorder:
    """Stands in for a file system, to learn what fsspec's ``copy`` would copy."""

    def __init__(self, fs: NetfsFileSystem) -> None:
        self._fs = fs
        self.pairs: list[tuple[str, str]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fs, name)

    def cp_file(self, source: str, target: str) -> None:
        self.pairs.append((source, target))


def _copy(conn: NetfsConnection, found: dict[str, Any], name: str) -> None:
    kept = {key: found[key] for key in ("content_type", "options", "executable")}
    with files.spool() as file, files.as_file_errors(found["name"]):
        conn.download(found["name"], file)
        conn.upload(name, file, **kept)


def _details(name: str, file: FileInfo | None) -> dict[str, Any]:
    if file is None:
        return {"name": name, "size": 0, "type": "directory"}
    return vars(file) | {"type": "file"}
