"""Checks that a write can take its place, by the catalog and by the disk."""

import errno
import os
import stat
from typing import NamedTuple

from netfs.core.filetree import FileTree
from netfs.core.names import ancestors
from netfs.errors import NameClash, StorageError, from_os_error
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.staging import Writes


class DiskWork(NamedTuple):
    """What a write will have to do on the disk."""

    #: It replaces or removes something.
    replaces: bool
    new_folders: int


def is_new(
    name: str,
    catalog: CatalogReader,
    tree: FileTree,
    pending: Writes,
    checked: str | None,
) -> bool:
    """Whether it is plain that nothing is at `name` or in its way, which is usual.

    `checked` is a folder that has a pending file, and so needs no second look.
    """
    if name in pending.writes or pending.puts_below(name):
        return False
    if name.rpartition("/")[0] == checked:
        return catalog.is_untouched(name, []) and not tree.may_have(name)
    folders = list(ancestors(name))
    if any(map(pending.puts, folders)) or not catalog.is_untouched(name, folders):
        return False
    try:
        return not check_disk(name, tree, pending, delete=False).replaces
    except NameClash:
        return False


def check_names(name: str, catalog: CatalogReader, pending: Writes) -> None:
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
            folder = reached.rpartition("/")[0]
            if found or checked_folders is None or folder not in checked_folders:
                _check_folder(name, parent, found, tree)
            if checked_folders is not None:
                checked_folders.add(folder)
        finally:
            os.close(parent)
    except OSError as error:
        raise from_os_error(error, f"write {name!r}") from error
    return DiskWork(found is not None, name.count("/", len(reached)))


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
    name: str, parent: int, found: os.stat_result | None, tree: FileTree
) -> None:
    folder = os.fstat(parent)
    if folder.st_dev != tree.device or _other_mount(parent, tree):
        raise StorageError(f"cannot write {name!r}: its folder is on another mount")
    # In a sticky folder, only owners and root may replace a file.
    sticky = (
        found is not None
        and folder.st_mode & stat.S_ISVTX
        and os.geteuid() not in (0, folder.st_uid, found.st_uid)
    )
    if sticky or not os.access(".", os.W_OK | os.X_OK, dir_fd=parent):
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
