"""Stashing content and linking it: names share the pool's files through hard links."""

import contextlib
import os
from collections.abc import Sequence

import trio

from netfs.core.records import STASHED, WHOLE, Attributes, Entry, Reach
from netfs.errors import (
    Damaged,
    InvalidArgument,
    NotFound,
    StorageError,
    from_os_error,
)
from netfs.stores.folder.catalog.reader import Key
from netfs.stores.folder.parts import Parts
from netfs.stores.folder.resolver import Resolved
from netfs.stores.folder.staging import Staged, StagingFile
from netfs.stores.folder.transfers import FolderDownload, FolderUpload
from netfs.stores.folder.writes import FolderWrite, in_turns

_STEP = 1 << 20
#: Smaller stashes are synced together, before they get a row or a name.
_SYNCED_ALONE = 8 << 20


class Stashing:
    """An :class:`~netfs.core.streams.Upload` into the pool."""

    def __init__(
        self, parts: Parts, size: int | None, executable: bool, sender: str | None
    ) -> None:
        self._ended: list[FolderWrite | None] = []
        self._pool, self._sender = parts.pool, sender
        attributes = Attributes(executable=executable)
        self._upload = FolderUpload(
            parts, STASHED, size, attributes, None, self._ended.append, _SYNCED_ALONE
        )
        self.write, self.abort = self._upload.write, self._upload.abort

    async def finish(self, sha512: str) -> Entry:
        entry = await self._upload.finish(sha512)
        assert self._ended[0]
        await self._pool.take(self._ended[0], self._sender)
        return entry


async def missing(
    parts: Parts, digests: Sequence[str], reach: Reach | None
) -> list[str]:
    """See :meth:`netfs.core.store.Transaction.missing`."""
    try:
        return [d async for d in in_turns(digests) if not await _has(parts, d, reach)]
    except OSError as error:
        raise from_os_error(error, "look into the pool") from error


async def stash(
    parts: Parts, size: int | None, executable: bool, sender: str | None
) -> Stashing:
    await parts.pool.make_room()
    return Stashing(parts, size, executable, sender)


async def stage(parts: Parts, entry: Entry, reach: Reach | None) -> Staged:
    """Put known content into staging, where no collection can take it away."""
    key = entry.sha512, entry.attributes.executable
    try:
        found = None
        if _may_use(parts, entry.sha512, reach):
            found = await parts.pool.find(key) or await _bring(parts, key)
        if found is None:
            raise NotFound(f"the server lacks the content for {entry.name!r}")
        if found.st_size != entry.size:
            raise InvalidArgument(
                f"the content for {entry.name!r} has {found.st_size} bytes, "
                f"not {entry.size}"
            )
        token = parts.staging.new_token()
        try:
            os.link(parts.layout.pooled(*key), parts.staging.path(token))
        except OSError:  # too many links, or a file system that has none
            return await parts.workers.run("upload", _copy, parts, key)
        return Staged(token, False, found.st_mtime_ns, linked=True)
    except OSError as error:
        raise from_os_error(error, f"link {entry.name!r}") from error


def _may_use(parts: Parts, sha512: str, reach: Reach | None) -> bool:
    return (
        reach is None
        or parts.pool.has_sent(sha512, reach.sender)
        or any(parts.catalog.holder(sha512, each) for each in reach.prefixes)
    )


async def _has(parts: Parts, sha512: str, reach: Reach | None) -> bool:
    if not _may_use(parts, sha512, reach):
        return False
    if await parts.pool.find((sha512, False)) or await parts.pool.find((sha512, True)):
        return True
    if version := await _open_holder(parts, sha512):
        version.close()
    return version is not None


async def _open_holder(parts: Parts, sha512: str, after: str = "") -> Resolved | None:
    """Open the first name past `after` whose file still seems to have it."""
    while held := parts.catalog.holder(sha512, "", after):
        after = held.name
        with contextlib.suppress(OSError, StorageError):  # it can be sent instead
            if version := await _open_sound(parts, held):
                return version
        await trio.lowlevel.checkpoint()
    return None


async def _open_sound(parts: Parts, held: Entry) -> Resolved | None:
    key = held.sha512, held.attributes.executable
    found = parts.tree.lstat(held.name)
    # Its row may not know yet that the content it shares is damaged.
    if found and parts.layout.is_spoiled(*key, found.st_ino):
        return None
    version = await parts.inspector.open(held.name)
    if (now := version.entry) and now.sha512 == held.sha512 and not now.damage:
        return version
    version.close()
    return None


async def _bring(parts: Parts, key: Key) -> os.stat_result | None:
    """Copy content into the pool, from its twin there or from a name."""
    sha512, twin = key[0], (key[0], not key[1])
    if found := await parts.pool.find(twin):
        entry = Entry("", found.st_size, sha512, 0)
        with contextlib.suppress(FileNotFoundError, Damaged):
            fd = os.open(parts.layout.pooled(*twin), os.O_RDONLY)
            await _take_in(parts, Resolved(entry, fd), key)
            return await parts.pool.find(key)
    name = ""
    while version := await _open_holder(parts, sha512, name):
        assert version.entry
        name = version.entry.name
        try:
            await _take_in(parts, version, key)
            return await parts.pool.find(key)
        except Damaged:
            await parts.inspector.survey([name], verify=True)
    return None


async def _take_in(parts: Parts, version: Resolved, key: Key) -> None:
    async with contextlib.aclosing(FolderDownload(version, WHOLE)) as download:
        upload = await stash(parts, download.length, key[1], None)
        try:
            while (piece := await download.next_piece()) is not None:
                if isinstance(piece, bytes):
                    await upload.write(piece)
                    continue
                for part in piece.parts(_STEP):
                    await upload.write(await parts.workers.run("upload", part.read))
            await upload.finish(key[0])
        finally:
            await upload.abort()


def _copy(parts: Parts, key: Key) -> Staged:
    file = StagingFile(parts.staging, parts.space, key[1])
    try:
        with open(parts.layout.pooled(*key), "rb") as source:
            while data := source.read(_STEP):
                file.append(bytearray(data))
                parts.workers.step()
        staged = file.complete(bytearray(), None)
        if file.sha512 != key[0]:
            raise NotFound("the server's copy of the content is damaged")
    except BaseException as error:
        file.discard()
        if isinstance(error, FileNotFoundError):
            raise NotFound("the content has just been collected") from None
        raise
    return staged
