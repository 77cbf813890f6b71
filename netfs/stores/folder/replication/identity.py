"""A store's id, and what it has promised to proxies."""

import logging
import os

from netfs.core import stamps
from netfs.errors import NetfsError
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.catalog.writer import TableWriter

log = logging.getLogger("netfs.folder")

#: A promise is recorded this far ahead, so that few of them cost a sync.
_PROMISE_AHEAD_NS = 10 * 10**9


class Identity:
    """The store's id, whether it is a backend, and the stamps it has promised."""

    def __init__(self, catalog: CatalogReader, tables: TableWriter) -> None:
        self._tables = tables
        self.id, self._joined, self._ceiling = catalog.identity()
        #: A proxy has used the store, so a hand edit is damage.
        self.is_replica = self._joined
        #: No lower than any stamp that was promised.
        self.floor = self._ceiling

    async def join(self) -> None:
        """Record that a proxy uses the store."""
        self.is_replica = True
        if not self._joined:
            try:
                await self._tables.write(lambda catalog: catalog.mark_replica())
            except NetfsError as error:  # on a full disk it can still be read from
                log.warning("cannot record that a proxy uses this store: %s", error)
            else:
                self._joined = True
                log.info("a proxy uses this store; hand edits now count as damage")

    async def renew(self) -> None:
        """Take a new id, because a copy of this folder has the same one."""
        fresh = os.urandom(16).hex()
        await self._tables.write(lambda catalog: catalog.set_id(fresh))
        log.warning("another store has the id %s; this one is now %s", self.id, fresh)
        self.id = fresh

    async def promise(self, stamp: str) -> None:
        self.floor = max(self.floor, stamp)
        if stamp > self._ceiling:
            ceiling = stamps.ahead(stamp, _PROMISE_AHEAD_NS)
            await self._tables.write(
                lambda catalog: catalog.raise_ceiling(ceiling), frees_space=True
            )
            self._ceiling = max(self._ceiling, ceiling)
