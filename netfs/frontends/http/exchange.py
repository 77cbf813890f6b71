"""The server's end of an HTTP connection, in terms of requests and responses."""

import email.utils
import re
import urllib.parse
from collections.abc import Callable, Iterable
from http import HTTPStatus

import h11

from netfs.core.streams import FileSpan
from netfs.errors import InvalidArgument, ProtocolError, Unreachable
from netfs.frontends.http import errors
from netfs.frontends.http.errors import Headers, Refusal
from netfs.server.frontend import Hangup
from netfs.server.tls import AnyChannel, SecureChannel

#: Fits the longest name, percent-encoded, with a token and options.
MAX_HEAD = 64 * 1024
_RECEIVE, _RECEIVE_BODY = 64 * 1024, 256 * 1024
_ORIGIN = re.compile("https?://[^/?]*", re.IGNORECASE)


class HttpRequest:
    """A request's method, path, query and headers, as undecoded Latin-1 text."""

    def __init__(self, event: h11.Request) -> None:
        self.method = event.method.decode()
        target = event.target.decode("latin-1")
        if origin := _ORIGIN.match(target):
            target = target[origin.end() :]
        #: Both still percent-encoded.
        self.path, _, self._query = target.partition("?")
        self.headers = _joined(event.headers)

    def query(self) -> dict[str, str]:
        pairs = (
            pair.replace("+", " ").partition("=") for pair in self._query.split("&")
        )
        return {unescape(key): unescape(value) for key, _, value in pairs}


def unescape(text: str) -> str:
    """Decode percent signs, once."""
    if re.search("%(?![0-9a-fA-F]{2})", text):
        raise InvalidArgument("a '%' in a URL must be written as %25")
    try:
        return urllib.parse.unquote_to_bytes(text.encode("latin-1")).decode()
    except UnicodeError:
        raise InvalidArgument("the URL is not percent-encoded UTF-8") from None


class Exchange:
    """Reads requests from one connection, and sends the responses.

    It raises :class:`Hangup` if the peer is gone, and NetfsError for bad HTTP.
    """

    def __init__(self, channel: AnyChannel, must_close: Callable[[], bool]) -> None:
        self._channel, self._must_close = channel, must_close
        self.is_secure = isinstance(channel, SecureChannel)
        self._http = h11.Connection(h11.SERVER, MAX_HEAD)
        self._reset()

    def _reset(self) -> None:
        self._output = b""
        self._head_only = self._has_body = False
        #: What came after the request's body.
        self.trailers: dict[str, str] = {}

    @property
    def in_body(self) -> bool:
        return self._has_body and self._http.their_state is h11.SEND_BODY

    @property
    def has_responded(self) -> bool:
        return self._http.our_state not in (h11.IDLE, h11.SEND_RESPONSE)

    async def next_request(self) -> HttpRequest:
        event = await self._event(_RECEIVE)
        if not isinstance(event, h11.Request):
            raise Hangup
        # h11 applies its limit only to a head that arrives in several pieces.
        if len(event.target) + sum(len(k + v) for k, v in event.headers) > MAX_HEAD:
            raise _too_long()
        request = HttpRequest(event)
        self._head_only = request.method == "HEAD"
        chunked = "transfer-encoding" in request.headers
        self._has_body = chunked or bool(int(request.headers.get("content-length", 0)))
        if chunked and "content-length" in request.headers:
            raise ProtocolError(
                "Content-Length and Transfer-Encoding exclude each other"
            )
        if not self._has_body:
            await self._event(_RECEIVE)  # its end, which is already here
        return request

    async def next_data(self) -> bytes | None:
        """Return the next part of the request's body, or None at its end."""
        if not self.in_body:
            return None
        if self._http.they_are_waiting_for_100_continue:
            go = h11.InformationalResponse(
                status_code=100, headers=[], reason=b"Continue"
            )
            await self._send(self._http.send(go))
        event = await self._event(_RECEIVE_BODY)
        if isinstance(event, h11.Data):
            return event.data
        assert isinstance(event, h11.EndOfMessage)
        self.trailers = _joined(event.headers)
        return None

    async def respond(self, status: int, headers: Headers, body: bytes) -> None:
        self.start(status, [*headers, ("Content-Length", str(len(body)))])
        await self.finish(body)

    def start(self, status: int, headers: Headers) -> None:
        """Begin a response. It leaves together with what follows."""
        now = email.utils.formatdate(usegmt=True)
        headers = [*errors.ALWAYS, ("Date", now), *headers]
        # Closing is better than reading a refused body.
        if self._http.their_state is not h11.DONE or self._must_close():
            headers.append(("Connection", "close"))
        phrase = HTTPStatus(status).phrase
        response = h11.Response(status_code=status, headers=headers, reason=phrase)
        self._output = self._http.send(response)

    async def write(self, piece: bytes | FileSpan) -> None:
        """Send part of a body whose length was announced."""
        if isinstance(piece, bytes):
            return await self._send(self._http.send(h11.Data(piece)))
        # h11 only counts what it is given, so a range can stand in for the bytes.
        self._http.send_with_data_passthrough(h11.Data(range(piece.length)))  # type: ignore[arg-type]
        await self._send(b"")
        try:
            await self._channel.send_file(piece)
        except Unreachable as error:
            raise Hangup(error) from error

    async def finish(self, last: bytes = b"") -> None:
        if last and not self._head_only:
            self._output += self._http.send(h11.Data(last))
        await self._send(self._http.send(h11.EndOfMessage()))

    def go_on(self) -> bool:
        """Get ready for another request, if there can be one."""
        if self._http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
            return False
        self._http.start_next_cycle()
        self._reset()
        return True

    async def _send(self, data: bytes) -> None:
        data, self._output = self._output + data, b""
        try:
            await self._channel.send(data)
        except Unreachable as error:
            raise Hangup(error) from error

    async def _event(self, limit: int) -> object:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                self._http.receive_data(await self._channel.receive(limit))
        except Unreachable as error:
            raise Hangup(error if self.in_body else None) from error
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == 431:
                raise _too_long() from None
            # Not in h11's words, which quote the line, and that may hold a token.
            raise ProtocolError("the request is not valid HTTP/1.1") from None
        return event


def _too_long() -> Refusal:
    return Refusal(431, "limit-exceeded", f"the headers are over {MAX_HEAD} bytes")


def _joined(headers: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    values: dict[str, list[bytes]] = {}
    for name, value in headers:
        values.setdefault(name.decode(), []).append(value)
    return {name: b", ".join(each).decode("latin-1") for name, each in values.items()}
