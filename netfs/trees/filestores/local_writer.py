"""Writes a plan's changes to a local folder."""

import contextlib
import fcntl
import hashlib
import os
import shutil
import stat
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import trio

from netfs.core.names import STATE_FOLDER, ancestors
from netfs.errors import Damaged, InvalidArgument, StorageError
from netfs.trees.filestores import obstacles
from netfs.trees.filestores.digests import DigestCache
from netfs.trees.filestores.local_folder import LocalFolder, fingerprint, without_ctime
from netfs.trees.interface import Change, Changed, File, Listing, Plan, Producer
from netfs.util import disk

#: Digests of placed files are recorded this many at a time, to bound memory.
_DIGEST_BATCH = 1000


class LocalWriter:
    """The ``TreeWriter`` of a local folder, which it locks while it is in use.

    Content is staged in ``.netfs/stage/`` under its digest, and renamed into place by
    the commit.
    """

    def __init__(self, root: LocalFolder, digests: DigestCache) -> None:
        self._root, self._digests = root, digests
        self._state = os.path.join(root.path, STATE_FOLDER)
        self._folder = os.path.join(self._state, "stage")
        self._verified: set[str] = set()
        self._plan = Plan(())
        #: For each path whose content an earlier path takes, the number of its copy.
        self._copies: dict[str, int] = {}
        #: Fingerprints of files with several names, one of which has been changed.
        self._linked: set[str] = set()
        os.umask(umask := os.umask(0o077))
        self._mode = 0o666 & ~umask

    async def __aenter__(self) -> Self:
        root = self._root
        root.require_folder()
        with root.failing("write"):
            disk.make_folder(root.path)
            for path in self._state, self._folder:
                if os.path.islink(path):
                    raise InvalidArgument(f"{path!r} must not be a symlink")
            try:
                fcntl.flock(root.tree.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StorageError(
                    f"another copy or sync is writing to {root.path!r}"
                ) from None
        self._sync = disk.BulkSync(root.tree.fd)
        return self

    async def __aexit__(self, *error: object) -> None:
        for folder in self._folder, self._state:
            with contextlib.suppress(OSError):
                os.rmdir(folder)
        fcntl.flock(self._root.tree.fd, fcntl.LOCK_UN)

    async def missing(self, files: Sequence[File]) -> list[File]:
        def check() -> list[File]:
            self._make_folder()
            return [file for file in files if not self._has(file)]

        with self._root.failing("stage files in"):
            return await trio.to_thread.run_sync(check)

    async def add_small(self, files: Sequence[File], contents: Sequence[bytes]) -> None:
        def write() -> None:
            for file, content in zip(files, contents, strict=True):
                _require_digest(file, hashlib.sha512(content).hexdigest())
                fd = self._create(file)
                try:
                    disk.write_all(fd, content)
                finally:
                    os.close(fd)
                self._verified.add(file.sha512)

        with self._root.failing("stage files in"):
            await trio.to_thread.run_sync(write)

    async def add(self, file: File, producer: Producer) -> None:
        digest = hashlib.sha512()

        def write(data: bytes) -> None:
            digest.update(data)
            disk.write_all(fd, data)

        with self._root.failing("stage", file.path):
            fd = self._create(file)
            try:
                await producer(lambda data: trio.to_thread.run_sync(write, data))
            finally:
                os.close(fd)
        _require_digest(file, digest.hexdigest())
        self._verified.add(file.sha512)

    async def prepare(
        self, plan: Plan, listing: Listing, refetch: Callable[[File], Producer] | None
    ) -> None:
        self._plan = plan
        if plan.changes or plan.make:
            with self._root.failing("prepare the files for"):
                await trio.to_thread.run_sync(self._prepare, listing)

    async def commit(self) -> None:
        with self._root.failing("finish writing"):
            await trio.to_thread.run_sync(self._commit)

    def _make_folder(self) -> None:
        # Private, because a file gets its own mode only at the end.
        os.makedirs(self._folder, 0o700, exist_ok=True)

    def _path(self, sha512: str) -> str:
        return f"{self._folder}/{sha512}"

    def _has(self, file: File) -> bool:
        """Whether it is staged. What an interrupted run left is verified first."""
        trio.from_thread.check_cancelled()
        if file.sha512 not in self._verified:
            try:
                with open(self._path(file.sha512), "rb") as left:
                    if hashlib.file_digest(left, "sha512").hexdigest() == file.sha512:
                        self._verified.add(file.sha512)
                        return True
            except FileNotFoundError:
                return False
            os.unlink(self._path(file.sha512))
        return file.sha512 in self._verified

    def _create(self, file: File) -> int:
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        return os.open(self._path(file.sha512), flags, 0o600)

    def _prepare(self, listing: Listing) -> None:
        self._make_folder()
        tree, plan = self._root.tree, self._plan
        obstacles.check(tree, plan, listing, obstacles.folding(self._folder))
        self._copies = {}
        count = self._copy_repeats()
        for change, new, ready in self._writes():
            found = tree.lstat(change.path) if change.old else None
            mode = found.st_mode & 0o777 if found else self._mode
            with contextlib.suppress(PermissionError):  # a disk that has no modes
                os.chmod(ready, _with_executable_bit(mode, new))
            os.utime(ready, ns=(new.mtime_ns, new.mtime_ns))
        fds = (os.open(ready, os.O_RDONLY) for _, _, ready in self._writes())
        self._sync(count, fds, trio.from_thread.check_cancelled)

    def _ready(self, path: str, new: File) -> str:
        """Return the staged file that is to become `path`."""
        staged = self._path(new.sha512)
        return f"{staged}.{self._copies[path]}" if path in self._copies else staged

    def _writes(self) -> Iterator[tuple[Change, File, str]]:
        for change in self._plan.changes:
            if change.new and change.needs_content:
                yield change, change.new, self._ready(change.path, change.new)

    def _copy_repeats(self) -> int:
        """Give each write a file of its own, and return how many there are."""
        taken: set[str] = set()
        for number, (change, new, staged) in enumerate(self._writes()):
            trio.from_thread.check_cancelled()
            if new.sha512 not in self._verified:
                raise InvalidArgument(f"the content for {change.path!r} is not staged")
            if new.sha512 in taken:
                self._copies[change.path] = number
                copy = self._ready(change.path, new)
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(copy)
                shutil.copyfile(staged, copy)
            taken.add(new.sha512)
        return len(taken) + len(self._copies)

    def _commit(self) -> None:
        root, plan = self._root, self._plan
        placed = []
        try:
            # Removals clear the way.
            for change in sorted(plan.changes, key=lambda c: c.new is not None):
                with root.failing("change", change.path):
                    if file := self._apply(change):
                        placed.append(file)
                if change.old:
                    self._digests.forget(change.old)
                if len(placed) == _DIGEST_BATCH:
                    self._digests.put(placed)
                    placed = []
        finally:
            self._digests.put(placed)
        for folder in plan.prune:
            root.tree.prune(folder)
        for folder in plan.make:
            root.tree.make_folder(folder)
        if plan.changes or plan.make:
            self._sync(len(plan.changes), self._touched(), lambda: None)
        shutil.rmtree(self._folder, ignore_errors=True)

    def _apply(self, change: Change) -> File | None:
        (path, old, new), tree = change, self._root.tree
        # No plan may remove, or change the mode of, content that it has not seen.
        if self._plan.conditional or not change.needs_content:
            self._require_as_scanned(path, old)
        if new is None:
            tree.remove(path)
            return None
        if change.needs_content:
            tree.place(self._ready(path, new), path)
        elif opened := tree.open(path):
            try:
                os.fchmod(
                    opened[0], _with_executable_bit(opened[1].st_mode & 0o777, new)
                )
            finally:
                os.close(opened[0])
        found = tree.lstat(path)
        mtime_ns = new.mtime_ns if change.needs_content or not old else old.mtime_ns
        # A write since then would have set the mtime, however soon it came.
        if found and found.st_size == new.size and _has_mtime(found, mtime_ns):
            return new._replace(path=path, fingerprint=fingerprint(found))
        return None

    def _require_as_scanned(self, path: str, old: File | None) -> None:
        found = self._root.tree.lstat(path)
        seen = fingerprint(found) if found and stat.S_ISREG(found.st_mode) else ""
        expected = (old and old.fingerprint) or ""
        if expected in self._linked:  # we have moved its ctime, through another name
            seen, expected = without_ctime(seen), without_ctime(expected)
        if seen != expected:
            raise Changed(f"{path!r} was changed meanwhile")
        if seen and found and found.st_nlink > 1:
            self._linked.add(seen)

    def _touched(self) -> Iterator[int]:
        paths = [*(c.path for c in self._plan.changes), *self._plan.make]
        for folder in {"", *(each for path in paths for each in ancestors(path))}:
            if (fd := self._root.tree.open_folder(folder)) is not None:
                yield fd


def _has_mtime(found: os.stat_result, mtime_ns: int) -> bool:
    """Whether the file has that time, allowing for disks that round it down."""
    return 0 <= mtime_ns - found.st_mtime_ns < 2 * 10**9


def _with_executable_bit(mode: int, file: File) -> int:
    """Set or clear the execute bits. Whoever may read an executable may run it."""
    if not file.attributes.executable:
        return mode & ~0o111
    return mode if mode & 0o111 else mode | (mode & 0o444) >> 2


def _require_digest(file: File, sha512: str) -> None:
    if sha512 != file.sha512:
        raise Damaged(f"{file.path!r} does not match its SHA-512")
