"""The file store for a local folder. No symlink below its root is followed."""

import contextlib
import os
import stat
import sys
import time
import urllib.parse
from collections.abc import Sequence

import trio

from netfs.core.records import PLAIN
from netfs.trees.filestores import walk
from netfs.trees.filestores.digests import DigestCache
from netfs.trees.filestores.local_folder import LocalFolder, fingerprint
from netfs.trees.filestores.local_writer import LocalWriter
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import EXECUTABLE, Changed, File, Listing, Sink

_CHUNK = 1 << 20
#: A second write within this long may leave the same ctime: a kernel's tick, or the
#: grain of a file system that keeps whole seconds.
_TICK_NS, _COARSE_NS = 20 * 10**6, 2 * 10**9
_KINDS = {stat.S_IFLNK: "a symlink", stat.S_IFSOCK: "a socket", stat.S_IFIFO: "a pipe"}


class LocalFileStore:
    """A local folder as a ``Source`` and a ``Destination``."""

    is_remote, has_folders = False, True

    def __init__(self, root: str) -> None:
        self.root = os.path.realpath(root)
        self.location = "file://" + urllib.parse.quote(os.fsencode(self.root))
        self._digests = DigestCache(self.location)
        self._cache = os.path.relpath(os.path.realpath(self._digests.folder), self.root)
        self._folder = LocalFolder(self.root)

    def freeze(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    def writer(self) -> LocalWriter:
        return LocalWriter(self._folder, self._digests)

    async def scan(self, rules: IgnoreRules) -> Listing:
        def scan() -> Listing:
            self._digests.load()
            listing = walk.walk(self._children, self._read, rules)
            self._digests.tidy()
            return listing

        self._folder.require_folder()
        if not os.path.lexists(self.root):
            return Listing(rules, exists=False)
        return await trio.to_thread.run_sync(scan)

    async def entry(self, path: str) -> File | None:
        with self._folder.failing("look at", path):
            found = self._folder.tree.lstat(path) if os.path.isdir(self.root) else None
        return (
            self._file(path, found) if found and stat.S_ISREG(found.st_mode) else None
        )

    async def read_small(self, files: Sequence[File]) -> list[bytes]:
        return await trio.to_thread.run_sync(lambda: list(map(self._read, files)))

    async def stream(
        self, file: File, sink: Sink, offset: int = 0, length: int | None = None
    ) -> None:
        end = file.size if length is None else min(file.size, offset + length)
        fd = await trio.to_thread.run_sync(self._open, file)
        try:
            for start in range(offset, end, _CHUNK):
                size = min(_CHUNK, end - start)
                await sink(
                    await trio.to_thread.run_sync(self._part, file, fd, start, size)
                )
        finally:
            os.close(fd)

    def remember(self, files: Sequence[File]) -> None:
        self._digests.put(files)

    def close(self) -> None:
        self._folder.close()

    def _file(self, path: str, found: os.stat_result) -> File:
        seen = fingerprint(found)
        return File(
            sys.intern(path),
            found.st_size,
            min(max(found.st_mtime_ns, 0), 2**63 - 1),
            seen,
            self._digests.get(path, seen),
            EXECUTABLE if found.st_mode & 0o111 else PLAIN,
        )

    def _children(self, folder: str) -> list[walk.FolderEntry]:
        children = []
        with self._folder.failing("read", folder):
            if (fd := self._folder.tree.open_folder(folder)) is None:
                raise Changed(f"the folder {folder!r} went away while it was scanned")
            try:
                for leaf in os.listdir(fd):
                    with contextlib.suppress(FileNotFoundError):
                        children.append(
                            self._child(folder, leaf, os.lstat(leaf, dir_fd=fd))
                        )
            finally:
                os.close(fd)
        return children

    def _child(self, folder: str, leaf: str, found: os.stat_result) -> walk.FolderEntry:
        if not leaf.isascii():  # names are UTF-8, whatever the locale
            leaf = os.fsencode(leaf).decode(errors="surrogateescape")
        if (kind := stat.S_IFMT(found.st_mode)) == stat.S_IFREG:
            return walk.FolderEntry(leaf, self._file(walk.join(folder, leaf), found))
        is_folder = kind == stat.S_IFDIR
        if is_folder and walk.join(folder, leaf) == self._cache:
            # Reading its files would change them, time after time.
            return walk.FolderEntry(leaf, "the cache of digests")
        return walk.FolderEntry(
            leaf, walk.FOLDER if is_folder else _KINDS.get(kind, "a device")
        )

    def _open(self, file: File) -> int:
        with self._folder.failing("read", file.path):
            opened = self._folder.tree.open(file.path)
        if opened is None:
            raise _changed(file)
        fd, found = opened
        # Once its last change is this old, any further one will show.
        grain = _TICK_NS if found.st_ctime_ns % 10**7 else _COARSE_NS
        if 0 < (wait := found.st_ctime_ns + grain - time.time_ns()) <= grain:
            time.sleep(wait / 10**9)
        return fd

    def _part(self, file: File, fd: int, offset: int, size: int) -> bytes:
        with self._folder.failing("read", file.path):
            data = os.pread(fd, size, offset)
            if len(data) != size or fingerprint(os.fstat(fd)) != file.fingerprint:
                raise _changed(file)
        return data

    def _read(self, file: File) -> bytes:
        fd = self._open(file)
        try:
            return self._part(file, fd, 0, file.size)
        finally:
            os.close(fd)


def _changed(file: File) -> Changed:
    return Changed(f"{file.path!r} changed while it was being read")
