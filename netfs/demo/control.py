"""The socket in a demo's folder, by which other commands stop and start a backend.

A request is one line, ``ACTION NAME``. So is the reply: ``ok``, or what went wrong.
"""

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path

from netfs.errors import NetfsError, Unreachable

OK = "ok"
#: Seconds to wait for the other side: well over a backend's ``--stop-timeout``.
PATIENCE = 60
_SOCKET = "control"


@contextlib.contextmanager
def listening(folder: Path) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as sock:
        # From within, since a socket's path can have only about a hundred bytes.
        with contextlib.chdir(folder):
            sock.bind(_SOCKET)
        sock.listen()
        yield sock


def ask(action: str, backend: Path) -> None:
    """Have the demo stop or start the backend of this folder, and wait for that."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(PATIENCE)
        try:
            with contextlib.chdir(backend.parent):
                sock.connect(_SOCKET)
        except OSError:
            raise Unreachable(
                f"{str(backend)!r} is not the folder of a running demo's backend"
            ) from None
        sock.sendall(f"{action} {backend.name}\n".encode(errors="replace"))
        with sock.makefile(encoding="utf-8") as replies:
            reply = replies.readline().strip()
    if reply != OK:
        raise NetfsError(reply or "the demo has ended")
