"""``status``, ``scrub`` and ``gc``."""

import datetime

import click

from netfs.cli import output
from netfs.cli.advice import advised
from netfs.cli.connecting import NAME, call, connected
from netfs.cli.group import Failure
from netfs.cli.options import Parsed, as_json
from netfs.client.operations import Operations
from netfs.core.names import normalise_prefix
from netfs.errors import NetfsError
from netfs.protocol.wire import Header, Job
from netfs.util.units import format_size, parse_duration

#: The exit codes of ``status``, as monitoring plugins use them.
_WARNING, _CRITICAL = 1, 2


@click.command()
@as_json
@connected
def status(operations: Operations, as_json: bool) -> None:
    """Show the server's state.

    Exits with 0 if all is well, 1 if there are problems, 2 if it cannot serve.
    """
    try:
        report = call(operations, Job.STATUS, {})
    except NetfsError as error:
        raise Failure(advised(str(error)), _CRITICAL) from None
    if as_json:
        output.say_json(report)
    else:
        _say_status(report)
    if report["problems"]:
        raise click.exceptions.Exit(
            _WARNING if report.get("serving", True) else _CRITICAL
        )


@click.command()
@click.argument("prefix", type=NAME, default="")
@as_json
@connected
def scrub(operations: Operations, prefix: bytes, as_json: bool) -> None:
    """Verify the stored files at or below PREFIX against their digests.

    The server keeps serving meanwhile. A proxy checks every copy, and mends what it
    can. Exits with 1 if a file stays damaged, or a backend could not be checked.
    """
    request = {"prefix": normalise_prefix(prefix), "after": ""}
    total: Header = {"files": 0, "bytes": 0, "mended": 0, "damaged": []}
    unchecked: dict[str, None] = {}
    expected = None if prefix else call(operations, Job.STATUS, {}).get("bytes")
    with output.progress_bar("scrub") as progress:
        while request["after"] is not None:
            step = call(operations, Job.SCRUB, request)
            for key in total:
                total[key] += step[key]
            unchecked.update(dict.fromkeys(step["unchecked"]))
            request["after"] = step["next"]
            progress(total["bytes"], expected)
    if as_json:
        output.say_json(total | {"unchecked": list(unchecked)})
    else:
        for file in total["damaged"]:
            output.say(f"{file['damage']}: {file['name']}")
        for backend in unchecked:
            output.say(f"not checked: {backend}")
        mended = f", {total['mended']} copies mended" if total["mended"] else ""
        output.say(
            f"checked {total['files']} files ({format_size(total['bytes'])}), "
            f"{len(total['damaged'])} damaged{mended}"
        )
    if total["damaged"] or unchecked:
        raise click.exceptions.Exit(1)


@click.command()
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
@click.option(
    "--max-age",
    type=Parsed(parse_duration),
    metavar="TIME",
    help="Instead of the server's --gc-max-age.",
)
@as_json
@connected
def gc(
    operations: Operations, dry_run: bool, max_age: float | None, as_json: bool
) -> None:
    """Remove the pool's content that has had no name for a while.

    A proxy has each backend do so. Exits with 1 if one of them could not.
    """
    age = None if max_age is None else round(max_age * 1000)
    done = call(operations, Job.GC, {"max_age_ms": age, "dry_run": dry_run})
    if as_json:
        output.say_json(done | {"dry_run": dry_run})
    else:
        for backend in done["unchecked"]:
            output.say(f"not collected: {backend}")
        verb = "would remove" if dry_run else "removed"
        output.say(f"{verb} {done['files']} files ({format_size(done['bytes'])})")
    if done["unchecked"]:
        raise click.exceptions.Exit(1)


def _say_status(report: Header) -> None:
    uptime = datetime.timedelta(seconds=report["uptime"])
    scanning = ", still scanning" if report["scanning"] else ""
    fields = {
        "server": f"netfs {report['version']}, up {uptime}",
        "connections": f"{report['connections']} of {report['max_connections']}",
    }
    if report["files"] is not None:
        size = "" if report["bytes"] is None else f" ({format_size(report['bytes'])})"
        fields["files"] = f"{report['files']}{size}{scanning}"
    if report["kind"] == "cluster":
        keeper = report["keeper"] or "-"
        output.say_fields(fields | {"copies": report["copies"], "keeper": keeper})
        say_cluster_backends(report)
    elif report["kind"] == "proxy":
        output.say_fields(fields | {"quorum": report["quorum"]})
        output.say_table(
            ["backend", "state", "free", "behind", "last error"],
            map(_backend_row, report["backends"]),
        )
    elif report["kind"] == "folder":
        output.say_fields(fields | _folder_fields(report))
    else:
        output.say_fields(fields)
    for each in [report, *report.get("backends", ())]:
        if count := each.get("conflicts"):
            where = f" on {each['address']}" if "address" in each else ""
            output.say(f"conflicts{where}: {count}, in .netfs/conflicts")
    for problem in report["problems"]:
        output.say(f"problem: {problem}")


def say_cluster_backends(report: Header) -> None:
    rows = []
    for backend in report["backends"]:
        address, state, free, left, error = _backend_row(backend)
        role = backend["membership"] + ("" if left == "-" else f", {left} to go")
        files = "-" if backend["files"] is None else str(backend["files"])
        rows.append([address, role, state, files, free, error])
    rows += [[address, "drained", *"----"] for address in report["drained"]]
    heads = ["backend", "membership", "state", "files", "free", "last error"]
    output.say_table(heads, rows)


def _folder_fields(report: Header) -> dict[str, str]:
    sizes = report["free_bytes"], report["total_bytes"]
    free, total = ("?" if size is None else format_size(size) for size in sizes)
    return {
        "damaged": report["damaged"],
        "folder": report["folder"],
        "store": report["store"] + (", a proxy's backend" if report["replica"] else ""),
        "disk": f"{free} free of {total}",
        "locks": report["locks"],
        "journal": f"{report['journal']} records",
    }


def _backend_row(backend: Header) -> list[str]:
    free = backend["free_bytes"]
    behind = backend["behind"]
    at = backend["last_error_at"]
    return [
        backend["address"],
        "no vote"
        if backend["state"] == "up" and backend.get("votes") is False
        else backend["state"],
        "-" if free is None else format_size(free),
        "-" if behind is None else str(behind),
        f"{output.format_time(at)} {backend['last_error']}" if at else "-",
    ]
