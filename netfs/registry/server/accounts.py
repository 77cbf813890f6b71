"""Opening files on behalf of a local user, who must be able to read them too.

Each step is taken from an open folder and judged on what was opened, so nothing that
is swapped in meanwhile can pass for something else.
"""

import errno
import os
import pwd
import stat

from netfs.registry.sources import READ, OpenedPath

_MAY_READ, _MAY_ENTER = 4, 1
#: As in Linux.
_MAX_SYMLINKS = 40
_ACLS = {"system.posix_acl_access", "system.nfs4_acl"}


class LocalAccount:
    """A user of this machine, whose file permissions ``open`` enforces. It blocks."""

    def __init__(self, uid: int) -> None:
        self._uid = uid
        self.ids = [str(uid)]
        #: None if the system does not know the user.
        self._groups: list[int] | None = None
        try:
            known = pwd.getpwuid(uid)
        except KeyError:
            return
        self._groups = os.getgrouplist(known.pw_name, known.pw_gid)
        if not known.pw_name.isdigit():  # which would be somebody's UID
            self.ids.append(known.pw_name)

    def open(self, path: str) -> OpenedPath:
        """Open a file or folder by its absolute path, or raise ``OSError``."""
        waiting, symlinks = _segments(path), 0
        fd, reached = os.open("/", READ), "/"
        try:
            while waiting:
                self._require(fd, _MAY_ENTER)
                leaf = waiting.pop()
                kind = stat.S_IFMT(os.lstat(leaf, dir_fd=fd).st_mode)
                if kind == stat.S_IFLNK:
                    if (symlinks := symlinks + 1) > _MAX_SYMLINKS:
                        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
                    waiting += _segments(os.readlink(leaf, dir_fd=fd))
                    continue
                if kind not in (stat.S_IFREG, stat.S_IFDIR):  # opening may act on it
                    raise OSError(errno.EINVAL, "it is neither a file nor a folder")
                outer, fd = fd, os.open(leaf, READ | os.O_NOFOLLOW, dir_fd=fd)
                os.close(outer)
                reached = os.path.normpath(os.path.join(reached, leaf))
            is_folder = stat.S_ISDIR(os.fstat(fd).st_mode)
            self._require(fd, _MAY_READ | (_MAY_ENTER if is_folder else 0))
        except BaseException:
            os.close(fd)
            raise
        return OpenedPath(fd, reached)

    def _require(self, fd: int, wanted: int) -> None:
        if self._uid == 0:
            return
        status = os.fstat(fd)
        owner, group, others = (status.st_mode >> shift for shift in (6, 3, 0))
        if status.st_uid == self._uid:
            allowed = owner
        elif _has_acl(fd):
            raise OSError(errno.EACCES, "an ACL of another user's is on the way")
        elif self._groups is None:
            allowed = group & others
        else:
            allowed = group if status.st_gid in self._groups else others
        if allowed & wanted != wanted:
            raise OSError(errno.EACCES, "the request's owner may not read it")


def _segments(path: str) -> list[str]:
    """Split a path, last segment first. "/" opens the root from any folder."""
    root = ["/"] if path.startswith("/") else []
    return [*root, *filter(None, path.split("/"))][::-1]


def _has_acl(fd: int) -> bool:
    try:
        return hasattr(os, "listxattr") and not _ACLS.isdisjoint(os.listxattr(fd))
    except OSError as error:
        return error.errno != errno.ENOTSUP
