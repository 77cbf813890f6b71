"""A folder that is to be published. Everything here blocks, and runs in a thread."""

import contextlib
import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from typing import NamedTuple

import trio

from netfs.errors import Damaged, InvalidArgument, LimitExceeded, from_os_error
from netfs.registry import layout, uploads
from netfs.registry.uploads import PublishItem

STEP = 1 << 20
# O_NONBLOCK: opening a FIFO must not hang.
READ = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY


class OpenedPath(NamedTuple):
    """An open file or folder, and where it really is."""

    fd: int
    #: Without symlinks.
    real_path: str


class ScannedFile(NamedTuple):
    """A file that a scan has found in the folder, and not yet read."""

    path: str
    size: int
    real_path: str


class SourceFolder:
    """Lists, hashes and reads the files of a folder that is to be published."""

    def __init__(
        self, root: str, opener: Callable[[str], OpenedPath] | None = None
    ) -> None:
        """`root` has no symlinks. `opener` takes a path that starts with it."""
        self._root, self._opener = root, opener or _open

    def scan(self, limit: int, max_file_size: int) -> list[ScannedFile]:
        """Return the files in order, without hidden ones, following their symlinks."""
        files, waiting, folders = [], [""], 0
        while waiting:
            trio.from_thread.check_cancelled()
            with self._opened(path := waiting.pop()) as (fd, real_path):
                status = os.fstat(fd)
                if stat.S_ISREG(status.st_mode) and path:
                    files.append(ScannedFile(path, status.st_size, real_path))
                    uploads.check_file_count(len(files), limit)
                    uploads.check_file_size(path, status.st_size, max_file_size)
                    continue
                if not stat.S_ISDIR(status.st_mode):
                    raise self._refusal(path, "is no file" if path else "is no folder")
                if real_path != self._whole(path):
                    raise self._refusal(path, "is a symlink to a folder")
                folders += 1
                with os.scandir(fd) as entries:
                    for entry in entries:
                        leaf = os.fsencode(entry.name).decode(errors="surrogateescape")
                        if not leaf.startswith("."):
                            below = f"{path}/{leaf}" if path else leaf
                            waiting.append(layout.check_path(below))
                            # Room for a folder to each file of the largest version.
                            if folders + len(waiting) > 2 * uploads.MAX_FILES + 1:
                                raise self._too_many_entries()
        return sorted(files)

    def describe(self, file: ScannedFile, with_md5: bool) -> PublishItem:
        """Read the file for its digests."""
        sha512, md5 = hashlib.sha512(), hashlib.md5(usedforsecurity=False)
        with self._opened(file.path) as (fd, _):
            before = os.fstat(fd)
            for offset in range(0, file.size, STEP):
                trio.from_thread.check_cancelled()
                data = os.pread(fd, STEP, offset)
                sha512.update(data)
                if with_md5:
                    md5.update(data)
                if len(data) != min(STEP, file.size - offset):
                    raise self._changed(file.path)
            if os.pread(fd, 1, file.size) or (
                os.fstat(fd).st_mtime_ns != before.st_mtime_ns
            ):
                raise self._changed(file.path)
        return PublishItem(
            file.path,
            file.size,
            sha512.hexdigest(),
            min(max(before.st_mtime_ns, 0), 2**63 - 1),
            bool(before.st_mode & 0o111),
            md5.hexdigest() if with_md5 else "",
        )

    def read(self, path: str, offset: int, size: int) -> bytes:
        """Read a range unverified: whoever stores it checks the digest."""
        with self._opened(path) as (fd, _):
            data = os.pread(fd, size, offset)
        if len(data) != size:
            raise self._changed(path)
        return data

    @contextlib.contextmanager
    def _opened(self, path: str) -> Iterator[OpenedPath]:
        try:
            opened = self._opener(self._whole(path))
            try:
                yield opened
            finally:
                os.close(opened.fd)
        except OSError as error:
            raise from_os_error(error, f"read {self._whole(path)!r}") from error

    def _whole(self, path: str) -> str:
        return (
            os.path.join(self._root, os.fsdecode(path.encode())) if path else self._root
        )

    def _refusal(self, path: str, why: str) -> InvalidArgument:
        return InvalidArgument(f"cannot publish {self._whole(path)!r}: it {why}")

    def _too_many_entries(self) -> LimitExceeded:
        return LimitExceeded(
            f"cannot publish {self._root!r}: it has over {2 * uploads.MAX_FILES:,} "
            "files and folders"
        )

    def _changed(self, path: str) -> Damaged:
        return Damaged(f"{self._whole(path)!r} changed while it was being read")


def _open(path: str) -> OpenedPath:
    real_path = os.path.realpath(path)
    return OpenedPath(os.open(real_path, READ), real_path)
