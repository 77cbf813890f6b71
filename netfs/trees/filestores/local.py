"""The file store for a local folder. No symlink below its root is followed."""

import contextlib
import errno
import os
import stat
import sys
import time
import urllib.parse
from collections.abc import Iterator, Sequence

import trio

from netfs.core.names import covers
from netfs.core.records import PLAIN
from netfs.errors import (
    InvalidArgument,
    NetfsError,
    StorageError,
    from_os_error,
    reason,
)
from netfs.trees.filestores import mounts, walk
from netfs.trees.filestores.digests import DigestCache
from netfs.trees.filestores.local_folder import LocalFolder, fingerprint
from netfs.trees.filestores.local_writer import LocalWriter
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import EXECUTABLE, Changed, File, LeftOut, Listing, Sink

_CHUNK = 1 << 20
#: A second write within this long may leave the same ctime: a kernel's tick, or the
#: grain of a file system that keeps whole seconds.
_TICK_NS, _COARSE_NS = 20 * 10**6, 2 * 10**9
_UNMOUNTED = "its disk is not mounted; if that is meant, add --forget-mounts"
_KINDS = {stat.S_IFLNK: "a symlink", stat.S_IFSOCK: "a socket", stat.S_IFIFO: "a pipe"}


class LocalFileStore:
    """A local folder as a ``Source`` and a ``Destination``."""

    is_remote, has_folders = False, True

    def __init__(
        self, root: str, forgets_mounts: bool = False, dry_run: bool = False
    ) -> None:
        """With `forgets_mounts`, a folder whose disk has gone is taken as it is."""
        self.root, self._forgets_mounts = os.path.realpath(root), forgets_mounts
        self.location = "file://" + urllib.parse.quote(os.fsencode(self.root))
        self._digests = DigestCache(self.location)
        self._cache = os.path.relpath(os.path.realpath(self._digests.folder), self.root)
        self._folder = LocalFolder(self.root)
        #: The disks that belong in it. A scan adds those that it finds.
        self.mounts = mounts.load(self._digests.beside)
        self._saves_mounts = not (forgets_mounts and dry_run)
        self._absent: list[str] = []
        #: What a mount shares with the other side of a copy, each with why.
        self._shared: dict[str, str] = {}
        #: More threads would spend their time handing each other the interpreter.
        self._readers = trio.CapacityLimiter(1)
        self._mounted: mounts.Mounts = {}

    def freeze(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    def writer(self) -> LocalWriter:
        self._find_mounts()
        return LocalWriter(self._folder, self._digests)

    def keep_apart_from(self, dest: "LocalFileStore") -> None:
        """Keep a copy from reading its own output, or changing its source."""
        for here, there, is_whole in mounts.shared(self.root, dest.root):
            if is_whole:
                raise InvalidArgument(
                    f"{self.location} and {dest.location} overlap, through a mount"
                )
            if not there:
                self._shared[here] = "it is the destination, mounted here"
            elif here != there:
                dest._shared[there] = "a mount makes it part of the source"

    async def scan(self, rules: IgnoreRules) -> Listing:
        def scan() -> Listing:
            self._digests.load()
            listing = walk.walk(self._children, self._read, rules, self._count)
            self._digests.tidy()
            listing.mount_points = self._mounted
            for path in self._absent:  # also those whose folders went with them
                if not rules.covers(path, True):
                    listing.leave_out({path: _UNMOUNTED})
            listing.leave_out(
                {p: why for p, why in self._shared.items() if not rules.covers(p, True)}
            )
            kept = {p: disk for p, disk in self.mounts.items() if p in self._absent}
            had_any, self.mounts = bool(self.mounts), self._mounted | kept
            if (had_any or self.mounts) and self._saves_mounts:
                mounts.save(self._digests.beside, self.mounts)
            return listing

        self._folder.require_folder()
        self._find_mounts()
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
        return await trio.to_thread.run_sync(
            lambda: list(map(self._read, files)), limiter=self._readers
        )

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

    def unload_digests(self) -> None:
        self._digests.unload()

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
        if folder in self._absent or folder in self._shared:
            raise LeftOut({folder: self._shared.get(folder, _UNMOUNTED)})
        children = []
        with _reading(folder) if folder else self._folder.failing("read"):
            if (fd := self._folder.tree.open_folder(folder)) is None:
                raise Changed(f"the folder {folder!r} went away while it was scanned")
            try:
                for leaf in os.listdir(fd):
                    try:
                        found = os.lstat(leaf, dir_fd=fd)
                    except FileNotFoundError:
                        continue
                    except PermissionError:
                        raise
                    except OSError:  # a dead mount, which opening it will report
                        children.append(walk.FolderEntry(leaf, walk.FOLDER))
                    else:
                        children.append(self._child(folder, leaf, found))
            finally:
                os.close(fd)
        return children

    def _find_mounts(self) -> None:
        self._mounted = mounts.below(self.root) | mounts.around(self.root)
        # For systems that have no table of mounts.
        for path in self.mounts.keys() - self._mounted.keys():
            if os.path.ismount(os.path.join(self.root, path)):
                self._mounted[path] = mounts.identity(self.root, path)
        if not self._forgets_mounts:
            self._absent = mounts.absent(self.root, self.mounts, self._mounted)
        if any(map(os.path.isabs, self._absent)):
            raise StorageError(f"cannot use {self.root!r}: {_UNMOUNTED}")

    def _count(self, folder: str) -> int:
        if any(covers(folder, point) for point in self._mounted):  # it may be slow
            return 0
        total = 0
        for _, kind in self._folder.tree.walk(folder):
            trio.from_thread.check_cancelled()
            total += kind == stat.S_IFREG
        return total

    def _child(self, folder: str, leaf: str, found: os.stat_result) -> walk.FolderEntry:
        if not leaf.isascii():  # names are UTF-8, whatever the locale
            leaf = os.fsencode(leaf).decode(errors="surrogateescape")
        if (kind := stat.S_IFMT(found.st_mode)) == stat.S_IFREG:
            return walk.FolderEntry(leaf, self._file(walk.join(folder, leaf), found))
        is_folder = kind == stat.S_IFDIR
        if is_folder and found.st_dev != self._folder.tree.device:
            path = walk.join(folder, leaf)
            if os.path.ismount(os.path.join(self.root, path)):
                self._mounted.setdefault(path, mounts.identity(self.root, path))
        if is_folder and walk.join(folder, leaf) == self._cache:
            # Reading its files would change them, time after time.
            return walk.FolderEntry(leaf, "the cache of digests")
        return walk.FolderEntry(
            leaf, walk.FOLDER if is_folder else _KINDS.get(kind, "a device")
        )

    def _open(self, file: File) -> int:
        try:
            opened = self._folder.tree.open(file.path)
        except OSError as error:
            raise _unreadable(file.path, error) from error
        if opened is None:
            raise _changed(file)
        fd, found = opened
        # Once its last change is this old, any further one will show.
        grain = _TICK_NS if found.st_ctime_ns % 10**7 else _COARSE_NS
        if 0 < (wait := found.st_ctime_ns + grain - time.time_ns()) <= grain:
            time.sleep(wait / 10**9)
        return fd

    def _part(self, file: File, fd: int, offset: int, size: int) -> bytes:
        try:
            data = os.pread(fd, size, offset)
            if len(data) != size or fingerprint(os.fstat(fd)) != file.fingerprint:
                raise _changed(file)
        except OSError as error:
            raise _unreadable(file.path, error) from error
        return data

    def _read(self, file: File) -> bytes:
        fd = self._open(file)
        try:
            return self._part(file, fd, 0, file.size)
        finally:
            os.close(fd)


def _changed(file: File) -> Changed:
    return Changed(f"{file.path!r} changed while it was being read", file.path)


def _unreadable(path: str, error: OSError) -> NetfsError:
    if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):  # no fault of its own
        return from_os_error(error, f"read {path!r}")
    return LeftOut({path: f"it cannot be read: {reason(error)}"})


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _unreadable(path, error) from error
