"""The pool: files by digest, and what is known about them.

A file in the pool counts as sound if it has the size and mtime of its row, and a row is
written only after its file is synced. Any other file there is hashed before it is used.
"""

import contextlib
import logging
import os
import stat
import time
from collections.abc import Collection, Iterator, Sequence

import trio

from netfs.errors import NetfsError, from_os_error
from netfs.stores.folder.catalog.reader import CatalogReader, PoolKey
from netfs.stores.folder.catalog.writer import CatalogWriter, TableWriter
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.staging import SMALL, FolderWrite, Staging
from netfs.stores.folder.workers import Workers
from netfs.util import disk

log = logging.getLogger("netfs.folder")

#: With this many files unsynced, a stash waits for them.
_MAX_FRESH = 10_000
#: No scrub sees content without a name, so after this many seconds it is hashed again.
_TRUSTED_FOR = 86400


class PoolFiles:
    """The files in ``.netfs/pool``: adds them, finds them, and vouches for them."""

    def __init__(
        self,
        layout: FolderLayout,
        catalog: CatalogReader,
        tables: TableWriter,
        halt: Halt,
        staging: Staging,
        bulk_sync: disk.BulkSync,
        workers: Workers,
    ) -> None:
        self._layout, self._catalog, self._tables = layout, catalog, tables
        self._staging, self._bulk_sync, self._workers = staging, bulk_sync, workers
        self._halt, self._path = halt, layout.pooled
        #: The size and mtime of verified files that have no row yet.
        self._fresh: dict[PoolKey, tuple[int, int]] = {}
        self._senders: set[tuple[str, str]] = set()
        self._flushing = trio.Lock()

    async def find(self, key: PoolKey) -> os.stat_result | None:
        """Describe the pool's file, if it has a sound one."""
        path = self._path(*key)
        if (found := _lstat(path)) is None:
            return None
        seen = found.st_size, found.st_mtime_ns
        if self._fresh.get(key) == seen:
            return found
        unwatched = found.st_nlink == 1 and found.st_ctime < time.time() - _TRUSTED_FOR
        if not unwatched and self._catalog.pooled(key) == seen:
            return found
        digest = await self._workers.run("examine", self._hash, path)
        now = _lstat(path)
        if now is None or (now.st_ino, now.st_mtime_ns) != (found.st_ino, seen[1]):
            return None
        if digest == key[0]:
            _mark_used(path, now)
            self._fresh[key] = seen
            return now
        log.error(
            "the pool's copy of %s... is damaged, and no longer used", key[0][:16]
        )
        os.rename(path, self._layout.damaged_pooled(*key, now.st_ino))
        return None

    async def make_room(self) -> None:
        """Return once the pool can take another file."""
        self._halt.check()
        if len(self._fresh) + len(self._senders) >= _MAX_FRESH:
            await self.flush()

    async def take(self, write: FolderWrite, sender: str | None) -> None:
        """Move a verified upload from staging into the pool."""
        assert write.staged
        staging, entry, token = self._staging, write.entry, write.staged.token
        key = entry.sha512, entry.attributes.executable
        path, moved = self._path(*key), False
        try:
            if known := await self.find(key):
                _mark_used(path, known)
            elif not _lstat(path):
                staging.write_out(token, entry)
                staging.forget(token)
                found = os.lstat(source := staging.path(token))
                os.chmod(source, found.st_mode & 0o555)
                try:
                    os.rename(source, path)
                except FileNotFoundError:
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                    os.rename(source, path)
                moved, self._fresh[key] = True, (found.st_size, found.st_mtime_ns)
            if sender:
                self._senders.add((entry.sha512, sender))
        except OSError as error:
            raise from_os_error(error, "add to the pool") from error
        finally:
            if not moved and entry.size <= SMALL:
                staging.discard([token])
            elif not moved:
                await staging.discard_in_thread([token])

    def replace_full(self, key: PoolKey, inode: int, copy: str) -> None:
        """Let a verified copy in staging take over from a file with too many links."""
        path, source = self._path(*key), self._staging.path(copy)
        if (old := _lstat(path)) and old.st_ino == inode:
            os.chmod(source, os.lstat(source).st_mode & 0o555)
            os.rename(path, self._layout.full_pooled(*key, inode))
            os.link(source, path)
            found = os.lstat(path)
            self._fresh[key] = found.st_size, found.st_mtime_ns

    def has_sent(self, sha512: str, sender: str) -> bool:
        fresh = (sha512, sender) in self._senders
        return fresh or self._catalog.has_sent(sha512, sender)

    def forget(self, key: PoolKey) -> None:
        """Stop trusting a file that has been collected, or may be corrupt."""
        self._fresh.pop(key, None)

    async def doubt(self, keys: Sequence[PoolKey]) -> None:
        """Have files hashed before their next use: a name sharing one is corrupt."""

        def record(catalog: CatalogWriter) -> None:
            for key in keys:
                catalog.drop_from_pool(key)

        for key in keys:
            self.forget(key)
        await self._tables.write(record)

    def disown(self, digests: Collection[str]) -> None:
        """Forget who sent content that has been collected."""
        self._senders -= {each for each in self._senders if each[0] in digests}

    async def run(self, interval: float) -> None:
        while True:
            await trio.sleep(interval)
            await self.flush_quietly()

    async def flush_quietly(self) -> None:
        try:
            await self.flush()
        except NetfsError as error:
            log.debug("the pool is not recorded yet: %s", error)

    async def flush(self) -> None:
        """Sync the fresh files, and write their rows."""
        async with self._flushing:
            fresh, senders = self._fresh.copy(), self._senders.copy()
            if not (fresh or senders):
                return
            self._halt.check()
            try:
                await self._workers.run("checkpoint", self._sync, list(fresh))
            except OSError as error:
                if isinstance(error, disk.SyncFailed):
                    self._halt.after(error)
                raise from_os_error(error, "sync the pool") from error

            def record(catalog: CatalogWriter) -> None:
                # Not what was forgotten during the sync.
                still = {k: v for k, v in fresh.items() if self._fresh.get(k) == v}
                catalog.add_to_pool(still, filter(self._senders.__contains__, senders))

            await self._tables.write(record)
            self._senders -= senders
            for key, known in fresh.items():
                if self._fresh.get(key) == known:
                    del self._fresh[key]

    def _hash(self, path: str) -> str | None:
        try:
            with open(path, "rb", buffering=0) as file:
                return hand_edits.digest_of(file.fileno(), self._workers.step)
        except FileNotFoundError:
            return None

    def _sync(self, keys: Sequence[PoolKey]) -> None:
        def opened() -> Iterator[int]:
            for key in keys:
                with contextlib.suppress(FileNotFoundError):
                    yield os.open(self._path(*key), os.O_RDONLY)

        self._bulk_sync(len(keys), opened(), self._workers.step)


def _mark_used(path: str, found: os.stat_result) -> None:
    """Set the ctime, which is what a collection goes by, unless links keep the file."""
    if found.st_nlink == 1:
        with contextlib.suppress(OSError):
            os.chmod(path, stat.S_IMODE(found.st_mode))


def _lstat(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except FileNotFoundError:
        return None
