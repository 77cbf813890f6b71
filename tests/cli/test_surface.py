"""The commands and flags that scripts may rely on. The list only ever grows."""

from pathlib import Path

import click

from netfs.cli.main import main


def lines(command, path):
    if isinstance(command, click.Group):
        for name, inner in sorted(command.commands.items()):
            yield from lines(inner, [*path, name])
        return
    arguments = [p.name.upper() for p in command.params if type(p) is click.Argument]
    flags = [
        flag
        for param in command.params
        if isinstance(param, click.Option)
        for flag in param.opts + param.secondary_opts
    ]
    yield " ".join([*path, *arguments, *sorted(flags)])


def test_the_commands_and_their_flags_are_pinned():
    pinned = Path(__file__).with_name("surface.txt").read_text().splitlines()
    assert list(lines(main, [])) == pinned
