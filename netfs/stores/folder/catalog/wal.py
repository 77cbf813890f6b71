"""Recognises an SQLite write-ahead log that is older than the catalog beside it.

A copy over an older copy leaves one, since a server that stops removes its own. SQLite
would lay the old pages over the new ones.
"""

import contextlib
import os
from collections.abc import Iterator

from netfs.stores.folder.catalog.damage import ERRORS, CatalogDamage
from netfs.stores.folder.catalog.reader import connect
from netfs.stores.folder.layout import FolderLayout

#: Ways to open a catalog that change nothing in it: with its WAL, and without.
WITH_WAL, ALONE = "mode=ro", "immutable=1"
#: None of these ever goes down. Format 1 lacks the last.
_COUNTERS = [
    "SELECT max(seq) FROM epochs",
    "SELECT max(change) FROM files",
    "SELECT max(written_ns) FROM state",
]


def has_content(layout: FolderLayout) -> bool:
    return os.path.exists(layout.wal) and os.path.getsize(layout.wal) > 0


def is_stale(layout: FolderLayout) -> bool:
    """Whether the WAL would take the catalog back. Raises if it makes it unreadable."""
    if not has_content(layout):
        return False
    try:
        alone = _counters(layout.catalog, ALONE)
    except ERRORS:
        return False  # a crash may have interrupted SQLite's copying from the WAL
    try:
        with leaving_no_index(layout):
            overlaid = _counters(layout.catalog, WITH_WAL)
    except ERRORS as error:
        failure = (damage := CatalogDamage()).translate(error)
        if damage.broken:
            raise failure from error
        return False
    return any(new < old for new, old in zip(overlaid, alone, strict=True))


@contextlib.contextmanager
def leaving_no_index(layout: FolderLayout) -> Iterator[None]:
    """Remove the file that a connection `WITH_WAL` makes, and a server never uses."""
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(layout.catalog + "-shm")


def _counters(path: str, how: str) -> list[int]:
    with contextlib.closing(connect(path, how)) as db:
        tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
        found = [
            db.execute(sql).fetchone()[0] if sql.split()[-1] in tables else 0
            for sql in _COUNTERS
        ]
    return [value if isinstance(value, int) else 0 for value in found]
