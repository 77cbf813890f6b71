"""``copy``, ``sync`` and ``checkout``."""

import sys
import time
from typing import TYPE_CHECKING

import click

from netfs.cli.connecting import NAME
from netfs.cli.filestores import FileStores
from netfs.cli.options import Parsed, parse_path
from netfs.cli.transferring import TransferReport, actions, transferring
from netfs.errors import InvalidArgument
from netfs.util import textfiles

if TYPE_CHECKING:
    from netfs.trees.run import Run

PATH = Parsed(parse_path)


@click.command()
@click.argument("source", type=PATH)
@click.argument("dest", type=PATH)
@click.option("--delete", is_flag=True, help="Remove what SOURCE does not have.")
@click.option("--force", is_flag=True, help="Even if SOURCE is empty or missing.")
@transferring
async def copy(
    run: "Run", stores: FileStores, source: str, dest: str, delete: bool, force: bool
) -> TransferReport:
    """Make DEST hold the files of SOURCE, sending only what is new.

    Each is a folder, netfs://HOST:PORT/PREFIX or the name of a configured store.
    SOURCE can also be s3://BUCKET/PREFIX. Into netfs, it is one transaction.
    """
    from netfs.trees.copy import copy

    done = await copy(
        run, stores.source(source), stores.destination(dest), delete, force
    )
    changes = actions(done.plan.changes, "copied", "deleted")
    changes["copied"] += (f"{folder}/" for folder in done.plan.make)
    changes["deleted"] += (f"{folder}/" for folder in done.plan.prune)
    return TransferReport(changes, {"unchanged": done.unchanged})


@click.command()
@click.argument("folder", type=PATH)
@click.argument("remote", type=PATH, required=False)
@transferring
async def sync(
    run: "Run", stores: FileStores, folder: str, remote: str | None
) -> TransferReport:
    """Exchange changes between FOLDER and REMOTE, in both directions.

    REMOTE is netfs://HOST:PORT/PREFIX or the name of a configured store, and is
    remembered. If both sides changed a file, both versions are kept.
    """
    from netfs.trees.filestores.local import LocalFileStore
    from netfs.trees.filestores.server import NetfsFileStore
    from netfs.trees.sync import Sync
    from netfs.trees.sync_state import SyncState

    local = stores.destination(folder if "/" in folder else f"./{folder}")
    if not isinstance(local, LocalFileStore):
        raise InvalidArgument("FOLDER comes first, and is a local folder")
    if remote is None:
        if (header := SyncState(local.root).header()) is None:
            raise InvalidArgument(f"{folder!r} was never synced; give a REMOTE")
        remote = header["remote"]
    if not isinstance(server := stores.destination(remote), NetfsFileStore):
        raise InvalidArgument("REMOTE must be on a netfs server")
    # Not netfs:///PREFIX, which the environment could lead elsewhere next time.
    done = await Sync(
        run, local, server, server.location if "://" in remote else remote
    ).run()
    sent = actions(done.push, "sent", "deleted there")
    return TransferReport(
        sent | actions(done.pull, "fetched", "deleted here"), {}, done.conflicts
    )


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
@transferring
async def checkout(
    run: "Run",
    stores: FileStores,
    checkout_id: bytes,
    folder: str | None,
    definition: str | None,
    erase: bool,
) -> TransferReport:
    """Make checkouts/ID/ on the server with the files of FOLDER, and print where.

    Only content that the server lacks is sent. With a definition, the lines whose
    content it lacks are printed instead, and the exit code is 1.
    """
    from netfs.trees import checkout

    if sum(map(bool, [folder, definition, erase])) != 1:
        raise click.UsageError("Give one of FOLDER, --definition and --erase.")
    dest = stores.on_server(checkout.prefix_of(checkout_id))
    if folder:
        plan = await checkout.from_source(run, stores.source(folder), dest)
    elif definition:
        text = _read_definition(definition, checkout.MAX_DEFINITION)
        where = "stdin" if definition == "-" else repr(definition)
        files = checkout.parse_definition(text, where, time.time_ns())
        plan, missing = await checkout.from_definition(run, files, dest)
        if missing:
            return TransferReport({}, missing=missing)
    else:
        plan = await checkout.erase(run, dest)
        return TransferReport({"deleted": [change.path for change in plan.changes]})
    linked = [change.path for change in plan.changes]
    return TransferReport({"linked": linked}, location=dest.location)


def _read_definition(path: str, limit: int) -> str:
    if path == "-" and sys.stdin:
        return textfiles.read_from(sys.stdin.buffer, "stdin", "a definition", limit)
    return textfiles.read(path, "a definition", limit)
