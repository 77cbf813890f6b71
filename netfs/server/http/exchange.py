"""The server's end of an HTTP connection, in terms of requests and responses."""

import email.utils
import functools
import re
import time
from collections.abc import Callable
from http import HTTPStatus

import trio

from netfs.core.streams import FileSpan
from netfs.errors import Unreachable
from netfs.server.frontend import Hangup
from netfs.server.http.chunks import ChunkedBody, CutShort
from netfs.server.http.request import MAX_HEAD, Headers, HttpRequest, not_http, too_long
from netfs.server.tls import AnyChannel, SecureChannel

_RECEIVE, _RECEIVE_BODY = 64 * 1024, 512 * 1024
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_BARE_LINE_END = re.compile(rb"(?<!\r)\n")
_STATUS_LINES = {s.value: f"HTTP/1.1 {s.value} {s.phrase}" for s in HTTPStatus}


class Exchange:
    """Reads requests from one connection, and sends the responses.

    It raises :class:`Hangup` if the peer is gone, and NetfsError for bad HTTP.
    """

    def __init__(
        self, channel: AnyChannel, timeout: float, must_close: Callable[[], bool]
    ) -> None:
        self._channel, self._timeout, self._must_close = channel, timeout, must_close
        self.is_secure = isinstance(channel, SecureChannel)
        self._input = b""
        self._reset()

    def _reset(self) -> None:
        self._output, self._left = b"", 0
        self._chunks: ChunkedBody | None = None
        self._head_only = self._goes_on = self._awaits_go_ahead = False
        #: Some of the request's body has not been read.
        self.in_body = False
        self.has_responded = False
        #: The response's status, and the bytes of both bodies so far.
        self.status = self.received = self.sent = 0
        #: What came after the request's body.
        self.trailers: dict[str, str] = {}
        #: Headers for whatever the response will be.
        self.extra: Headers = ()

    async def next_request(self) -> HttpRequest:
        self._reset()
        if self._input:
            await trio.lowlevel.checkpoint()  # or pipelining would hog the loop
        data = (await self._receive(_RECEIVE)).lstrip(b"\r\n")
        self._head_only = data.startswith(b"HEAD ")
        if not (end := _END_OF_HEAD.search(data)):
            data, end = await self._rest_of_head(data)
        head, self._input = data[: end.end()], data[end.end() :]
        if len(head) > MAX_HEAD:
            raise too_long()
        if end[0] == b"\n\n":
            head = _BARE_LINE_END.sub(b"\r\n", head)
        request = HttpRequest(head)
        self._head_only, self._goes_on = request.method == "HEAD", request.keeps_alive
        if request.length is None:
            self._chunks = ChunkedBody(lambda: self._receive(_RECEIVE_BODY))
        self._left, self.in_body = request.length or 0, request.length != 0
        if (expected := request.headers.get("expect")) and not request.is_old:
            self._awaits_go_ahead = expected.lower() == "100-continue"
        return request

    @property
    def has_whole_body(self) -> bool:
        """Whether the rest of the body has arrived already."""
        return not self._chunks and len(self._input) >= self._left

    async def next_data(self) -> bytes | None:
        """Return the next part of the request's body, or None at its end."""
        if self._awaits_go_ahead:  # even for an empty body, or botocore loses its step
            self._awaits_go_ahead = False
            await self._send(b"HTTP/1.1 100 Continue\r\n\r\n")
        if not self.in_body:
            return None
        if chunks := self._chunks:
            await trio.lowlevel.checkpoint()  # one input may hold thousands of chunks
            if (piece := await chunks.next_data()) is None:
                self.trailers = await chunks.trailers()
                self._input, self.in_body = chunks.rest, False
            self.received += len(piece or b"")
            return piece
        if not (data := await self._receive(_RECEIVE_BODY)):
            raise CutShort
        if len(data) > self._left:
            data, self._input = data[: self._left], data[self._left :]
        self._left -= len(data)
        self.received += len(data)
        self.in_body = self._left > 0
        return data

    async def respond(self, status: int, headers: Headers, body: bytes = b"") -> None:
        if status not in (204, 304):
            headers = [*headers, ("Content-Length", str(len(body)))]
        self.start(status, headers)
        await self.write(body)

    def start(self, status: int, headers: Headers) -> None:
        """Begin a response. It leaves together with what is written next."""
        headers = [("Date", http_date(int(time.time()))), *self.extra, *headers]
        if self.in_body or self._awaits_go_ahead or self._must_close():
            self._goes_on = False
        if not self._goes_on:
            headers.append(("Connection", "close"))
        self._output, self.has_responded = encode_head(status, headers), True
        self.status = status

    async def write(self, piece: bytes | FileSpan) -> None:
        """Send part of the body."""
        piece = b"" if self._head_only else piece
        if isinstance(piece, bytes):
            await self._send(piece)
            self.sent += len(piece)
            return
        await self._send(b"")
        before = self._channel.sent
        try:
            await self._channel.send_file(piece)
        except Unreachable as error:
            raise Hangup(error) from error
        finally:
            self.sent += min(self._channel.sent - before, piece.length)

    def is_broken(self) -> bool:
        return self._channel.is_broken()

    @property
    def goes_on(self) -> bool:
        """Whether another request may follow the response."""
        return self._goes_on

    async def _rest_of_head(self, data: bytes) -> tuple[bytes, re.Match[bytes]]:
        with trio.move_on_after(self._timeout):
            while len(data) <= MAX_HEAD:
                if data and not data[:1].isalpha():
                    raise not_http()
                if not (more := await self._receive(_RECEIVE)):
                    raise not_http() if data else Hangup
                seen, data = len(data), (data + more).lstrip(b"\r\n")
                if end := _END_OF_HEAD.search(data, max(seen - 2, 0)):
                    return data, end
            raise too_long()
        raise Hangup

    async def _send(self, data: bytes) -> None:
        data, self._output = self._output + data, b""
        try:
            await self._channel.send(data)
        except Unreachable as error:
            raise Hangup(error) from error

    async def _receive(self, limit: int) -> bytes:
        data, self._input = self._input, b""
        try:
            return data or await self._channel.receive(limit)
        except Unreachable as error:
            raise Hangup(error if self.in_body else None) from error


def encode_head(status: int, headers: Headers) -> bytes:
    lines = [_STATUS_LINES[status], *map(": ".join, headers), "", ""]
    text = "\r\n".join(lines)
    if not text.count("\n") == text.count("\r") == len(lines) - 1:
        raise AssertionError("a header's value has a line end")
    return text.encode("latin-1")


@functools.lru_cache(256)
def http_date(seconds: int) -> str:
    return email.utils.formatdate(seconds, usegmt=True)
