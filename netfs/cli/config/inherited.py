"""Config files that build on others, which score.init's parser reads."""

import configparser
import importlib
import logging
import warnings

from netfs.cli.config import ini
from netfs.errors import InvalidArgument, reason

log = logging.getLogger(__name__)

_SECTION = "score.init"


def builds_on_others(parser: configparser.ConfigParser) -> bool:
    return any(parser.has_option(_SECTION, key) for key in ("based_on", "include"))


def read(path: str) -> list[configparser.ConfigParser]:
    """Return the merged configuration, and then each file that went into it."""
    try:
        parse = importlib.import_module("score.init").parse_config_file
    except ImportError:
        raise InvalidArgument(
            f"{path!r}: based_on and include need score.init; install netfs[score]"
        ) from None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            merged = parse(path, return_configparser=True)
    except Exception as error:
        raise InvalidArgument(f"{path!r}: {_explain(error)}") from None
    for warning in caught:
        log.warning("%r: %r", path, str(warning.message))
    sources = merged.get(_SECTION, "_files", raw=True, fallback="").split("\n")
    return [merged, *(ini.read(each, extended=True) for each in sources if each)]


def _explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"cannot read {error.filename!r}: {reason(error)}"
    if (
        isinstance(error, UnicodeError)
        or "\\ufeff" in str(error)
        or "\\x00" in str(error)
    ):
        return (
            "score.init reads it and the files it names only as UTF-8 without a "
            "byte order mark, and in a UTF-8 locale"
        )
    return f"score.init cannot read it: {' '.join(reason(error).split())}"
