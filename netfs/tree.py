"""Files under a root folder, reached by name without following a symlink.

Each step opens one segment relative to the last, so a folder that is swapped for a
symlink half-way cannot lead outside either. Paths are bytes, which keeps names
UTF-8 on disk whatever the locale.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator

from netfs.names import STATE_FOLDER, ancestors

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# O_NONBLOCK: opening a FIFO must not hang.
_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
# ELOOP is a symlink, ENXIO a socket.
_ABSENT = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENXIO})


def _encode(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


@contextlib.contextmanager
def _unless_absent() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _ABSENT:
            raise


class Tree:
    """An open root folder."""

    def __init__(self, path: str) -> None:
        self.fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)

    def close(self) -> None:
        os.close(self.fd)

    def lstat(self, name: str) -> os.stat_result | None:
        """Describe whatever is at `name`."""
        with _unless_absent(), self._parent(name) as (parent, leaf):
            return os.lstat(leaf, dir_fd=parent)
        return None

    def is_file(self, name: str) -> bool:
        found = self.lstat(name)
        return found is not None and stat.S_ISREG(found.st_mode)

    def open(self, name: str) -> tuple[int, os.stat_result] | None:
        """Open a regular file for reading. Anything else counts as absent."""
        with _unless_absent(), self._parent(name) as (parent, leaf):
            fd = os.open(leaf, _FILE, dir_fd=parent)
            status = os.fstat(fd)
            if stat.S_ISREG(status.st_mode):
                return fd, status
            os.close(fd)
        return None

    def open_folder(self, name: str) -> int | None:
        """Open a folder; "" is the root."""
        with _unless_absent(), self._parent(name or ".") as (parent, leaf):
            return os.open(leaf, _FOLDER, dir_fd=parent)
        return None

    def furthest(self, name: str) -> tuple[str, os.stat_result | None, int]:
        """Follow `name` for as long as there are folders.

        Return the part of the name where that ends, what is there, and an open
        descriptor of the folder around it.
        """
        parent = os.dup(self.fd)
        try:
            for part in ancestors(name):
                leaf = _encode(part.rpartition("/")[2])
                found = _lstat(leaf, parent)
                if found is None or not stat.S_ISDIR(found.st_mode):
                    return part, found, parent
                try:
                    outer, parent = parent, os.open(leaf, _FOLDER, dir_fd=parent)
                except FileNotFoundError:  # a delete has just left it empty
                    return part, None, parent
                os.close(outer)
            return name, _lstat(_encode(name.rpartition("/")[2]), parent), parent
        except BaseException:
            os.close(parent)
            raise

    def walk(self, top: str = "") -> Iterator[tuple[str, int | OSError]]:
        """Yield each name below `top` with its ``S_IFMT`` kind, folders first.

        A folder that cannot be read is yielded again, with the error. Bytes that
        are not UTF-8 come as surrogates.
        """
        waiting = [top]
        while waiting:
            folder = waiting.pop()
            try:
                for name, kind in self._children(folder):
                    if kind == stat.S_IFDIR:
                        waiting.append(name)
                    yield name, kind
            except OSError as error:
                yield folder, error

    def place(self, source: str, name: str) -> None:
        """Rename the file at path `source` to `name`, making folders as needed."""
        with self._parent(name, create=True) as (parent, leaf):
            try:
                os.rename(source, leaf, dst_dir_fd=parent)
            except IsADirectoryError:
                # Folders exist only through their files, so empty ones give way.
                inner = [n for n, kind in self.walk(name) if kind == stat.S_IFDIR]
                for folder in reversed([name, *inner]):
                    self._rmdir(folder)
                os.rename(source, leaf, dst_dir_fd=parent)

    def move_to(self, other: "Tree", name: str) -> None:
        """Rename `name` into another tree, where it keeps its name."""
        with (
            self._parent(name) as (source, leaf),
            other._parent(name, create=True) as (target, _),
        ):
            os.rename(leaf, leaf, src_dir_fd=source, dst_dir_fd=target)
        self._prune(name, unlink=False)

    def remove(self, name: str) -> None:
        """Remove `name` unless it is a folder, and the folders that leaves empty."""
        self._prune(name, unlink=True)

    def _prune(self, name: str, unlink: bool) -> None:
        reached, found, parent = self.furthest(name)
        *folders, leaf = _encode(reached).split(b"/")
        try:
            if unlink and reached == name and found and not stat.S_ISDIR(found.st_mode):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(leaf, dir_fd=parent)
            with contextlib.suppress(OSError):
                for folder in reversed(folders):
                    inner, parent = parent, os.open("..", _FOLDER, dir_fd=parent)
                    os.close(inner)
                    os.rmdir(folder, dir_fd=parent)
        finally:
            os.close(parent)

    def _rmdir(self, name: str) -> None:
        with self._parent(name) as (parent, leaf):
            os.rmdir(leaf, dir_fd=parent)

    def _children(self, folder: str) -> Iterator[tuple[str, int]]:
        fd = self.open_folder(folder)
        if fd is None:
            return
        try:
            with os.scandir(fd) as entries:
                for entry in entries:
                    leaf = os.fsencode(entry.name).decode(errors="surrogateescape")
                    if folder:
                        yield f"{folder}/{leaf}", _kind(entry)
                    elif leaf != STATE_FOLDER:
                        yield leaf, _kind(entry)
        finally:
            os.close(fd)

    @contextlib.contextmanager
    def _parent(self, name: str, create: bool = False) -> Iterator[tuple[int, bytes]]:
        *folders, leaf = _encode(name).split(b"/")
        parent = self.fd
        try:
            for folder in folders:
                outer, parent = parent, _enter(folder, parent, create)
                if outer != self.fd:
                    os.close(outer)
            yield parent, leaf
        finally:
            if parent != self.fd:
                os.close(parent)


def _enter(folder: bytes, parent: int, create: bool) -> int:
    try:
        return os.open(folder, _FOLDER, dir_fd=parent)
    except FileNotFoundError:
        if not create:
            raise
    with contextlib.suppress(FileExistsError):
        os.mkdir(folder, dir_fd=parent)
    return os.open(folder, _FOLDER, dir_fd=parent)


def _lstat(leaf: bytes, parent: int) -> os.stat_result | None:
    try:
        return os.lstat(leaf, dir_fd=parent)
    except FileNotFoundError:
        return None


def _kind(entry: os.DirEntry[str]) -> int:
    """Tell files and folders from the rest (0), without a system call."""
    if entry.is_dir(follow_symlinks=False):
        return stat.S_IFDIR
    return stat.S_IFREG if entry.is_file(follow_symlinks=False) else 0
