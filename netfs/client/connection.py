"""The blocking client: its connections, and the configuration that makes them."""

import contextlib
import functools
import io
import os
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from typing import (
    IO,
    Any,
    BinaryIO,
    Literal,
    Self,
    TextIO,
    TypedDict,
    TypeVar,
    Unpack,
    overload,
)

from netfs.auth.urls import signed_url
from netfs.client import files
from netfs.client.data_manager import DataManager, manager_of
from netfs.client.info import FileInfo
from netfs.client.operations import Operations, make_put, reported_as
from netfs.client.resources import Resources
from netfs.client.runtimes import blocking
from netfs.client.settings import ClientSettings, Duration, read_settings
from netfs.client.sources import Content, FilePath, Readable
from netfs.client.targets import Writable
from netfs.client.transfers import ignore_progress
from netfs.client.versions import VersionReader
from netfs.core.names import Name, normalise, normalise_prefix
from netfs.errors import (
    DownloadFailed,
    InvalidArgument,
    Unsupported,
    UploadFailed,
    during,
)
from netfs.protocol.wire import Job

_T = TypeVar("_T")


class Writing(TypedDict, total=False):
    """The keywords of ``upload``, for a file that is opened for writing."""

    ctx: object
    size: int | None
    if_absent: bool
    if_digest: str | None
    content_type: str | None
    options: Mapping[str, str] | None
    executable: bool
    lock_timeout: Duration | None


#: Those that only the upload itself looks at.
_LATER = "ctx", "size", "lock_timeout"


