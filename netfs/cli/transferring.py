"""What the commands that move trees share: their flags, and their closing summary."""

import contextlib
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from netfs.cli import connecting, output
from netfs.cli.config import logs
from netfs.cli.filestores import FileStores
from netfs.cli.group import Failure
from netfs.cli.options import Option, as_json, flags, parse_path, switch
from netfs.errors import InvalidArgument
from netfs.util import units

if TYPE_CHECKING:
    from netfs.trees.interface import Change, File
    from netfs.trees.run import Run

#: More would exceed the sockets that a client keeps, and gain nothing.
_MAX_TRANSFERS = 64


def _parse_transfers(text: str) -> int:
    if (count := units.parse_count(text)) > _MAX_TRANSFERS:
        raise InvalidArgument(f"{text!r} is over {_MAX_TRANSFERS}")
    return count


def _parse_bwlimit(text: str) -> int:
    return units.parse_size(text.strip().removesuffix("/s"))


_OPTIONS = [
    switch("dry_run", "List what would change, and change nothing."),
    switch("verbose", "List each change.")._replace(short="-v"),
    Option("transfers", "N", _parse_transfers, "4", "Files or batches at once."),
    Option("bwlimit", "SIZE", _parse_bwlimit, None, "Bytes a second, such as 10MiB."),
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


class TransferReport(NamedTuple):
    """What a command that moves a tree has done, for its closing summary."""

    #: The paths that each action was taken on.
    actions: Mapping[str, list[str]]
    #: Further numbers for the summary, by label.
    counts: Mapping[str, int] = {}
    #: A sentence for each path.
    conflicts: Mapping[str, str] = {}
    #: Where the result is. It alone then goes to stdout, for scripts.
    location: str | None = None
    #: The files of a definition whose content the server lacks.
    missing: "Sequence[File]" = ()


def actions(
    changes: "Iterable[Change]", write: str, remove: str
) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {write: [], remove: []}
    for change in changes:
        found[write if change.new else remove].append(change.path)
    return found


def transferring(
    command: Callable[..., Awaitable[TransferReport]],
) -> Callable[..., None]:
    """Add the flags, run the command under trio, and print its report.

    The command is passed a ``Run`` and the ``FileStores`` first.
    """

    @flags(_OPTIONS)
    @as_json
    @functools.wraps(command)
    def wrapper(as_json: bool, **others: Any) -> None:
        import trio

        from netfs.trees.pacing import Pace
        from netfs.trees.run import Run

        started = time.monotonic()
        values = {option.key: others.pop(option.key) for option in _OPTIONS}
        logs.set_up(values["logconf"], logging.WARNING)
        pace = Pace(values["bwlimit"], values["request_rate"])
        with contextlib.closing(FileStores(values, pace)) as stores:
            run = Run(
                pace,
                values["transfers"],
                bool(values["dry_run"]),
                stores.global_ignores(),
                output.progress_bar,
            )
            report = trio.run(functools.partial(command, run, stores, **others))
        seconds = time.monotonic() - started
        if report.missing:
            _refuse(report.missing, as_json)
        if as_json:
            output.say_json(_as_json(run, report, seconds))
        else:
            _say(run, report, seconds, run.dry_run or values["verbose"])
        if run.left_out:
            raise click.exceptions.Exit(1)

    return wrapper


def _refuse(missing: "Sequence[File]", as_json: bool) -> None:
    rows = [{"sha512": f.sha512, "size": f.size, "path": f.path} for f in missing]
    if as_json:
        output.say_json({"missing": rows})
    else:
        for row in rows:
            output.say(" ".join(map(str, row.values())))
    files = "1 file" if len(rows) == 1 else f"{len(rows)} files"
    raise Failure(f"the server lacks the content of {files}")


def _as_json(run: "Run", report: TransferReport, seconds: float) -> dict[str, Any]:
    return {
        **{key.replace(" ", "_"): paths for key, paths in report.actions.items()},
        **report.counts,
        **({"location": report.location} if report.location else {}),
        "conflicts": report.conflicts,
        "skipped": run.skipped,
        "left_out": run.left_out,
        "ignored": run.ignored,
        "hashed_bytes": run.hashed,
        "transferred_bytes": run.transferred,
        "dry_run": run.dry_run,
        "seconds": round(seconds, 3),
    }


def _say(run: "Run", report: TransferReport, seconds: float, listed: bool) -> None:
    say = output.warn if report.location else output.say
    for action, paths in report.actions.items() if listed else ():
        for path in paths:
            say(f"{action}: {path}")
    notes = {
        "skipped": run.skipped,
        "left out": run.left_out,
        "in conflict": report.conflicts,
    }
    for label, reasons in notes.items():
        for path, why in reasons.items():
            output.warn(f"{label}: {path} ({why})")
    counts = {action: len(paths) for action, paths in report.actions.items()}
    more = {**report.counts, "ignored": run.ignored}
    more.update((label, len(reasons)) for label, reasons in notes.items())
    counts.update((label, count) for label, count in more.items() if count)
    summary = ", ".join(f"{count} {label}" for label, count in counts.items())
    if run.dry_run:
        say(f"dry run, so nothing was changed: {summary}")
    else:
        moved = units.format_size(run.transferred)
        say(f"{summary}; {moved} transferred in {seconds:.1f} s")
    if report.location:
        output.say(report.location)
