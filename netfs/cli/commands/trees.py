"""``copy``, ``sync`` and ``checkout``."""

import sys
from typing import TYPE_CHECKING

import click

from netfs.cli.connecting import NAME
from netfs.cli.options import Parsed, flags, parse_path
from netfs.cli.transferring import MAX_DELETE, SCANNING, Invocation, transferring
from netfs.util import textfiles

if TYPE_CHECKING:
    from netfs.trees.result import Result

PATH = Parsed(parse_path)


@click.command()
@click.argument("source", type=PATH)
@click.argument("dest", type=PATH)
@click.option("--delete", is_flag=True, help="Remove what SOURCE does not have.")
@click.option("--force", is_flag=True, help="Even if SOURCE is empty or missing.")
@flags([MAX_DELETE, *SCANNING])
@transferring
async def copy(
    call: Invocation, source: str, dest: str, delete: bool, force: bool
) -> "Result":
    """Make DEST hold the files of SOURCE, sending only what is new.

    Each is a folder, netfs://HOST:PORT/PREFIX or the name of a configured store.
    SOURCE can also be s3://BUCKET/PREFIX, or a gateway's http://HOST:PORT/PREFIX.
    Into netfs, it is one transaction.
    """
    from netfs.trees import commands

    ends = call.named.locate(source), call.named.locate(dest)
    result = await commands.copy(call.run, call.stores, *ends, delete, force)
    return call.show(result, "copied", "deleted", "unchanged")


@click.command()
@click.argument("folder", type=PATH)
@click.argument("remote", type=PATH, required=False)
@flags([MAX_DELETE, *SCANNING])
@transferring
async def sync(call: Invocation, folder: str, remote: str | None) -> "Result":
    """Exchange changes between FOLDER and REMOTE, in both directions.

    REMOTE is netfs://HOST:PORT/PREFIX or the name of a configured store, and is
    remembered. If both sides changed a file, both versions are kept.
    """
    from netfs.trees import commands

    path = folder if "/" in folder else f"./{folder}"
    local = commands.local_folder(call.stores, path)
    remote = remote or commands.last_remote(local)["remote"]
    server, name = call.named.locate(remote), "" if "://" in remote else remote
    result = await commands.sync(call.run, call.stores, local, server, name)
    return call.show(result, "sent", "deleted_there", "fetched", "deleted_here")


@click.command()
@click.argument("checkout_id", metavar="ID", type=NAME)
@click.argument("folder", type=PATH, required=False)
@click.option(
    "--definition",
    type=PATH,
    metavar="FILE",
    help="Lines of 'SHA512 SIZE PATH', instead of FOLDER; - is stdin.",
)
@click.option("--erase", is_flag=True, help="Remove the checkout.")
@flags(SCANNING)
@transferring
async def checkout(
    call: Invocation,
    checkout_id: bytes,
    folder: str | None,
    definition: str | None,
    erase: bool,
) -> "Result":
    """Make checkouts/ID/ on the server with the files of FOLDER, and print where.

    Only content that the server lacks is sent. With a definition, the lines whose
    content it lacks are printed instead, and the exit code is 1.
    """
    from netfs.trees import checkouts, commands

    if sum(map(bool, [folder, definition, erase])) != 1:
        raise click.UsageError("Give one of FOLDER, --definition and --erase.")
    source = call.named.locate(folder) if folder else None
    text = _read(definition, checkouts.MAX_DEFINITION) if definition else None
    result = await commands.checkout(call.run, call.stores, checkout_id, source, text)
    return call.show(result, "deleted" if erase else "linked")


def _read(path: str, limit: int) -> tuple[str, str]:
    """Return a definition, and what to call it in a message."""
    if path == "-" and sys.stdin:
        text = textfiles.read_from(sys.stdin.buffer, "stdin", "a definition", limit)
        return text, "stdin"
    return textfiles.read(path, "a definition", limit), repr(path)
