"""Checks that a write can take its place, by the catalog and by the disk."""

import errno
import os
import stat
import time
from typing import NamedTuple

from netfs.core.filetree import FileTree
from netfs.core.names import ancestors
from netfs.errors import NameClash, StorageError, from_os_error
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.staging import Writes

_TRUSTED_SECONDS = 1.0


class DiskWork(NamedTuple):
    """What a write will have to do on the disk."""

    #: It replaces or removes something.
    replaces: bool
    new_folders: int
    #: The group that a setgid folder gives to the new file.
    group: int | None = None


_CREATES, _REPLACES = DiskWork(False, 0), DiskWork(True, 0)


class Targets:
    """Tells cheaply that a name is free or has a plain file, which is usual.

    It checks the way to a folder in full once a second. In between, it is enough that
    the folder is still the same one, with the same owner and mode.
    """

    def __init__(self, catalog: FolderCatalog, tree: FileTree) -> None:
        self._catalog, self._tree = catalog, tree
        #: The mode, inode, device, user and group of each folder that has passed.
        self._passed: dict[str, tuple[int, ...]] = {}
        self._expires = 0.0
        self._user = os.geteuid()

    def is_new(self, name: str, pending: Writes, checked: str | None) -> bool:
        """Whether it is plain that nothing is at `name` or in its way.

        `checked` is a folder that has a pending file, and so needs no second look.
        """
        catalog, tree = self._catalog, self._tree
        folder = name.rpartition("/")[0]
        if pending.writes:
            if name in pending.writes or pending.puts_below(name):
                return False
            if folder == checked:
                return catalog.is_untouched(name, []) and not tree.may_have(name)
            if any(map(pending.puts, ancestors(name))):
                return False
        folders = [*ancestors(name)] if "/" in folder else [folder] * bool(folder)
        if not catalog.is_untouched(name, folders):
            return False
        if self._if_passed(folder):
            return not tree.may_have(name)
        looks = self._looks(folder)
        try:
            work = check_disk(name, tree, pending, delete=False)
        except NameClash:
            return False
        if looks and not (work.new_folders or work.replaces):
            self._passed[folder] = looks
        return not work.replaces

    def is_replaceable(self, name: str, pending: Writes) -> bool:
        """Whether it is plain that there is a file at `name`, which may be replaced."""
        if work := self.glance(name, {}):
            return work.replaces
        folder = name.rpartition("/")[0]
        looks = self._looks(folder)
        try:
            work = check_disk(name, self._tree, pending, delete=False)
        except NameClash:
            return False
        if looks and work.replaces and self._tree.is_file(name):
            self._passed[folder] = looks
            return True
        return False

    def glance(self, name: str, passed: dict[str, int | None]) -> DiskWork | None:
        """Like ``check_disk`` for a put, in a plain case. Otherwise return None.

        `passed` gathers the folders that need no second look, each with its `group`.
        """
        folder = name.rpartition("/")[0]
        if folder not in passed:
            if not (looks := self._if_passed(folder)):
                return None
            passed[folder] = looks[-1] if looks[0] & stat.S_ISGID else None
        try:
            found = self._tree.glance(name)
        except OSError:
            return None
        # Anybody may replace their own file, even in a sticky folder.
        if found and not (stat.S_ISREG(found.st_mode) and found.st_uid == self._user):
            return None
        work = _REPLACES if found else _CREATES
        return work if (group := passed[folder]) is None else work._replace(group=group)

    def _if_passed(self, folder: str) -> tuple[int, ...] | None:
        """Return the looks of a folder that has passed, if they are still the same."""
        if (now := time.monotonic()) > self._expires:
            self._passed, self._expires = {}, now + _TRUSTED_SECONDS
        looks = self._passed.get(folder)
        return looks if looks and looks == self._looks(folder) else None

    def _looks(self, folder: str) -> tuple[int, ...] | None:
        try:
            found = self._tree.glance(folder or ".")
        except OSError:
            return None
        return found[:3] + found[4:6] if found else None


