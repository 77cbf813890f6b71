"""Stashing content and linking it: names share the pool's files through hard links."""

import contextlib
import errno
import os
from collections.abc import Sequence

import trio

from netfs.core.filetree import FileTree
from netfs.core.records import STASHED, WHOLE, Attributes, Entry, Reach
from netfs.core.streams import Options
from netfs.errors import (
    Damaged,
    InvalidArgument,
    NotFound,
    StorageError,
    from_os_error,
)
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import PoolKey
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.pool.files import PoolFiles
from netfs.stores.folder.resolver import FolderDownload, Resolved, Resolver
from netfs.stores.folder.staging import (
    FolderWrite,
    Staged,
    Staging,
)
from netfs.stores.folder.workers import Workers
from netfs.util.tasks import in_turns

_STEP = 1 << 20
#: Smaller stashes are synced together, before they get a row or a name.
_SYNCED_ALONE = 8 << 20
#: Files that ``holders`` names for one digest and prefix, and bytes of names in all.
_HOLDERS, _HOLDERS_BYTES = 16, 500_000


class PoolUpload:
    """An :class:`~netfs.core.streams.Upload` into the pool."""

    hashes = True

    def __init__(
        self,
        pool_files: PoolFiles,
        staging: Staging,
        size: int | None,
        executable: bool,
        sender: str | None,
    ) -> None:
        self._ended: list[FolderWrite | None] = []
        self._pool_files, self._sender = pool_files, sender
        attributes = Attributes(executable=executable)
        self._upload = staging.upload(
            STASHED, size, attributes, None, self._ended.append, _SYNCED_ALONE
        )
        self.write, self.abort = self._upload.write, self._upload.abort

    async def finish(self, sha512: str | None, options: Options = None) -> Entry:
        entry = await self._upload.finish(sha512)
        assert self._ended[0]
        await self._pool_files.take(self._ended[0], self._sender)
        return entry


