"""Turns writes off once what is on the disk is no longer known."""

import logging

from netfs.errors import StorageError, reason
from netfs.util.disk import SyncFailed

log = logging.getLogger("netfs.folder")


class Halt:
    """Whether a folder refuses writes until its next start, and why."""

    def __init__(self) -> None:
        self.reason: str | None = None

    def set(self, cause: str) -> None:
        self.reason = f"writes are off until the server is restarted, because {cause}"
        log.critical("%s", self.reason)

    def after(self, failure: SyncFailed) -> None:
        self.set(f"a disk sync failed ({reason(failure)})")

    def check(self) -> None:
        """Raise if writes are off."""
        if self.reason:
            raise StorageError(self.reason)
