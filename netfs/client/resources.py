"""What the connections of one configuration share: sockets and a cache."""

import os
import shutil
import tempfile
import weakref

from netfs.client.cache.cache import Cache
from netfs.client.connection_pool import ConnectionPool
from netfs.client.runtimes.interface import Runtime
from netfs.client.settings import Settings
from netfs.errors import from_os_error


class Resources:
    """Made on demand. Racing threads agree through ``setdefault``, not a lock."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._pools: dict[Runtime, ConnectionPool] = {}
        #: Each cache, under the one that it replaced.
        self._caches: dict[Cache | None, Cache] = {}
        self._owners: dict[str, int] = {}

    def pool(self, runtime: Runtime) -> ConnectionPool:
        if runtime not in self._pools:
            settings = self.settings
            timeouts = settings.timeout, settings.connect_timeout
            pool = ConnectionPool(
                settings.server, runtime, *timeouts, settings.credentials
            )
            self._pools.setdefault(runtime, pool)
        return self._pools[runtime]

    def existing_cache(self) -> Cache | None:
        """Return the cache, unless that would mean making a temporary folder."""
        return self.cache() if self.settings.cachedir or self._caches else None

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
        """A cleaner may remove a temporary folder; anybody can then take its name."""
        if folder not in self._owners:
            return True
        try:
            return os.lstat(folder).st_uid == self._owners[folder]
        except OSError:
            return False


def _remove(folder: str, creator: int) -> None:
    if os.getpid() == creator:
        shutil.rmtree(folder, ignore_errors=True)