class FolderPool:
    """The work behind a transaction's :class:`~netfs.core.store.ContentPool`.

    Content that only a named file has is copied into the pool when it is linked.
    """

    def __init__(
        self,
        layout: FolderLayout,
        tree: FileTree,
        catalog: FolderCatalog,
        pool_files: PoolFiles,
        staging: Staging,
        resolver: Resolver,
        workers: Workers,
    ) -> None:
        self._layout, self._tree, self._catalog = layout, tree, catalog
        self._pool_files, self._staging, self._resolver = pool_files, staging, resolver
        self._workers = workers

    async def missing(self, digests: Sequence[str], reach: Reach | None) -> list[str]:
        """See :meth:`netfs.core.store.ContentPool.missing`."""
        try:
            return [d async for d in in_turns(digests) if not await self._has(d, reach)]
        except OSError as error:
            raise from_os_error(error, "look into the pool") from error

    async def holders(
        self, digests: Sequence[str], root: str, reach: Reach | None
    ) -> tuple[list[str], dict[str, list[str]]]:
        """See :meth:`netfs.core.replica.Replica.holders`."""
        pooled, named, room = [], {}, _HOLDERS_BYTES
        sender = reach and Reach(reach.sender, ())
        async for digest in in_turns(digests):
            try:
                if await self._may_use(digest, sender) and await self._is_pooled(
                    digest
                ):
                    pooled.append(digest)
            except OSError as error:
                raise from_os_error(error, "look into the pool") from error
            names = self._holders(digest, root)
            if reach and len(names) == _HOLDERS:
                async for prefix in in_turns(reach.prefixes):
                    names += self._holders(digest, f"{root}/{prefix}".rstrip("/"))
            if names and (room := room - sum(map(len, names))) > 0:
                named[digest] = names
        return pooled, named

    async def stash(
        self, size: int | None, executable: bool, sender: str | None
    ) -> PoolUpload:
        await self._pool_files.make_room()
        return PoolUpload(self._pool_files, self._staging, size, executable, sender)

    async def stage(
        self, entry: Entry, reach: Reach | None, leaving: str | None = None
    ) -> Staged:
        """Put known content into staging, where no collection can take it away.

        `leaving` is a name that the same commit deletes, and which may have it.
        """
        key = entry.sha512, entry.attributes.executable
        try:
            found = None
            if await self._may_use(entry.sha512, reach):
                found = await self._pool_files.find(key)
                if leaving and not found and (own := await self._move(leaving, entry)):
                    return own
                found = found or await self._bring(key)
            if found is None:
                raise NotFound(f"the server lacks the content for {entry.name!r}")
            if found.st_size != entry.size:
                raise InvalidArgument(
                    f"the content for {entry.name!r} has {found.st_size} bytes, "
                    f"not {entry.size}"
                )
            token = self._staging.new_token()
            try:
                os.link(self._layout.pooled(*key), self._staging.path(token))
            except OSError as error:  # too many links, or a file system that has none
                staged = await self._workers.run("upload", self._copy, key)
                if error.errno != errno.EMLINK or found.st_nlink == 1:
                    return staged
                self._pool_files.replace_full(key, found.st_ino, staged.token)
                return staged._replace(linked=True)
            return Staged(token, False, found.st_mtime_ns, linked=True)
        except OSError as error:
            raise from_os_error(error, f"link {entry.name!r}") from error

    async def _move(self, name: str, entry: Entry) -> Staged | None:
        """Stage a link to the file of `name`, if that will do. It spares a copy."""
        version = await self._resolver.open(name)
        version.close()
        old, seen = version.entry, version.seen
        if not (old and seen and old.has_content_of(entry)) or old.damage:
            return None
        path = self._staging.path(token := self._staging.new_token())
        try:
            self._tree.link_out(name, path)
            found = os.lstat(path)
        except OSError:
            return None
        if (found.st_ino, found.st_size, found.st_mtime_ns) == (
            seen[0],
            entry.size,
            seen[2],
        ):
            return Staged(token, False, seen[2], linked=True, crc32=version.crc32)
        self._staging.discard([token])
        return None

    async def _may_use(self, sha512: str, reach: Reach | None) -> bool:
        if reach is None or self._pool_files.has_sent(sha512, reach.sender):
            return True
        if len(reach.prefixes) <= _HOLDERS:
            return any(self._catalog.holder(sha512, each) for each in reach.prefixes)
        # With many prefixes, it is quicker to start from the files, if those are few.
        await trio.lowlevel.checkpoint()
        if any(map(reach.covers, names := self._holders(sha512, ""))):
            return True
        async for prefix in in_turns(reach.prefixes if len(names) == _HOLDERS else ()):
            if self._catalog.holder(sha512, prefix):
                return True
        return False

    def _holders(self, sha512: str, prefix: str) -> list[str]:
        names: list[str] = []
        while len(names) < _HOLDERS and (
            held := self._catalog.holder(sha512, prefix, names[-1] if names else "")
        ):
            names.append(held.name)
        return names

    async def _is_pooled(self, sha512: str) -> bool:
        find = self._pool_files.find
        return bool(await find((sha512, False)) or await find((sha512, True)))

    async def _has(self, sha512: str, reach: Reach | None) -> bool:
        if not await self._may_use(sha512, reach):
            return False
        if await self._is_pooled(sha512):
            return True
        if version := await self._open_holder(sha512):
            version.close()
        return version is not None

    async def _open_holder(self, sha512: str, after: str = "") -> Resolved | None:
        """Open the first name past `after` whose file still seems to have it."""
        while held := self._catalog.holder(sha512, "", after):
            after = held.name
            with contextlib.suppress(OSError, StorageError):  # it can be sent instead
                if version := await self._open_sound(held):
                    return version
            await trio.lowlevel.checkpoint()
        return None

    async def _open_sound(self, held: Entry) -> Resolved | None:
        key = held.sha512, held.attributes.executable
        found = self._tree.lstat(held.name)
        # Its row may not know yet that the content it shares is damaged.
        if found and self._layout.is_damaged(*key, found.st_ino):
            return None
        version = await self._resolver.open(held.name)
        if (now := version.entry) and now.sha512 == held.sha512 and not now.damage:
            return version
        version.close()
        return None

    async def _bring(self, key: PoolKey) -> os.stat_result | None:
        """Copy content into the pool, from its twin there or from a name."""
        sha512, twin = key[0], (key[0], not key[1])
        if found := await self._pool_files.find(twin):
            entry = Entry("", found.st_size, sha512, 0)
            with contextlib.suppress(FileNotFoundError, Damaged):
                fd = os.open(self._layout.pooled(*twin), os.O_RDONLY)
                await self._take_in(Resolved(entry, fd), key)
                return await self._pool_files.find(key)
        name = ""
        while version := await self._open_holder(sha512, name):
            assert version.entry
            name = version.entry.name
            try:
                await self._take_in(version, key)
                return await self._pool_files.find(key)
            except Damaged:
                await self._resolver.refresh_rows([name], verify=True)
        return None

    async def _take_in(self, version: Resolved, key: PoolKey) -> None:
        async with contextlib.aclosing(FolderDownload(version, WHOLE)) as download:
            upload = await self.stash(download.length, key[1], None)
            try:
                while (piece := await download.next_piece()) is not None:
                    if isinstance(piece, bytes):
                        await upload.write(piece)
                        continue
                    for part in piece.parts(_STEP):
                        await upload.write(await self._workers.run("upload", part.read))
                await upload.finish(key[0])
            finally:
                await upload.abort()

    def _copy(self, key: PoolKey) -> Staged:
        file = self._staging.new_file(key[1])
        try:
            with open(self._layout.pooled(*key), "rb") as source:
                while data := source.read(_STEP):
                    file.append(bytearray(data))
                    self._workers.step()
            staged = file.complete(bytearray(), None)
            if file.sha512 != key[0]:
                raise NotFound("the server's copy of the content is damaged")
        except BaseException as error:
            file.discard()
            if isinstance(error, FileNotFoundError):
                raise NotFound("the content has just been collected") from None
            raise
        return staged
