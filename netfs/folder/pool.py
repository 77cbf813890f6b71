"""Content by digest, which names share through hard links.

A file in the pool counts as sound if it has the size and mtime of its row, and a row is
written only after its file is synced. Any other file there is hashed before it is used.
"""

import contextlib
import logging
import os
import stat
import time
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import trio

from netfs.errors import (
    Damaged,
    InvalidArgument,
    NetfsError,
    NotFound,
    StorageError,
    from_os_error,
    reason,
)
from netfs.folder import disk, findings
from netfs.folder.catalog import Key
from netfs.folder.catalog_writer import CatalogWriter
from netfs.folder.inspector import Version
from netfs.folder.staging import SMALL, Staged, StagingFile
from netfs.folder.transfers import FolderDownload, FolderUpload
from netfs.folder.writes import Write, in_turns
from netfs.records import STASHED, WHOLE, Attributes, Entry, Reach

if TYPE_CHECKING:
    from netfs.folder.parts import Parts

log = logging.getLogger(__name__)

#: With this many files unsynced, a stash waits for them.
_MAX_FRESH = 10_000
#: No scrub sees content without a name, so after this many seconds it is hashed again.
_TRUSTED_FOR = 86400
_STEP = 1 << 20
#: Smaller stashes are synced together, before they get a row or a name.
_SYNCED_ALONE = 8 << 20


