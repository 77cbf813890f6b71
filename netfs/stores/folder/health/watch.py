"""Keeps finding out whether a folder's reads and writes work, and why not."""

import contextlib
import errno
import logging
import os
import resource

import trio

from netfs.errors import NetfsError, NoSpace, StorageError, reason
from netfs.stores.folder.catalog.damage import CatalogDamage
from netfs.stores.folder.commitlog.checkpoint import Checkpointer
from netfs.stores.folder.commitlog.files import CommitLog
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.health.failures import FileFailures
from netfs.stores.folder.health.halt import Halt
from netfs.stores.folder.health.space import DiskSpace
from netfs.stores.folder.health.state_files import GONE, REPLACED, StateFiles
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.workers import Workers

log = logging.getLogger("netfs.folder")

#: Seconds between looks, and the longest that a status waits for a fresh one.
INTERVAL = 1.0
#: Seconds that a disk must work again before a halted folder is recovered.
RECOVER_AFTER = 3.0
_EXPLAINED = {
    errno.EDQUOT: "the disk quota is used up",
    errno.EROFS: "the disk is read-only",
    errno.ENOSPC: "the disk is full",
    errno.EMFILE: "the server is out of file descriptors",
    errno.ENFILE: "the machine is out of file descriptors",
}


class FolderHealth:
    """Looks at the disk, the state files and the process once a second."""

    def __init__(
        self,
        layout: FolderLayout,
        state_files: StateFiles,
        damage: CatalogDamage,
        commit_log: CommitLog,
        writer: GroupWriter,
        checkpointer: Checkpointer,
        failures: FileFailures,
        halt: Halt,
        space: DiskSpace,
        workers: Workers,
    ) -> None:
        self._layout, self._state_files, self._damage = layout, state_files, damage
        self._log, self._writer, self._checkpointer = commit_log, writer, checkpointer
        self._failures, self._halt = failures, halt
        self._space, self._workers = space, workers
        #: Set when only closing the folder and opening it again will help.
        self.needs_recovery = trio.Event()
        self._found: list[str] = []
        self._logged: list[str] = []
        self._working_since: float | None = None
        self._wanted, self._looked = trio.Event(), trio.Event()

    @property
    def faults(self) -> list[str]:
        """Say why whole kinds of request fail, or soon will."""
        faults = [self._halt.reason] if self._halt.reason else []
        if self._damage.found:
            faults.append(str(self._damage.error()))
        faults += self._found
        if self._writer.failure and not faults:
            faults.append(f"commits fail: {self._writer.failure}")
        if (trouble := self._checkpointer.trouble) and trouble not in faults:
            faults.append(f"checkpoints fail: {trouble}")
        return faults

    async def refresh(self) -> None:
        """Have ``run`` look now. A disk that hangs shows as a stall instead."""
        self._wanted.set()
        with trio.move_on_after(INTERVAL):
            await self._looked.wait()

    async def run(self) -> None:
        while True:
            looked, self._looked = self._looked, trio.Event()
            self._wanted = trio.Event()
            await self.look()
            looked.set()
            with trio.move_on_after(INTERVAL):
                await self._wanted.wait()

    async def look(self) -> None:
        changed: dict[str, str] = {}
        try:
            changed = await self._workers.run("health", self._changed)
            found = await self._workers.run("health", self._resources, bool(changed))
        except (OSError, StorageError) as error:
            found = [_explained(error, "cannot look at the folder")]
        moved = [self._state_files.describe(*each) for each in changed.items()]
        self._found, paused = moved + found, moved[:1]
        if self._damage.broken:
            paused.append(str(self._damage.error()))
        self._halt.paused = paused[0] if paused else None
        if self._writer.failure and not (self._found or self._halt.reason):
            await self._writer.probe()
        self._decide_on_recovery(changed, bool(found))
        self._log_news()

    def _changed(self) -> dict[str, str]:
        overwritten = dict.fromkeys(self._log.overwritten(), REPLACED)
        return overwritten | self._state_files.changed()

    def _resources(self, moved: bool) -> list[str]:
        """Say what keeps writes from working. Blocks."""
        self._failures.recheck()
        if moved:
            return []  # the probe would only fail for the same reason
        layout, found = self._layout, []
        try:
            self._space.require(0)
            self._space.probe(sync=bool(self._halt.reason))
            for folder in layout.root, layout.staging:
                _require_writable(folder)
        except NoSpace:
            found.append("the disk is full, so uploads are refused")
        except OSError as error:
            why = _explained(error, "the disk cannot be written")
            if error.errno == errno.ENOSPC and _out_of_inodes(layout.state):
                why = "the disk is out of inodes"
            found.append(f"{why}, so uploads are refused")
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if 0 <= limit <= max(self._log.size, self._state_size()):
            found.append(f"the process may not write files over {limit} bytes")
        return found

    def _state_size(self) -> int:
        with contextlib.suppress(OSError):
            return os.path.getsize(self._layout.catalog)
        return 0

    def _decide_on_recovery(self, changed: dict[str, str], failing: bool) -> None:
        now = trio.current_time()
        if failing or not self._halt.reason:
            self._working_since = None
        elif self._working_since is None:
            self._working_since = now
        if changed.get(self._layout.catalog) == GONE:
            return  # no start would succeed, and the open one still serves reads
        since = self._working_since
        if changed or (since is not None and now - since >= RECOVER_AFTER):
            self.needs_recovery.set()

    def _log_news(self) -> None:
        faults = self._found + [str(self._damage.error())] * bool(self._damage.found)
        for fault in faults:
            if fault not in self._logged:
                log.error("%s", fault)
        if self._logged and not faults:
            log.info("the folder works again")
        self._logged = faults


def _explained(error: OSError | NetfsError, doing: str) -> str:
    return _EXPLAINED.get(getattr(error, "errno", 0), f"{doing} ({reason(error)})")


def _require_writable(folder: str) -> None:
    if not os.access(folder, os.W_OK | os.X_OK):
        read_only = os.statvfs(folder).f_flag & os.ST_RDONLY
        code = errno.EROFS if read_only else errno.EACCES
        raise OSError(code, f"{os.strerror(code)}: {folder!r}")


def _out_of_inodes(folder: str) -> bool:
    found = os.statvfs(folder)
    return found.f_files > 0 and found.f_favail == 0
