"""Files and folders, for libraries that expect a file system."""

import contextlib
import errno
import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from typing import IO

from netfs.client.connection import NetfsConnection
from netfs.client.files import spool
from netfs.client.info import FileInfo
from netfs.core.records import Condition, Entry
from netfs.errors import ConditionFailed, NotFound
from netfs.protocol.wire import MAX_PAGE

#: Entries to a page. Of those in a subfolder, all but the first are wasted.
_PAGE = 200
#: Sorts after nearly every name in a folder.
_LAST = "\U0010ffff"
#: Seconds that a write waits for another, as two of a local file both succeed.
LOCK_TIMEOUT = 30


def os_error(code: int, name: str) -> OSError:
    return OSError(code, os.strerror(code), name)


@contextlib.contextmanager
def as_file_errors(name: str) -> Iterator[None]:
    """Turn ``NotFound`` into ``FileNotFoundError``.

    Other errors stay as they are: callers take any ``OSError`` for a missing file.
    """
    try:
        yield
    except NotFound as error:
        raise os_error(errno.ENOENT, name) from error


def entry(conn: NetfsConnection, name: str) -> Entry:
    """Like ``stat``, also for a file whose content is lost."""
    return conn._run(conn._operations.entry, name)


def is_folder(conn: NetfsConnection, name: str) -> bool:
    """Whether there are files below a canonical name. The root always counts."""
    return not name or next(_below(conn, name, 1, 1), None) is not None


def children(conn: NetfsConnection, folder: str) -> dict[str, FileInfo | None]:
    """Return what is directly in a folder, by last segment. Folders have None."""
    return dict(below(conn, folder, 1))


def below(
    conn: NetfsConnection, folder: str, depth: int | None
) -> Iterator[tuple[str, FileInfo | None]]:
    """Yield the files in a folder by their relative names, down to a depth.

    For what is deeper, yield its folder at that depth with None, perhaps repeatedly.
    """
    return _below(conn, folder, _PAGE if depth == 1 else MAX_PAGE, depth)


def _below(
    conn: NetfsConnection, folder: str, limit: int, depth: int | None
) -> Iterator[tuple[str, FileInfo | None]]:
    start = folder and f"{folder}/"
    after: str | None = start
    while after is not None:
        files, after = conn._run(conn._operations.page, folder, after, limit)
        for file in files:
            name = file.name.removeprefix(start)
            child = "/".join(name.split("/")[:depth])
            yield child, file if child == name else None
            if child != name and after is not None:
                after = max(after, f"{start}{child}/{_LAST}")


class Appending:
    """Adds to a file by writing it whole, without losing what others add meanwhile."""

    def __init__(self, load: Callable[[IO[bytes]], None], file: IO[bytes]) -> None:
        """`load` writes the current content, if any. It goes into `file` first."""
        self._load = load
        self._condition = self._fill(file)
        self._start = file.tell()

    def finish(
        self, file: IO[bytes], store: Callable[[IO[bytes], Condition], None]
    ) -> None:
        with contextlib.suppress(ConditionFailed):
            return store(file, self._condition)
        deadline = time.monotonic() + LOCK_TIMEOUT
        while True:
            with spool() as whole:
                condition = self._fill(whole)
                file.seek(self._start)
                shutil.copyfileobj(file, whole)
                try:
                    return store(whole, condition)
                except ConditionFailed:
                    if time.monotonic() > deadline:
                        raise

    def _fill(self, file: IO[bytes]) -> Condition:
        try:
            self._load(file)
        except (NotFound, FileNotFoundError):
            return Condition(if_absent=True)
        file.seek(0)
        digest = hashlib.sha512()
        while piece := file.read(1 << 20):
            digest.update(piece)
        return Condition(if_digest=digest.hexdigest())
