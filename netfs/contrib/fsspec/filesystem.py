"""fsspec's ``AbstractFileSystem`` interface on a netfs server."""

import contextlib
import datetime
import errno
import io
import os
import re
from collections.abc import Iterator
from glob import has_magic
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import isfilelike, stringify_path

from netfs import errors
from netfs.client.connection import NetfsConnection, shared_module
from netfs.client.files import spool
from netfs.client.info import FileInfo, describe
from netfs.client.settings import CREDENTIALS
from netfs.contrib import files
from netfs.contrib.fsspec.handles import NetfsReadFile, NetfsWriteFile
from netfs.contrib.fsspec.layers import CompressedWriteFile, FsspecTextFile
from netfs.contrib.fsspec.literal import pair_up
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
        keys = {key: options.get(key) for key in CREDENTIALS}
        keys["lock_timeout"] = options.get("lock_timeout", files.LOCK_TIMEOUT)
        self._conf = shared_module(server, keys)
        self._servers = self._conf._resources.settings.server
        self._signed_url_base = options.get("signed_url_base")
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

    def find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        **options: Any,
    ) -> Any:
        """One listing, where fsspec's own makes one for each folder."""
        _require_depth(maxdepth)
        top, found = self._name(path), {}
        for child, file in files.below(self._connect(), top, maxdepth):
            name = f"{top}/{child}".lstrip("/")
            if file or withdirs:
                found[name] = _details(name, file)
            for folder in names.ancestors(name) if withdirs else ():
                if len(folder) >= len(top):
                    found[folder] = _details(folder, None)
        if not found and self.isfile(top):
            found[top] = self.info(top)
        return dict(sorted(found.items())) if detail else sorted(found)

    def expand_path(
        self,
        path: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        assume_literal: bool = False,
        **options: Any,
    ) -> list[str]:
        """A path is a pattern only if no file or folder has that very name."""
        _require_depth(maxdepth)
        found: set[str] = set()
        for each in [path] if isinstance(path, str | os.PathLike) else path:
            name = self._strip_protocol(each)
            tops, depth = [name], maxdepth
            if not assume_literal and has_magic(name) and not self.exists(name):
                matches = self.glob(name, maxdepth=maxdepth, detail=True)
                found.update(matches)
                tops = [n for n, its in matches.items() if its["type"] == "directory"]
                depth = maxdepth and maxdepth - 1
            elif not (recursive and name):
                found.add(name)
            for top in tops if recursive and depth != 0 else ():
                found.update(self.find(top, depth, withdirs=True))
        if not found:
            raise FileNotFoundError(path)
        return sorted(found)

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        ends = pair_up(self, rpath, LocalFileSystem(), lpath, recursive, maxdepth)
        super().get(*ends, recursive, callback, maxdepth, **options)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        ends = pair_up(LocalFileSystem(), lpath, self, rpath, recursive, maxdepth)
        super().put(*ends, recursive, callback, maxdepth, **options)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        ends = pair_up(self, path1, self, path2, recursive, maxdepth)
        super().copy(*ends, recursive, maxdepth, on_error, **options)

    # fsspec's own exists and isfile would return False for an unreachable server.
    def exists(self, path: str, **options: Any) -> bool:
        return self._kind(path) is not None

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def modified(self, path: str) -> datetime.datetime:
        mtime = self._file(path)["mtime"]
        return datetime.datetime.fromtimestamp(mtime, datetime.UTC)

    created = modified

    def sign(self, path: str, expiration: float = 100, **options: Any) -> str:
        if not (base := options.pop("base", self._signed_url_base)):
            raise errors.InvalidArgument("give base=, or the option signed_url_base")
        options.setdefault("expires", expiration)
        return self._conf.connect().url(self._name(path), base, **options)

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
                _copy(conn, found, self._name(path2), move=False)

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
        ends = pair_up(self, path1, self, path2, recursive, maxdepth)
        AbstractFileSystem.copy(recorder, *ends, recursive, maxdepth, "raise")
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
                _copy(conn, found, new, move=True)

    def rm_file(self, path: str) -> None:
        self._delete([self._file(path)["name"]])

    def rm(
        self, path: Any, recursive: bool = False, maxdepth: int | None = None
    ) -> None:
        """Remove the files in one commit."""
        paths = self.expand_path(path, recursive=recursive, maxdepth=maxdepth)
        if recursive:  # deleting a folder's own name does nothing
            self._delete(list(filter(None, map(self._name, paths))))
        else:
            self._delete([self._file(each)["name"] for each in paths])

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
                file = FsspecTextFile(file, **text)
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

    def _store(self, name: str, file: Any, if_absent: bool) -> None:
        try:
            with self._writing() as conn:
                conn.upload(name, file, if_absent=if_absent)
        except errors.ConditionFailed as error:
            raise files.os_error(errno.EEXIST, name) from error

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


def _copy(conn: NetfsConnection, found: dict[str, Any], name: str, move: bool) -> None:
    with files.as_file_errors(source := found["name"]):
        with contextlib.suppress(errors.Unsupported):  # by a server of format 1
            return (conn.move if move else conn.copy)(source, name)
        kept = {key: found[key] for key in ("content_type", "options", "executable")}
        with spool() as file:
            conn.download(source, file)
            conn.upload(name, file, **kept)
        if move:
            conn.delete(source, if_digest=found["sha512"])
    return None


def _require_depth(maxdepth: int | None) -> None:
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")


def _details(name: str, file: FileInfo | None) -> dict[str, Any]:
    if file is None:
        return {"name": name, "size": 0, "type": "directory"}
    return vars(file) | {"type": "file"}
