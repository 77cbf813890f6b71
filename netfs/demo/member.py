"""The program of a demo's backend or proxy, which inherits its listening sockets."""

import functools
import json
import logging
import os
import socket
import sys
import threading

from netfs import app
from netfs.core.store import OpenStore
from netfs.net.address import parse_address

#: As the default of ``--backend-timeout``.
_BACKEND_TIMEOUT = 5


def main(role: str, descriptors: dict[str, int], arguments: list[str]) -> None:
    """Serve a folder or backends, and print a line when that has begun."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.basicConfig(level="INFO", format="%(asctime)s %(levelname)s %(message)s")
    sockets = {key: [socket.socket(fileno=fd)] for key, fd in descriptors.items()}
    for [sock] in sockets.values():
        sock.setblocking(False)
    settings = app.ServiceSettings(
        sockets["port"], http=sockets.get("http", ()), s3=sockets.get("s3", ())
    )
    app.run(_store(role, arguments), settings, lambda: print("ready", flush=True))


def _store(role: str, arguments: list[str]) -> OpenStore:
    if role == "backend":
        from netfs.stores.folder.store import open_folder_store

        return functools.partial(open_folder_store, arguments[0])
    from netfs.stores.replicated.store import open_replicated_store

    backends = list(map(parse_address, arguments))
    return lambda: open_replicated_store(backends, "majority", _BACKEND_TIMEOUT)


def _end_with_parent() -> None:
    """The parent holds the other end of stdin, which closes however it dies."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]), sys.argv[3:])