def check_names(name: str, catalog: FolderCatalog, pending: Writes) -> None:
    """Refuse a file that clashes with a committed file or one of `pending`."""
    for folder in ancestors(name):
        if pending.puts(folder) or (
            not pending.deletes(folder) and catalog.is_live(folder)
        ):
            raise _below_a_file(name, folder)
    if pending.puts_below(name):
        raise _a_folder(name)
    if not all(pending.deletes(row.entry.name) for row in catalog.live_below(name)):
        raise _a_folder(name)


def check_disk(
    name: str,
    tree: FileTree,
    pending: Writes,
    *,
    delete: bool,
    checked_folders: set[str] | None = None,
) -> DiskWork:
    """Refuse a write for which the rename or unlink would fail.

    The disk may hold things that the catalog has not seen, or never will. With
    `checked_folders`, a transaction checks each folder only once.
    """
    try:
        reached, found, parent = tree.furthest(name)
        try:
            if not delete:
                _check_obstacle(name, reached, found, tree, pending)
            elif reached != name or found is None or stat.S_ISDIR(found.st_mode):
                return DiskWork(False, 0)
            folder, status = reached.rpartition("/")[0], os.fstat(parent)
            if found or checked_folders is None or folder not in checked_folders:
                _check_folder(name, parent, status, found, tree)
            if checked_folders is not None:
                checked_folders.add(folder)
        finally:
            os.close(parent)
    except OSError as error:
        raise from_os_error(error, f"write {name!r}") from error
    return DiskWork(
        found is not None, name.count("/", len(reached)), _group_from(status)
    )


def group_for(name: str, tree: FileTree) -> int | None:
    """Return the group that a setgid folder gives to a new file at `name`."""
    parent = tree.furthest(name)[2]
    try:
        return _group_from(os.fstat(parent))
    finally:
        os.close(parent)


def _group_from(folder: os.stat_result) -> int | None:
    """Folders that are yet to be made below it inherit both the group and the bit."""
    return folder.st_gid if folder.st_mode & stat.S_ISGID else None


def _check_obstacle(
    name: str,
    reached: str,
    found: os.stat_result | None,
    tree: FileTree,
    pending: Writes,
) -> None:
    if found is None:
        return
    if stat.S_ISDIR(found.st_mode):
        for inner, kind in tree.walk(name):
            if kind != stat.S_IFDIR and not pending.deletes(inner):
                raise _a_folder(name)
    elif not stat.S_ISREG(found.st_mode):
        raise NameClash(
            f"cannot write {name!r}: {reached!r} is a symlink or a special file"
        )
    elif reached != name and not pending.deletes(reached):
        raise _below_a_file(name, reached)


def _check_folder(
    name: str,
    parent: int,
    folder: os.stat_result,
    found: os.stat_result | None,
    tree: FileTree,
) -> None:
    if folder.st_dev != tree.device or _other_mount(parent, tree):
        raise StorageError(f"cannot write {name!r}: its folder is on another mount")
    # In a sticky folder, only owners and root may replace a file.
    sticky = (
        found is not None
        and folder.st_mode & stat.S_ISVTX
        and os.geteuid() not in (0, folder.st_uid, found.st_uid)
    )
    if sticky or not os.access(".", os.W_OK | os.X_OK, dir_fd=parent):
        if os.fstatvfs(parent).f_flag & os.ST_RDONLY:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        raise StorageError(
            f"cannot write {name!r}: the server has no permission to change its folder"
        )


def _other_mount(parent: int, tree: FileTree) -> bool:
    """A bind mount has the same device. Linux refuses it before any other check."""
    try:
        os.replace(".", ".", src_dir_fd=tree.fd, dst_dir_fd=parent)
    except OSError as error:
        return error.errno == errno.EXDEV
    return False


def _below_a_file(name: str, file: str) -> NameClash:
    return NameClash(f"cannot write {name!r}: {file!r} is a file")


def _a_folder(name: str) -> NameClash:
    return NameClash(f"cannot write {name!r}: it is a folder with files in it")
