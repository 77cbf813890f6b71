"""``upload``, ``download``, ``ls``, ``stat``, ``rm``, ``cp`` and ``mv``."""

import dataclasses
import json
import os
import sys
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import click

from netfs.cli import output
from netfs.cli.connecting import NAME, connected
from netfs.cli.options import Parsed, as_json, parse_path
from netfs.client import info
from netfs.client.info import FileInfo
from netfs.client.operations import Operations, make_put
from netfs.client.runtimes.blocking import run
from netfs.client.targets import is_device
from netfs.core.names import covers, normalise, normalise_prefix
from netfs.errors import InvalidArgument
from netfs.protocol.wire import MAX_PAGE, Job


@click.command()
@click.argument("path", metavar="NAME", type=NAME)
@click.argument("file", type=Parsed(parse_path))
@connected
def upload(operations: Operations, path: bytes, file: str) -> None:
    """Store the local FILE as NAME. FILE may be - for stdin."""
    if file != "-" and not os.path.lexists(file) and os.path.isfile(path):
        raise InvalidArgument(
            f"there is no file {file!r}; the name on the server comes first, "
            "and then the local file"
        )
    if file != "-" and os.path.isdir(file):
        raise InvalidArgument(f"{file!r} is a directory; `netfs copy` sends those")
    put = make_put(path)
    # Without seek: stdin is read from where it stands, not from its start.
    source: Any = SimpleNamespace(read=_stdin().read1) if file == "-" else file
    with output.progress_bar(put.name) as progress:
        run(operations.upload(put, source, progress))
        run(operations.commit())


@click.command()
@click.argument("path", metavar="NAME", type=NAME)
@click.argument("file", type=Parsed(parse_path))
@connected
def download(operations: Operations, path: bytes, file: str) -> None:
    """Save the file NAME as the local FILE. FILE may be - for stdout."""
    target: Any = file
    if file == "-":
        target = SimpleNamespace(write=sys.stdout.buffer.write)
    # What has gone down a pipe cannot be taken back for another attempt.
    streams = file == "-" or is_device(file)
    with output.progress_bar(normalise(path)) as progress:
        run(operations.download(path, target, 0 if streams else 1, progress=progress))


@click.command()
@click.argument("prefix", type=NAME, default="")
@click.option("--long", is_flag=True, help="Show sizes and times too.")
@as_json
@connected
def ls(operations: Operations, prefix: bytes, long: bool, as_json: bool) -> None:
    """List the files at or below PREFIX."""
    files = _listing(operations, normalise_prefix(prefix))
    if as_json:
        output.say_json_array(map(info.as_json, files))
        return
    for file in files:
        if long:
            damage = f"  ({file.damage})" if file.damage else ""
            time = output.format_time(file.mtime)
            output.say(f"{file.size:13}  {time}  {file.name}{damage}")
        else:
            output.say(file.name)


@click.command()
@click.argument("path", metavar="NAME", type=NAME)
@as_json
@connected
def stat(operations: Operations, path: bytes, as_json: bool) -> None:
    """Describe the file NAME."""
    file = run(operations.stat(path))
    if as_json:
        output.say_json(info.as_json(file))
        return
    fields = dataclasses.asdict(file)
    del fields["id"], fields["mtime_ns"]
    fields["mtime"] = output.format_time(file.mtime)
    fields["options"] = file.options and json.dumps(file.options, ensure_ascii=False)
    output.say_fields({k: v for k, v in fields.items() if v or k == "size"})


@click.command()
@click.argument("paths", metavar="NAME...", type=NAME, nargs=-1, required=True)
@click.option("--missing-ok", is_flag=True, help="Skip names that do not exist.")
@connected
def rm(operations: Operations, paths: tuple[bytes, ...], missing_ok: bool) -> None:
    """Delete the named files: all of them, or none."""
    for name in dict.fromkeys(map(normalise, paths)):
        run(operations.delete(name, missing_ok, None))
    run(operations.commit())


def _copying(command: Callable[..., None]) -> click.Command:
    for decorate in (
        connected,
        click.option(
            "--no-clobber", "-n", is_flag=True, help="Fail if a target exists."
        ),
        click.argument("target", type=NAME),
        click.argument("source", type=NAME),
    ):
        command = decorate(command)
    return click.command()(command)


@_copying
@click.option("--recursive", "-r", is_flag=True, help="Copy a folder.")
def cp(
    operations: Operations,
    source: bytes,
    target: bytes,
    no_clobber: bool,
    recursive: bool,
) -> None:
    """Copy SOURCE to TARGET on the server, in one commit.

    A TARGET that ends in / is the folder to copy into.
    """
    _copy(operations, Job.CLONE, source, target, no_clobber, recursive)


@_copying
def mv(operations: Operations, source: bytes, target: bytes, no_clobber: bool) -> None:
    """Rename the file or folder SOURCE to TARGET on the server, in one commit.

    A TARGET that ends in / is the folder to move into.
    """
    _copy(operations, Job.MOVE, source, target, no_clobber, True)


def _copy(
    operations: Operations,
    job: Job,
    source: bytes,
    target: bytes,
    if_absent: bool,
    recursive: bool,
) -> None:
    old, new = normalise(source.rstrip(b"/")), normalise_prefix(target)
    if target.endswith(b"/"):
        new = f"{new}/{old.rpartition('/')[2]}".lstrip("/")
    first = next(_listing(operations, old, 1), None)
    if first is None or first.name == old:
        run(operations.copy(job, old, make_put(new, if_absent)))
    elif not recursive:
        raise InvalidArgument(f"{old!r} is a folder; give -r to copy it")
    elif covers(old, new := normalise(new)) or covers(new, old):
        raise InvalidArgument(f"one of the folders {old!r} and {new!r} holds the other")
    else:
        for file in _listing(operations, old):
            put = make_put(new + file.name.removeprefix(old), if_absent)
            run(operations.copy(job, file.name, put))
    run(operations.commit())


def _stdin() -> Any:
    if sys.stdin is None:
        raise InvalidArgument("standard input is closed")
    return sys.stdin.buffer


def _listing(
    operations: Operations, prefix: str, limit: int = MAX_PAGE
) -> Iterator[FileInfo]:
    after: str | None = ""
    while after is not None:
        files, after = run(operations.page(prefix, after, limit))
        yield from files
