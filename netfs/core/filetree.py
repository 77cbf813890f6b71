"""Files under a root folder, reached by name without following a symlink.

Each step opens one segment relative to the last, so a folder that is swapped for a
symlink half-way cannot lead outside either. Paths are bytes, which keeps names
UTF-8 on disk whatever the locale.
"""

import contextlib
import errno
import functools
import os
import shutil
import stat
from collections.abc import Callable, Container, Iterator
from typing import TypeVar

from netfs.core.names import STATE_FOLDER, ancestors

_T = TypeVar("_T")

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# O_NONBLOCK: opening a FIFO must not hang.
_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
# Linux has it, and grants it only to a file's owner.
_NO_ATIME = getattr(os, "O_NOATIME", 0)
# ELOOP is a symlink, ENXIO a socket.
_ABSENT = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENXIO})


def _encode(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


class FileTree:
    """An open folder, and the operations on the names below it."""

    def __init__(self, path: str, *, access_times: bool = True) -> None:
        """Without `access_times`, a read is not recorded, so it waits for no sync."""
        self.fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self._file_flags = _FILE if access_times else _FILE | _NO_ATIME
        #: Whether a folder that somebody has made setgid stays when it is empty.
        self.keeps_groups = False

    def close(self) -> None:
        os.close(self.fd)

    @functools.cached_property
    def device(self) -> int:
        return os.fstat(self.fd).st_dev

    def lstat(self, name: str) -> os.stat_result | None:
        """Describe whatever is at `name`."""
        return self._if_present(name, os.lstat)

    def is_file(self, name: str) -> bool:
        found = self.lstat(name)
        return found is not None and stat.S_ISREG(found.st_mode)

    def open(self, name: str) -> tuple[int, os.stat_result] | None:
        """Open a regular file for reading. Anything else counts as absent."""
        try:
            fd = self._if_present(name, os.open, self._file_flags)
        except PermissionError:
            fd = self._if_present(name, os.open, _FILE)
        if fd is not None:
            status = os.fstat(fd)
            if stat.S_ISREG(status.st_mode):
                return fd, status
            os.close(fd)
        return None

    def open_folder(self, name: str) -> int | None:
        """Open a folder; "" is the root."""
        return self._if_present(name or ".", os.open, _FOLDER)

    def may_have(self, name: str) -> bool:
        """A quick look, for a name whose folders are known not to be symlinks."""
        return os.access(_encode(name), os.F_OK, dir_fd=self.fd, follow_symlinks=False)

    def glance(self, name: str) -> os.stat_result | None:
        """Like ``lstat`` in one system call, which follows symlinks to folders.

        Use it only to see whether a name is still what it was.
        """
        try:
            return os.lstat(name.encode("utf-8", "surrogateescape"), dir_fd=self.fd)
        except FileNotFoundError:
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
        """Yield each name below `top` with its ``S_IFMT`` kind, parents first.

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

    def place(self, source: str, name: str, within: int | None = None) -> None:
        """Rename the file at path `source` to `name`, making folders as needed.

        `within` is the open folder that `source` is relative to.
        """
        parent, leaf = self._parent(name, create=True)
        try:
            os.rename(source, leaf, src_dir_fd=within, dst_dir_fd=parent)
        except IsADirectoryError:
            # Folders exist only through their files, so empty ones give way.
            inner = [n for n, kind in self.walk(name) if kind == stat.S_IFDIR]
            for folder in reversed([name, *inner]):
                self._if_present(folder, os.rmdir)
            os.rename(source, leaf, src_dir_fd=within, dst_dir_fd=parent)
        finally:
            self._leave(parent)

    def link_to(self, name: str, path: str) -> None:
        """Make a hard link to `name` at `path`."""
        parent, leaf = self._parent(name)
        try:
            os.link(leaf, path, src_dir_fd=parent, follow_symlinks=False)
        finally:
            self._leave(parent)

    def move_out(self, name: str, path: str) -> None:
        """Rename `name` to `path`."""
        parent, leaf = self._parent(name)
        try:
            os.rename(leaf, path, src_dir_fd=parent)
        finally:
            self._leave(parent)
        self._prune(name, unlink=False)

    def move_to(self, other: "FileTree", name: str) -> None:
        """Rename `name` into another tree, where it keeps its name."""
        with contextlib.ExitStack() as cleanup:
            source, leaf = self._parent(name)
            cleanup.callback(self._leave, source)
            target, _ = other._parent(name, create=True)
            cleanup.callback(other._leave, target)
            os.rename(leaf, leaf, src_dir_fd=source, dst_dir_fd=target)
        self._prune(name, unlink=False)

    def link_out(self, name: str, path: str) -> None:
        """Make `path` a hard link to the file `name`."""
        parent, leaf = self._parent(name)
        try:
            os.link(leaf, path, src_dir_fd=parent, follow_symlinks=False)
        finally:
            self._leave(parent)

    def create(self, name: str, mode: int) -> int:
        """Open a new file for writing, in a folder that exists."""
        parent, leaf = self._parent(name)
        try:
            return os.open(leaf, _NEW_FILE, mode, dir_fd=parent)
        finally:
            self._leave(parent)

    def unlink(self, name: str) -> None:
        self._if_present(name, os.unlink)

    def remove(self, name: str, keep: Container[str] = ()) -> None:
        """Remove `name` unless it is a folder, and the folders that leaves empty.

        Those in `keep` stay.
        """
        self._prune(name, unlink=True, keep=keep)

    def prune(self, folder: str, keep: Container[str] = ()) -> None:
        """Like ``remove``, for a folder if it is empty."""
        self._prune(f"{folder}/.", unlink=False, keep=keep)

    def make_folder(self, folder: str) -> None:
        self._leave(self._parent(f"{folder}/.", create=True)[0])

    def _prune(self, name: str, unlink: bool, keep: Container[str] = ()) -> None:
        reached, found, parent = self.furthest(name)
        *folders, leaf = _encode(reached).split(b"/")
        try:
            if unlink and reached == name and found and not stat.S_ISDIR(found.st_mode):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(leaf, dir_fd=parent)
            with contextlib.suppress(OSError):
                for folder in reversed(folders):
                    if keep and (reached := reached.rpartition("/")[0]) in keep:
                        break
                    inner, parent = parent, os.open("..", _FOLDER, dir_fd=parent)
                    try:
                        if self.keeps_groups and _has_own_group(inner, parent):
                            break
                    finally:
                        os.close(inner)
                    os.rmdir(folder, dir_fd=parent)
        finally:
            os.close(parent)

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

    def _if_present(self, name: str, call: Callable[..., _T], *args: int) -> _T | None:
        try:
            parent, leaf = self._parent(name)
            try:
                return call(leaf, *args, dir_fd=parent)
            finally:
                self._leave(parent)
        except OSError as error:
            if error.errno not in _ABSENT:
                raise
        return None

    def _parent(self, name: str, create: bool = False) -> tuple[int, bytes]:
        """Return the folder around `name`, for ``_leave``, and the last segment."""
        *folders, leaf = _encode(name).split(b"/")
        parent = self.fd
        for folder in folders:
            outer = parent
            try:
                parent = os.open(folder, _FOLDER, dir_fd=outer)
            except FileNotFoundError:
                if not create:
                    raise
                with contextlib.suppress(FileExistsError):
                    os.mkdir(folder, dir_fd=outer)
                parent = os.open(folder, _FOLDER, dir_fd=outer)
            finally:
                if outer != self.fd:
                    os.close(outer)
        return parent, leaf

    def _leave(self, folder: int) -> None:
        if folder != self.fd:
            os.close(folder)


def _lstat(leaf: bytes, parent: int) -> os.stat_result | None:
    try:
        return os.lstat(leaf, dir_fd=parent)
    except FileNotFoundError:
        return None


def _has_own_group(folder: int, parent: int) -> bool:
    if not (found := os.fstat(folder)).st_mode & stat.S_ISGID:
        return False
    outer = os.fstat(parent)
    return not (outer.st_mode & stat.S_ISGID and outer.st_gid == found.st_gid)


def _kind(entry: os.DirEntry[str]) -> int:
    """Tell files and folders from the rest (0), without a system call."""
    if entry.is_dir(follow_symlinks=False):
        return stat.S_IFDIR
    return stat.S_IFREG if entry.is_file(follow_symlinks=False) else 0


def remove_tree(path: str) -> None:
    """Remove what can be of a folder. ``shutil.rmtree`` fails on a very deep one."""
    with contextlib.suppress(OSError), contextlib.closing(FileTree(path)) as tree:
        for name, kind in reversed(list(tree.walk())):
            with contextlib.suppress(OSError):
                tree.prune(name) if kind == stat.S_IFDIR else tree.remove(name)
    shutil.rmtree(path, ignore_errors=True)
