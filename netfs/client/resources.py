"""What the connections of one configuration share: sockets and a cache."""

import os
import tempfile
import weakref

from netfs.client.cache.cache import Cache
from netfs.client.connection_pool import ConnectionPool
from netfs.client.runtimes.interface import Runtime
from netfs.client.settings import ClientSettings
from netfs.core.filetree import remove_tree
from netfs.errors import from_os_error


class Resources:
    """The connection pools and the cache of one configuration, made on demand.

    Racing threads agree through ``setdefault``, not a lock.
    """

    def __init__(self, settings: ClientSettings) -> None:
        self.settings = settings
        self._connections: dict[Runtime, ConnectionPool] = {}
        #: A chain: None maps to the first cache, and each to its replacement.
        self._caches: dict[Cache | None, Cache] = {}
        #: The UID that each temporary folder had when it was made.
        self._owners: dict[str, int] = {}

    def connections(self, runtime: Runtime) -> ConnectionPool:
        if runtime not in self._connections:
            settings = self.settings
            timeouts = settings.timeout, settings.connect_timeout
            connections = ConnectionPool(
                settings.server, runtime, *timeouts, settings.credentials
            )
            self._connections.setdefault(runtime, connections)
        return self._connections[runtime]

    def existing_cache(self) -> Cache | None:
        """Return the cache, unless that would mean making a temporary folder."""
        return self.cache() if self.has_cache else None

    @property
    def has_cache(self) -> bool:
        return bool(self.settings.cachedir or self._caches)

    def cache(self) -> Cache:
        cache = None
        while cache is None or not self._still_there(cache.root):
            if cache not in self._caches:
                root = self.settings.cachedir or self._temporary_folder()
                self._caches.setdefault(cache, Cache(root, self.settings))
            cache = self._caches[cache]
        return cache

    def _temporary_folder(self) -> str:
        try:
            folder = tempfile.mkdtemp(prefix="netfs-")
            self._owners[folder] = os.lstat(folder).st_uid
        except OSError as error:
            raise from_os_error(error, "make a temporary cache folder") from error
        if self.settings.deltmpcache:
            weakref.finalize(self, _remove, folder, os.getpid())
        return folder

    def _still_there(self, folder: str) -> bool:
        """False if a temporary folder was cleaned away, or its name taken by others."""
        if folder not in self._owners:
            return True
        try:
            return os.lstat(folder).st_uid == self._owners[folder]
        except OSError:
            return False


def _remove(folder: str, creator: int) -> None:
    if os.getpid() == creator:
        remove_tree(folder)
