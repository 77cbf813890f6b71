"""Tells a service manager how the server is doing, as ``sd_notify(3)`` does."""

import logging
import os
import socket

from netfs.errors import reason

log = logging.getLogger("netfs.server")

#: Seconds that the server stands still for a manager whose queue is full.
_PATIENCE = 5


def notify(state: str) -> None:
    """Send `state` to ``$NOTIFY_SOCKET``, if that is set. A failure is only logged."""
    if not (named := os.environ.get("NOTIFY_SOCKET")):
        return
    address = "\0" + named[1:] if named.startswith("@") else named
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(_PATIENCE)
            sock.connect(address)  # only then does a full queue make it wait
            sock.send(state.encode())
    except OSError as error:
        log.warning("cannot send %s to NOTIFY_SOCKET: %s", state, reason(error))
