"""What the cache knows about its files: one small note for each."""

import contextlib
import functools
import hashlib
import json
import os
import struct
import time
from collections.abc import Iterator
from typing import NamedTuple

from netfs.util import disk

#: A note starts with its two times, so that a hit can update them in place.
_TIMES = struct.Struct("!qq")
#: Fits the longest name with every character escaped.
_MAX_NOTE = 16 * 1024


class Note(NamedTuple):
    """What the cache has recorded about one file: its version, and two times."""

    #: When the server last confirmed the file, and when it was last used.
    checked_ns: int
    used_ns: int
    name: str
    size: int
    sha512: str
    stamp: str
    #: Of the local file, when it had that digest.
    fingerprint: str


def fingerprint(found: os.stat_result) -> str:
    """Return a text that changes whenever the file may have, to save hashing it.

    Cached files are not synced, so a reboot counts as such a change.
    """
    times = f"{found.st_mtime_ns}:{found.st_ctime_ns}"
    return f"{found.st_ino}:{found.st_size}:{times}:{_boot()}"


@functools.cache
def _boot() -> str:
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as file:
        return file.read().strip()
    return str(round(time.time() - time.monotonic(), -2))


class Notes:
    """The folder of notes, by file name. One that cannot be read counts as absent."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    def get(self, name: str) -> Note | None:
        return _read(self._path(name))

    def __iter__(self) -> Iterator[Note]:
        with os.scandir(self.folder) as entries:
            yield from filter(None, (_read(entry.path) for entry in entries))

    def put(self, note: Note, draft: str | None) -> None:
        """Replace the note in one step, by way of the unused path `draft`.

        Without one it is written in place, unless that raises ``FileExistsError``.
        """
        path = self._path(note.name)
        fd = os.open(draft or path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            disk.write_all(fd, _TIMES.pack(*note[:2]) + json.dumps(note[2:]).encode())
        except OSError:
            os.unlink(draft or path)
            raise
        finally:
            os.close(fd)
        if draft:
            os.rename(draft, path)

    def touch(self, note: Note) -> None:
        """Record the times of `note`, if the cache is writable."""
        with contextlib.suppress(OSError):
            fd = os.open(self._path(note.name), os.O_WRONLY)
            try:
                os.write(fd, _TIMES.pack(*note[:2]))
            finally:
                os.close(fd)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path(name))

    def _path(self, name: str) -> str:
        key = hashlib.sha256(name.encode("utf-8", "surrogateescape")).hexdigest()
        return f"{self.folder}/{key[:40]}"


def _read(path: str) -> Note | None:
    try:
        fd = os.open(path, os.O_RDONLY)
        try:
            raw = os.read(fd, _MAX_NOTE)
        finally:
            os.close(fd)
        return Note(*_TIMES.unpack_from(raw), *json.loads(raw[_TIMES.size :]))
    except (OSError, ValueError, TypeError, struct.error):
        return None
