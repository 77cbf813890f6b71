"""Setting up ``logging``."""

import configparser
import logging

from netfs.cli.config import ini
from netfs.errors import InvalidArgument

# It logs each request's URL, and that of a key set may hold a secret.
logging.getLogger("httpx").setLevel(logging.WARNING)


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


def from_sections(parser: configparser.ConfigParser, path: str) -> None:
    from logging.config import fileConfig

    try:
        fileConfig(parser, disable_existing_loggers=False)
    except Exception as error:  # it evaluates the file's expressions
        what = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InvalidArgument(f"{path!r}: cannot set up logging: {what}") from None
