"""``cluster add``, ``drain``, ``ls`` and ``rebuild``."""

import dataclasses
import time
from typing import Any

import click

from netfs.cli import etcd, output
from netfs.cli.commands.health import say_cluster_backends
from netfs.cli.commands.proxy import BACKEND, BACKEND_ACCESS
from netfs.cli.connecting import call, connected
from netfs.cli.options import Parsed, as_json, flags
from netfs.client.operations import Operations
from netfs.errors import Unsupported
from netfs.net.address import Address, parse_address
from netfs.protocol.wire import Header, Job

_BACKEND = click.argument("backend", type=Parsed(parse_address))


@click.group()
def cluster() -> None:
    """Show and change the backends of a cluster, or rebuild its catalog."""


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


@cluster.command()
@flags([BACKEND, *etcd.ACCESS, *BACKEND_ACCESS])
@click.option("--dry-run", is_flag=True, help="Only say what would be recovered.")
@click.option(
    "--allow-missing",
    is_flag=True,
    help="Go on although backends, or the manifests of old files, are missing.",
)
@as_json
def rebuild(
    backend: tuple[Address, ...],
    dry_run: bool,
    allow_missing: bool,
    as_json: bool,
    **values: Any,
) -> None:
    """Make the catalog in etcd again, from the backends.

    etcd may be empty, or hold an older catalog of the same cluster. Give all the
    backends. The exit status is 1 if anything could not be recovered.
    """
    if not (backend and values["etcd"]):
        raise click.UsageError("Give --etcd URL, and each backend with -b HOST:PORT.")
    settings = etcd.read_settings(values | {"backends": backend})
    assert settings
    import trio

    from netfs.stores.cluster.store import rebuild_catalog

    found = trio.run(rebuild_catalog, settings, dry_run, allow_missing)
    if as_json:
        output.say_json(dataclasses.asdict(found) | {"dry_run": dry_run})
    else:
        for missing in found.missing:
            output.say(f"left out: {missing}")
        for loss in found.losses:
            output.say(f"not recovered: {loss}")
        output.say(
            f"{'would rebuild' if dry_run else 'rebuilt'} cluster {found.cluster} "
            f"below {settings.prefix!r}; files: {found.files}, "
            f"names that stay deleted: {found.deleted}"
        )
        if found.missing:
            output.say("run this again when the backends that were left out are back")
    if found.losses:
        raise click.exceptions.Exit(1)


def _change(operations: Operations, action: str, backend: Address) -> None:
    _status(operations)
    call(operations, Job.CLUSTER, {"action": action, "backend": str(backend)})


def _status(operations: Operations) -> Header:
    report = call(operations, Job.STATUS, {})
    if report["kind"] != "cluster":
        raise Unsupported("that server is not a cluster's proxy, which has --etcd")
    return report
