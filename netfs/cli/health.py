"""``status`` and ``scrub``."""

import datetime

import click

from netfs.cli import output
from netfs.cli.group import Failure
from netfs.cli.options import as_json
from netfs.cli.remote import NAME, call, connected
from netfs.client.operations import Operations
from netfs.errors import NetfsError
from netfs.names import normalise_prefix
from netfs.protocol.wire import Header, Job
from netfs.units import format_size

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
        raise Failure(str(error), _CRITICAL) from None
    if as_json:
        output.say_json(report)
    else:
        _say_status(report)
    if report["problems"]:
        raise click.exceptions.Exit(_WARNING)


@click.command()
@click.argument("prefix", type=NAME, default="")
@as_json
@connected
def scrub(operations: Operations, prefix: bytes, as_json: bool) -> None:
    """Verify the stored files at or below PREFIX against their digests.

    The server keeps serving meanwhile. Exits with 1 if any file is damaged.
    """
    request = {"prefix": normalise_prefix(prefix), "after": ""}
    total: Header = {"files": 0, "bytes": 0, "damaged": []}
    expected = None if prefix else call(operations, Job.STATUS, {}).get("bytes")
    with output.progress_bar("scrub") as progress:
        while request["after"] is not None:
            step = call(operations, Job.SCRUB, request)
            for key in total:
                total[key] += step[key]
            request["after"] = step["next"]
            progress(total["bytes"], expected)
    if as_json:
        output.say_json(total)
    else:
        for file in total["damaged"]:
            output.say(f"{file['damage']}: {file['name']}")
        output.say(
            f"checked {total['files']} files ({format_size(total['bytes'])}), "
            f"{len(total['damaged'])} damaged"
        )
    if total["damaged"]:
        raise click.exceptions.Exit(1)


def _say_status(report: Header) -> None:
    uptime = datetime.timedelta(seconds=report["uptime"])
    scanning = ", still scanning" if report["scanning"] else ""
    free, total = map(format_size, (report["free_bytes"], report["total_bytes"]))
    output.say_fields(
        {
            "server": f"netfs {report['version']}, up {uptime}",
            "connections": f"{report['connections']} of {report['max_connections']}",
            "folder": report["folder"],
            "store": report["store"],
            "files": f"{report['files']} ({format_size(report['bytes'])}){scanning}",
            "damaged": report["damaged"],
            "disk": f"{free} free of {total}",
            "locks": report["locks"],
            "journal": f"{report['journal']} records",
        }
    )
    for problem in report["problems"]:
        output.say(f"problem: {problem}")
