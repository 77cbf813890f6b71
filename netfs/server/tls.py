"""The server's side of TLS."""

import contextlib
import logging
import os
import ssl

import trio

from netfs.core.streams import FileSpan
from netfs.errors import InvalidArgument, Unreachable
from netfs.net.channel import Channel
from netfs.net.tls import TlsStream, load_chain

log = logging.getLogger(__name__)

#: The first byte of a TLS connection.
HANDSHAKE = 22
#: Bytes of a file that are read at a time.
_STEP = 256 * 1024


class Certificate:
    """The server's certificate, read again when its files change."""

    def __init__(self, cert: str, key: str) -> None:
        self._paths = cert, key
        self._seen = self._look()
        self._context = _load(cert, key)

    def context(self) -> ssl.SSLContext:
        if (seen := self._look()) != self._seen:
            self._seen = seen
            try:
                self._context = _load(*self._paths)
            except InvalidArgument as error:
                log.warning("keeping the earlier certificate: %s", error)
            else:
                log.info("using the new certificate in %r", self._paths[0])
        return self._context

    def _look(self) -> list[tuple[int, int, int]]:
        try:
            found = list(map(os.stat, self._paths))
        except OSError:
            return []
        return [(each.st_ino, each.st_size, each.st_ctime_ns) for each in found]


def _load(cert: str, key: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.options |= ssl.OP_NO_RENEGOTIATION
    load_chain(context, cert, key)
    return context


class SecureChannel(TlsStream[Channel]):
    """A :class:`~netfs.net.channel.Channel` with TLS, on the server's side."""

    def __init__(self, inner: Channel, context: ssl.SSLContext) -> None:
        super().__init__(inner, context, None)
        #: The rest of a record that ``offer`` could not send whole.
        self._unsent = b""

    @property
    def behind(self) -> bool:
        return self.inner.behind

    @property
    def sent(self) -> int:
        return self.inner.sent

    def is_broken(self) -> bool:
        return self.inner.is_broken()

    async def send_file(self, span: FileSpan) -> None:
        for part in span.parts(_STEP):
            await trio.lowlevel.checkpoint()
            await self.send(part.read())

    def offer(self, byte: bytes) -> None:
        if not self._unsent:
            with contextlib.suppress(ssl.SSLError):
                self._tls.write(byte)
            self._unsent = self._outgoing.read()
        self._unsent = self._unsent[self.inner.offer(self._unsent) :]

    async def linger(self, seconds: float) -> None:
        with contextlib.suppress(ssl.SSLError):
            self._tls.unwrap()
        with contextlib.suppress(Unreachable), trio.move_on_after(seconds):
            await self._flush()
        await self.inner.linger(seconds)

    async def _flush(self) -> None:
        unsent, self._unsent = self._unsent, b""
        await self.inner.send(unsent + self._outgoing.read())


AnyChannel = Channel | SecureChannel
