"""What the commands that move trees share: their flags, and their closing summary."""

import atexit
import contextlib
import functools
import gc
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from netfs.cli import connecting, output
from netfs.cli.config import logs
from netfs.cli.filestores import NamedStores
from netfs.cli.group import Failure
from netfs.cli.options import Option, as_json, flags, parse_path, switch
from netfs.util import units

if TYPE_CHECKING:
    from netfs.trees.locations import FileStores
    from netfs.trees.result import Result
    from netfs.trees.run import Run


def _parse_transfers(text: str) -> int:
    from netfs.trees.locations import parse_transfers

    return parse_transfers(text)


_OPTIONS = [
    switch("dry_run", "List what would change, and change nothing."),
    switch("verbose", "List each change.")._replace(short="-v"),
    Option("transfers", "N", _parse_transfers, "4", "Files or batches at once."),
    Option("bwlimit", "SIZE", units.parse_rate, None, "Bytes a second, such as 10MiB."),
    Option("request_rate", "N", units.parse_count, None, "Requests a second."),
    Option(
        "config",
        "FILE",
        parse_path,
        None,
        "Named stores and global_ignores.  [default: $NETFS_CONFIG, or "
        "~/.config/netfs/netfs.ini]",
    ),
    *connecting.OPTIONS,
]
#: A command may add these with ``flags``.
FORGET_MOUNTS = switch("forget_mounts", "Take a folder whose disk is gone as it is.")
SCANNING = [
    switch("no_ignore", "Turn ignore files and global_ignores off."),
    FORGET_MOUNTS,
]
MAX_DELETE = Option(
    "max_delete",
    "N",
    units.parse_whole_number,
    None,
    "Change nothing if more files than this would be deleted.",
)
_NOTES = "skipped", "left_out", "inexact"
_TOTALS = "ignored ignored_files hashed_bytes transferred_bytes dry_run seconds"


class Invocation(NamedTuple):
    """What such a command works with."""

    run: "Run"
    stores: "FileStores"
    named: NamedStores
    #: The command fills in what its summary counts: paths or a number, by label.
    shown: dict[str, Sequence[str] | int]

    def show(self, result: "Result", *fields: str) -> "Result":
        self.shown.update((f.replace("_", " "), getattr(result, f)) for f in fields)
        return result


def transferring(command: Callable[..., Awaitable["Result"]]) -> Callable[..., None]:
    """Add the flags, run the command with an ``Invocation``, and print its result."""

    @flags(_OPTIONS)
    @as_json
    @functools.wraps(command)
    def wrapper(as_json: bool, **others: Any) -> None:
        from netfs.trees import commands
        from netfs.trees.locations import FileStores
        from netfs.trees.pacing import Pace
        from netfs.trees.run import Run

        every = *_OPTIONS, *SCANNING, MAX_DELETE
        values = {option.key: others.pop(option.key, None) for option in every}
        logs.set_up(values["logconf"], logging.WARNING)
        named = NamedStores(values)
        run = Run(
            Pace(values["bwlimit"], values["request_rate"]),
            values["transfers"],
            bool(values["dry_run"]),
            named.global_ignores(),
            output.progress_bar,
            not values["no_ignore"],
            values["max_delete"],
            bool(values["forget_mounts"]),
            values["timeout"],
        )
        call = Invocation(run, FileStores(run, named.settings), named, {})
        with _few_collections():
            result = commands.execute(run, call.stores, lambda: command(call, **others))
        if result.missing:
            _refuse(result, as_json)
        if as_json:
            output.say_json(_as_json(result, call.shown))
        else:
            _say(result, call.shown, run.dry_run or values["verbose"])
        if not result.ok:
            raise click.exceptions.Exit(1)

    return wrapper


@contextlib.contextmanager
def _few_collections() -> Iterator[None]:
    """A tree is many small objects without cycles, which need not be searched."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _refuse(result: "Result", as_json: bool) -> None:
    if as_json:
        output.say_json({"missing": result.missing})
    else:
        for row in result.missing:
            output.say(" ".join(map(str, row.values())))
    count = len(result.missing)
    raise Failure(f"the server lacks the content of {count} file{'s' * (count > 1)}")


def _as_json(result: "Result", shown: Mapping[str, object]) -> dict[str, Any]:
    keys = "conflicts", *_NOTES, *_TOTALS.split()
    return {
        **{label.replace(" ", "_"): value for label, value in shown.items()},
        **({"location": result.location} if result.location else {}),
        **{key: getattr(result, key) for key in keys},
    }


def _say(
    result: "Result", shown: Mapping[str, Sequence[str] | int], listed: bool
) -> None:
    # With a location, that alone goes to stdout, for scripts.
    say, counts = output.warn if result.location else output.say, []
    for label, value in shown.items():
        if not isinstance(value, int):
            counts.append(f"{len(value)} {label}")
            for path in value if listed else ():
                say(f"{label}: {path}")
        elif value:
            counts.append(f"{value} {label}")
    if result.ignored:
        files = result.ignored_files
        detail = f" ({files} files)" if files > result.ignored else ""
        counts.append(f"{result.ignored} ignored{detail}")
    notes = {key.replace("_", " "): getattr(result, key) for key in _NOTES}
    for label, reasons in (notes | {"in conflict": result.conflicts}).items():
        counts += [f"{len(reasons)} {label}"] * bool(reasons)
        for path, why in reasons.items():
            output.warn(f"{label}: {path} ({why})")
    if result.dry_run:
        say(f"dry run, so nothing was changed: {', '.join(counts)}")
    else:
        moved = units.format_size(result.transferred_bytes)
        say(f"{', '.join(counts)}; {moved} transferred in {result.seconds:.1f} s")
    if result.location:
        output.say(result.location)
