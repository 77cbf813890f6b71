"""The Python calls for whole trees. They block, and threads may make them at once."""

import contextlib
import os
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypedDict, Unpack

from netfs.client.settings import CREDENTIALS, ClientSettings, read_settings
from netfs.client.sources import FilePath
from netfs.client.transfers import Progress
from netfs.errors import InvalidArgument
from netfs.trees import commands, locations
from netfs.trees.locations import FileStores, Location, Where
from netfs.trees.pacing import Pace
from netfs.trees.result import Result
from netfs.trees.run import Run
from netfs.util import units


class Options(TypedDict, total=False):
    """The keyword arguments that all three calls take."""

    #: For a checkout, and a URL without a host. By default ``$NETFS_SERVER``.
    server: str | Sequence[str]
    #: As for :func:`netfs.connect`.
    token: str | None
    token_file: FilePath | None
    tls: bool | None
    tls_ca: FilePath | None
    timeout: float | str
    #: Called with the stage (``reading``, ``reusing`` or ``transferring``), its bytes
    #: so far, and its total. An exception from it interrupts the call.
    progress: Callable[[str, int, int], object] | None
    #: Change nothing.
    dry_run: bool
    #: Turn all ignore rules off.
    no_ignore: bool
    #: Patterns that rank below those of the tree's ignore files.
    global_ignores: Sequence[str]
    #: Refuse to delete more files than this on one side.
    max_delete: int | None
    #: Take a folder whose disk is no longer mounted as it is.
    forget_mounts: bool
    #: Files or batches at once, bytes a second, and requests a second.
    transfers: int
    bwlimit: int | str | None
    request_rate: int | None


def copy(
    source: Where,
    dest: Where,
    *,
    delete: bool = False,
    force: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Make `dest` hold the files of `source`. Into netfs, that is one transaction.

    `delete` removes the other files there. With an empty source that needs `force`.
    """
    return _execute(options, commands.copy, source, dest, delete, force)


def sync(
    folder: FilePath, remote: str | Location | None = None, **options: Unpack[Options]
) -> Result:
    """Exchange changes between `folder` and `remote`, which is remembered."""

    async def command(run: Run, stores: FileStores) -> Result:
        local = commands.local_folder(stores, os.fsdecode(folder))
        if remote is not None:
            return await commands.sync(run, stores, local, remote)
        last = commands.last_remote(local)
        return await commands.sync(run, stores, local, last["location"], last["remote"])

    return _execute(options, command)


def checkout(
    checkout_id: str,
    source: Where | None = None,
    *,
    definition: str | None = None,
    erase: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Make ``checkouts/ID/`` on the server in one transaction, or `erase` it.

    It gets the files of `source`, or of a `definition`: lines of ``SHA512 SIZE PATH``.
    """
    if (source is not None) + (definition is not None) + bool(erase) != 1:
        raise InvalidArgument("give one of source, definition and erase")
    if not isinstance(definition, str | None):
        raise InvalidArgument("a definition is given as its text")
    text = None
    if definition is not None:
        text = definition.removeprefix("\ufeff"), "the definition"
    return _execute(options, commands.checkout, checkout_id, source, text)


def _execute(
    options: Options, command: Callable[..., Awaitable[Result]], *arguments: object
) -> Result:
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    stores = FileStores(run := _run(options), partial(_settings, options))
    return commands.execute(run, stores, partial(command, run, stores, *arguments))


def _run(options: Options) -> Run:
    def given(key: str, parse: Callable[[Any], Any], default: object = None) -> Any:
        try:
            return default if (value := options.get(key)) is None else parse(value)
        except InvalidArgument as error:
            raise InvalidArgument(f"{key}: {error}") from None

    def progress(stage: str) -> contextlib.nullcontext[Progress]:
        def tell(done: int, total: int | None) -> None:
            if callback := options.get("progress"):
                callback(stage, done, total or 0)

        return contextlib.nullcontext(tell)

    patterns = options.get("global_ignores", ())
    return Run(
        Pace(
            given("bwlimit", units.parse_rate),
            given("request_rate", units.parse_count),
        ),
        given("transfers", locations.parse_transfers, Run.transfers),
        bool(options.get("dry_run")),
        [patterns] if isinstance(patterns, str) else patterns,
        progress,
        not options.get("no_ignore"),
        given("max_delete", units.parse_whole_number),
        bool(options.get("forget_mounts")),
        given("timeout", units.parse_timeout, Run.timeout),
    )


def _settings(options: Options, servers: str, location: Location) -> ClientSettings:
    usual = options.get("server") or os.environ.get("NETFS_SERVER", "").strip()
    keys: dict[str, Any] = {"server": servers or usual or "localhost"}
    keys["timeout"] = options.get("timeout") or Run.timeout
    for pair in CREDENTIALS[:2], CREDENTIALS[2:]:
        is_given = any(options.get(key) is not None for key in pair)
        for key in pair:
            keys[key] = options.get(key) if is_given else getattr(location, key)
    return read_settings(keys)
