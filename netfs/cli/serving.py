"""What every command that runs a server shares: its options, and its start."""

import contextlib
import errno
import logging
import os
import signal
import socket
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from netfs.auth.urls import parse_base
from netfs.cli import security
from netfs.cli.config import logs
from netfs.cli.config.sections import Config
from netfs.cli.options import LOGCONF, Option, parse_path, parse_port
from netfs.core.names import parse_granted_prefix
from netfs.errors import InvalidArgument, NetfsError
from netfs.net.address import DEFAULT_PORT, Address, parse_host
from netfs.server.limits import PRIVATE, Limits
from netfs.util import extras, units
from netfs.util.networks import parse_network

if TYPE_CHECKING:
    from netfs.core.store import OpenStore
    from netfs.registry.server.service import RegistrySettings
    from netfs.server.access_log import AccessLog

log = logging.getLogger("netfs.server")


def _parse_origin(text: str) -> str:
    if text.strip() == "*":
        return "*"
    origin, host = parse_base(text)
    if not origin.endswith(f"//{host}"):
        raise InvalidArgument("an origin has no path")
    return origin


def _parse_log_format(text: str) -> str:
    if (word := text.strip().lower()) not in ("text", "json"):
        raise InvalidArgument(f"{text!r} is not text or json")
    return word


LOG_FORMAT = Option(
    "log_format", "text|json", _parse_log_format, "text", "The form of the log's lines."
)
HOST = Option(
    "host", "HOST", parse_host, "0.0.0.0", "The address to listen on.", "-h", guard=True
)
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
    Option(
        "stop_timeout",
        "TIME",
        units.parse_duration,
        f"{Limits.stop_timeout}s",
        "On SIGTERM, wait this long for open transactions to finish.",
    ),
]
_ALLOW = Option(
    "allow",
    "CIDR",
    parse_network,
    None,
    "Admit this network, instead of loopback and private ranges. Repeatable.",
    many=True,
    guard=True,
)
_HTTP = [
    Option("http", "PORT", parse_port, None, "Serve HTTP on this port too."),
    Option("s3", "PORT", parse_port, None, "Serve S3 on this port too."),
    Option(
        "s3_domain",
        "HOST",
        lambda text: parse_host(text).lower().removesuffix("."),
        None,
        "Take BUCKET.HOST for that bucket. Repeatable.",
        many=True,
    ),
    Option(
        "s3_upload_expiry",
        "TIME",
        units.parse_timeout,
        "7d",
        "Remove a multipart upload that has had no new part for this long.",
    ),
    Option(
        "cors_origin",
        "ORIGIN",
        _parse_origin,
        None,
        "Let pages of this origin, such as https://example.org, use HTTP. Repeatable.",
        many=True,
    ),
]
_REGISTRY = [
    Option(
        "registry",
        "PREFIX",
        parse_granted_prefix,
        None,
        "Keep a registry of immutable versions below this prefix; / is everything.",
        guard=True,
    ),
    Option(
        "admin",
        "ID,ID",
        lambda text: [each.strip() for each in text.split(",") if each.strip()],
        None,
        "The registry's administrators: subjects of tokens, or local users. "
        "Repeatable.",
        many=True,
        spaces=True,
    ),
    Option(
        "staging",
        "FOLDER",
        parse_path,
        None,
        "Serve the registry requests that local users put into this folder.",
    ),
]
_LOGS = [
    LOGCONF,
    LOG_FORMAT,
    Option(
        "access_log",
        "FILE",
        parse_path,
        None,
        "Add a line of JSON to this file for each request; - is stdout.",
        written=True,
    ),
]
OPTIONS = [HOST, PORT, *_HTTP, *_LOGS, _ALLOW, *security.SERVER, *_LIMITS, *_REGISTRY]


def set_up_logging(logconf: str | None, config: Config | None = None) -> None:
    if not logconf and config and config.parser.has_section("loggers"):
        logs.from_sections(config.parser, config.path)
    else:
        logs.set_up(logconf, logging.INFO)


