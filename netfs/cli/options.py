"""Settings that can be given as a flag, a variable, or a key of a config file."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import click

from netfs.errors import InvalidArgument
from netfs.util import units

_F = TypeVar("_F", bound=Callable[..., Any])


class Option(NamedTuple):
    """One setting, declared once for its flag, its variable and its key in a file."""

    #: ``max_file_size`` is the flag ``--max-file-size``.
    key: str
    metavar: str
    #: Raises ``InvalidArgument``.
    parse: Callable[[str], Any]
    default: str | None
    help: str
    short: str | None = None
    #: A repeatable flag; in a file, values between commas or white space.
    many: bool = False
    #: Those values may have spaces, so only commas and line ends part them.
    spaces: bool = False
    #: Refuse an empty value, which would be a dangerous mistake to overlook.
    vital: bool = False
    #: Without it the service is less safe, so its variable must not be empty.
    guard: bool = False
    #: Its FILE need not exist.
    written: bool = False

    def split(self, text: str) -> list[str]:
        """Return the values of a repeatable option."""
        words = re.split("[,\n]" if self.spaces else r"[,\s]", text)
        return [*filter(None, map(str.strip, words))]

    def read(self, text: str | None) -> Any:
        """Parse a config file's value, or without one the default."""
        if self.vital and text is not None and not text.strip(", \t\n"):
            raise InvalidArgument("it is empty; give it a value, or remove the key")
        text = self.default if text is None else text
        if self.many:
            return tuple(map(self.parse, self.split(text or "")))
        return None if text is None else self.parse(text)


def switch(key: str, help: str) -> Option:
    """A flag without a value, which is None unless it is given."""
    return Option(key, "", units.parse_switch, None, help)


def guards(*options: Option) -> list[Option]:
    return [option._replace(guard=True) for option in options]


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A click type for a parse function that raises ``InvalidArgument``."""

    name = "text"

    def __init__(self, parse: Callable[[str], Any]) -> None:
        self._parse = parse

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InvalidArgument as error:
            self.fail(str(error), param, ctx)


def flags(options: Sequence[Option]) -> Callable[[_F], _F]:
    """Add the options to a command."""

    def decorate(command: _F) -> _F:
        for option in reversed(options):
            names: Iterable[str] = filter(
                None, [option.short, "--" + option.key.replace("_", "-")]
            )
            command = click.option(
                *names,
                type=Parsed(option.parse) if option.metavar else bool,
                is_flag=not option.metavar,
                metavar=option.metavar or None,
                default=option.default,
                show_default=option.default is not None,
                multiple=option.many,
                help=option.help,
            )(command)
        return command

    return decorate


def parse_port(text: str) -> int:
    if re.fullmatch("[0-9]{1,5}", text.strip()) and int(text) < 65536:
        return int(text)
    raise InvalidArgument(f"{text!r} is not a port from 0 to 65535")


def parse_path(text: str) -> str:
    if not text or "\0" in text or "\n" in text:
        raise InvalidArgument(f"{text!r} is not a path")
    try:
        return os.fsdecode(os.fsencode(text))
    except UnicodeEncodeError:  # from a config file, in an ASCII locale
        return os.fsdecode(text.encode(errors="surrogateescape"))


LOGCONF = Option(
    "logconf", "FILE", parse_path, None, "A logging.config file to log by.", "-l"
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
