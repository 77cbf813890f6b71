"""Makes staged content ready to be renamed into place. Everything here blocks.

Each write gets a file of its own, on the right disk, with its mode, group and date.
"""

import contextlib
import os
import shutil
import stat
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import trio

from netfs.core.names import ancestors
from netfs.errors import InvalidArgument, reason
from netfs.trees.filestores.local_folder import LocalFolder
from netfs.trees.filestores.mounts import Mounts
from netfs.trees.filestores.stage import Stage
from netfs.trees.interface import Change, File, LeftOut
from netfs.util import disk


class _Folder(NamedTuple):
    """The deepest folder on the way to a target, and what a new file gets there."""

    path: str
    mount: str
    device: int
    #: Its own, if it is setgid.
    group: int | None
    has_default_acl: bool


class Drafts:
    """The files that one commit renames into a local folder.

    Where a rename from the stage would fail, or would lose what the target's folder
    hands down, the file is copied into that folder instead.
    """

    def __init__(
        self, root: LocalFolder, stage: Stage, mounts: Mounts, inexact: dict[str, str]
    ) -> None:
        self._root, self._stage, self._mounts = root, stage, mounts
        self._inexact = inexact
        #: The files of the writes that do not take the staged one, by path.
        self._copies: dict[str, str] = {}
        self._folders: dict[str, _Folder] = {}
        self._syncs = {root.tree.device: disk.BulkSync(root.tree.fd)}
        self._cleanup = contextlib.ExitStack()
        self.close = self._cleanup.close
        os.umask(umask := os.umask(0o077))
        self._mode = 0o666 & ~umask

    def ready(self, path: str, new: File) -> str:
        """Return the file that is to become `path`."""
        if found := self._copies.get(path) or self._stage.path(new.sha512):
            return found
        raise InvalidArgument(f"the content for {path!r} is not staged")

    def prepare(self, changes: Sequence[Change]) -> None:
        self._copies, taken = {}, set()
        writes = [change for change in changes if change.needs_content]
        failed = {}
        for change in changes:
            self._folder_of(change.path)  # so that its disk gets synced
        for path, _, new in writes:
            assert new
            trio.from_thread.check_cancelled()
            staged = self.ready(path, new)
            if not self._can_rename(staged, folder := self._folder_of(path)):
                try:
                    self._copies[path] = self._copy_into(folder, staged)
                except OSError as error:
                    failed[path] = f"it cannot be written: {reason(error)}"
            elif new.sha512 in taken:
                self._copies[path] = copy = f"{staged}.{len(self._copies)}"
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(copy)
                try:
                    shutil.copyfile(staged, copy)
                except OSError as error:
                    with contextlib.suppress(OSError):  # the next one may fit
                        os.unlink(copy)
                    if not folder.mount:
                        raise
                    failed[path] = f"it cannot be written: {reason(error)}"
            else:
                taken.add(new.sha512)
        if failed:
            raise LeftOut(failed)
        for change in writes:
            self._describe(change)
        ready = (self.ready(path, new) for path, _, new in writes if new)
        fds = (os.open(each, os.O_RDONLY) for each in ready)
        self.sync(len(writes), fds, trio.from_thread.check_cancelled)

    def sync(self, count: int, fds: Iterable[int], step: Callable[[], None]) -> None:
        """Like ``BulkSync``, on every disk that is written."""
        remaining = iter(fds)
        for sync in self._syncs.values():
            sync(count, remaining, step)

    def _folder_of(self, path: str) -> _Folder:
        if (parent := path.rpartition("/")[0]) not in self._folders:
            reached, _, fd = self._root.tree.furthest(path)
            try:
                self._folders[parent] = self._look_at(reached.rpartition("/")[0], fd)
            finally:
                os.close(fd)
        return self._folders[parent]

    def _look_at(self, path: str, fd: int) -> _Folder:
        found, has_acl = os.fstat(fd), False
        with contextlib.suppress(OSError, AttributeError):
            has_acl = bool(os.getxattr(fd, "system.posix_acl_default"))
        if found.st_dev not in self._syncs:
            self._cleanup.callback(os.close, kept := os.dup(fd))
            self._syncs[found.st_dev] = disk.BulkSync(kept)
        mount = max(self._mounts.keys() & {"", path, *ancestors(path)}, default="")
        group = found.st_gid if found.st_mode & stat.S_ISGID else None
        return _Folder(path, mount, found.st_dev, group, has_acl)

    def _can_rename(self, staged: str, folder: _Folder) -> bool:
        below = os.fsencode(staged[len(self._root.path) :].lstrip("/"))
        stage = self._folder_of(below.decode(errors="surrogateescape"))
        return stage[1:] == folder[1:] and not folder.has_default_acl

    def _copy_into(self, folder: _Folder, staged: str) -> str:
        draft = self._stage.draft_in(folder.path)
        # Only an ACL needs the usual mode from the start, to be handed down.
        mode = 0o666 if folder.has_default_acl else 0o600
        fd = self._root.tree.create(draft, mode)
        try:
            with open(fd, "wb") as target, open(staged, "rb") as source:
                shutil.copyfileobj(source, target, 1 << 20)
        except OSError:
            self._root.tree.unlink(draft)  # the next one may fit
            raise
        below = os.fsdecode(draft.encode(errors="surrogateescape"))
        return os.path.join(self._root.path, below)

    def _describe(self, change: Change) -> None:
        path, old, new = change
        assert new
        ready, tree = self.ready(path, new), self._root.tree
        # A conflict's copy is as private as the file that it keeps.
        model = tree.lstat(new.path) if new.path != path else None
        if not (model and stat.S_ISREG(model.st_mode)):
            model = tree.lstat(path) if old else None
        mode = model.st_mode if model else self._mode
        if model:
            for owner in (-1, model.st_gid), (model.st_uid, -1):  # only root may give
                with contextlib.suppress(OSError):
                    os.chown(ready, *owner)
        elif self._folder_of(path).has_default_acl:
            mode = os.lstat(ready).st_mode
        with contextlib.suppress(OSError):
            os.chmod(ready, mode := with_executable_bit(mode, new))
        with contextlib.suppress(OSError):
            os.utime(ready, ns=(new.mtime_ns, new.mtime_ns))
        found = os.lstat(ready)
        faults = {
            "mode": found.st_mode & 0o777 != mode,
            "group": model and found.st_gid != model.st_gid,
            "date": abs(new.mtime_ns - found.st_mtime_ns) >= 2 * 10**9,
        }
        if wrong := [what for what, is_wrong in faults.items() if is_wrong]:
            self._inexact[path] = f"its {' and '.join(wrong)} could not be set"


def with_executable_bit(mode: int, file: File) -> int:
    """Set or clear the execute bits. Whoever may read an executable may run it."""
    mode &= 0o777
    if not file.attributes.executable:
        return mode & ~0o111
    return mode if mode & 0o111 else mode | (mode & 0o444) >> 2