def run(open_store: "OpenStore", what: str, values: Mapping[str, Any]) -> None:
    """Serve a store until a signal. `values` holds those of ``OPTIONS``."""
    from netfs import app
    from netfs.server import listener

    values = security.with_jwks_url(values)
    limits = Limits(
        allow=values["allow"] or PRIVATE,
        **{option.key: values[option.key] for option in _LIMITS},
    )
    admitted = ", ".join(map(str, values["allow"])) or "loopback and private networks"
    authenticator = security.authenticator(values)
    certificate = security.certificate(values)
    for port in (ports := [key for key in ("http", "s3") if values[key] is not None]):
        extras.require("http", f"--{port}")
    if values["cors_origin"] and not ports:
        raise InvalidArgument("--cors-origin needs --http or --s3")
    if values["s3_domain"] and "s3" not in ports:
        raise InvalidArgument("--s3-domain needs --s3")

    registry = _registry_settings(values)

    def announce() -> None:
        where = listed(sockets)
        if http_sockets:
            where += f" and by HTTP on {listed(http_sockets)}"
        if s3_sockets:
            where += f" and by S3 on {listed(s3_sockets)}"
            if authenticator and not values["access_keys"]:
                log.warning("S3 has no tokens, so its callers need --access-keys")
        log.info("%s", security.describe(values))
        if registry and not authenticator:
            log.warning("without tokens, every client administers the registry")
        log.info("serving %s on %s, to %s", what, where, admitted)

    def bind(key: str) -> list[socket.socket]:
        if values[key] is None:
            return []
        try:
            found = listener.bind(Address(values["host"], values[key]))
        except NetfsError as error:
            raise NetfsError(f"{error}; {_bind_advice(error, key)}") from None
        return [cleanup.enter_context(sock) for sock in found]

    def listed(sockets: list[socket.socket]) -> str:
        return ", ".join(str(listener.bound_address(sock)) for sock in sockets)

    with contextlib.ExitStack() as cleanup:
        # First, so that a port that is taken leaves the folder untouched.
        sockets, http_sockets, s3_sockets = map(bind, ("port", "http", "s3"))
        redirect = bool(values.get("redirect"))
        settings = app.ServiceSettings(
            sockets,
            http_sockets,
            limits,
            authenticator,
            certificate,
            registry,
            redirect,
            values["cors_origin"],
            s3_sockets,
            values["s3_domain"],
            values["s3_upload_expiry"],
            access_log=cleanup.enter_context(_access_log(values)),
        )
        app.run(open_store, settings, announce)


@contextlib.contextmanager
def _access_log(values: Mapping[str, Any]) -> Iterator["AccessLog | None"]:
    from netfs.server.access_log import STDOUT, AccessLog

    if not (path := values.get("access_log")):
        yield None
        return
    if path != STDOUT:
        path = os.path.expanduser(path)
        if folder := values.get("folder"):
            folder = os.path.realpath(os.path.expanduser(folder))
            if os.path.commonpath([folder, os.path.realpath(path)]) == folder:
                raise InvalidArgument("--access-log must lie outside the served folder")
        # Rotation needs no signal, but scripts send one, and it would end the process.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with contextlib.closing(AccessLog(path)) as access_log:
        yield access_log


def _bind_advice(error: NetfsError, key: str) -> str:
    number = getattr(error.__cause__, "errno", None)
    if number == errno.EADDRINUSE:
        return f"stop what listens there, or choose another port with --{key}"
    if number == errno.EACCES:
        return f"choose a port from 1024 up with --{key}"
    return "--host must be an address of this machine"


def _registry_settings(values: Mapping[str, Any]) -> "RegistrySettings | None":
    prefix = values["registry"]
    staging = values["staging"]
    folder = values.get("folder")
    if prefix is None:
        if values["admin"] or staging:
            raise InvalidArgument("--admin and --staging need --registry")
        return None
    from netfs.registry.server.service import RegistrySettings

    staging, folder = (
        path and os.path.realpath(os.path.expanduser(path))
        for path in (staging, folder)
    )
    if (
        staging
        and folder
        and os.path.commonpath([staging, folder]) in (staging, folder)
    ):
        raise InvalidArgument("--staging and the served folder must lie apart")
    admins = [each for listed in values["admin"] for each in listed]
    on_disk = folder and os.path.join(folder, prefix).rstrip("/")
    return RegistrySettings(prefix, admins, staging, on_disk)
