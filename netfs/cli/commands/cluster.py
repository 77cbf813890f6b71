"""``cluster add``, ``drain`` and ``ls``."""

import time

import click

from netfs.cli import output
from netfs.cli.commands.health import say_cluster_backends
from netfs.cli.connecting import call, connected
from netfs.cli.options import Parsed, as_json
from netfs.client.operations import Operations
from netfs.errors import Unsupported
from netfs.net.address import Address, parse_address
from netfs.protocol.wire import Header, Job

_BACKEND = click.argument("backend", type=Parsed(parse_address))


@click.group()
def cluster() -> None:
    """Show and change the backends of a cluster, through any of its proxies."""


@cluster.command()
@as_json
@connected
def ls(operations: Operations, as_json: bool) -> None:
    """List the backends."""
    report = _status(operations)
    if as_json:
        output.say_json({key: report[key] for key in ("backends", "drained")})
    else:
        say_cluster_backends(report)


@cluster.command()
@_BACKEND
@connected
def add(operations: Operations, backend: Address) -> None:
    """Take in the server at BACKEND, which is HOST:PORT. This also ends a drain."""
    _change(operations, "add", backend)
    output.say(f"{backend} is in the cluster")


@cluster.command()
@_BACKEND
@click.option("--wait", is_flag=True, help="Return only when it is drained.")
@connected
def drain(operations: Operations, backend: Address, wait: bool) -> None:
    """Copy the files of BACKEND to the others, and then take it out.

    It may be down for good, if its files have other copies.
    """
    _change(operations, "drain", backend)
    said: set[str] = set()
    while str(backend) not in (report := _status(operations))["drained"]:
        if not wait:
            output.say(f"{backend} is draining; `netfs cluster ls` shows when done")
            return
        states = {row["address"]: row["membership"] for row in report["backends"]}
        if states.get(str(backend)) == "active":
            raise click.ClickException(f"{backend} has been added again")
        if report["short"] or report["damaged"]:
            for problem in set(report["problems"]) - said:
                output.warn(f"problem: {problem}")
                said.add(problem)
        time.sleep(1)
    output.say(f"{backend} is drained, and can be switched off")


def _change(operations: Operations, action: str, backend: Address) -> None:
    _status(operations)
    call(operations, Job.CLUSTER, {"action": action, "backend": str(backend)})


def _status(operations: Operations) -> Header:
    report = call(operations, Job.STATUS, {})
    if report["kind"] != "cluster":
        raise Unsupported("that server is not a cluster's proxy, which has --etcd")
    return report
