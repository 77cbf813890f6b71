"""Socket options and probes that the server and both clients share."""

import contextlib
import fcntl
import select
import socket
import sys
import termios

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


def tune(sock: socket.socket) -> None:
    """Send small messages at once, and turn keepalive on."""
    for level, name, value in _OPTIONS:
        if hasattr(socket, name):
            # If the peer has already gone, the first read will say so.
            with contextlib.suppress(OSError):
                sock.setsockopt(level, getattr(socket, name), value)


def has_input(sock: socket.socket) -> bool:
    """Whether data, a close or an error is waiting to be read."""
    if sock.fileno() < 0:
        return True
    poller = select.poll()
    poller.register(sock, select.POLLIN)
    return bool(poller.poll(0))


def unread(sock: socket.socket) -> int:
    """How many bytes are waiting to be read. A busy server's heartbeats add to it."""
    return int.from_bytes(fcntl.ioctl(sock, termios.FIONREAD, bytes(4)), sys.byteorder)


def no_progress(timeout: float) -> TimedOut:
    return TimedOut(f"no progress for {timeout:g} s")
