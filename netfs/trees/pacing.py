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

    def __init__(
        self, per_second: float | None, outer: "RateLimit | None" = None
    ) -> None:
        """What is taken of it is also taken of `outer`."""
        self._own, self._outer = per_second or math.inf, outer
        self.per_second: float = min(self._own, outer.per_second if outer else math.inf)
        self._free_at = -math.inf

    async def take(self, amount: int = 1) -> None:
        if self.per_second != math.inf:
            await trio.sleep_until(self._book(amount))

    def _book(self, amount: int) -> float:
        start = max(self._free_at, trio.current_time() - _BURST)
        self._free_at = start + amount / self._own
        return max(self._free_at, self._outer._book(amount) if self._outer else 0)


class Pace:
    """Limits on bytes and requests, and the batch sizes that suit them.

    A command has one, which all its stores on the network are `within`.
    """

    def __init__(
        self,
        bwlimit: int | None = None,
        requests: float | None = None,
        read: int | None = None,
        write: int | None = None,
        within: "Pace | None" = None,
    ) -> None:
        self._both: RateLimit = RateLimit(bwlimit, within._both if within else None)
        self.requests: RateLimit = RateLimit(
            requests, within.requests if within else None
        )
        #: Of what is read from the store, and of what is written to it.
        self.bytes = RateLimit(read, self._both)
        self.written = RateLimit(write, self._both)
        slowest = min(self.bytes.per_second, self.written.per_second)
        #: Bytes at a time: few enough to keep a limited flow even.
        self.piece: int = int(max(min(slowest * _BURST, _PIECE), 1024))
        self._files: int = int(
            max(min(self.requests.per_second * _BURST, _BATCH_FILES), 1)
        )
        if within:  # a batch goes from one store to another, and must suit both
            within.piece = min(within.piece, self.piece)
            within._files = min(within._files, self._files)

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
