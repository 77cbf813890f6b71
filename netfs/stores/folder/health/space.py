"""Keeps enough of the disk free for deletes to work."""

import contextlib
import os
import threading
import time

from netfs.errors import NoSpace
from netfs.stores.folder.layout import FolderLayout
from netfs.util import disk
from netfs.util.units import format_size

#: Uploads leave this much free, or an eighth of a very small disk: room for the
#: catalog to record tens of thousands of deletes.
RESERVE = 32 << 20
#: Other programs respect no reserve, so this much is held in a file.
BALLAST = 1 << 20
#: With `_PLENTY` free, `_CREDIT` bytes may be used for a second without measuring.
_CREDIT, _PLENTY = 1 << 20, 1 << 30
_BLOCK = 4096
#: Random, because a file system may compress zeros to nothing.
_PROBE = os.urandom(64 << 10)


class DiskSpace:
    """Refuses writes that would eat into the reserve, and holds the ballast file."""

    def __init__(self, layout: FolderLayout) -> None:
        self._layout = layout
        self.reserve = min(RESERVE, self.measure()[1] // 8)
        self._credit, self._expires = 0, 0.0

    def measure(self) -> tuple[int, int]:
        """Return the disk's free and total bytes."""
        found = os.statvfs(self._layout.state)
        return found.f_bavail * found.f_frsize, found.f_blocks * found.f_frsize

    def require(self, size: int) -> None:
        """Raise :class:`NoSpace` unless `size` more bytes leave the reserve free."""
        self._credit -= size + _BLOCK
        if self._credit > 0 and time.monotonic() < self._expires:
            return
        free, total = self.measure()
        self._credit = _CREDIT if free - size > _PLENTY else 0
        self._expires = time.monotonic() + 1
        # Some network and FUSE file systems report no sizes at all.
        if total and free - size < self.reserve:
            raise NoSpace(
                f"not enough space on the server's disk: {format_size(free)} free, "
                f"{format_size(size)} needed, {format_size(self.reserve)} reserved"
            )

    def probe(self, sync: bool = False) -> None:
        """Write a file, since quotas and failing disks show in no other way."""
        path = f"{self._layout.state}/probe-{threading.get_ident()}"
        fd = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            os.unlink(path)
            disk.write_at(fd, _PROBE, 0)
            if sync:
                disk.sync(fd)
        finally:
            os.close(fd)

    def drop_ballast(self) -> bool:
        """Give the ballast's space back. False if there was none."""
        try:
            os.unlink(self._layout.ballast)
        except OSError:
            return False
        return True

    def restore_ballast(self) -> None:
        """Write the ballast file if it is gone and there is room."""
        with contextlib.suppress(OSError, NoSpace):
            if self._ballast_held() < BALLAST:
                self.require(BALLAST)
                self.hold_ballast()

    def hold_ballast(self) -> None:
        """Write as much of the ballast file as fits."""
        missing = max(BALLAST - self._ballast_held(), 0)
        with (
            contextlib.suppress(OSError),
            open(self._layout.ballast, "ab", buffering=0) as file,
        ):
            disk.write_all(file.fileno(), os.urandom(missing))

    def _ballast_held(self) -> int:
        try:
            return os.path.getsize(self._layout.ballast)
        except OSError:
            return 0
