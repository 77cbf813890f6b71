"""Garbage collection of the pool."""

import contextlib
import logging
import os
import re
import time
from collections.abc import Sequence
from typing import NamedTuple

import trio

from netfs.core.records import Collected
from netfs.errors import NetfsError, from_os_error
from netfs.stores.folder.catalog.reader import PoolKey
from netfs.stores.folder.catalog.writer import CatalogWriter, TableWriter
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.pool.files import PoolFiles
from netfs.stores.folder.staging import Staging
from netfs.stores.folder.workers import Workers
from netfs.util.units import format_size

log = logging.getLogger("netfs.folder")

_FILE = re.compile(r"[0-9a-f]{128}(\.x)?(\.(damaged|full)-[0-9]+)?")


class CollectionPolicy(NamedTuple):
    """When unused content is removed from the pool."""

    #: Seconds that content must have been unused.
    max_age: float = 31 * 86400
    #: Seconds between collections; 0 is never.
    period: float = 8 * 3600
    #: Folders whose symlinks into the pool keep content.
    extra_paths: Sequence[str] = ()


class Collector:
    """Removes the pool's files that nothing has used for long enough.

    Every user of a file has a hard link to it, and the last unlink sets its ctime. So
    the link count and the ctime say all that is needed.
    """

    def __init__(
        self,
        layout: FolderLayout,
        pool_files: PoolFiles,
        staging: Staging,
        tables: TableWriter,
        workers: Workers,
        policy: CollectionPolicy,
    ) -> None:
        self._layout, self._pool_files, self._staging = layout, pool_files, staging
        self._tables, self._workers, self._policy = tables, workers, policy
        self._one_at_a_time = trio.Lock()

    async def run(self) -> None:
        while self._policy.period:
            await trio.sleep(self._policy.period)
            try:
                await self.collect(None, False)
            except NetfsError as error:
                log.error("garbage collection stopped: %s", error)

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        """See :meth:`netfs.core.store.Upkeep.collect`."""
        age = self._policy.max_age if max_age is None else max_age
        before, workers = time.time() - age, self._workers
        files = size = 0
        async with self._one_at_a_time:
            try:
                linked = await workers.run("collect", self._linked_from_outside)
                for number in range(256):
                    folder = f"{self._layout.pool}/{number:02x}"
                    if os.path.isdir(folder):
                        found = await workers.run("collect", _unused, folder, before)
                        found = {k: v for k, v in found.items() if k not in linked}
                        if not dry_run:
                            found = await self._remove(folder, found, before)
                        files, size = files + len(found), size + sum(found.values())
            except OSError as error:
                doing = f"collect garbage, because of {error.filename!r}"
                raise from_os_error(error, doing) from error
        if files and not dry_run:
            log.info("collected %d unused files (%s)", files, format_size(size))
        return Collected(files, size)

    async def _remove(
        self, folder: str, found: dict[str, int], before: float
    ) -> dict[str, int]:
        staging = self._staging
        removed: dict[str, int] = {}
        keys: list[PoolKey] = []
        tokens = []
        try:
            for name, size in found.items():
                await trio.lowlevel.checkpoint()
                # On the event loop, where links are made too: none can come in between.
                with contextlib.suppress(FileNotFoundError):
                    if _is_unused(os.lstat(f"{folder}/{name}"), before):
                        tokens.append(staging.new_token())
                        os.rename(f"{folder}/{name}", staging.path(tokens[-1]))
                        removed[name] = size
                        keys.append((name[:128], name[128:130] == ".x"))
        finally:
            if removed:
                with trio.CancelScope(shield=True):
                    # Freeing a large file takes too long for the loop.
                    await self._workers.run("collect", staging.discard, tokens)
                    await self._forget(keys)
        return removed

    async def _forget(self, keys: list[PoolKey]) -> None:

        def is_gone(sha512: str, *kinds: bool) -> bool:
            """It may have been stashed anew, or be there with the other mode."""
            return not any(
                os.path.exists(self._layout.pooled(sha512, x)) for x in kinds
            )

        def record(catalog: CatalogWriter) -> None:
            for key in keys:
                if is_gone(*key):
                    catalog.drop_from_pool(key)
                if is_gone(key[0], False, True):
                    catalog.drop_senders(key[0])

        for key in keys:
            if is_gone(*key):
                self._pool_files.forget(key)
        self._pool_files.disown(
            {key[0] for key in keys if is_gone(key[0], False, True)}
        )
        await self._tables.write(record, frees_space=True)

    def _linked_from_outside(self) -> set[str]:
        """Return the pool's files that symlinks in the extra paths lead to.

        It raises for a folder that cannot be read, since that may hold such links.
        """
        linked, waiting = set(), list(self._policy.extra_paths)
        while waiting:
            folder = waiting.pop()
            try:
                with os.scandir(folder) as entries:
                    for entry in entries:
                        self._workers.step()
                        if entry.is_symlink():
                            target = os.path.basename(os.path.realpath(entry))
                            if _FILE.fullmatch(target):
                                linked.add(target)
                        elif entry.is_dir():
                            waiting.append(entry.path)
            except FileNotFoundError:
                if folder in self._policy.extra_paths:
                    raise
        return linked


def _unused(folder: str, before: float) -> dict[str, int]:
    """Return the names and sizes of the unused files in one folder of the pool."""
    found = {}
    for name in filter(_FILE.fullmatch, os.listdir(folder)):
        with contextlib.suppress(FileNotFoundError):
            if _is_unused(status := os.lstat(f"{folder}/{name}"), before):
                found[name] = status.st_size
    return found


def _is_unused(status: os.stat_result, before: float) -> bool:
    return status.st_nlink == 1 and status.st_ctime <= before
