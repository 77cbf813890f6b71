"""``serve`` and ``serve-conf``."""

import os
from collections.abc import Mapping
from typing import Any

import click

from netfs.cli import serving
from netfs.cli.config.environment import Environment, overlay
from netfs.cli.config.sections import Config
from netfs.cli.options import LOGCONF, Option, Parsed, flags, parse_path
from netfs.cli.service_command import ServiceCommand, given
from netfs.errors import InvalidArgument
from netfs.util import units

_FOLDER = Option("folder", "FOLDER", parse_path, None, "The folder to serve.")
_OPTIONS = [
    *serving.OPTIONS,
    Option(
        "scan_interval",
        "TIME",
        units.parse_duration,
        "600s",
        "The pause between scans for files changed by hand; 0 scans only at the start.",
    ),
    Option(
        "gc_max_age",
        "TIME",
        units.parse_duration,
        "31d",
        "Collect pool content that has had no name for this long.",
    ),
    Option(
        "gc_period",
        "TIME",
        units.parse_duration,
        "8h",
        "The pause between garbage collections; 0 is never.",
    ),
    Option(
        "gc_extra_path",
        "FOLDER",
        parse_path,
        None,
        "Keep pool content that a symlink below this folder leads to. Repeatable.",
        many=True,
        spaces=True,
    ),
]
_ENVIRONMENT = Environment("serve", [_FOLDER, *_OPTIONS])


@click.command(cls=ServiceCommand, environment=_ENVIRONMENT)
@click.argument("folder", type=Parsed(parse_path), required=False)
@flags(_ENVIRONMENT.shown(_OPTIONS))
def serve(**values: Any) -> None:
    """Serve FOLDER, which is created if it is missing.

    FOLDER may come from NETFS_SERVE_FOLDER, and each flag from the variable beside it.
    A flag wins over its variable. Part a repeatable one's values by commas.
    """
    values = overlay(values, given())
    if values["folder"] is None:
        raise click.UsageError("Missing argument 'FOLDER', or NETFS_SERVE_FOLDER.")
    serving.set_up_logging(values["logconf"])
    _serve(values)


@click.command("serve-conf", cls=ServiceCommand, environment=_ENVIRONMENT)
@click.argument("conf")
@click.argument("name", required=False)
@flags(_ENVIRONMENT.shown([LOGCONF, serving.LOG_FORMAT]))
def serve_conf(conf: str, name: str | None, **_: Any) -> None:
    """Serve as the INI file CONF says.

    The section is [server], or with a NAME [server-NAME] or [server.NAME]. Its keys
    are "folder" and the flags of "serve". Values may use ${here} and ${cwd}. The
    variables of "serve", such as NETFS_SERVE_HTTP, win over the file.
    """
    config = Config(conf)
    section = config.server_section(name)
    higher = given(config, section)
    values = overlay(config.read(section, [_FOLDER, *_OPTIONS]), higher)
    if values["folder"] is None:
        raise config.error(f"[{section}] needs the key 'folder'")
    serving.set_up_logging(values["logconf"], config)
    _serve(values)


def _serve(values: Mapping[str, Any]) -> None:
    from netfs.stores.folder.pool.collector import CollectionPolicy
    from netfs.stores.folder.store import open_folder_store

    folder = os.path.abspath(os.path.expanduser(values["folder"]))
    extra = [os.path.abspath(path) for path in values["gc_extra_path"]]
    for path in extra:
        if not os.path.isdir(path):
            raise InvalidArgument(f"--gc-extra-path {path!r} is not a folder")
    policy = CollectionPolicy(values["gc_max_age"], values["gc_period"], extra)
    serving.run(
        lambda: open_folder_store(folder, values["scan_interval"], policy=policy),
        repr(folder),
        values,
    )
