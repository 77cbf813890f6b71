"""Checks the whole catalog, since a row that is lost fails no checksum."""

import contextlib
import os
from collections.abc import Callable

from netfs.stores.folder.catalog.damage import CatalogDamage, StateDamaged
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.workers import Workers

#: A catalog up to this size, some 20,000 files, is checked before the first request,
#: in about 0.2 s. A larger one is checked while listings still say "scanning".
_AT_START = 8 << 20


class CatalogVerifier:
    """Runs ``CatalogReader.verify`` on a connection of its own."""

    def __init__(self, path: str, damage: CatalogDamage, workers: Workers) -> None:
        self._path, self._damage, self._workers = path, damage, workers
        self._just_done = False

    def at_start(self) -> None:
        """Check a small catalog. Blocks."""
        if os.path.getsize(self._path) <= _AT_START:
            self._verify()
            self._just_done = True

    async def verify(self) -> None:
        """Check it, unless that has just been done. Damage is recorded, not raised."""
        if not self._just_done:
            await self._workers.run("scan", self._verify)
        self._just_done = False

    async def verify_structure(self) -> None:
        """Like ``verify``, for a caller that reads the rows itself."""
        await self._workers.run("scan", self._verify, CatalogReader.verify_structure)

    def _verify(
        self,
        check: Callable[
            [CatalogReader, Callable[[], None]], None
        ] = CatalogReader.verify,
    ) -> None:
        with (
            contextlib.suppress(StateDamaged),
            contextlib.closing(CatalogReader(self._path, self._damage)) as reader,
        ):
            check(reader, self._workers.step)
