"""What the commands that talk to a server share."""

import contextlib
import functools
import logging
import os
import signal
import sys
from collections.abc import Callable, Mapping
from typing import Any

import click

from netfs.cli import security
from netfs.cli.config import logs
from netfs.cli.options import LOGCONF, Option, Parsed, flags, parse_port
from netfs.client.operations import Operations
from netfs.client.resources import Resources
from netfs.client.runtimes import blocking
from netfs.client.server_connection import ServerConnection
from netfs.client.settings import ClientSettings
from netfs.errors import InvalidArgument
from netfs.net.address import DEFAULT_PORT, Address, parse_addresses
from netfs.protocol.wire import Header, Job
from netfs.util import units

#: A name on the command line is bytes, whatever the locale makes of them.
NAME = Parsed(os.fsencode)

OPTIONS = [
    Option(
        "host",
        "HOST",
        parse_addresses,
        None,
        "The server.  [default: $NETFS_SERVER, or 127.0.0.1]",
        "-h",
    ),
    Option(
        "port", "PORT", parse_port, None, f"Its port.  [default: {DEFAULT_PORT}]", "-p"
    ),
    LOGCONF,
    Option(
        "timeout",
        "TIME",
        units.parse_timeout,
        f"{ClientSettings.timeout}s",
        "Give up after this long without progress.",
    ),
    *security.towards("the server"),
]


def connected(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags that name a server, and pass a connection to it first."""

    @flags(OPTIONS)
    @functools.wraps(command)
    def wrapper(**others: Any) -> None:
        values = {option.key: others.pop(option.key) for option in OPTIONS}
        # Treat SIGTERM like Ctrl-C, so that a half-written file is removed.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
        logs.set_up(values["logconf"], logging.WARNING)
        resources = Resources(read_settings(values))
        with contextlib.closing(resources.connections(blocking.RUNTIME)):
            command(Operations(resources, blocking.RUNTIME), **others)
        sys.stdout.flush()  # so that a failure is reported here

    return wrapper


def read_settings(values: Mapping[str, Any]) -> ClientSettings:
    """Build a client's settings from the `values` of ``OPTIONS``."""
    servers, port = values["host"] or _default_servers(), values["port"]
    if port is not None:
        servers = tuple(Address(server.host, port) for server in servers)
    return ClientSettings(
        servers,
        timeout=values["timeout"],
        connect_timeout=min(values["timeout"], ClientSettings.connect_timeout),
        credentials=security.read_credentials(values),
    )


def call(operations: Operations, job: Job, header: Header) -> Header:
    """Make one request without a body, and return its reply."""

    async def request(connection: ServerConnection) -> Header:
        connection.require_ability(job)
        return await connection.call(job, header)

    return blocking.run(operations.session.run(request))


def _default_servers() -> tuple[Address, ...]:
    try:
        return parse_addresses(
            os.environ.get("NETFS_SERVER", "").strip() or "127.0.0.1"
        )
    except InvalidArgument as error:
        raise click.UsageError(f"NETFS_SERVER: {error}") from None
