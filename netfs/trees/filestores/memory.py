"""A tree in memory."""

import contextlib
import hashlib
import time
from collections.abc import Callable, Mapping, Sequence

import trio

from netfs.core.records import PLAIN
from netfs.errors import Damaged, InvalidArgument
from netfs.trees.filestores import walk
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import (
    EXECUTABLE,
    Changed,
    ContentSource,
    File,
    Listing,
    Part,
    Plan,
    Producer,
    Sink,
    gathering,
)

_CHUNK = 1 << 20


class MemoryFileStore:
    """A tree in memory: a ``Source``, a ``Destination`` and its own ``TreeWriter``."""

    is_remote, has_folders = False, True
    inexact: Mapping[str, str] = {}

    def __init__(self) -> None:
        self.location = f"memory://{id(self)}"
        self._files: dict[str, File] = {}
        self._folders: set[str] = set()
        self._contents: dict[str, bytes] = {}
        self._plan = Plan(())

    def write(self, path: str, content: bytes, executable: bool = False) -> None:
        sha512 = hashlib.sha512(content).hexdigest()
        attributes = EXECUTABLE if executable else PLAIN
        self._contents[sha512] = content
        self._put(File(path, len(content), time.time_ns(), None, sha512, attributes))

    def freeze(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    def writer(self) -> "contextlib.nullcontext[MemoryFileStore]":
        return contextlib.nullcontext(self)

    async def scan(self, rules: IgnoreRules) -> Listing:
        children = walk.by_folder(self._files.values(), self._folders)
        return await trio.to_thread.run_sync(walk.walk, children, self._read, rules)

    async def entry(self, path: str) -> File | None:
        return self._files.get(path)

    async def read_small(self, files: Sequence[File]) -> list[bytes]:
        return list(map(self._read, files))

    async def stream(
        self, file: File, sink: Sink, offset: int = 0, length: int | None = None
    ) -> None:
        end = file.size if length is None else min(file.size, offset + length)
        for start in range(offset, end, _CHUNK):
            await sink(self._read(file)[start : min(start + _CHUNK, end)])

    def remember(self, files: Sequence[File]) -> None:
        """It knows every digest anyway."""

    def close(self) -> None:
        """It holds nothing but memory."""

    async def missing(self, files: Sequence[File]) -> list[File]:
        return [file for file in files if file.sha512 not in self._contents]

    async def add_small(self, files: Sequence[File], contents: Sequence[bytes]) -> None:
        for file, content in zip(files, contents, strict=True):
            if hashlib.sha512(content).hexdigest() != file.sha512:
                raise Damaged(f"{file.path!r} does not match its SHA-512")
            self._contents[file.sha512] = content

    async def add(self, file: File, producer: Producer) -> None:
        pieces: list[bytes] = []
        await producer(gathering(pieces))
        await self.add_small([file], [b"".join(pieces)])

    async def start_of(self, file: File, source: ContentSource) -> None:
        """It keeps nothing of an interrupted file."""

    async def add_parts(
        self, file: File, parts: Sequence[Part], fetch: Callable[[Part], Producer]
    ) -> None:
        pieces: list[bytes] = []
        for part in parts:
            await fetch(part)(gathering(pieces))
        await self.add_small([file], [b"".join(pieces)])

    async def prepare(
        self, plan: Plan, listing: Listing, refetch: Callable[[File], Producer] | None
    ) -> None:
        for path, _, new in plan.changes:
            if new and new.sha512 not in self._contents:
                raise InvalidArgument(f"the content for {path!r} is not staged")
        self._plan = plan

    async def commit(self) -> None:
        plan, self._plan = self._plan, Plan(())
        for path, old, _ in plan.changes if plan.conditional else ():
            if self._files.get(path) != old:
                raise Changed(f"{path!r} was changed meanwhile")
        for path, _, new in plan.changes:
            if new:
                self._put(new._replace(path=path))
            else:
                self._files.pop(path, None)
        self._folders = self._folders.difference(plan.prune).union(plan.make)

    def _put(self, file: File) -> None:
        fingerprint = f"{file.sha512[:64]}:{file.attributes.executable:d}"
        self._files[file.path] = file._replace(fingerprint=fingerprint)

    def _read(self, file: File) -> bytes:
        if self._files.get(file.path) != file:
            raise Changed(f"{file.path!r} changed while it was being read")
        return self._contents[file.sha512]
