"""Updates the cache and the caller's moved files when a transaction ends.

Everything here blocks. Ending never raises: the server has already decided.
"""

import contextlib
import logging
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

from netfs.client.cache.cache import Cache
from netfs.client.cache.drafts import Draft
from netfs.core.records import Entry
from netfs.errors import NetfsError, reason

log = logging.getLogger(__name__)


class PendingCopy(NamedTuple):
    """The local copy of a file that has been uploaded, but not yet committed."""

    draft: Draft
    entry: Entry


class _MovedFile(NamedTuple):
    """A caller's file that ``put`` has removed, with all it takes to restore it."""

    draft: Draft
    path: str
    status: os.stat_result
    #: Where it pointed, if it was a symlink.
    symlink: str | None


class PendingCopies:
    """The names that a transaction has written, and its local copies of them.

    A commit installs the copies in the cache. Any other end restores the files that
    ``put`` has moved.
    """

    def __init__(self, existing_cache: Callable[[], Cache | None]) -> None:
        self._existing_cache = existing_cache
        self._pid = os.getpid()
        #: Each name that is written, with its local copy if there is one.
        self.writes: dict[str, PendingCopy | None] = {}
        self.added = 0
        self._deleted: set[str] = set()
        self._moved: dict[Draft, _MovedFile] = {}

    def add(
        self, name: str, copy: PendingCopy | None, *, deleted: bool = False
    ) -> None:
        if self._pid != os.getpid():
            self._take()
        self.added += 1
        (self._deleted.add if deleted else self._deleted.discard)(name)
        earlier, self.writes[name] = self.writes.get(name), copy
        if earlier and earlier.draft not in self._moved:
            earlier.draft.close()

    def move(self, path: str, copy: PendingCopy) -> None:
        """Remove the caller's file. It is restored from `copy` if nothing commits."""
        copy.draft.finish(sync=True)
        # Recognisable, should this process be killed.
        copy.draft.named_path(copy.entry.name)
        symlink = os.readlink(path) if os.path.islink(path) else None
        if status := remove_source(path):
            moved = _MovedFile(copy.draft, os.path.abspath(path), status, symlink)
            self._moved[copy.draft] = moved

    def committed(self, stamp: str, sent_ns: int) -> None:
        deleted = self._deleted
        writes, moved = self._take()
        try:
            if cache := self._existing_cache():
                for name, copy in writes.items():
                    if name in deleted:
                        cache.drop(name)
                    elif not (copy and _install(cache, copy, stamp, sent_ns)):
                        cache.invalidate(name)
        except (OSError, NetfsError) as error:
            _warn("update the cache", error)
        _close(writes, moved)

    def abandoned(self, maybe_committed: bool = False) -> None:
        if not (self.writes or self._moved):
            return
        writes, moved = self._take()
        for each in reversed(moved):
            try:
                _restore(each)
            except OSError as error:
                log.error(
                    "cannot give %r back (%s); for now, its content is in %s",
                    *(each.path, reason(error), each.draft.path),
                )
                each.draft.forget()
        with _logged("update the cache"):
            if maybe_committed and (cache := self._existing_cache()):
                for name in writes:
                    cache.invalidate(name)
        _close(writes, moved)

    def _take(self) -> tuple[dict[str, PendingCopy | None], list[_MovedFile]]:
        taken = self.writes, list(self._moved.values())
        self.writes, self._deleted, self._moved = {}, set(), {}
        owner, self._pid = self._pid, os.getpid()
        # After a fork, the files are the parent's to deal with.
        return taken if owner == self._pid else ({}, [])


def remove_source(path: str) -> os.stat_result | None:
    """Unlink a file that has been stored, and return what it was."""
    with _logged(f"remove {path!r}, which was copied instead"):
        status = os.stat(path)
        if stat.S_ISREG(status.st_mode):
            os.unlink(path)
            return status
    return None


def _install(cache: Cache, copy: PendingCopy, stamp: str, sent_ns: int) -> bool:
    entry = Entry(*copy.entry[:4], stamp, *copy.entry[5:])
    try:
        cache.install(copy.draft, entry, sent_ns)
    except (OSError, NetfsError) as error:
        _warn(f"cache {entry.name!r}", error)
        return False
    return True


def _restore(moved: _MovedFile) -> None:
    if os.path.lexists(moved.path):
        raise FileExistsError("there is another file now")
    if moved.symlink is not None:
        os.symlink(moved.symlink, moved.path)
        return
    status = moved.status
    os.chmod(moved.draft.path, stat.S_IMODE(status.st_mode) & 0o777)
    os.utime(moved.draft.path, ns=(status.st_atime_ns, status.st_mtime_ns))
    shutil.move(moved.draft.path, moved.path)
    with contextlib.suppress(PermissionError):
        os.chown(moved.path, status.st_uid, status.st_gid, follow_symlinks=False)


def _close(writes: dict[str, PendingCopy | None], moved: list[_MovedFile]) -> None:
    for copy in filter(None, writes.values()):
        copy.draft.close()
    for each in moved:
        each.draft.close()


@contextlib.contextmanager
def _logged(doing: str) -> Iterator[None]:
    try:
        yield
    except (OSError, NetfsError) as error:
        _warn(doing, error)


def _warn(doing: str, error: Exception) -> None:
    log.warning("cannot %s: %s", doing, reason(error))
