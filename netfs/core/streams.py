"""One file on its way into or out of a store. The duties of a Store apply."""

import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

from netfs.core.records import Entry
from netfs.errors import Damaged, reason

Options = Mapping[str, str] | None


class FileSpan(NamedTuple):
    """Bytes in an open file, which a frontend can send without copying them."""

    fd: int
    offset: int
    length: int

    def parts(self, size: int) -> Iterator["FileSpan"]:
        for start in range(0, self.length, size):
            yield FileSpan(self.fd, self.offset + start, min(size, self.length - start))

    def read(self) -> bytes:
        """Return the bytes, for a frontend that must see them. Blocks."""
        try:
            data = os.pread(self.fd, self.length, self.offset)
        except OSError as error:
            raise Damaged(f"cannot read the file: {reason(error)}") from error
        if len(data) < self.length:
            raise Damaged("the file shrank while it was being sent")
        return data


class Download(Protocol):
    """One version being read. Later commits do not affect it."""

    @property
    def entry(self) -> Entry:
        """The version. The final reader checks the bytes against its digest."""

    @property
    def length(self) -> int:
        """How many bytes were selected."""

    async def next_piece(self) -> bytes | FileSpan | None:
        """Return the next bytes, or None once there have been `length` of them."""

    async def aclose(self) -> None:
        """Clean up. Spans are no longer valid."""


class Upload(Protocol):
    """One file being written. It ends with ``finish`` or ``abort``."""

    @property
    def hashes(self) -> bool:
        """Whether ``finish`` can do without a digest, for a caller that has none."""

    async def write(self, data: bytes | memoryview) -> None:
        """Take the next bytes, waiting rather than buffering without bound."""

    async def finish(self, sha512: str | None, options: Options = None) -> Entry:
        """Make the file pending, or raise ``Damaged`` if the digest is not its own.

        `options` replace those of ``put``, for what is known only at the end.
        """

    async def abort(self) -> None:
        """Clean up, as if ``put`` had not been called. After ``finish``: nothing."""
