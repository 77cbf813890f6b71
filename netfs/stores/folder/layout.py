"""The state folder ``FOLDER/.netfs``: its parts, its format and its lock."""

import contextlib
import fcntl
import logging
import os
from collections.abc import Iterator

from netfs.core.names import STATE_FOLDER
from netfs.errors import StorageError
from netfs.util import disk
from netfs.util.disk import make_folder

log = logging.getLogger("netfs.folder")

#: Covers the layout of the state folder and the catalog's schema.
FORMAT = 1


class FolderLayout:
    """The paths of one served folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.root = os.path.abspath(folder)
        self.state = os.path.join(self.root, STATE_FOLDER)
        self.format = os.path.join(self.state, "format")
        self.lock = os.path.join(self.state, "lock")
        self.catalog = os.path.join(self.state, "catalog.db")
        self.staging = os.path.join(self.state, "staging")
        self.conflicts = os.path.join(self.state, "conflicts")
        self.ballast = os.path.join(self.state, "ballast")
        self.pool = os.path.join(self.state, "pool")

    def pooled(self, sha512: str, executable: bool) -> str:
        return f"{self.pool}/{sha512[:2]}/{sha512}{'.x' * executable}"

    def damaged_pooled(self, sha512: str, executable: bool, inode: int) -> str:
        """Return where a damaged pool file stays while names still share it."""
        return f"{self.pooled(sha512, executable)}.damaged-{inode}"

    def is_shared(self, sha512: str, executable: bool, inode: int) -> bool:
        """Whether a file with that inode is the pool's."""
        with contextlib.suppress(FileNotFoundError):
            if os.lstat(self.pooled(sha512, executable)).st_ino == inode:
                return True
        return self.is_damaged(sha512, executable, inode)

    def is_damaged(self, sha512: str, executable: bool, inode: int) -> bool:
        """Whether a file with that inode is one that the pool found damaged."""
        return os.path.exists(self.damaged_pooled(sha512, executable, inode))

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Create what is missing, and keep other servers out for the duration."""
        if os.path.exists(self.root) and not os.path.isdir(self.root):
            raise StorageError(f"cannot serve {self.root!r}: it is not a folder")
        self._check_format()
        make_folder(self.state)
        with open(self.lock, "ab") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StorageError(
                    f"another netfs server is already serving {self.root!r}"
                ) from None
            make_folder(self.staging)
            if not self._check_format():
                self._write_format()
            if os.path.exists(os.path.join(self.state, "FORMAT")):
                log.warning(
                    "this file system ignores letter case: names that differ only "
                    "by case will overwrite each other"
                )
            yield

    def require_present(self) -> None:
        """Commits into a catalog that has been deleted would be lost."""
        with contextlib.suppress(OSError):
            try:
                os.stat(self.catalog)
            except FileNotFoundError:
                raise StorageError(
                    f"{self.catalog!r} is gone; start the server again"
                ) from None

    def _check_format(self) -> bool:
        """Whether the format is recorded. Raises if it is not ours."""
        try:
            with open(self.format, "rb") as file:
                found = file.read(32).strip()
        except FileNotFoundError:
            return False
        if found == b"%d" % FORMAT:
            return True
        if found.isdigit() and int(found) > FORMAT:
            raise StorageError(
                f"{self.root!r} has format {int(found)}, and this release reads "
                f"format {FORMAT}; upgrade netfs to serve it"
            )
        raise StorageError(f"{self.format!r} does not hold a format number")

    def _write_format(self) -> None:
        draft = os.path.join(self.staging, "format")
        with open(draft, "wb", buffering=0) as file:
            disk.write_all(file.fileno(), b"%d\n" % FORMAT)
            disk.sync(file.fileno())
        os.rename(draft, self.format)
        disk.sync_path(self.state)
