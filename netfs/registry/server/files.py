"""The registry's files, as one transaction sees them. Paths come as segments."""

import hashlib
import json
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from netfs.core import names
from netfs.core.read_all import read_all
from netfs.core.records import Attributes, Page
from netfs.core.store import Transaction
from netfs.errors import NotFound
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header
from netfs.registry import documents

_T = TypeVar("_T")

_JSON = Attributes("application/json")
#: Above this many bytes or files, JSON is handled in a thread.
_LARGE_BYTES, _LARGE_FILES = 64 * 1024, 256
#: Names to a page while skipping from folder to folder.
_STRIDE = 50
#: Seconds between looks at a store that is still scanning its folder.
_SCAN_PAUSE = 0.2


class RegistryFiles:
    """Reads and writes the registry's JSON files and folders in one transaction."""

    def __init__(self, transaction: Transaction, prefix: str) -> None:
        self.transaction, self._prefix = transaction, prefix

    def name(self, *path: str) -> str:
        return names.normalise_prefix("/".join(filter(None, (self._prefix, *path))))

    async def load(self, read: Callable[[Header], _T], *path: str) -> _T | None:
        name, data = self.name(*path), bytearray()

        async def take(piece: bytes) -> None:
            data.extend(piece)

        try:
            await read_all(await self.transaction.read(name), take)
        except NotFound:
            return None
        if len(data) > _LARGE_BYTES:
            return await trio.to_thread.run_sync(
                documents.read_stored, read, name, data
            )
        return documents.read_stored(read, name, data)

    async def require(self, read: Callable[[Header], _T], *path: str) -> _T:
        """Load a file that its project, asset or version is never without."""
        if (found := await self.load(read, *path)) is None:
            raise NotFound(f"{'/'.join(path[:-1])!r} is not in the registry")
        return found

    async def field(self, key: str, kind: type[_T], *path: str) -> _T | None:
        return await self.load(lambda found: fields.required(found, key, kind), *path)

    async def save(self, document: Header, *path: str) -> None:
        def encode() -> tuple[bytes, str]:
            data = json.dumps(document, indent=2).encode() + b"\n"
            return data, hashlib.sha512(data).hexdigest()

        large = len(document) > _LARGE_FILES
        data, sha512 = await trio.to_thread.run_sync(encode) if large else encode()
        upload = await self.transaction.put(self.name(*path), len(data), _JSON)
        try:
            await upload.write(data)
            await upload.finish(sha512)
        finally:
            await upload.abort()

    async def remove(self, *path: str) -> None:
        try:
            await self.transaction.delete(self.name(*path))
        except NotFound:
            return

    async def remove_all(self, *path: str) -> None:
        after: str | None = ""
        while after is not None:
            page = await self.page(self.name(*path), after, wire.MAX_PAGE)
            for entry in page.entries:
                await trio.lowlevel.checkpoint()
                await self.transaction.delete(entry.name)
            after = page.next

    async def has(self, *path: str) -> bool:
        """Whether there is any file at or below `path`."""
        return await self._lists_any(self.page, path)

    async def is_taken(self, *path: str) -> bool:
        """Whether the folder of `path`, a file that it should hold, has any file.

        Unlike ``has``, this does not wait for the store's first scan, since a stat
        finds that file without one.
        """
        return await self.is_file(*path) or await self._lists_any(
            self.transaction.list, path[:-1]
        )

    async def is_file(self, *path: str) -> bool:
        try:
            await self.transaction.stat(self.name(*path))
        except NotFound:
            return False
        return True

    async def folders(
        self, *path: str, after: str = "", limit: int | None = None
    ) -> list[str]:
        """Return the projects, assets or versions directly in `path`."""
        prefix = self.name(*path)
        head = f"{prefix}/" if prefix else ""
        found: dict[str, None] = {}
        start: str | None = names.below(head + after)[1] if after else ""
        while start is not None and (limit is None or len(found) < limit):
            page = await self.page(prefix, start, _STRIDE)
            for entry in page.entries:
                folder, inside, _ = entry.name[len(head) :].partition("/")
                if inside and not folder.startswith(".."):
                    found[folder] = None
            if (start := page.next) is not None:
                folder, inside, _ = start[len(head) :].partition("/")
                start = names.below(head + folder)[1] if inside else start
                # A page can end on a deleted name, in a folder that has others.
                unseen = inside and folder not in found and not folder.startswith("..")
                start = page.next if unseen else start
        return list(found)[:limit]

    async def page(self, prefix: str, after: str, limit: int) -> Page:
        """Wait out the store's first scan, before which files may be left out."""
        await trio.lowlevel.checkpoint()
        while (page := await self.transaction.list(prefix, after, limit)).scanning:
            await trio.sleep(_SCAN_PAUSE)
        return page

    async def _lists_any(
        self, look: Callable[[str, str, int], Awaitable[Page]], path: Sequence[str]
    ) -> bool:
        after: str | None = ""
        while after is not None:
            page = await look(self.name(*path), after, 1)
            if page.entries:
                return True
            after = page.next
        return False