class Pool:
    def __init__(self, parts: "Parts") -> None:
        self._parts, self._catalog, self._path = (
            parts,
            parts.catalog,
            parts.layout.pooled,
        )
        #: The size and mtime of verified files that have no row yet.
        self._fresh: dict[Key, tuple[int, int]] = {}
        self._senders: set[tuple[str, str]] = set()
        self._flushing = trio.Lock()

    async def missing(self, digests: Sequence[str], reach: Reach | None) -> list[str]:
        """See :meth:`netfs.store.Transaction.missing`."""
        try:
            return [d async for d in in_turns(digests) if not await self._has(d, reach)]
        except OSError as error:
            raise from_os_error(error, "look into the pool") from error

    async def stash(
        self, size: int | None, executable: bool, sender: str | None
    ) -> "Stashing":
        self._parts.writer.require_running()
        if len(self._fresh) + len(self._senders) >= _MAX_FRESH:
            await self.flush()
        return Stashing(self._parts, size, executable, sender, self._take)

    async def stage(self, entry: Entry, reach: Reach | None) -> Staged:
        """Put known content into staging, where no collection can take it away."""
        key = entry.sha512, entry.attributes.executable
        try:
            found = None
            if self._may_use(entry.sha512, reach):
                found = await self._find(key) or await self._bring(key)
            if found is None:
                raise NotFound(f"the server lacks the content for {entry.name!r}")
            if found.st_size != entry.size:
                raise InvalidArgument(
                    f"the content for {entry.name!r} has {found.st_size} bytes, "
                    f"not {entry.size}"
                )
            token = self._parts.staging.new_token()
            try:
                os.link(self._path(*key), self._parts.staging.path(token))
            except OSError:  # too many links, or a file system that has none
                return await self._parts.workers.run("upload", self._copy, key)
            return Staged(token, False, found.st_mtime_ns, linked=True)
        except OSError as error:
            raise from_os_error(error, f"link {entry.name!r}") from error

    def forget(self, key: Key) -> None:
        """Its file has been collected, or is in doubt."""
        self._fresh.pop(key, None)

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
        parts = self._parts
        async with self._flushing:
            fresh, senders = self._fresh.copy(), self._senders.copy()
            if not (fresh or senders):
                return
            parts.writer.require_running()
            try:
                await parts.workers.run("checkpoint", self._sync, list(fresh))
            except OSError as error:
                if isinstance(error, disk.SyncFailed):
                    parts.writer.halt(f"a disk sync failed ({reason(error)})")
                raise from_os_error(error, "sync the pool") from error

            def record(catalog: CatalogWriter) -> None:
                # Not what was forgotten during the sync.
                still = {k: v for k, v in fresh.items() if self._fresh.get(k) == v}
                catalog.add_to_pool(still, filter(self._senders.__contains__, senders))

            await parts.writer.submit(record)
            self._senders -= senders
            for key, known in fresh.items():
                if self._fresh.get(key) == known:
                    del self._fresh[key]

    def _may_use(self, sha512: str, reach: Reach | None) -> bool:
        return (
            reach is None
            or (sha512, reach.sender) in self._senders
            or self._catalog.has_sent(sha512, reach.sender)
            or any(self._catalog.holder(sha512, each) for each in reach.prefixes)
        )

    async def _has(self, sha512: str, reach: Reach | None) -> bool:
        if not self._may_use(sha512, reach):
            return False
        if await self._find((sha512, False)) or await self._find((sha512, True)):
            return True
        if version := await self._open_holder(sha512):
            version.close()
        return version is not None

    async def _open_holder(self, sha512: str, after: str = "") -> Version | None:
        """Open the first name past `after` whose file still seems to have it."""
        while held := self._catalog.holder(sha512, "", after):
            after = held.name
            with contextlib.suppress(OSError, StorageError):  # it can be sent instead
                if version := await self._open_sound(held):
                    return version
            await trio.lowlevel.checkpoint()
        return None

    async def _open_sound(self, held: Entry) -> Version | None:
        parts, key = self._parts, (held.sha512, held.attributes.executable)
        found = parts.tree.lstat(held.name)
        # Its row may not know yet that the content it shares is damaged.
        if found and parts.layout.is_spoiled(*key, found.st_ino):
            return None
        version = await parts.inspector.open(held.name)
        if (now := version.entry) and now.sha512 == held.sha512 and not now.damage:
            return version
        version.close()
        return None

    async def _find(self, key: Key) -> os.stat_result | None:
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
        digest = await self._parts.workers.run("examine", self._hash, path)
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
        os.rename(path, self._parts.layout.spoiled(*key, now.st_ino))
        return None

    async def _bring(self, key: Key) -> os.stat_result | None:
        """Copy content into the pool, from its twin there or from a name."""
        sha512, twin = key[0], (key[0], not key[1])
        if found := await self._find(twin):
            entry = Entry("", found.st_size, sha512, 0)
            with contextlib.suppress(FileNotFoundError, Damaged):
                await self._take_in(
                    Version(entry, os.open(self._path(*twin), os.O_RDONLY)), key
                )
                return await self._find(key)
        name = ""
        while version := await self._open_holder(sha512, name):
            assert version.entry
            name = version.entry.name
            try:
                await self._take_in(version, key)
                return await self._find(key)
            except Damaged:
                await self._parts.inspector.survey([name], verify=True)
        return None

    async def _take_in(self, version: Version, key: Key) -> None:
        async with contextlib.aclosing(FolderDownload(version, WHOLE)) as download:
            upload = await self.stash(download.length, key[1], None)
            try:
                while (piece := await download.next_piece()) is not None:
                    if isinstance(piece, bytes):
                        await upload.write(piece)
                        continue
                    for part in piece.parts(_STEP):
                        await upload.write(
                            await self._parts.workers.run("upload", part.read)
                        )
                await upload.finish(key[0])
            finally:
                await upload.abort()

    async def _take(self, write: Write, sender: str | None) -> None:
        """Move a verified upload from staging into the pool."""
        assert write.staged
        staging, entry, token = self._parts.staging, write.entry, write.staged.token
        key = entry.sha512, entry.attributes.executable
        path, moved = self._path(*key), False
        try:
            if known := await self._find(key):
                _mark_used(path, known)
            elif not _lstat(path):
                staging.write_out(token, entry)
                staging.let_go(token)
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
            elif not moved:  # freeing a large file takes too long for the loop
                with trio.CancelScope(shield=True):
                    await self._parts.workers.run("upload", staging.discard, [token])

    def _hash(self, path: str) -> str | None:
        try:
            with open(path, "rb", buffering=0) as file:
                return findings.digest_of(file.fileno(), self._parts.workers.step)
        except FileNotFoundError:
            return None

    def _copy(self, key: Key) -> Staged:
        file = StagingFile(self._parts.staging, self._parts.space, key[1])
        try:
            with open(self._path(*key), "rb") as source:
                while data := source.read(_STEP):
                    file.append(bytearray(data))
                    self._parts.workers.step()
            staged = file.complete(bytearray(), None)
            if file.sha512 != key[0]:
                raise NotFound("the server's copy of the content is damaged")
        except BaseException as error:
            file.discard()
            if isinstance(error, FileNotFoundError):
                raise NotFound("the content has just been collected") from None
            raise
        return staged

    def _sync(self, keys: Sequence[Key]) -> None:
        def opened() -> Iterator[int]:
            for key in keys:
                with contextlib.suppress(FileNotFoundError):
                    yield os.open(self._path(*key), os.O_RDONLY)

        self._parts.journal.bulk_sync(len(keys), opened(), self._parts.workers.step)


class Stashing:
    """An :class:`~netfs.streams.Upload` into the pool."""

    def __init__(
        self,
        parts: "Parts",
        size: int | None,
        executable: bool,
        sender: str | None,
        take: Callable[[Write, str | None], Awaitable[None]],
    ) -> None:
        self._ended: list[Write | None] = []
        self._sender, self._take = sender, take
        attributes = Attributes(executable=executable)
        self._upload = FolderUpload(
            parts, STASHED, size, attributes, None, self._ended.append, _SYNCED_ALONE
        )
        self.write, self.abort = self._upload.write, self._upload.abort

    async def finish(self, sha512: str) -> Entry:
        entry = await self._upload.finish(sha512)
        assert self._ended[0]
        await self._take(self._ended[0], self._sender)
        return entry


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
