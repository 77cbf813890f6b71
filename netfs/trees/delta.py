"""Works out which chunks of a large file the other side has already."""

import contextlib
import heapq
from collections.abc import Iterable, Iterator, Sequence

import trio

from netfs.core import chunks
from netfs.core.chunks import Chunk
from netfs.errors import NetfsError
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.interface import ContentSource, File, Part

#: Other files that are looked at for chunks, besides the one that is replaced.
_OTHERS = 3
#: From this size on, the neighbours of a prefix on a server are looked at too.
_WORTH_A_SEARCH = 8 << 20


class Similar:
    """The files on a destination's side from which new ones may take chunks."""

    def __init__(self, holder: ContentSource, files: Iterable[File] = ()) -> None:
        large = (f for f in files if f.size >= chunks.LARGE and not f.damaged)
        self._files = {file.path: file for file in large}
        self._server = holder if isinstance(holder, NetfsFileStore) else None
        #: Reads the parts' bases. On a server their paths are whole names.
        self.holder = self._server.root() if self._server else holder

    async def parts(self, source: ContentSource, file: File, start: int) -> list[Part]:
        """Return `file` from `start` on, as runs of its own bytes and of others'."""
        average = chunks.average_for(file.size)
        new = _Chunks(source, file, average)
        known: dict[str, tuple[int, File]] = {}
        parts = [Part(start, file.size - start)]
        for basis in await self._candidates(file):
            old = _Chunks(self.holder, basis, average)
            # A failure here only costs the saving, or comes again with the transfer.
            with contextlib.suppress(NetfsError):
                is_replaced = basis.path == self._name(file.path)
                if not is_replaced and {*await new.first()}.isdisjoint(
                    await old.first()
                ):
                    continue
                for offset, chunk in _placed(await old.all()):
                    known.setdefault(chunk.digest, (offset, basis))
                parts = _match(await new.all(), known, start)
            if sum(part.length for part in parts if not part.basis) < file.size / 20:
                break
        return parts

    async def _candidates(self, file: File) -> list[File]:
        own = self._files.get(file.path)
        others = heapq.nsmallest(
            _OTHERS,
            (each for each in self._files.values() if each is not own),
            key=lambda each: abs(each.size - file.size),
        )
        found = [f._replace(path=self._name(f.path)) for f in (own, *others) if f]
        if self._server and not own and file.size >= _WORTH_A_SEARCH:
            return [*(await self._server.namesakes(file.path))[:_OTHERS], *found]
        return found

    def _name(self, path: str) -> str:
        return self._server.name(path) if self._server else path


class _Chunks:
    """One file's chunks, cut where the file is, and only as far as they are needed."""

    def __init__(self, store: ContentSource, file: File, average: int) -> None:
        self._store, self._file, self._average = store, file, average
        self._found: list[Chunk] = []
        self._offset = 0

    async def first(self) -> list[Chunk]:
        if not self._found:
            await self._cut()
        return self._found

    async def all(self) -> list[Chunk]:
        while self._offset < self._file.size:
            await self._cut()
        return self._found

    async def _cut(self) -> None:
        store, file, window = self._store, self._file, bytearray()

        async def take(data: bytes) -> None:
            window.extend(data)

        if isinstance(store, NetfsFileStore):
            found = await store.chunks(file, self._offset, self._average)
        else:
            await store.stream(file, take, self._offset, chunks.WINDOW)
            how = self._average, len(window) < chunks.WINDOW
            found = await trio.to_thread.run_sync(chunks.cut, window, *how)
        self._found += found
        self._offset += sum(chunk.length for chunk in found)


def _placed(cut: Sequence[Chunk]) -> Iterator[tuple[int, Chunk]]:
    offset = 0
    for chunk in cut:
        yield offset, chunk
        offset += chunk.length


def _match(
    cut: Sequence[Chunk], known: dict[str, tuple[int, File]], start: int
) -> list[Part]:
    parts: list[Part] = []
    for offset, (length, digest) in _placed(cut):
        if (skipped := max(start - offset, 0)) >= length:
            continue
        place, basis = known.get(digest, (offset, None))
        part = Part(place + skipped, length - skipped, basis)
        last = parts[-1] if parts else None
        if last and last.basis is basis and last.offset + last.length == part.offset:
            parts[-1] = last._replace(length=last.length + part.length)
        else:
            parts.append(part)
    return parts
