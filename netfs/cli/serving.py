"""What every command that runs a server shares: its options, and its main loop."""

import contextlib
import gc
import logging
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from netfs import units
from netfs.address import DEFAULT_PORT, Address, parse_host
from netfs.cli import logs
from netfs.cli.config import Config
from netfs.cli.options import LOGCONF, Option, parse_port
from netfs.server.limits import PRIVATE, Limits, parse_network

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
OPTIONS = [HOST, PORT, LOGCONF, _ALLOW, *_LIMITS]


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

    async def serve() -> None:
        async with open_store() as store:
            where = ", ".join(str(listener.bound_address(sock)) for sock in sockets)
            log.info("serving %s on %s, to %s", what, where, admitted)
            await Server(store, limits).run(sockets)

    # First, so that a port that is taken leaves the folder untouched.
    sockets = listener.bind(Address(values["host"], values["port"]))
    with contextlib.ExitStack() as cleanup:
        for sock in sockets:
            cleanup.enter_context(sock)
        _tune_interpreter()
        trio.run(signals.run_until_signal, serve)


def _tune_interpreter() -> None:
    """Keep the event loop responsive beside large work."""
    # The loop waits this long for a busy thread after each of its system calls.
    sys.setswitchinterval(0.001)
    # A full collection stops everything while it visits a large transaction's writes.
    gc.freeze()
    gc.set_threshold(*gc.get_threshold()[:2], 200)
