"""``backup`` and ``restore``."""

import contextlib
import dataclasses
import gc
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

from netfs.cli import connecting, output
from netfs.cli.commands.folders import FOLDER
from netfs.cli.config import logs
from netfs.cli.group import Failure
from netfs.cli.options import as_json, flags
from netfs.client.resources import Resources
from netfs.client.transfers import Progress
from netfs.util.units import format_size

if TYPE_CHECKING:
    from netfs.backup.listings import BackupReport
    from netfs.trees.filestores.server import NetfsFileStore

_Work = Callable[["NetfsFileStore", str, bool, Progress], Awaitable["BackupReport"]]


@click.command()
@click.argument("dest", type=FOLDER)
@click.option(
    "--force",
    is_flag=True,
    help="Go on if the server is empty or another one, or DEST has been changed.",
)
@as_json
@flags(connecting.OPTIONS)
def backup(dest: str, force: bool, **values: Any) -> None:
    """Copy one moment of a server, proxy or cluster into the folder DEST.

    "serve" opens DEST. A later run moves only what has changed, and one that is
    interrupted leaves DEST as it was. Exits with 1 if a damaged file was left out.
    """
    from netfs.backup.taking import back_up

    _run("backup", back_up, dest, force, values)


@click.command()
@click.argument("dest", type=FOLDER)
@click.option(
    "--replace",
    is_flag=True,
    help="Overwrite the server's files, and delete those that the backup lacks.",
)
@as_json
@flags(connecting.OPTIONS)
def restore(dest: str, replace: bool, **values: Any) -> None:
    """Fill a server, proxy or cluster from the backup in DEST.

    After an interruption, run it again. Exits with 1 if a file was left out.
    """
    from netfs.backup.restoring import restore

    _run("restore", restore, dest, replace, values)


def _run(
    label: str, work: _Work, folder: str, flag: bool, values: Mapping[str, Any]
) -> None:
    import trio

    from netfs.client.runtimes import nonblocking
    from netfs.trees.filestores.server import NetfsFileStore
    from netfs.trees.pacing import Pace

    started = time.monotonic()
    # Listings make many short-lived objects, and hardly any cycles.
    gc.set_threshold(50_000)
    logs.set_up(values["logconf"], logging.WARNING)
    resources = Resources(connecting.read_settings(values))
    server = NetfsFileStore(resources.connections(nonblocking.RUNTIME), "", Pace())
    with contextlib.closing(server), output.progress_bar(label) as progress:
        report = trio.run(work, server, folder, flag, progress)
    seconds = time.monotonic() - started
    if values["as_json"]:
        fields = dataclasses.asdict(report)
        fields.update(
            bytes=fields.pop("size"),
            transferred_bytes=fields.pop("transferred"),
            seconds=round(seconds, 3),
        )
        output.say_json(fields)
    else:
        for name, why in report.left_out.items():
            output.say(f"left out: {name} ({why})")
        output.say(
            f"{report.files} files ({format_size(report.size)}) as of "
            f"{output.format_time(report.time)}: {report.written} written, "
            f"{report.removed} removed; {format_size(report.transferred)} "
            f"transferred in {seconds:.1f} s"
        )
    if count := len(report.left_out):
        raise Failure(f"the {label} is incomplete; files left out: {count}")
