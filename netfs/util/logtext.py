"""Times and users' text, as logs show them."""

import functools
import re
import time

#: A JWT has two parts that start so; "surveyJanuary.csv" has one. The second is
#: optional here, so that no text is scanned twice.
_TOKEN = re.compile(r"eyJ[\w-]*+(\.eyJ[\w.-]*)?", re.ASCII)


def without_tokens(text: str) -> str:
    """Mask any token that has been put in the wrong place."""
    return _TOKEN.sub(lambda found: "(a token)" if found[1] else found[0], text)


def well_formed(text: str) -> str:
    """Spell out lone surrogates, which many readers of JSON refuse."""
    return text.encode(errors="backslashreplace").decode()


def timestamp(milliseconds: int) -> str:
    """Return a time since the epoch in RFC 3339's form, in UTC."""
    seconds, rest = divmod(milliseconds, 1000)
    return f"{_second(seconds)}.{rest:03}Z"


@functools.lru_cache(2)
def _second(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))
