"""Cuts a file into chunks by its content, so that an edit changes few of them.

Chunks only say which bytes need not be sent. Files are still verified by SHA-512.
"""

import hashlib
from typing import NamedTuple

#: A smaller file is sent whole: asking for its chunks would save little.
LARGE = 1 << 20
#: Bytes that are cut at a time. It holds several of the longest chunks.
WINDOW = 16 << 20
#: The bounds of a chunk's average size.
FINEST, COARSEST = 32 << 10, 1 << 20
#: Of an interrupted upload, a server keeps a multiple of this.
KEPT_IN = 1 << 20


class Chunk(NamedTuple):
    """A run of a file's bytes."""

    length: int
    #: The first half of its SHA-256, which most processors compute in hardware.
    digest: str


def average_for(size: int) -> int:
    """Return the chunk size that keeps the list of a file's chunks short."""
    return min(max(1 << (size >> 15).bit_length(), FINEST), COARSEST)


def cut(window: bytearray, average: int, is_last: bool) -> list[Chunk]:
    """Cut bytes that start at a chunk. The next window starts after the result."""
    from pyfastcdc import FastCDC

    found = [
        Chunk(chunk.length, hashlib.sha256(chunk.data).hexdigest()[:32])
        for chunk in FastCDC(average).cut_buf(window)
    ]
    return found if is_last else found[:-1]


def note_of_interruption(sha512: str) -> bytes:
    """Return the content whose presence in a pool says that a file's start is there."""
    return f"netfs: part of {sha512}\n".encode()
