"""A command group that reports every failure in one line."""

import contextlib
import errno
import re
import sys
from collections.abc import Iterator
from typing import IO, Any

import click

from netfs.cli.advice import advised
from netfs.cli.config import logs
from netfs.cli.output import printable
from netfs.errors import NetfsError, StorageError, first_of, reason

#: A message may quote a value, and a token may have been put in the wrong place.
_TOKEN = re.compile(r"eyJ[\w-]{8,}\.[\w.-]*", re.IGNORECASE)


class Failure(click.ClickException):
    """Ends a command with a one-line message, in which any token is masked."""

    def __init__(self, message: str, exit_code: int = 1) -> None:
        super().__init__(printable(_TOKEN.sub("(a token)", message)))
        self.exit_code = exit_code  # type: ignore[misc]

    def show(self, file: IO[Any] | None = None) -> None:
        if logs.is_json():
            click.echo(logs.as_json(self.message), file, err=True)
        else:
            super().show(file)


class Group(click.Group):
    """A command group that turns its commands' errors into a ``Failure``.

    It does not do so in ``main``, which is skipped when ``score`` runs the group.
    """

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        with _in_one_line():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with _in_one_line():
            return super().invoke(ctx)

    def format_commands(
        self, ctx: click.Context, formatter: click.HelpFormatter
    ) -> None:
        """Wrap each summary, where click would cut it short."""
        rows = [
            (name, command.get_short_help_str(sys.maxsize))
            for name in self.list_commands(ctx)
            if (command := self.get_command(ctx, name)) and not command.hidden
        ]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


@contextlib.contextmanager
def _in_one_line() -> Iterator[None]:
    try:
        try:
            yield
        except BaseExceptionGroup as group:
            raise first_of(group) from None
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        where = f"'{error.ctx.command_path} --help'" if error.ctx else "--help"
        message = error.format_message()
        ending = "" if message.endswith((".", "?", "?)")) else "."
        raise Failure(f"{message}{ending} See {where}.", 2) from None
    except NetfsError as error:
        if isinstance(error, StorageError) and type(error.__cause__) is BrokenPipeError:
            raise error.__cause__ from None
        raise Failure(advised(str(error))) from None
    except OSError as error:
        if error.errno == errno.EPIPE:
            raise  # click ends quietly, as `netfs ls | head` should
        where = f"{error.filename!r}: " if error.filename else ""
        raise Failure(advised(where + reason(error))) from None
    except KeyboardInterrupt:
        raise Failure("interrupted", 130) from None
