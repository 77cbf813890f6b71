"""``registry`` and its commands."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from netfs.cli import connecting, output
from netfs.cli.commands.trees import PATH
from netfs.cli.config import logs
from netfs.cli.group import Group
from netfs.cli.options import Parsed, as_json, flags
from netfs.cli.transferring import FORGET_MOUNTS, Invocation, transferring
from netfs.errors import InvalidArgument, NotFound
from netfs.util import units

if TYPE_CHECKING:
    from netfs.registry import Registry
    from netfs.trees.result import Result

_KEYS = "project", "asset", "version"
_TIMES = "upload_start", "upload_finish"


def _place(least: int, most: int) -> Callable[..., Any]:
    """The argument ``PROJECT/ASSET/VERSION``, or so many of its parts."""
    shape = "/".join(_KEYS[:least]).upper()
    for index in range(least, most):
        shape += f"[{'/' * bool(index)}{_KEYS[index].upper()}"
    shape += "]" * (most - least)

    def parse(text: str) -> list[str]:
        # Not even a trailing slash, which an unset $VERSION would leave in a delete.
        parts = text.split("/") if text else []
        if not least <= len(parts) <= most or not all(parts):
            raise InvalidArgument(f"{text!r} does not have that form")
        return parts

    given: dict[str, Any] = {} if least else {"default": ""}
    return click.argument("place", metavar=shape, type=Parsed(parse), **given)


def _parse_uploader(text: str) -> dict[str, Any]:
    name, *limits = text.split(",")
    found: dict[str, Any] = {"id": name.strip()}
    for limit in limits:
        key, has_value, value = map(str.strip, limit.partition("="))
        if key in found.keys() - {"id"}:
            raise InvalidArgument(f"{key!r} is given twice; repeat --uploader instead")
        if key == "trusted":
            found[key] = units.parse_switch(value) if has_value else True
        elif key in ("asset", "version", "until") and value:
            found[key] = value
        else:
            raise InvalidArgument(
                f"{key!r} is not asset=NAME, version=NAME, until=TIME or trusted"
            )
    return found


def _split_ids(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> tuple[str, ...]:
    return tuple(each.strip() for listed in given for each in listed.split(","))


def _format_uploader(uploader: dict[str, Any]) -> str:
    limits = [f"{k}={uploader[k]}" for k in (*_KEYS, "until") if k in uploader]
    return ",".join(
        [uploader["id"], *limits, *["trusted"] * uploader.get("trusted", 0)]
    )


_owners = click.option(
    "--owner",
    "owners",
    metavar="ID,ID",
    multiple=True,
    callback=_split_ids,
    help="The project's owners. Repeatable.",
)
_uploaders = click.option(
    "--uploader",
    "uploaders",
    metavar="ID[,LIMIT...]",
    type=Parsed(_parse_uploader),
    multiple=True,
    help="An uploader, with any of asset=NAME, version=NAME, until=TIME and trusted. "
    "Repeatable.",
)


def _connected(command: Callable[..., None]) -> Callable[..., None]:
    @flags(connecting.OPTIONS)
    @functools.wraps(command)
    def wrapper(**others: Any) -> None:
        from netfs.registry.client.api import with_settings

        values = {option.key: others.pop(option.key) for option in connecting.OPTIONS}
        logs.set_up(values["logconf"], logging.WARNING)
        with with_settings(connecting.read_settings(values)) as client:
            command(client, **others)

    return wrapper


@click.group(cls=Group)
def registry() -> None:
    """Immutable, versioned assets, on a server with --registry."""


@registry.command()
@click.argument("folder", type=PATH)
@_place(2, 3)
@click.option("--series", is_flag=True, help="Number a new project after PROJECT.")
@click.option("--probation", is_flag=True, help="Have it await an owner's approval.")
@_owners
@_uploaders
@transferring
async def publish(
    call: Invocation,
    folder: str,
    place: list[str],
    series: bool,
    probation: bool,
    owners: tuple[str, ...],
    uploaders: tuple[dict[str, Any], ...],
) -> "Result":
    """Make a version of the files in FOLDER, and print its name.

    Without VERSION, it gets the next number. Hidden files are left out. --owner and
    --uploader apply only if the project is new.
    """
    from netfs.registry.client import transfer
    from netfs.trees.result import Result

    keys = "prefix" if series else "project", *_KEYS[1:]
    request: dict[str, Any] = dict(zip(keys, place, strict=False))
    request["on_probation"] = probation
    request["permissions"] = {"owners": [*owners] or None, "uploaders": [*uploaders]}
    server = call.stores.on_server("")
    made, items = await transfer.publish(call.run, server, folder, request)
    action = "on probation" if made.get("on_probation") else "published"
    call.shown[action] = [item.path for item in items]
    return Result(location=_named(made))


@registry.command()
@_place(2, 3)
@click.argument("folder", type=PATH)
@click.option("--delete", is_flag=True, help="Remove the other files in FOLDER.")
@flags([FORGET_MOUNTS])
@transferring
async def fetch(
    call: Invocation, place: list[str], folder: str, delete: bool
) -> "Result":
    """Put a version's files into FOLDER, and print its name; by default the latest."""
    from netfs.registry.client import transfer
    from netfs.trees.result import Result, removed, written

    request = dict(zip(_KEYS, place, strict=False))
    server = call.stores.on_server("")
    found, done = await transfer.fetch(call.run, server, request, folder, delete)
    if digest := found.get("digest"):
        output.warn(f"on probation; to approve just these files: --digest {digest}")
    result = Result(
        written(done.plan), removed(done.plan), done.unchanged, location=_named(found)
    )
    return call.show(result, "copied", "deleted", "unchanged")


