"""Files and folders, for libraries that expect a file system."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from typing import IO

from netfs.client.connection import NetfsConnection
from netfs.client.info import FileInfo
from netfs.core.records import Entry
from netfs.errors import NotFound

#: Entries to a page. Of those in a subfolder, all but the first are wasted.
_PAGE = 200
#: Sorts after nearly every name in a folder.
_LAST = "\U0010ffff"
#: A larger file is held on disk.
_IN_MEMORY = 1 << 20


def spool() -> IO[bytes]:
    """Return a temporary file."""
    return tempfile.SpooledTemporaryFile(_IN_MEMORY)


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
    return not name or next(_below(conn, name, 1), None) is not None


def children(conn: NetfsConnection, folder: str) -> dict[str, FileInfo | None]:
    """Return what is directly in a folder, by last segment. Folders have None."""
    return dict(_below(conn, folder, _PAGE))


def _below(
    conn: NetfsConnection, folder: str, limit: int
) -> Iterator[tuple[str, FileInfo | None]]:
    start = folder and f"{folder}/"
    after: str | None = start
    while after is not None:
        files, after = conn._run(conn._operations.page, folder, after, limit)
        for file in files:
            child, deeper, _ = file.name.removeprefix(start).partition("/")
            yield child, None if deeper else file
            if deeper and after is not None:
                after = max(after, f"{start}{child}/{_LAST}")
