"""Commands that work on a folder whose server is stopped."""

import os

import click

from netfs.cli.options import Parsed, parse_path


@click.command()
@click.argument("folder", type=Parsed(parse_path))
def downgrade(folder: str) -> None:
    """Return FOLDER to format 1, for an older netfs.

    Stop its server first. Commits that a crash left unfinished are completed.
    """
    import trio

    from netfs.stores.folder.store import downgrade_folder

    folder = os.path.abspath(os.path.expanduser(folder))
    changed = trio.run(downgrade_folder, folder)
    click.echo(f"{folder!r} {'now' if changed else 'already'} has format 1")
