"""Bodies that come in chunks: HTTP's own, and S3's within a body."""

import re
from collections.abc import Awaitable, Callable

from netfs.errors import ProtocolError

#: For a chunk's head, and for all trailers together.
_MAX_LINES = 16 * 1024
_HEAD = re.compile(rb"([0-9a-fA-F]{1,16})[ \t]*(?:;([\t -~]*))?\r\n")
_TRAILER = re.compile(rb"([!-9;-~]+):[ \t]*([\t -~\x80-\xff]*)\r?\n")


class CutShort(ProtocolError):
    """The body ended before its announced end."""

    def __init__(self) -> None:
        super().__init__("the request's body was cut short")


class ChunkedBody:
    """Takes the content out of chunks."""

    def __init__(
        self,
        receive: Callable[[], Awaitable[bytes | None]],
        on_chunk: Callable[[str], None] | None = None,
    ) -> None:
        """`on_chunk` gets each chunk's extension, the last and empty chunk's too."""
        self._receive, self._on_chunk = receive, on_chunk
        self._input, self._at = b"", 0
        self._left, self._has_begun = 0, False

    @property
    def rest(self) -> bytes:
        """The input that has not been used."""
        return self._input[self._at :]

    async def next_data(self) -> bytes | None:
        """Return more content, or None at its end. Then call ``trailers``."""
        if not self._left:
            if self._has_begun and await self._line() != b"\r\n":
                raise _malformed()
            if not (head := _HEAD.fullmatch(await self._line())):
                raise _malformed()
            self._left, self._has_begun = int(head[1], 16), True
            if self._on_chunk:
                self._on_chunk((head[2] or b"").decode())
            if not self._left:
                return None
        if self._at == len(self._input):
            await self._more()
        data = self._input[self._at : self._at + self._left]
        self._at += len(data)
        self._left -= len(data)
        return data

    async def trailers(self, to_the_end: bool = False) -> dict[str, str]:
        """S3's clients disagree on empty lines there, so theirs go `to_the_end`."""
        found: dict[str, str] = {}
        room = _MAX_LINES
        while room > 0:
            if to_the_end and not self.rest:
                self._input, self._at = await self._receive() or b"", 0
                if not self._input:
                    return found
            room -= len(line := await self._line())
            if trailer := _TRAILER.fullmatch(line):
                value = trailer[2].decode("latin-1").rstrip()
                found[trailer[1].decode().lower()] = value
            elif line.strip(b"\r\n"):
                break
            elif not to_the_end:
                return found
        raise _malformed()

    async def _line(self) -> bytes:
        while (end := self._input.find(b"\n", self._at, self._at + _MAX_LINES)) < 0:
            if len(self._input) - self._at >= _MAX_LINES:
                raise _malformed()
            await self._more()
        line, self._at = self._input[self._at : end + 1], end + 1
        return line

    async def _more(self) -> None:
        if not (data := await self._receive()):
            raise CutShort
        self._input, self._at = self.rest + data, 0


def _malformed() -> ProtocolError:
    return ProtocolError("the body's chunks are malformed")
