"""How damage to the catalog is recognised, and what is known of it."""

import logging
import sqlite3
import zlib

from netfs.errors import NoSpace, StorageError

log = logging.getLogger("netfs.folder")

#: Ends every message about a damaged catalog or log.
ADVICE = "stop the server and run `netfs check` on its folder, then with --rebuild"
#: What a query raises if the file does not hold what SQLite wrote there.
ERRORS = (sqlite3.Error, UnicodeDecodeError)
_LOW = 0xFFFFFFFF
#: These say nothing about the catalog's content.
_OUTSIDE = frozenset(
    {
        sqlite3.SQLITE_BUSY,
        sqlite3.SQLITE_CANTOPEN,
        sqlite3.SQLITE_INTERRUPT,
        sqlite3.SQLITE_IOERR,
        sqlite3.SQLITE_LOCKED,
        sqlite3.SQLITE_NOMEM,
        sqlite3.SQLITE_PERM,
        sqlite3.SQLITE_PROTOCOL,
    }
)


class StateDamaged(StorageError):
    """The catalog or the log is not as netfs wrote it."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what}; {ADVICE}")
        self.what = what


class WriteFailed(StorageError):
    """SQLite could not write, and does not say why. A used-up quota looks like this."""


def checksum(*values: object) -> int:
    """Return a CRC-32 of values as SQLite has them, which covers their types too."""
    return zlib.crc32(b"%a" % (values,))


def checked_time(commit_id: str, time_ns: int, stamp: str) -> int:
    """Put the checksum of a commit's row into the low bits of its time.

    Format 1 cannot use that table with another column, and seconds do not matter there.
    """
    return time_ns & ~_LOW | checksum(commit_id, time_ns >> 32, stamp)


class CatalogDamage:
    """What the connections to one catalog have found wrong with it."""

    def __init__(self) -> None:
        #: The first finding, or the first that broke it.
        self.found: str | None = None
        #: More than single rows is affected, so rows may be missing or out of reach.
        self.broken = False

    def note(self, what: str, *, broken: bool) -> StateDamaged:
        """Record a finding, and return the error for whoever met it."""
        error = StateDamaged(f"the catalog is damaged: {what}")
        if self.found is None or broken > self.broken:
            self.found, self.broken = what, broken
            log.debug("%s", error)
        return error

    def error(self) -> StateDamaged:
        return StateDamaged(f"the catalog is damaged: {self.found}")

    def translate(self, error: Exception) -> StorageError:
        """Turn one of `ERRORS` into ours, and record it if it shows damage."""
        code = getattr(error, "sqlite_errorcode", 0)
        if code == sqlite3.SQLITE_FULL:
            return NoSpace("the server's disk is full")
        if code == sqlite3.SQLITE_IOERR_WRITE:
            return WriteFailed("the catalog cannot be written")
        unreadable = code in (
            sqlite3.SQLITE_IOERR_READ,
            sqlite3.SQLITE_IOERR_SHORT_READ,
        )
        misused = isinstance(error, sqlite3.ProgrammingError)
        if misused or (code & 0xFF in _OUTSIDE and not unreadable):
            return StorageError(f"the catalog failed: {error}")
        return self.note(ascii(str(error))[1:-1][:200], broken=True)