class NetfsConnection:
    """One transaction after another. Writes stay invisible until :meth:`commit`.

    As a context manager it commits at the end, or rolls back on an exception, unless
    it has joined a transaction manager.
    Threads that share a connection share its transaction, and take turns.
    """

    def __init__(
        self, conf: "ConfiguredNetfsModule", *, lock_timeout: Duration | None = None
    ) -> None:
        self.conf = conf
        self._operations = Operations(conf._resources, blocking.RUNTIME, lock_timeout)
        # One for each process: a fork may copy a lock while it is held.
        self._locks: dict[int, threading.Lock] = {}
        self._caller: tuple[int, int] | None = None
        self._joined: DataManager | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        if self._caller is None and self._operations.is_idle:
            return
        try:
            if kind is None and not self._managed:
                self.commit()
        finally:
            self.close()

    def put(
        self,
        path: Name,
        file: Readable | FilePath,
        ctx: object = None,
        *,
        move: bool = True,
        if_absent: bool = False,
        if_digest: str | None = None,
        content_type: str | None = None,
        options: Mapping[str, str] | None = None,
        executable: bool = False,
        lock_timeout: Duration | None = None,
    ) -> None:
        """Like :meth:`upload` of a path or a file object, and keep a copy in the cache.

        If `file` is a path and `move` is true, that file is removed once the server
        has it, and put back if the transaction does not commit.
        """
        put = make_put(path, if_absent, if_digest, content_type, options, executable)
        self._join(ctx)
        self._run(self._operations.put, put, file, move, lock_timeout)

    def upload(
        self,
        path: Name,
        file: Content,
        ctx: object = None,
        *,
        size: int | None = None,
        if_absent: bool = False,
        if_digest: str | None = None,
        content_type: str | None = None,
        options: Mapping[str, str] | None = None,
        executable: bool = False,
        lock_timeout: Duration | None = None,
    ) -> None:
        """Store `file` as `path`: bytes, an iterable of bytes, a binary file or a path.

        A seekable file is sent from its start. With `size`, content of any other length
        is refused. With `if_absent` the name must be new; with `if_digest` its current
        content must have that SHA-512.

        With `ctx`, a score.ctx context or a transaction manager, the connection
        joins its transaction, and commits or rolls back with it.
        """
        put = make_put(path, if_absent, if_digest, content_type, options, executable)
        self._join(ctx)
        upload = self._operations.upload
        self._run(upload, put, file, ignore_progress, size, lock_timeout)

    def delete(
        self,
        path: Name,
        ctx: object = None,
        *,
        missing_ok: bool = False,
        if_digest: str | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        """Remove a file, as part of the transaction."""
        self._join(ctx)
        self._run(self._operations.delete, path, missing_ok, if_digest, lock_timeout)

    def copy(
        self,
        source: Name,
        target: Name,
        ctx: object = None,
        *,
        if_absent: bool = False,
        if_digest: str | None = None,
        source_digest: str | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        """Copy a file with its attributes on the server, as part of the transaction.

        `if_absent` and `if_digest` are conditions on `target`, as for :meth:`upload`.
        With `source_digest`, the source must have that SHA-512.
        """
        put, copy = make_put(target, if_absent, if_digest), self._operations.copy
        self._join(ctx)
        self._run(copy, Job.CLONE, source, put, source_digest, lock_timeout)

    def move(
        self,
        source: Name,
        target: Name,
        ctx: object = None,
        *,
        if_absent: bool = False,
        if_digest: str | None = None,
        source_digest: str | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        """Like :meth:`copy`, and delete `source`. The file keeps its time."""
        put, copy = make_put(target, if_absent, if_digest), self._operations.copy
        self._join(ctx)
        self._run(copy, Job.MOVE, source, put, source_digest, lock_timeout)

    @overload
    def open(
        self,
        path: Name,
        mode: Literal["r", "rt", "w", "wt", "x", "xt"] = "r",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
        **writing: Unpack[Writing],
    ) -> TextIO: ...
    @overload
    def open(
        self, path: Name, mode: Literal["rb", "wb", "xb"], **writing: Unpack[Writing]
    ) -> BinaryIO: ...
    def open(
        self,
        path: Name,
        mode: str = "r",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
        **writing: Unpack[Writing],
    ) -> Any:
        """Return a file object, like the built-in ``open``. Text is UTF-8 by default.

        One for writing takes the keywords of :meth:`upload`, and is uploaded when it is
        closed. Mode ``x`` is ``w`` with `if_absent`.
        """
        kind, is_text = files.parse_mode(mode, "r w x")
        if not is_text and (encoding, errors, newline) != (None, None, None):
            raise InvalidArgument("a binary file takes no encoding, errors or newline")
        if unknown := writing.keys() - (() if kind == "r" else Writing.__annotations__):
            raise InvalidArgument(f"mode {mode!r} takes no {min(unknown)!r}")
        file: Any
        text: Any
        if kind == "r":
            file, text = self._open_to_read(path), io.TextIOWrapper
        else:
            writing["if_absent"] = kind == "x" or writing.get("if_absent", False)
            file, text = self._open_to_write(path, writing), files.TextWriteFile
        if not is_text:
            return file
        return text(file, encoding=encoding or "utf-8", errors=errors, newline=newline)

    def get(self, path: Name) -> str:
        """Bring the cached copy up to date, and return ``cachedir/path``.

        For this connection's own uncommitted write, return a private path that is
        valid until the transaction ends.
        """
        return self._run(self._operations.get, path)

    def download(self, path: Name, file: Writable | FilePath, retry: int = 1) -> int:
        """Write the verified content to `file`, and return its mtime in seconds.

        `file` is a path, or a binary file object that is written at its position.
        A damaged or broken transfer is tried `retry` more times.
        """
        return self._run(self._operations.download, path, file, retry)

    def read(
        self,
        path: Name,
        offset: int = 0,
        length: int | None = None,
        *,
        if_digest: str | None = None,
    ) -> bytes:
        """Return the content, or a range of it. Only a whole file is verified.

        Pass `if_digest` to be sure that several ranges are of one version.
        """
        return self._run(self._operations.read, path, offset, length, if_digest)

    def stat(self, path: Name) -> FileInfo:
        """Describe a file, or raise :class:`NotFound`."""
        return self._run(self._operations.stat, path)

    def exists(self, path: Name) -> bool:
        """Whether there is such a file. Raises if that cannot be told."""
        return self._run(self._operations.exists, path)

    def list(self, prefix: Name = "") -> Iterator[FileInfo]:
        """Iterate over the files at or below `prefix`, in the order of their names."""
        canonical = normalise_prefix(prefix)
        first = self._run(self._operations.page, canonical, "")

        def pages() -> Iterator[FileInfo]:
            page, after = first
            yield from page
            while after is not None:
                page, after = self._run(self._operations.page, canonical, after)
                yield from page

        return pages()

    def url(
        self,
        path: Name,
        base: str,
        *,
        method: str = "GET",
        expires: Duration = "10m",
        filename: str | None = None,
        content_type: str | None = None,
        max_size: int | str | None = None,
    ) -> str:
        """Sign a URL of the gateway at `base` with the access key in ``token``.

        It allows `method` on `path` until it `expires`. It can fix a download's
        `filename`, and an upload's `content_type` and `max_size`. No request is made.
        """
        token = self.conf._resources.settings.credentials.current_token()
        how = method, expires, filename, content_type, max_size
        return signed_url(token, path, base, *how)

    def prepare(self) -> None:
        """Have the server check that :meth:`commit` will work. Optional."""
        self._run(self._operations.prepare)

    def commit(self) -> None:
        """Make all pending writes durable and visible at once."""
        self._run(self._operations.commit)

    def rollback(self) -> None:
        """Drop all pending writes. Never fails."""
        self._run(self._operations.rollback)

    def close(self) -> None:
        """Roll back, unless a transaction manager is to decide."""
        if not (self._managed or (self._caller is None and self._operations.is_idle)):
            self.rollback()

    @property
    def _managed(self) -> bool:
        return bool(self._joined and self._joined.transaction)

    def _open_to_read(self, path: Name) -> IO[bytes]:
        with reported_as(DownloadFailed):
            self._operations.session.require_alive()
            if not self._operations.has_written(name := normalise(path)):
                with contextlib.suppress(Unsupported):  # score.netfs has no ranges
                    return self._open_committed(name)
        with contextlib.ExitStack() as on_error:
            self.download(name, whole := on_error.enter_context(files.spool()))
            whole.seek(0)
            on_error.pop_all()
            return whole

    def _open_committed(self, name: str) -> IO[bytes]:
        resources = self.conf._resources
        reader = VersionReader.of_committed(resources, blocking.RUNTIME, name)
        try:
            blocking.run(reader.open(verify=True))
        except BaseException:
            blocking.run(reader.close())
            raise

        def read(offset: int, length: int) -> bytes:
            with reported_as(DownloadFailed):
                return blocking.run(reader.read(offset, length))

        def close() -> None:
            blocking.run(reader.close())

        raw = files.RangeReader(name, reader.entry.size, read, close)
        return io.BufferedReader(raw, files.BUFFER)

    def _open_to_write(self, path: Name, writing: Writing) -> files.WriteFile:
        checked: Any = {k: v for k, v in writing.items() if k not in _LATER}
        name = make_put(path, **checked).name
        return files.WriteFile(name, "wb", lambda f: self.upload(name, f, **writing))

    def _join(self, ctx: object) -> None:
        if ctx is None:
            return
        try:
            manager = manager_of(ctx)
            transaction, joined = manager.get(), self._joined
            if joined and joined.transaction is transaction:
                return
            if joined and joined.transaction and self._operations.has_pending:
                raise InvalidArgument(
                    "the connection has writes in another transaction; "
                    "use one connection for each"
                )
        except InvalidArgument as error:
            raise during(UploadFailed, error) from None
        self._joined = DataManager(
            self, self._operations.write_count, manager, transaction
        )
        if joined:
            joined.transaction = None

    def _run(self, call: Callable[..., Coroutine[Any, Any, _T]], *args: object) -> _T:
        caller = os.getpid(), threading.get_ident()
        if self._caller == caller:
            raise in_use()
        with self._locks.setdefault(caller[0], threading.Lock()):
            self._caller = caller
            try:
                return blocking.run(call(*args))
            finally:
                self._caller = None


def in_use() -> InvalidArgument:
    return InvalidArgument("the connection is in use by the call that led here")


class ConfiguredNetfsModule:
    """Made by :func:`init`. Its connections share a cache and a pool of sockets.

    It is safe to share between threads, and to keep across ``fork``.
    """

    def __init__(self, settings: ClientSettings) -> None:
        self._resources = Resources(settings)
        first = settings.server[0] if settings.server else None
        #: The first server's host, or None if there is only the cache.
        self.host: str | None = first.host if first else None
        #: Its port.
        self.port: int | None = first.port if first else None

    @property
    def cachedir(self) -> str:
        """The cache's folder. Asking for a temporary one creates it."""
        return self._resources.cache().root

    def connect(self, *, lock_timeout: Duration | None = None) -> NetfsConnection:
        """Return a new connection. It takes a socket only when it needs one."""
        return NetfsConnection(self, lock_timeout=lock_timeout)


def init(confdict: Mapping[str, Any], ctx: Any = None) -> ConfiguredNetfsModule:
    """Configure a client from the keys in `confdict`. Nothing is contacted yet.

    `ctx` is a configured score.ctx module, whose contexts then have a connection.
    """
    settings = read_settings(confdict)
    base = getattr(sys.modules.get("score.init"), "ConfiguredModule", None)
    conf = (_score_module_class(base) if base else ConfiguredNetfsModule)(settings)
    if ctx is not None and settings.ctx_member:
        if not hasattr(ctx, "register"):
            raise InvalidArgument("ctx must be the configured score.ctx module")
        if settings.ctx_member in getattr(ctx, "registrations", ()):
            raise InvalidArgument(
                f"ctx.member: {settings.ctx_member!r} is taken; choose another, or None"
            )
        ctx.register(
            settings.ctx_member,
            lambda context: conf.connect(),
            destructor=lambda context, conn, error: conn.close(),
        )
    return conf


@functools.cache
def _score_module_class(base: Any) -> type[ConfiguredNetfsModule]:
    """Return a subclass that also derives from `base`, score.init's module class.

    score.init accepts only instances of its own class, and is optional.
    """

    def set_up(self: ConfiguredNetfsModule, settings: ClientSettings) -> None:
        base.__init__(self, "score.netfs")
        ConfiguredNetfsModule.__init__(self, settings)

    members = {"__init__": set_up, "__module__": __name__}
    return type("ConfiguredNetfsModule", (ConfiguredNetfsModule, base), members)


def connect(
    server: str | Sequence[str] = "localhost",
    *,
    token: str | None = None,
    tls: bool | None = None,
    tls_ca: FilePath | None = None,
    lock_timeout: Duration | None = None,
) -> NetfsConnection:
    """Return a connection to ``"host:port"``, with the other settings at default.

    Calls with the same arguments share their sockets and a temporary cache.
    """
    keys = {"token": token, "tls": tls, "tls_ca": tls_ca}
    return shared_module(server, keys).connect(lock_timeout=lock_timeout)


def shared_module(
    server: str | Sequence[str], keys: Mapping[str, Any] | None = None
) -> ConfiguredNetfsModule:
    """Return the one module that all callers with these settings share."""
    settings = read_settings({"server": server, **(keys or {})})
    return (_module_with_token if settings.credentials.token else _module)(settings)


# Never evicted: that would delete cached files whose paths callers still hold.
_module = functools.cache(ConfiguredNetfsModule)
# Those with a token are: tokens get replaced, and each module holds sockets.
_module_with_token = functools.lru_cache(32)(ConfiguredNetfsModule)
