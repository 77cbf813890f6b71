"""What every command that runs a server shares: its options, and its main loop."""

import contextlib
import gc
import logging
import socket
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from netfs import extras, units
from netfs.address import DEFAULT_PORT, Address, parse_host, parse_network
from netfs.cli import logs, security
from netfs.cli.config import Config
from netfs.cli.options import LOGCONF, Option, parse_port
from netfs.server.limits import PRIVATE, Limits

if TYPE_CHECKING:
    from netfs.store import Store

log = logging.getLogger("netfs.server")

HOST = Option("host", "HOST", parse_host, "0.0.0.0", "The address to listen on.", "-h")
PORT = Option(
    "port", "PORT", parse_port, str(DEFAULT_PORT), "The port; 0 takes any.", "-p"
)
_LIMITS = [
    Option(
        "max_file_size",
        "SIZE",
        units.parse_size,
        units.format_size(Limits.max_file_size),
        "The largest file.",
    ),
    Option(
        "max_operations",
        "N",
        units.parse_count,
        str(Limits.max_operations),
        "The most names that one transaction writes.",
    ),
    Option(
        "max_connections",
        "N",
        units.parse_count,
        str(Limits.max_connections),
        "The most open connections, if the descriptor limit allows.",
    ),
    Option(
        "request_timeout",
        "TIME",
        units.parse_timeout,
        f"{Limits.request_timeout}s",
        "Close a connection whose request makes no progress for this long.",
    ),
    Option(
        "idle_timeout",
        "TIME",
        units.parse_timeout,
        f"{Limits.idle_timeout}s",
        "Close a connection that holds locks and is idle for this long.",
    ),
]
_ALLOW = Option(
    "allow",
    "CIDR",
    parse_network,
    None,
    "Admit this network, instead of loopback and private ranges. Repeatable.",
    many=True,
)
_HTTP = Option("http", "PORT", parse_port, None, "Serve HTTP on this port too.")
OPTIONS = [HOST, PORT, _HTTP, LOGCONF, _ALLOW, *security.SERVER, *_LIMITS]


def set_up_logging(logconf: str | None, config: Config | None = None) -> None:
    if not logconf and config and config.parser.has_section("loggers"):
        logs.from_sections(config.parser, config.path)
    else:
        logs.set_up(logconf, logging.INFO)


def run(
    open_store: "Callable[[], contextlib.AbstractAsyncContextManager[Store]]",
    what: str,
    values: Mapping[str, Any],
) -> None:
    """Serve a store until a signal. `values` holds those of ``OPTIONS``."""
    import trio

    from netfs.server import listener, signals
    from netfs.server.server import Server

    limits = Limits(
        allow=values["allow"] or PRIVATE,
        **{option.key: values[option.key] for option in _LIMITS},
    )
    admitted = ", ".join(map(str, values["allow"])) or "loopback and private networks"
    gate, certificate = security.gate(values), security.certificate(values)
    if values["http"] is not None:
        extras.require("http", "--http")

    async def serve() -> None:
        async with open_store() as store:
            where, others = listed(sockets), []
            if http_sockets:
                from netfs.http.gateway import Gateway
                from netfs.http.metrics import Metrics

                server = Server(store, limits, gate, certificate, metrics := Metrics())
                front = Gateway(server, metrics).front
                others = [(sock, front) for sock in http_sockets]
                where += f" and by HTTP on {listed(http_sockets)}"
            else:
                server = Server(store, limits, gate, certificate)
            log.info("%s", security.describe(values))
            log.info("serving %s on %s, to %s", what, where, admitted)
            await server.run(sockets, others)

    def bind(port: int | None) -> list[socket.socket]:
        found = [] if port is None else listener.bind(Address(values["host"], port))
        return [cleanup.enter_context(sock) for sock in found]

    def listed(sockets: list[socket.socket]) -> str:
        return ", ".join(str(listener.bound_address(sock)) for sock in sockets)

    with contextlib.ExitStack() as cleanup:
        # First, so that a port that is taken leaves the folder untouched.
        sockets, http_sockets = bind(values["port"]), bind(values["http"])
        _tune_interpreter()
        trio.run(signals.run_until_signal, serve)


def _tune_interpreter() -> None:
    """Keep the event loop responsive beside large work."""
    # The loop waits this long for a busy thread after each of its system calls.
    sys.setswitchinterval(0.001)
    # A full collection stops everything while it visits a large transaction's writes.
    gc.freeze()
    gc.set_threshold(*gc.get_threshold()[:2], 200)
