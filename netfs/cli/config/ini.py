"""Reading INI files as editors really save them."""

import configparser
import os
import re

from netfs.errors import InvalidArgument
from netfs.net.address import is_numeric
from netfs.util import textfiles

_HEADER = re.compile(r"\[\s*([^\]]*?)\s*\]\s*([#;].*)?")
_KEY = re.compile(r"[\w.-]+\s*(=|:(\s|$))")
#: Sections in which no value has lines that look like keys.
_PLAIN = re.compile(
    r"(DEFAULT|server|proxy|logger|handler|formatter)s?([-._].*)?|filestore\..*|s3"
)


def read(path: str, *, extended: bool) -> configparser.ConfigParser:
    """Parse a file, with ``${here}`` and ``${cwd}``, or else ``%(here)s``."""
    sign = "$" if extended else "%"
    known = {"here": os.path.dirname(os.path.abspath(path)), "cwd": os.getcwd()}
    parser = configparser.ConfigParser(
        {key: value.replace(sign, 2 * sign) for key, value in known.items()},
        interpolation=(
            configparser.ExtendedInterpolation()
            if extended
            else configparser.BasicInterpolation()
        ),
    )
    try:
        parser.read_file(_tidy(textfiles.read(path, "a config file")), path)
    except configparser.Error as error:
        raise InvalidArgument(f"{path!r}: {_explain(error)}") from None
    return parser


def _tidy(text: str) -> list[str]:
    """Undo stray indentation, which would glue a line to the value above it."""
    lines, plain = [], True
    for line in re.split("\r\n|\r|\n", text):
        bare = line.strip()
        header = _HEADER.fullmatch(bare)
        if header and not is_numeric(header[1]):
            line, plain = f"[{header[1]}]", bool(_PLAIN.fullmatch(header[1]))
        elif plain and _KEY.match(bare):
            line = bare
        lines.append(line)
    return lines


def _explain(error: configparser.Error) -> str:
    if isinstance(error, configparser.MissingSectionHeaderError):
        return f"line {error.lineno} comes before any [section]"
    if isinstance(error, configparser.ParsingError):
        return f"line {error.errors[0][0]} is not 'key = value'"
    if isinstance(error, configparser.DuplicateOptionError):
        return f"line {error.lineno} sets {error.option!r} a second time"
    if isinstance(error, configparser.DuplicateSectionError):
        return f"line {error.lineno} starts [{error.section}] a second time"
    return " ".join(error.message.split())
