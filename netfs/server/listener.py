"""Listening sockets, and the loop that accepts from one."""

import errno
import logging
import socket

import trio

from netfs.errors import NetfsError, reason
from netfs.net.address import Address

log = logging.getLogger(__name__)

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


async def accept(listener: socket.socket) -> tuple[socket.socket, Address]:
    """Return the next connection, riding out a lack of descriptors."""
    while True:
        await trio.lowlevel.wait_readable(listener)
        try:
            sock, peer = listener.accept()
        except OSError as error:
            # Any other error belongs to a connection that is already gone.
            if error.errno in _EXHAUSTED:
                log.error("cannot accept a connection: %s", reason(error))
                await trio.sleep(0.5)
        else:
            return sock, Address(*peer[:2])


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
