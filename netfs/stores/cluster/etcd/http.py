"""HTTP connections to etcd's gateway, which are kept alive."""

import ssl
import urllib.parse
from collections.abc import Callable

import httptools

from netfs.client.runtimes.nonblocking import RUNTIME
from netfs.errors import TimedOut, Unreachable, reason
from netfs.net.address import Address
from netfs.net.sockets import Stream
from netfs.net.tls import TlsStream
from netfs.stores.cluster.etcd.errors import Uncertain

_RECEIVE = 64 * 1024
_MAX_IDLE = 16


class Silent(Uncertain):
    """A request was sent, and nothing more came in time."""


class _Response:
    """What the parser has found so far."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.on_body = self.pieces.append
        self.is_complete = False

    def on_message_complete(self) -> None:
        self.is_complete = True


class HttpClient:
    """Posts JSON. A failure is ``Uncertain`` once the request may have been sent."""

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._tls = tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._idle: dict[str, list[Stream]] = {}
        #: How often a connection has failed, so that etcd may have been replaced.
        self.breaks = 0

    def close(self) -> None:
        for streams in self._idle.values():
            while streams:
                streams.pop().close()

    async def post(
        self,
        endpoint: str,
        path: str,
        body: bytes,
        token: str | None,
        timeout: float,
        take: Callable[[bytes], None] | None = None,
    ) -> tuple[int, bytes]:
        """Return the status and the body. A good body goes to `take`, if given."""
        head = (
            f"POST /v3/{path} HTTP/1.1\r\nHost: {endpoint.partition('//')[2]}\r\n"
            # A member that is cut off then refuses at once, instead of timing out.
            "Grpc-Metadata-Hasleader: true\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
        ) + (f"Authorization: {token}\r\n\r\n" if token else "\r\n")
        stream = self._take_idle(endpoint) or await self._connect(endpoint, timeout)
        stream.timeout, response = timeout, _Response()
        parser = httptools.HttpResponseParser(response)
        try:
            await self._send(stream, head.encode() + body)
            while not response.is_complete:
                await self._receive(stream, parser)
                if take and parser.get_status_code() == 200:
                    take(b"".join(response.pieces))
                    response.pieces.clear()
        except BaseException:
            stream.close()
            raise
        idle = self._idle.setdefault(endpoint, [])
        if len(idle) < _MAX_IDLE:
            idle.append(stream)
        else:
            stream.close()
        return parser.get_status_code(), b"".join(response.pieces)

    def _take_idle(self, endpoint: str) -> Stream | None:
        while idle := self._idle.get(endpoint):
            if not (stream := idle.pop()).has_input():
                return stream
            self.breaks += 1
            stream.close()
        return None

    async def _connect(self, endpoint: str, timeout: float) -> Stream:
        url = urllib.parse.urlsplit(endpoint)
        is_secure = url.scheme == "https"
        address = Address(url.hostname or "", url.port or (443 if is_secure else 80))
        try:
            stream: Stream = await RUNTIME.connect(address, timeout)
            if is_secure:
                try:
                    stream = secured = TlsStream(stream, self._tls, address.host)
                    await secured.handshake()
                except BaseException:
                    stream.close()
                    raise
        except (OSError, Unreachable) as error:
            self.breaks += 1
            if isinstance(error, TimeoutError | TimedOut):
                raise Unreachable("cannot connect in time") from None
            raise Unreachable(f"cannot connect: {reason(error)}") from None
        return stream

    async def _send(self, stream: Stream, data: bytes) -> None:
        try:
            await stream.send(data)
        except Unreachable as error:
            raise self._broken(error) from None

    async def _receive(
        self, stream: Stream, parser: httptools.HttpResponseParser
    ) -> None:
        try:
            if not (data := await stream.receive(_RECEIVE)):
                raise Unreachable("it was closed")
            parser.feed_data(data)
        except Unreachable as error:
            raise self._broken(error) from None
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            raise self._broken(Unreachable("it does not speak HTTP")) from None

    def _broken(self, error: Unreachable) -> Uncertain:
        self.breaks += 1
        if isinstance(error, TimedOut):
            return Silent("no answer in time")
        return Uncertain(f"the connection failed: {error}")
