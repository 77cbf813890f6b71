"""Digests by path and fingerprint, so that an unchanged file is not read again.

Each store has a file of fixed-size records in the user's cache folder. It is only
appended to while in use, and losing it costs nothing but time.
"""

import contextlib
import hashlib
import logging
import os
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable

from netfs.errors import reason
from netfs.trees.interface import File

log = logging.getLogger("netfs.filestores")

_KEY, _DIGEST, _CHECK = 16, 64, 4
_RECORD = _KEY + _DIGEST + _CHECK
_WITHDRAWN = bytes(_DIGEST)
#: Seconds after which the file of a store that was not used again is removed.
_KEPT_FOR = 90 * 86400


class DigestCache:
    """The known SHA-512s of one file store's files, kept between runs."""

    def __init__(self, location: str) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self.folder = os.path.join(home, "netfs", "digests")
        name = hashlib.sha256(location.encode(errors="surrogateescape")).hexdigest()
        self._path = os.path.join(self.folder, name[:32])
        #: Where the store may keep its mount points.
        self.beside = f"{self._path}.mounts"
        #: A record moves from the first to the second when it is looked up.
        self._unused: dict[bytes, str] = {}
        self._used: dict[bytes, str] = {}
        self._records = 0
        self._loaded = self._broken = False

    def load(self) -> None:
        """Read the cache's file, the first time only. This blocks."""
        if self._loaded:
            return
        self._loaded = True
        with contextlib.suppress(OSError), open(self._path, "r+b") as file:
            while len(record := file.read(_RECORD)) == _RECORD:
                key, digest = record[:_KEY], record[_KEY:-_CHECK]
                if _record(key, digest) == record:
                    known = "" if digest == _WITHDRAWN else sys.intern(digest.hex())
                    self._unused[key] = known
                self._records += 1
            if record:  # half a record would shift all that follow
                file.truncate(self._records * _RECORD)
            os.utime(file.fileno())

    def unload(self) -> None:
        """Free the memory of all that is in the file, until the next ``load``."""
        if not self._broken:
            self._unused, self._used, self._records, self._loaded = {}, {}, 0, False

    def get(self, path: str, fingerprint: str) -> str:
        key = _key(path, fingerprint)
        if key in self._unused:
            self._used[key] = self._unused.pop(key)
        return self._used.get(key, "")

    def put(self, files: Iterable[File]) -> None:
        new = {_key(f.path, f.fingerprint): f.sha512 for f in files if f.fingerprint}
        if self._loaded:
            self._used.update(new)
            self._records += len(new)
        if new and not self._broken:
            try:
                os.makedirs(self.folder, 0o700, exist_ok=True)
                with open(self._path, "ab", buffering=0) as file:
                    file.write(b"".join(_encode(new)))
            except OSError as error:
                self._broken = True
                log.warning(
                    "cannot keep digests in %r (%s), so the next run reads every "
                    "file again; set XDG_CACHE_HOME",
                    *(self.folder, reason(error)),
                )

    def forget(self, file: File) -> None:
        """Free the memory for a file that has been replaced."""
        self._used.pop(_key(file.path, file.fingerprint or ""), None)

    def tidy(self) -> None:
        """After a whole scan, drop unused records and other stores' old files."""
        self._unused = dict(self._unused.items())  # a dict never shrinks by itself
        with contextlib.suppress(OSError):
            if self._records > 2 * len(self._used) + 100:
                fd, draft = tempfile.mkstemp(dir=self.folder)
                with open(fd, "wb") as file:
                    file.writelines(_encode(self._used))
                os.replace(draft, self._path)
                self._unused, self._records = {}, len(self._used)
            for name in os.listdir(self.folder):
                path = os.path.join(self.folder, name)
                if os.stat(path).st_mtime < time.time() - _KEPT_FOR:
                    os.unlink(path)


def _key(path: str, fingerprint: str) -> bytes:
    text = f"{path}\0{fingerprint}".encode(errors="surrogateescape")
    return hashlib.blake2b(text, digest_size=_KEY).digest()


def _record(key: bytes, digest: bytes) -> bytes:
    return key + digest + zlib.crc32(key + digest).to_bytes(_CHECK)


def _encode(known: dict[bytes, str]) -> Iterable[bytes]:
    return (
        _record(key, bytes.fromhex(digest) or _WITHDRAWN)
        for key, digest in known.items()
    )
