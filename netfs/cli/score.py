"""The ``score`` command, for machines on which score.cli is absent or broken."""

import importlib
from importlib.metadata import entry_points

import click

from netfs.cli.group import Failure, Group

_GROUP = "score.cli"


class _Dispatcher(Group):
    """Stands in for score.cli: its commands are the ``score.cli`` entry points."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [
            name for name in sorted(entry_points(group=_GROUP).names) if _loads(name)
        ]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load(cmd_name)


def _load(name: str) -> click.Command | None:
    for entry_point in entry_points(group=_GROUP, name=name):
        try:
            command: click.Command = entry_point.load()
        except Exception as error:
            raise Failure(f"the command {name!r} cannot be loaded: {error}") from None
        return command
    return None


def _loads(name: str) -> bool:
    """Another package's broken command must not break ``--help``."""
    try:
        return _load(name) is not None
    except Failure:
        return False


def main() -> None:
    try:
        # score.cli 0.4.4 needs pkg_resources, which setuptools no longer has.
        command = importlib.import_module("score.cli").main
    except Exception:
        command = _Dispatcher("score", help="Run the commands of SCORE modules.")
    command()
