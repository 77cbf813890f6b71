"""Setting up ``logging``."""

import configparser
import json
import logging
import sys
import threading
from typing import Any

from netfs.cli.config import ini
from netfs.errors import InvalidArgument
from netfs.util import logtext

log = logging.getLogger(__name__)

# It logs each request's URL, and that of a key set may hold a secret.
logging.getLogger("httpx").setLevel(logging.WARNING)


class JsonFormatter(logging.Formatter):
    """Writes a record as one line of JSON, in ASCII."""

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": logtext.timestamp(int(record.created * 1000)),
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        elif record.stack_info:
            fields["traceback"] = record.stack_info
        return json.dumps(
            {
                key: logtext.without_tokens(logtext.well_formed(text))
                for key, text in fields.items()
            },
            separators=(",", ":"),
        )


def use_json() -> None:
    """From now on, put into JSON the log and whatever Python itself would print."""
    assert logging.lastResort
    logging.lastResort.setFormatter(JsonFormatter())
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # which prints a handler's failure as text

    def report(what: str, *error: Any) -> None:
        log.critical("%s", what, exc_info=error)

    sys.excepthook = lambda *error: report("ended by an internal error", *error)
    threading.excepthook = lambda event: report("a thread has failed", *event[:3])
    sys.unraisablehook = lambda event: report(
        event.err_msg or "an exception was ignored",
        event.exc_type,
        event.exc_value,
        event.exc_traceback,
    )


def is_json() -> bool:
    return isinstance(getattr(logging.lastResort, "formatter", None), JsonFormatter)


def as_json(error: str) -> str:
    """Return the line for the error that ends a command."""
    record = logging.LogRecord("netfs.cli", logging.ERROR, "", 0, error, None, None)
    return JsonFormatter().format(record)


def _apply_format() -> None:
    if is_json():
        for logger in [logging.root, *logging.root.manager.loggerDict.values()]:
            for handler in getattr(logger, "handlers", ()):
                handler.setFormatter(JsonFormatter())


def set_up(logconf: str | None, level: int) -> None:
    """Log as the file `logconf` says, or else to stderr from `level` up."""
    if logconf:
        try:
            parser = ini.read(logconf, extended=False)
        except InvalidArgument as error:  # as after `netfs ls -l notes`
            raise InvalidArgument(
                f"{error}; -l is --logconf, which takes a logging.config file"
            ) from None
        from_sections(parser, logconf)
    else:
        # A service's lines need a time; a command's are read as they come.
        time = "%(asctime)s " if level <= logging.INFO else ""
        logging.basicConfig(level=level, format=time + "%(levelname)s %(message)s")
        _apply_format()


def from_sections(parser: configparser.ConfigParser, path: str) -> None:
    from logging.config import fileConfig

    try:
        fileConfig(parser, disable_existing_loggers=False)
    except Exception as error:  # it evaluates the file's expressions
        what = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InvalidArgument(f"{path!r}: cannot set up logging: {what}") from None
    _apply_format()
