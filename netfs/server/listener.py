"""Listening sockets, and the loop that accepts from one."""

import contextlib
import errno
import os
import socket

import trio

from netfs.errors import NetfsError, reason
from netfs.net.address import Address

#: Seconds to wait for a descriptor when even the spare one is in use.
_PAUSE = 0.05
#: The kernel lowers this to its own maximum.
_BACKLOG = 65535
_EXHAUSTED = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS})


def bind(address: Address) -> list[socket.socket]:
    """Listen on every address of a host. With port 0, all get the same free one."""
    listeners: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        skipped = None
        for family, where in dict.fromkeys((item[0], item[4]) for item in found):
            port = bound_address(listeners[0]).port if listeners else address.port
            try:
                listeners.append(_listen(family, (where[0], port, *where[2:])))
            except OSError as error:
                # "localhost" may name ::1 on a machine without IPv6.
                if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                    raise
                skipped = error
        if skipped and not listeners:
            raise skipped
    except (OSError, UnicodeError) as error:
        for listener in listeners:
            listener.close()
        raise NetfsError(f"cannot listen on {address}: {reason(error)}") from error
    return listeners


def bound_address(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])


class SpareDescriptor:
    """Held back, so that a server that has no other left can still say so."""

    def __init__(self) -> None:
        self._fd: int | None = None
        self.take()

    def take(self) -> bool:
        """Hold one, if there is any. Return whether it is held."""
        if self._fd is None:
            with contextlib.suppress(OSError):
                self._fd = os.open(os.devnull, os.O_RDONLY)
        return self._fd is not None

    def give_up(self) -> bool:
        """Return False if it was not held."""
        fd, self._fd = self._fd, None
        if fd is not None:
            os.close(fd)
        return fd is not None


async def accept(
    listener: socket.socket, spare: SpareDescriptor
) -> tuple[socket.socket, Address, bool]:
    """Return the next connection, and whether it has taken the last descriptor."""
    while True:
        await trio.lowlevel.wait_readable(listener)
        last = False
        spare.take()
        for _ in range(2):
            try:
                sock, peer = listener.accept()
                return sock, Address(*peer[:2]), last
            except OSError as error:
                # Any other error belongs to a connection that is already gone.
                if error.errno not in _EXHAUSTED:
                    break
                if not (last := spare.give_up()):
                    await trio.sleep(_PAUSE)
                    break


def _listen(family: int, where: tuple[object, ...]) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:  # so that "::" takes IPv4 too
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.bind(where)
        sock.listen(_BACKLOG)
        sock.setblocking(False)
    except BaseException:
        sock.close()
        raise
    return sock
