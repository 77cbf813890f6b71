"""Socket options and probes that the server and both clients share."""

import contextlib
import fcntl
import select
import socket
import termios
from typing import Protocol

from netfs.errors import TimedOut

# A dead peer is noticed after two minutes: 60 s of silence, then six probes.
_OPTIONS = [
    (socket.IPPROTO_TCP, "TCP_NODELAY", 1),
    (socket.SOL_SOCKET, "SO_KEEPALIVE", 1),
    (socket.IPPROTO_TCP, "TCP_KEEPIDLE", 60),
    (socket.IPPROTO_TCP, "TCP_KEEPALIVE", 60),  # macOS's name for the above
    (socket.IPPROTO_TCP, "TCP_KEEPINTVL", 10),
    (socket.IPPROTO_TCP, "TCP_KEEPCNT", 6),
]


class Stream(Protocol):
    """A connection. It raises ``Unreachable``, and ``TimedOut`` after `timeout`."""

    timeout: float

    async def receive(self, limit: int) -> bytes:
        """Return up to `limit` bytes, or none when the peer has closed."""

    async def send(self, data: bytes) -> None:
        """Send all of `data`. Input that arrives meanwhile counts as progress."""

    def has_input(self) -> bool:
        """Whether ``receive`` would return at once."""

    def abort(self) -> None:
        """Break the connection, which ends any wait on it."""

    def close(self) -> None: ...


def tune(sock: socket.socket) -> None:
    """Send small messages at once, and turn keepalive on."""
    for level, name, value in _OPTIONS:
        if hasattr(socket, name):
            # If the peer has already gone, the first read will say so.
            with contextlib.suppress(OSError):
                sock.setsockopt(level, getattr(socket, name), value)


def abort(sock: socket.socket) -> None:
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


def has_input(sock: socket.socket) -> bool:
    """Whether data, a close or an error is waiting to be read."""
    if sock.fileno() < 0:
        return True
    poller = select.poll()
    poller.register(sock, select.POLLIN)
    return bool(poller.poll(0))


def is_broken(sock: socket.socket) -> bool:
    """Whether the peer has reset the connection, even if its input is unread."""
    poller = select.poll()
    poller.register(sock, 0)  # errors and hang-ups are always reported
    return bool(poller.poll(0))


class SendTimeout:
    """Times out a wait for room to send, unless the peer shows signs of life.

    A socket becomes writable only once much of its buffer has drained, which a slow
    reader may take longer than the time-out to bring about.
    """

    _LOOKS = 10

    def __init__(self, sock: socket.socket, timeout: float, heeds_input: bool) -> None:
        self._sock, self._timeout = sock, timeout
        # A busy server's heartbeats add to the unread input.
        self._queues = [termios.TIOCOUTQ, *[termios.FIONREAD] * heeds_input]
        self._seen, self._quiet = self._look(), 0
        #: Seconds to wait before each call of ``check``.
        self.interval = timeout / self._LOOKS

    def check(self) -> None:
        before, self._seen = self._seen, self._look()
        self._quiet = self._quiet + 1 if self._seen == before else 0
        if self._quiet >= self._LOOKS:
            raise no_progress(self._timeout)

    def _look(self) -> list[bytes]:
        try:
            return [fcntl.ioctl(self._sock, queue, bytes(4)) for queue in self._queues]
        except OSError:
            return []


def no_progress(timeout: float) -> TimedOut:
    return TimedOut(f"no progress for {timeout:g} s")
