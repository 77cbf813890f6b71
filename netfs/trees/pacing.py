"""Limits on bandwidth and requests, and batches that fit them."""

import math
from collections.abc import Iterable, Iterator

import trio

from netfs.trees.interface import File

#: Seconds of unused allowance that can be made up for.
_BURST = 0.1
#: A file up to this size travels whole, in a batch.
_SMALL = 256 * 1024
_PIECE = 1 << 20
_BATCH_FILES = 200
#: Of the requests of a batch, which must fit the socket's buffers without an answer.
_BATCH_HEADERS = 64 * 1024


class RateLimit:
    """Delays its callers so that they take at most so much a second between them."""

    def __init__(self, per_second: float | None) -> None:
        self.per_second = per_second or math.inf
        self._free_at = -math.inf

    async def take(self, amount: int = 1) -> None:
        if self.per_second != math.inf:
            start = max(self._free_at, trio.current_time() - _BURST)
            self._free_at = start + amount / self.per_second
            await trio.sleep_until(self._free_at)


class Pace:
    """One command's limits on bytes and requests, and the batch sizes that suit them.

    All its stores that use the network share it.
    """

    def __init__(
        self, bwlimit: int | None = None, requests: float | None = None
    ) -> None:
        self.bytes, self.requests = RateLimit(bwlimit), RateLimit(requests)
        #: Bytes at a time: few enough to keep a limited flow even.
        self.piece = int(max(min(self.bytes.per_second * _BURST, _PIECE), 1024))
        self._files = int(max(min(self.requests.per_second * _BURST, _BATCH_FILES), 1))

    def is_small(self, file: File) -> bool:
        return file.size <= min(_SMALL, self.piece)

    def batches(
        self, files: Iterable[File], content: bool = True
    ) -> Iterator[list[File]]:
        """Group small files. With their `content`, a large one comes alone."""
        batch: list[File] = []
        size = headers = 0
        for file in files:
            if content and not self.is_small(file):
                yield [file]
                continue
            batch.append(file)
            size += file.size * content
            headers += 200 + len(file.path) * (1 if file.path.isascii() else 6)
            if (
                len(batch) >= self._files
                or size >= self.piece
                or headers > _BATCH_HEADERS
            ):
                yield batch
                batch, size, headers = [], 0, 0
        if batch:
            yield batch
