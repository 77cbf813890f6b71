"""Turns writes off while they would not be safe."""

import logging

from netfs.errors import StorageError, reason
from netfs.util.disk import SyncFailed

log = logging.getLogger("netfs.folder")


class Halt:
    """Whether a folder refuses writes, and why."""

    def __init__(self) -> None:
        #: What is on the disk is not known. Only a recovery, as at the start, helps.
        self.reason: str | None = None
        #: Commits are refused for as long as this is so.
        self.paused: str | None = None

    def set(self, cause: str) -> None:
        self.reason = f"writes are off until the folder is recovered, because {cause}"
        log.critical("%s", self.reason)

    def after(self, failure: SyncFailed) -> None:
        self.set(f"a disk sync failed ({reason(failure)})")

    def check(self) -> None:
        """Raise if writes are off."""
        if self.reason:
            raise StorageError(self.reason)

    def check_commits(self) -> None:
        """Raise if writes are off, or commits are paused."""
        if why := self.reason or self.paused:
            raise StorageError(why)
