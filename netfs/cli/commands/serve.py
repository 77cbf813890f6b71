"""``serve`` and ``serve-conf``."""

import os
from collections.abc import Mapping
from typing import Any

import click

from netfs.cli import serving
from netfs.cli.config.sections import Config
from netfs.cli.options import LOGCONF, Option, Parsed, flags, parse_path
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


@click.command()
@click.argument("folder", type=Parsed(parse_path))
@flags(_OPTIONS)
def serve(**values: Any) -> None:
    """Serve FOLDER, which is created if it is missing."""
    serving.set_up_logging(values["logconf"])
    _serve(values)


@click.command("serve-conf")
@click.argument("conf")
@click.argument("name", required=False)
@flags([LOGCONF])
def serve_conf(conf: str, name: str | None, logconf: str | None) -> None:
    """Serve as the INI file CONF says.

    The section is [server], or with a NAME [server-NAME] or [server.NAME]. Its keys
    are "folder" and the flags of "serve". Values may use ${here} and ${cwd}.
    """
    config = Config(conf)
    section = config.server_section(name)
    values = config.read(section, [_FOLDER, *_OPTIONS])
    if values["folder"] is None:
        raise config.error(f"[{section}] needs the key 'folder'")
    serving.set_up_logging(logconf or values["logconf"], config)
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
