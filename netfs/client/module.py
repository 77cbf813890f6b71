"""A configured client, from which connections are made."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from netfs.client.connection import NetfsConnection
from netfs.client.resources import Resources
from netfs.client.settings import Settings, read_settings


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


def init(confdict: Mapping[str, Any], ctx: object = None) -> ConfiguredNetfsModule:
    """Configure a client from the keys in `confdict`. Nothing is contacted yet."""
    return ConfiguredNetfsModule(read_settings(confdict))


def connect(server: str | Sequence[str] = "localhost") -> NetfsConnection:
    """Return a connection to ``"host:port"``, with the default settings.

    Calls with the same `server` share their sockets and a temporary cache.
    """
    return shared_module(server).connect()


def shared_module(server: str | Sequence[str]) -> ConfiguredNetfsModule:
    return _module(read_settings({"server": server}))


# Never dropped: that would delete files whose paths callers still hold.
_module = functools.cache(ConfiguredNetfsModule)