def _named(found: dict[str, Any]) -> str:
    return "/".join(found[key] for key in _KEYS)


@registry.command()
@_place(0, 2)
@as_json
@_connected
def ls(client: "Registry", place: list[str], as_json: bool) -> None:
    """List the projects, a project's assets, or an asset's versions."""
    from netfs.registry.layout import format_time

    if len(place) < 2:
        found = client.assets(*place) if place else client.projects()
        if as_json:
            output.say_json(found)
        else:
            for name in found:
                output.say(name)
        return
    versions, latest = client.versions(*place), None
    with contextlib.suppress(NotFound):
        latest = client.version(*place).version
    rows: list[dict[str, Any]] = [
        dataclasses.asdict(each)
        | {key: format_time(getattr(each, key)) for key in _TIMES}
        | {"latest": each.version == latest}
        for each in versions
    ]
    if as_json:
        output.say_json_array(rows)
        return
    output.say_table(
        ["version", "published", "by", "state"],
        (
            [
                row["version"],
                row["upload_finish"][:19] + "Z",
                row["upload_user_id"],
                "on probation" if row["on_probation"] else "latest" * row["latest"],
            ]
            for row in rows
        ),
    )


@registry.command()
@_place(3, 3)
@click.option(
    "--digest",
    metavar="DIGEST",
    help="Only if its files are those for which fetch printed this.",
)
@_connected
def approve(client: "Registry", place: list[str], digest: str | None) -> None:
    """End a version's probation."""
    client.approve(*place, digest=digest)


@registry.command()
@_place(3, 3)
@_connected
def reject(client: "Registry", place: list[str]) -> None:
    """Remove a version that is on probation."""
    client.reject(*place)


@registry.command()
@_place(1, 1)
@_owners
@_uploaders
@click.option("--no-uploaders", is_flag=True, help="Remove all uploaders.")
@as_json
@_connected
def permissions(
    client: "Registry",
    place: list[str],
    owners: tuple[str, ...],
    uploaders: tuple[dict[str, Any], ...],
    no_uploaders: bool,
    as_json: bool,
) -> None:
    """Show a project's owners and uploaders, or replace either list."""
    if uploaders and no_uploaders:
        raise click.UsageError("--uploader and --no-uploaders exclude each other.")
    if owners or uploaders or no_uploaders:
        client.set_permissions(
            *place,
            owners=owners or None,
            uploaders=uploaders if uploaders or no_uploaders else None,
        )
        return
    project = client.project(*place)
    if as_json:
        output.say_json({"owners": project.owners, "uploaders": project.uploaders})
        return
    for owner in project.owners:
        output.say(f"owner: {owner}")
    for uploader in project.uploaders:
        output.say(f"uploader: {_format_uploader(uploader)}")


@registry.command()
@_place(1, 1)
@click.argument("size", metavar="[SIZE|none]", required=False)
@as_json
@_connected
def quota(
    client: "Registry", place: list[str], size: str | None, as_json: bool
) -> None:
    """Show a project's usage and quota, or set the quota."""
    if size is not None:
        limit = None if size.lower() == "none" else units.parse_size(size)
        client.set_quota(place[0], limit)
        return
    found = client.project(*place)
    if as_json:
        output.say_json({"usage": found.usage, "quota": found.quota})
    else:
        most = "none" if found.quota is None else units.format_size(found.quota)
        output.say_fields({"usage": units.format_size(found.usage), "quota": most})


@registry.command()
@_place(1, 2)
@_connected
def refresh(client: "Registry", place: list[str]) -> None:
    """Work out anew a project's usage, or an asset's latest version."""
    if len(place) == 1:
        client.refresh_usage(*place)
    else:
        client.refresh_latest(*place)


@registry.command()
@_place(1, 3)
@_connected
def delete(client: "Registry", place: list[str]) -> None:
    """Delete a project, an asset or a version, for good."""
    ways: list[Callable[..., None]]
    ways = [client.delete_project, client.delete_asset, client.delete_version]
    ways[len(place) - 1](*place)


@registry.command()
@click.option(
    "--after",
    metavar="NAME",
    default="",
    help="Start past this record, or at a UTC time such as 2030-01-31T12:00.",
)
@as_json
@_connected
def log(client: "Registry", after: str, as_json: bool) -> None:
    """List what was added and deleted in the last 7 days."""
    if as_json:
        output.say_json_array(client.log(after))
        return
    for record in client.log(after):
        what = "/".join(record[key] for key in _KEYS if key in record)
        latest = " (latest)" if record.get("latest") else ""
        output.say(f"{record['name']}  {record['type']}  {what}{latest}")
