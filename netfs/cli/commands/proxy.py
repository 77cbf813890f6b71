"""``proxy`` and ``proxy-conf``."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import click

from netfs.cli import etcd, security, serving
from netfs.cli.config.environment import Environment, overlay
from netfs.cli.config.sections import Config
from netfs.cli.options import LOGCONF, Option, flags
from netfs.cli.service_command import ServiceCommand, given
from netfs.errors import InvalidArgument
from netfs.net.address import Address, parse_address
from netfs.util import units

if TYPE_CHECKING:
    from netfs.stores.cluster.store import ClusterSettings

#: Where a server that listens everywhere is reached from its own machine.
_LOCAL = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def _parse_quorum(text: str) -> int | Literal["majority"]:
    if text.strip().lower() == "majority":
        return "majority"
    try:
        return units.parse_count(text)
    except InvalidArgument:
        raise InvalidArgument(
            f"{text!r} is not 'majority' or a number from 1"
        ) from None


BACKEND = Option(
    "backend", "HOST:PORT", parse_address, None, "A backend. Repeatable.", "-b", True
)
BACKEND_ACCESS = [
    Option(
        "backend_timeout",
        "TIME",
        units.parse_timeout,
        "5s",
        "Drop a backend that is silent for this long.",
    ),
    *security.towards("the backends", "backend_"),
]
_OPTIONS = [
    Option(
        "quorum",
        "N|majority",
        _parse_quorum,
        None,
        "The fewest backends that must answer a read or take a commit.  [default: 1]",
        guard=True,
    ),
    *BACKEND_ACCESS,
    *serving.OPTIONS,
    *etcd.OPTIONS,
]
_ENVIRONMENT = Environment("proxy", [BACKEND, *_OPTIONS])


@click.command(cls=ServiceCommand, environment=_ENVIRONMENT)
@flags(_ENVIRONMENT.shown([BACKEND, *_OPTIONS]))
def proxy(**values: Any) -> None:
    """Serve the files of several backends, keeping a copy on each.

    With --etcd, each file is on only some of them, so that their space adds up.

    Each flag may come from the variable beside it. A flag wins over its variable. Part
    a repeatable one's values by commas.
    """
    values = overlay(values, given())
    if not (values["backend"] or values["etcd"]):
        raise click.UsageError("Give at least one backend, with -b HOST:PORT.")
    serving.set_up_logging(values["logconf"])
    _serve(values | {"backends": values["backend"]})


@click.command("proxy-conf", cls=ServiceCommand, environment=_ENVIRONMENT)
@click.argument("conf")
@flags(_ENVIRONMENT.shown([LOGCONF, serving.LOG_FORMAT]))
def proxy_conf(conf: str, **_: Any) -> None:
    """Run a proxy as the section [proxy] of the INI file CONF says.

    Its keys are "backends", one to a line, and the other flags of "proxy". Without
    "backends", they are the file's [server], [server-NAME] and [server.NAME]. The
    variables of "proxy", such as NETFS_PROXY_HTTP, win over the file.
    """
    config = Config(conf)
    values = read_section(config, given(config, "proxy"))
    serving.set_up_logging(values["logconf"], config)
    _serve(values)


def read_section(
    config: Config, higher: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the file's values, with those of a `higher` source laid over them."""
    if not config.parser.has_section("proxy"):
        raise config.lacks(["proxy"])
    values = config.read("proxy", [BACKEND._replace(key="backends"), *_OPTIONS])
    values = overlay(values, higher or {})
    if "backend" in values:
        values["backends"] = values["backend"]
    # A cluster's list is shared, so an address that is only good here has no place.
    elif not (config.parser.has_option("proxy", "backends") or values["etcd"]):
        for section in config.server_sections():
            host = config.value(section, serving.HOST)
            port = config.value(section, serving.PORT)
            values["backends"] += (Address(_LOCAL.get(host, host), port),)
    if not (values["backends"] or values["etcd"]):
        raise config.error("[proxy] needs 'backends', or the file [server] sections")
    return values


def _serve(values: Mapping[str, Any]) -> None:
    if settings := etcd.read_settings(values):
        _serve_cluster(settings, values)
    else:
        _serve_replicas(values)


def _serve_cluster(settings: "ClusterSettings", values: Mapping[str, Any]) -> None:
    from netfs.stores.cluster.store import open_cluster_store

    if values["quorum"]:
        raise InvalidArgument("--quorum does not go with --etcd; give --copies")
    if values["redirect"] and values["http"] is None:
        raise InvalidArgument("--redirect needs --http")
    serving.run(
        lambda: open_cluster_store(settings),
        f"the cluster at {settings.prefix} in {', '.join(settings.etcd.endpoints)} "
        f"with {settings.copies} copies",
        values,
    )


def _serve_replicas(values: Mapping[str, Any]) -> None:
    from netfs.stores.replicated.store import open_replicated_store

    backends, quorum = values["backends"], values["quorum"] or 1
    is_majority = quorum == "majority" or 2 * quorum > len(set(backends))
    if values["registry"] is not None and not is_majority:
        raise InvalidArgument(
            "--registry needs --quorum majority, without which locks may not hold"
        )
    credentials = security.read_credentials(values, "backend_")
    serving.run(
        lambda: open_replicated_store(
            backends, quorum, values["backend_timeout"], credentials=credentials
        ),
        f"the backends {', '.join(map(str, backends))} with quorum {quorum}",
        values,
    )
