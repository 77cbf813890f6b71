"""TLS around a connection, written once for the server and both clients."""

import contextlib
import os
import ssl
from collections.abc import Iterator
from typing import Generic, NoReturn, TypeVar

from netfs.errors import InvalidArgument, Unreachable
from netfs.net.sockets import Stream
from netfs.util import textfiles

_S = TypeVar("_S", bound=Stream)

#: The most that one TLS record holds.
_RECORD = 16 * 1024
#: Bytes encrypted at a time, which bounds the copy that waits for the socket.
_STEP = 256 * 1024


def client_context(ca: str | None) -> ssl.SSLContext:
    """Trust the certificates in the file `ca`, or else the system's."""
    if ca is None:
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    pem = textfiles.read_pem(ca)
    try:
        context.load_verify_locations(cadata=pem)
    except (ssl.SSLError, ValueError):
        raise InvalidArgument(f"{ca!r} holds no certificate in PEM format") from None
    return context


def load_chain(context: ssl.SSLContext, cert: str, key: str) -> None:
    def no_passphrase() -> NoReturn:
        raise InvalidArgument(f"{key!r} has a passphrase, which netfs cannot ask for")

    for path, kind in (cert, "certificate"), (key, "private key"):
        if f"{kind.upper()}-----" not in textfiles.read_pem(path):
            raise InvalidArgument(f"{path!r} holds no {kind} in PEM format")
    try:
        with _tidied(cert) as plain_cert, _tidied(key) as plain_key:
            context.load_cert_chain(plain_cert, plain_key, no_passphrase)
    except OSError as error:
        if "MISMATCH" in str(error) or "NO_CERTIFICATE_ASSIGNED" in str(error):
            raise InvalidArgument(f"{key!r} is not the key of {cert!r}") from None
        raise InvalidArgument(
            f"OpenSSL cannot use {cert!r} with {key!r}; they must be plain ASCII, "
            f"with no stray blanks ({getattr(error, 'reason', None) or 'bad PEM'})"
        ) from None


@contextlib.contextmanager
def _tidied(path: str) -> Iterator[str]:
    """Yield the path of a copy that OpenSSL can read, if that needs no disk."""
    if not (hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd")):
        yield path
        return
    with open(os.memfd_create("pem"), "w", encoding="ascii") as copy:
        copy.write(textfiles.read_pem(path))
        copy.flush()
        yield f"/proc/self/fd/{copy.fileno()}"


class TlsStream(Generic[_S]):
    """A :class:`~netfs.net.sockets.Stream` with TLS. Call ``handshake`` first."""

    def __init__(self, inner: _S, context: ssl.SSLContext, host: str | None) -> None:
        """`host` is what the server must prove to be; None on the server's side."""
        self.inner = inner
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(
            self._incoming, self._outgoing, host is None, host and host.rstrip(".")
        )

    @property
    def timeout(self) -> float:
        return self.inner.timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self.inner.timeout = seconds

    async def handshake(self, received: bytes = b"") -> None:
        self._incoming.write(received)
        while True:
            try:
                self._tls.do_handshake()
                return await self._flush()
            except ssl.SSLWantReadError:
                await self._flush()
            except ssl.SSLError as error:
                with contextlib.suppress(Unreachable):
                    await self._flush()  # the alert that tells the peer why
                raise _failure(error) from None
            if not (data := await self.inner.receive(_RECORD)):
                raise Unreachable("it closed during the TLS handshake")
            self._incoming.write(data)

    async def receive(self, limit: int) -> bytes:
        pieces: list[bytes] = []
        room = limit
        while room:
            try:
                if not (piece := self._tls.read(min(room, _RECORD))):
                    break
            except ssl.SSLWantReadError:
                # A close without TLS's goodbye is safe: our messages carry lengths.
                if pieces or not (data := await self.inner.receive(limit)):
                    break
                self._incoming.write(data)
            except ssl.SSLError as error:
                raise _failure(error) from None
            else:
                pieces.append(piece)
                room -= len(piece)
        return b"".join(pieces)

    async def send(self, data: bytes) -> None:
        for start in range(0, len(data), _STEP):
            try:
                self._tls.write(memoryview(data)[start : start + _STEP])
            except ssl.SSLError as error:
                raise _failure(error) from None
            await self._flush()

    def has_input(self) -> bool:
        buffered = self._tls.pending() or self._incoming.pending
        return bool(buffered) or self.inner.has_input()

    def abort(self) -> None:
        self.inner.abort()

    def close(self) -> None:
        self.inner.close()

    async def _flush(self) -> None:
        await self.inner.send(self._outgoing.read())


def _failure(error: ssl.SSLError) -> Unreachable:
    if isinstance(error, ssl.SSLCertVerificationError):
        why = error.verify_message.rstrip(".")
        return Unreachable(f"its certificate is not trusted: {why}")
    why = (getattr(error, "reason", None) or str(error)).replace("_", " ").lower()
    if why in (
        "wrong version number",
        "record layer failure",
        "packet length too long",
    ):
        return Unreachable("it does not speak TLS, or refused the connection")
    return Unreachable(f"TLS failed: {why}")
