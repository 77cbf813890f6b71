"""A configured client, from which connections are made."""

import functools
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from netfs.client.connection import NetfsConnection
from netfs.client.resources import Resources
from netfs.client.settings import Settings, read_settings
from netfs.client.sources import FilePath
from netfs.errors import InvalidArgument


class ConfiguredNetfsModule:
    """Made by :func:`init`. Its connections share a cache and a pool of sockets.

    It is safe to share between threads, and to keep across ``fork``.
    """

    def __init__(self, settings: Settings) -> None:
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
    conf = (_also(base) if base else ConfiguredNetfsModule)(settings)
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
def _also(base: Any) -> type[ConfiguredNetfsModule]:
    """score.init accepts only instances of its own class, and is optional."""

    def set_up(self: ConfiguredNetfsModule, settings: Settings) -> None:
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
    settings = read_settings({"server": server, **(keys or {})})
    return (_module_with_token if settings.credentials.token else _module)(settings)


# Never dropped: that would delete files whose paths callers still hold.
_module = functools.cache(ConfiguredNetfsModule)
# Except that tokens come and go, and each one's module holds sockets.
_module_with_token = functools.lru_cache(32)(ConfiguredNetfsModule)
