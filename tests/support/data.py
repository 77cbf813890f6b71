"""Content, and ways to look at what became of it."""

import hashlib
import io
import os
import random
import tarfile
import time
from pathlib import Path

#: Above every threshold between a small and a large file.
LARGE = 3 * 2**20 + 17
#: A segment of exactly 255 bytes, in characters of three.
LONGEST = "語" * 85


class Unseekable:
    """Like a pipe, it gives less than it is asked for."""

    def __init__(self, data):
        self._file = io.BytesIO(data)

    def read(self, size):
        return self._file.read(min(size, 50_000))


def content(size, seed=0):
    return random.Random(f"{size}/{seed}").randbytes(size)


def digest(data):
    return hashlib.sha512(data).hexdigest()


def files_in(folder):
    """Return the plain files of a served folder or a cache, by name."""
    found = {}
    for path in Path(folder).rglob("*"):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and not name.startswith(".netfs/"):
            found[name] = path.read_bytes()
    return found


def staged(folder):
    return os.listdir(Path(folder, ".netfs", "staging"))


def rot(path, offset=0):
    """Flip a byte as a disk would: without a change of size or mtime."""
    before = os.stat(path)
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 0xFF]), offset)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def eventually(condition):
    """Wait for a condition. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return result


def unpack(store, folder):
    """Put one of the stores that a release wrote into `folder`."""
    with tarfile.open(
        Path(__file__).parents[1] / f"stores/formats/{store}.tar.xz"
    ) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
