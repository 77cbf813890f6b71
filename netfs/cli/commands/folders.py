"""Commands that work on a folder whose server is stopped."""

import os
from typing import TYPE_CHECKING

import click

from netfs.cli import output
from netfs.cli.options import Parsed, as_json, parse_path
from netfs.util.units import format_size

if TYPE_CHECKING:
    from netfs.stores.folder.check.report import CheckReport

FOLDER = Parsed(lambda text: os.path.abspath(os.path.expanduser(parse_path(text))))


@click.command()
@click.argument("folder", type=FOLDER)
@click.option(
    "--rebuild",
    is_flag=True,
    help="Make a new catalog from the files and all that can be saved of the old one.",
)
@as_json
def check(folder: str, rebuild: bool, as_json: bool) -> None:
    """Verify FOLDER's catalog, log, pool and files, while no server uses it.

    Exits with 1 if anything is damaged; after --rebuild, if anything still is.
    """
    from netfs.stores.folder.check.checker import check_folder

    with output.progress_bar("check") as progress:
        report = check_folder(folder, rebuild, progress)
    if as_json:
        fields = {"files": report.files, "bytes": report.size, "kept": report.kept}
        remarks = {
            key: [each._asdict() for each in getattr(report, key)]
            for key in ("damage", "mended", "notes")
        }
        output.say_json(fields | remarks | {"lost_attributes": report.lost_attributes})
    else:
        _say_check(report)
    if report.damage:
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("folder", type=FOLDER)
def downgrade(folder: str) -> None:
    """Return FOLDER to format 1, for an older netfs.

    Stop its server first. Commits that a crash left unfinished are completed.
    """
    import trio

    from netfs.stores.folder.store import downgrade_folder

    changed = trio.run(downgrade_folder, folder)
    click.echo(f"{folder!r} {'now' if changed else 'already'} has format 1")


def _say_check(report: "CheckReport") -> None:
    for label in "notes", "mended", "damage":
        for each in getattr(report, label):
            output.say(f"{label.removesuffix('s')}: {each.name}: {each.what}")
    for name in report.lost_attributes:
        output.say(f"no row: {name}: any content type and options are lost")
    if report.kept:
        output.say(f"rebuilt the catalog; the old one is in {report.kept}")
    found = f"{len(report.damage)} damaged" if report.damage else "no damage"
    output.say(f"checked {report.files} files ({format_size(report.size)}): {found}")
    if (
        any(each.part in ("catalog", "log", "pool") for each in report.damage)
        and not report.kept
    ):
        output.say("`netfs check --rebuild` mends the catalog, the log and the pool")
