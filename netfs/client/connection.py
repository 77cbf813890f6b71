"""The blocking client: its connections, and the configuration that makes them."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

from netfs.client.data_manager import DataManager, manager_of
from netfs.client.info import FileInfo
from netfs.client.operations import Operations, make_put
from netfs.client.resources import Resources
from netfs.client.runtimes import blocking
from netfs.client.settings import ClientSettings, read_settings
from netfs.client.sources import FilePath, Readable
from netfs.client.targets import Writable
from netfs.core.names import Name, normalise_prefix
from netfs.errors import InvalidArgument, UploadFailed, during

_T = TypeVar("_T")


class NetfsConnection:
    """One transaction after another. Writes stay invisible until :meth:`commit`.

    As a context manager it commits at the end, or rolls back on an exception, unless
    it has joined a transaction manager.
    Threads that share a connection share its transaction, and take turns.
    """

    def __init__(self, conf: "ConfiguredNetfsModule") -> None:
        self.conf = conf
        self._operations = Operations(conf._resources, blocking.RUNTIME)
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
    ) -> None:
        """Like :meth:`upload`, and keep a copy for the cache.

        If `file` is a path and `move` is true, that file is removed once the server
        has it, and put back if the transaction does not commit.
        """
        put = make_put(path, if_absent, if_digest, content_type, options, executable)
        self._join(ctx)
        self._run(self._operations.put, put, file, move)

    def upload(
        self,
        path: Name,
        file: Readable | FilePath,
        ctx: object = None,
        *,
        if_absent: bool = False,
        if_digest: str | None = None,
        content_type: str | None = None,
        options: Mapping[str, str] | None = None,
        executable: bool = False,
    ) -> None:
        """Send `file`, a path or a binary file object, to be stored as `path`.

        A seekable file is sent from its start. With `if_absent` the name must be
        new; with `if_digest` its current content must have that SHA-512.

        With `ctx`, a score.ctx context or a transaction manager, the connection
        joins its transaction, and commits or rolls back with it.
        """
        put = make_put(path, if_absent, if_digest, content_type, options, executable)
        self._join(ctx)
        self._run(self._operations.upload, put, file)

    def delete(
        self,
        path: Name,
        ctx: object = None,
        *,
        missing_ok: bool = False,
        if_digest: str | None = None,
    ) -> None:
        """Remove a file, as part of the transaction."""
        self._join(ctx)
        self._run(self._operations.delete, path, missing_ok, if_digest)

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
            files, after = first
            yield from files
            while after is not None:
                files, after = self._run(self._operations.page, canonical, after)
                yield from files

        return pages()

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
            raise InvalidArgument("the connection is in use by the call that led here")
        with self._locks.setdefault(caller[0], threading.Lock()):
            self._caller = caller
            try:
                return blocking.run(call(*args))
            finally:
                self._caller = None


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

    def connect(self) -> NetfsConnection:
        """Return a new connection. It takes a socket only when it needs one."""
        return NetfsConnection(self)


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
) -> NetfsConnection:
    """Return a connection to ``"host:port"``, with the other settings at default.

    Calls with the same arguments share their sockets and a temporary cache.
    """
    keys = {"token": token, "tls": tls, "tls_ca": tls_ca}
    return shared_module(server, keys).connect()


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
