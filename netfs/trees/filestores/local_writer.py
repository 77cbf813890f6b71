"""Writes a plan's changes to a local folder."""

import contextlib
import fcntl
import hashlib
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Self

import trio

from netfs.core.names import ancestors, is_draft
from netfs.errors import Damaged, StorageError, reason
from netfs.trees.filestores import mounts, obstacles
from netfs.trees.filestores.digests import DigestCache
from netfs.trees.filestores.drafts import Drafts, with_executable_bit
from netfs.trees.filestores.local_folder import LocalFolder, fingerprint, without_ctime
from netfs.trees.filestores.stage import Stage
from netfs.trees.interface import (
    Change,
    Changed,
    ContentSource,
    File,
    LeftOut,
    Listing,
    Part,
    Plan,
    Producer,
    Sink,
)
from netfs.util import disk

#: Digests of placed files are recorded this many at a time, to bound memory.
_DIGEST_BATCH = 1000
_STEP = 1 << 20


class LocalWriter:
    """The ``TreeWriter`` of a local folder, which it locks while it is in use.

    Content is staged under its digest, and renamed into place by the commit.
    """

    def __init__(self, root: LocalFolder, digests: DigestCache) -> None:
        self._root, self._digests = root, digests
        self._plan = Plan(())
        #: Fingerprints of files with several names, one of which has been changed.
        self._linked: set[str] = set()
        self.inexact: dict[str, str] = {}

    async def __aenter__(self) -> Self:
        root = self._root
        root.require_folder()
        with root.failing("write"):
            disk.make_folder(root.path)
            self._mounts = mounts.below(root.path)
            self._stage = Stage(root.path, self._mounts)
            try:
                fcntl.flock(root.tree.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StorageError(
                    f"another copy or sync is writing to {root.path!r}"
                ) from None
            self._remove_drafts()
        self._drafts = Drafts(root, self._stage, self._mounts, self.inexact)
        return self

    async def __aexit__(self, *error: object) -> None:
        with contextlib.suppress(OSError):
            self._remove_drafts()
        self._drafts.close()
        self._stage.close()
        fcntl.flock(self._root.tree.fd, fcntl.LOCK_UN)

    async def missing(self, files: Sequence[File]) -> list[File]:
        def lacks(file: File) -> bool:
            trio.from_thread.check_cancelled()
            return not self._stage.has(file)

        with self._root.failing("stage files in"):
            return await trio.to_thread.run_sync(lambda: list(filter(lacks, files)))

    async def add_small(self, files: Sequence[File], contents: Sequence[bytes]) -> None:
        def write() -> None:
            failed = {}
            for file, content in zip(files, contents, strict=True):
                if hashlib.sha512(content).hexdigest() != file.sha512:
                    raise _mismatch(file)
                try:
                    with self._staging(file) as fd:
                        disk.write_all(fd, content)
                    self._stage.keep(file)
                except LeftOut as error:
                    failed.update(error.reasons)
            if failed:
                raise LeftOut(failed)

        with self._root.failing("stage files in"):
            await trio.to_thread.run_sync(write)

    async def add(self, file: File, producer: Producer) -> None:
        await self._write(file, producer, anew=True)

    async def start_of(self, file: File, source: ContentSource) -> Part | None:
        with self._root.failing("stage", file.path):
            size = self._stage.left_of(file)
        return Part(0, size, File("", size, 0)) if size else None

    async def add_parts(
        self, file: File, parts: Sequence[Part], fetch: Callable[[Part], Producer]
    ) -> None:
        rest = parts[1:] if parts[0].is_left_over else parts

        async def producer(sink: Sink) -> None:
            for part in rest:
                await fetch(part)(sink)

        await self._write(file, producer, anew=rest is parts)

    async def prepare(
        self, plan: Plan, listing: Listing, refetch: Callable[[File], Producer] | None
    ) -> None:
        def prepare() -> None:
            fold = obstacles.folding(self._stage.make())
            obstacles.check(self._root.tree, plan, listing, fold, self._mounts)
            self._drafts.prepare(plan.changes)

        self._plan = plan
        if plan.changes or plan.make or plan.prune:
            with self._root.failing("prepare the files for"):
                await trio.to_thread.run_sync(prepare)

    async def commit(self) -> None:
        with self._root.failing("finish writing"):
            await trio.to_thread.run_sync(self._commit)

    async def _write(self, file: File, producer: Producer, anew: bool) -> None:
        digest = hashlib.sha512()

        def hash_start() -> None:
            for data in iter(partial(os.read, fd, _STEP), b""):
                trio.from_thread.check_cancelled()
                digest.update(data)

        def write(data: bytes) -> None:
            digest.update(data)
            disk.write_all(fd, data)

        with self._root.failing("stage", file.path):
            with self._staging(file, anew) as fd:
                if not anew:
                    await trio.to_thread.run_sync(hash_start)
                await producer(lambda data: trio.to_thread.run_sync(write, data))
            if digest.hexdigest() != file.sha512:
                self._stage.drop(file)
                raise _mismatch(file)
            self._stage.keep(file)

    @contextlib.contextmanager
    def _staging(self, file: File, anew: bool = True) -> Iterator[int]:
        """A mounted disk that fails or is full costs its own files, not the rest."""
        try:
            fd = self._stage.open(file, anew)
            try:
                yield fd
            finally:
                os.close(fd)
        except OSError as error:
            if not self._stage.mount_of(file.path):
                raise
            with contextlib.suppress(OSError):
                self._stage.drop(file)
            why = f"it cannot be written: {reason(error)}"
            raise LeftOut({file.path: why}) from error

    def _remove_drafts(self) -> None:
        for draft in self._stage.take_drafts():
            if is_draft(draft.rpartition("/")[2]) and ".." not in draft.split("/"):
                self._root.tree.unlink(draft)

    def _commit(self) -> None:
        root, plan = self._root, self._plan
        placed = []
        # A folder that was removed and made again would lose its mode and group.
        written = (change.path for change in plan.changes if change.new)
        keep = {folder for path in (*written, *plan.make) for folder in ancestors(path)}
        keep.update(plan.make)
        try:
            # Removals clear the way.
            for change in sorted(plan.changes, key=lambda c: c.new is not None):
                with root.failing("change", change.path):
                    if file := self._apply(change, keep):
                        placed.append(file)
                if change.old:
                    self._digests.forget(change.old)
                if len(placed) == _DIGEST_BATCH:
                    self._digests.put(placed)
                    placed = []
        finally:
            self._digests.put(placed)
        for folder in plan.prune:
            root.tree.prune(folder, keep)
        for folder in plan.make:
            root.tree.make_folder(folder)
        if plan.changes or plan.make:
            self._drafts.sync(len(plan.changes), self._touched(), lambda: None)
        self._stage.clear()

    def _apply(self, change: Change, keep: set[str]) -> File | None:
        (path, old, new), tree = change, self._root.tree
        # No plan may remove, or change the mode of, content that it has not seen.
        if self._plan.conditional or not change.needs_content:
            self._require_as_scanned(path, old)
        if new is None:
            tree.remove(path, keep)
            return None
        if change.needs_content:
            tree.place(self._drafts.ready(path, new), path)
        elif opened := tree.open(path):
            try:
                os.fchmod(opened[0], with_executable_bit(opened[1].st_mode, new))
            except PermissionError:
                self.inexact[path] = "its mode could not be set"
            finally:
                os.close(opened[0])
        found = tree.lstat(path)
        mtime_ns = new.mtime_ns if change.needs_content or not old else old.mtime_ns
        if not (found and found.st_size == new.size):
            return None
        # A write since then would have set the mtime, however soon it came.
        if 0 <= mtime_ns - found.st_mtime_ns < 2 * 10**9:  # some disks round it down
            return new._replace(path=path, fingerprint=fingerprint(found))
        return None

    def _require_as_scanned(self, path: str, old: File | None) -> None:
        found = self._root.tree.lstat(path)
        seen = fingerprint(found) if found and stat.S_ISREG(found.st_mode) else ""
        expected = (old and old.fingerprint) or ""
        if expected in self._linked:  # we have moved its ctime, through another name
            seen, expected = without_ctime(seen), without_ctime(expected)
        if seen != expected:
            raise Changed(f"{path!r} was changed meanwhile", path)
        if seen and found and found.st_nlink > 1:
            self._linked.add(seen)

    def _touched(self) -> Iterator[int]:
        paths = [*(c.path for c in self._plan.changes), *self._plan.make]
        for folder in {"", *(each for path in paths for each in ancestors(path))}:
            if (fd := self._root.tree.open_folder(folder)) is not None:
                yield fd


def _mismatch(file: File) -> Damaged:
    return Damaged(f"{file.path!r} does not match its SHA-512")
