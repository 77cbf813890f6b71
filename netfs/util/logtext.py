"""Times and users' text, as logs show them."""

import re
import time

#: A token may have been put in the wrong place.
_TOKEN = re.compile(r"eyJ[\w-]{8,}\.[\w.-]*", re.IGNORECASE)


def without_tokens(text: str) -> str:
    return _TOKEN.sub("(a token)", text)


def well_formed(text: str) -> str:
    """Spell out lone surrogates, which many readers of JSON refuse."""
    return text.encode(errors="backslashreplace").decode()


def timestamp(milliseconds: int) -> str:
    """Return a time since the epoch in RFC 3339's form, in UTC."""
    seconds, rest = divmod(milliseconds, 1000)
    return time.strftime(f"%Y-%m-%dT%H:%M:%S.{rest:03}Z", time.gmtime(seconds))
