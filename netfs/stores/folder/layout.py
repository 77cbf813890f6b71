"""The state folder ``FOLDER/.netfs``: its parts, its format and its lock."""

import contextlib
import fcntl
import logging
import os
from collections.abc import Iterator

from netfs.core.names import STATE_FOLDER, covers
from netfs.errors import StorageError
from netfs.stores.folder.catalog.damage import StateDamaged
from netfs.util import disk
from netfs.util.disk import make_folder

log = logging.getLogger("netfs.folder")

#: Covers the layout of the state folder, the catalog's schema and the log.
FORMAT = 2


class FolderLayout:
    """The paths of one served folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.root = os.path.abspath(folder)
        self.state = os.path.join(self.root, STATE_FOLDER)
        self.format = os.path.join(self.state, "format")
        self.lock = os.path.join(self.state, "lock")
        self.catalog = os.path.join(self.state, "catalog.db")
        self.wal = self.catalog + "-wal"
        #: A catalog that ``netfs check --rebuild`` has finished, and not put in place.
        self.rebuilt = os.path.join(self.state, "rebuilt.db")
        #: Only a backup has this; see :mod:`netfs.stores.folder.backup_marker`.
        self.backup = os.path.join(self.state, "backup")
        #: An operator makes this, to have a new backend filled on another disk.
        self.refill = os.path.join(self.state, "refill")
        self.logs = [os.path.join(self.state, f"log.{number}") for number in (0, 1)]
        self.staging = os.path.join(self.state, "staging")
        self.conflicts = os.path.join(self.state, "conflicts")
        self.ballast = os.path.join(self.state, "ballast")
        self.pool = os.path.join(self.state, "pool")

    def pooled(self, sha512: str, executable: bool) -> str:
        return f"{self.pool}/{sha512[:2]}/{sha512}{'.x' * executable}"

    def damaged_pooled(self, sha512: str, executable: bool, inode: int) -> str:
        """Return where a damaged pool file stays while names still share it."""
        return f"{self.pooled(sha512, executable)}.damaged-{inode}"

    def full_pooled(self, sha512: str, executable: bool, inode: int) -> str:
        """Return where a pool file stays that can take no more hard links."""
        return f"{self.pooled(sha512, executable)}.full-{inode}"

    def is_shared(self, sha512: str, executable: bool, inode: int) -> bool:
        """Whether a file with that inode is the pool's."""
        with contextlib.suppress(FileNotFoundError):
            if os.lstat(self.pooled(sha512, executable)).st_ino == inode:
                return True
        full = os.path.exists(self.full_pooled(sha512, executable, inode))
        return full or self.is_damaged(sha512, executable, inode)

    def is_damaged(self, sha512: str, executable: bool, inode: int) -> bool:
        """Whether a file with that inode is one that the pool found damaged."""
        return os.path.exists(self.damaged_pooled(sha512, executable, inode))

    def home(self) -> str:
        """Return something that no copy of the folder has, unless block by block."""
        found = os.stat(self.lock)
        return f"{found.st_ino}:{found.st_ctime_ns}"

    def is_served(self) -> bool:
        """Whether a server has ever used the folder, going by what is left of that."""
        return any(map(os.path.exists, [self.format, self.catalog, *self.logs]))

    def require_served(self) -> None:
        if not self.is_served():
            raise StorageError(f"{self.root!r} is not a folder that netfs has served")

    def has_log(self) -> bool:
        """Only format 2 has one: it is filled last, and removed first."""
        return any(os.path.isfile(path) and os.path.getsize(path) for path in self.logs)

    def misplaced(self) -> list[str]:
        """Return the paths that are a folder instead of a file, or the reverse."""
        files = [self.format, self.lock, self.catalog, self.wal, *self.logs]
        folders = [self.staging, self.pool, self.conflicts]
        return [
            path
            for path in files + folders
            if os.path.lexists(path)
            and not (os.path.isdir(path) if path in folders else os.path.isfile(path))
        ]

    def enclosing(self) -> Iterator["FolderLayout"]:
        """Yield the served folders that this one lies in."""
        path = os.path.realpath(self.root)
        while path != (path := os.path.dirname(path)):
            if (outer := FolderLayout(path)).is_served():
                yield outer

    @contextlib.contextmanager
    def locked(self, any_format: bool = False) -> Iterator[None]:
        """Create what is missing, and keep other servers out for the duration.

        With `any_format`, a format file that is damaged is no obstacle.
        """
        if os.path.exists(self.root) and not os.path.isdir(self.root):
            raise StorageError(f"cannot serve {self.root!r}: it is not a folder")
        for outer in self.enclosing():
            if covers(outer.state, os.path.realpath(self.root)):
                raise StorageError(
                    f"cannot serve {self.root!r}: it is in the state of {outer.root!r}"
                )
        for path in self.misplaced():
            raise StateDamaged(f"{path!r} is the wrong kind of file")
        with contextlib.suppress(*[StateDamaged] * any_format):
            self.read_format()
        make_folder(self.state)
        with open(self.lock, "ab") as lock:
            self._take(lock.fileno())
            make_folder(self.staging)
            if os.path.exists(os.path.join(self.state, "LOCK")):
                log.warning(
                    "this file system ignores letter case: names that differ only "
                    "by case will overwrite each other"
                )
            yield

    @contextlib.contextmanager
    def locked_for_reading(self) -> Iterator[None]:
        """Keep servers out for the duration, and change nothing."""
        self.require_served()
        with contextlib.ExitStack() as cleanup:
            with contextlib.suppress(FileNotFoundError):
                lock = cleanup.enter_context(open(self.lock, "rb"))
                self._take(lock.fileno(), fcntl.LOCK_SH)
            yield

    def _take(self, lock: int, how: int = fcntl.LOCK_EX) -> None:
        try:
            fcntl.flock(lock, how | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(
                f"another netfs server is already serving {self.root!r}, or a backup, "
                "restore or check is using it"
            ) from None

    def read_format(self) -> int | None:
        """Return the recorded format, if any. Raises for one that we cannot open."""
        try:
            with open(self.format, "rb") as file:
                found = file.read(32).strip()
        except FileNotFoundError:
            return None
        if found.isdigit() and 1 <= int(found) <= FORMAT:
            return int(found)
        if found.isdigit() and int(found) > FORMAT:
            raise StorageError(
                f"{self.root!r} has format {int(found)}, and this release reads "
                f"format {FORMAT}; upgrade netfs to serve it"
            )
        raise StateDamaged(f"{self.format!r} does not hold a format number")

    def write_format(self, number: int) -> None:
        """Record the format, durably and in one step."""
        draft = os.path.join(self.staging, "format")
        with open(draft, "wb", buffering=0) as file:
            disk.write_all(file.fileno(), b"%d\n" % number)
            disk.sync(file.fileno())
        os.rename(draft, self.format)
        disk.sync_path(self.state)
