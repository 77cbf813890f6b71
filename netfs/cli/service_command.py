"""Where a service's settings come from: flags, then the environment, then a file."""

import re
from typing import Any

import click
from click.core import ParameterSource

from netfs.cli import serving
from netfs.cli.advice import advised
from netfs.cli.config import logs
from netfs.cli.config.environment import Environment, overlay
from netfs.cli.config.sections import Config
from netfs.cli.group import Failure
from netfs.errors import NetfsError

#: Keys of ``Context.meta``.
_FORMAT, _VARIABLES = "netfs.log_format", "netfs.variables"


class ServiceCommand(click.Command):
    """A command that takes an :class:`Environment`, and may fail in JSON."""

    def __init__(self, *args: Any, environment: Environment, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.environment = environment

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Before click, since its complaints are start-up errors too.
        named = re.findall(r"\0--log-format[=\0]([^\0]*)", "\0".join(["", *args]))
        chosen = named[-1] if named else self.environment.text("log_format")
        ctx.meta[_FORMAT] = chosen
        if chosen.strip().lower() == "json":
            logs.use_json()
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except NetfsError as error:
            flags = re.findall(r"--([a-z0-9-]+)", str(error))
            notes = [
                f"{variable} sets --{flag}"
                for flag in dict.fromkeys(flags)
                if (variable := ctx.meta.get(_VARIABLES, {}).get(flag))
            ]
            if not notes:
                raise
            raise Failure(f"{advised(str(error))} ({', '.join(notes)})") from None


def given(config: Config | None = None, section: str = "") -> dict[str, Any]:
    """Return the values of the flags and variables, to lay over the defaults or a file.

    A file's log format is heeded first, so that every other mistake is reported in it.
    """
    ctx = click.get_current_context()
    assert isinstance(ctx.command, ServiceCommand)
    environment, is_chosen = ctx.command.environment, ctx.meta[_FORMAT]
    if config and not is_chosen and config.value(section, serving.LOG_FORMAT) == "json":
        logs.use_json()
    # Before anything fails, since a typo may be the reason.
    environment.warn_of_typos()
    flags = {
        key: value
        for key, value in ctx.params.items()
        if ctx.get_parameter_source(key) is ParameterSource.COMMANDLINE
    }
    variables = environment.read(flags)
    ctx.meta[_VARIABLES] = {
        key.replace("_", "-"): environment.variable(key) for key in variables
    }
    return overlay(variables, flags)
