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
        self.read_format()
        make_folder(self.state)
        with open(self.lock, "ab") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StorageError(
                    f"another netfs server is already serving {self.root!r}"
                ) from None
            make_folder(self.staging)
            if self.read_format() is None:
                self.write_format(FORMAT)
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
        raise StorageError(f"{self.format!r} does not hold a format number")

    def write_format(self, number: int) -> None:
        """Record the format, durably and in one step."""
        draft = os.path.join(self.staging, "format")
        with open(draft, "wb", buffering=0) as file:
            disk.write_all(file.fileno(), b"%d\n" % number)
            disk.sync(file.fileno())
        os.rename(draft, self.format)
        disk.sync_path(self.state)
