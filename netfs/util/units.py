"""Sizes, durations, counts and switches as people write them."""

import re
from decimal import Decimal

from netfs.errors import InvalidArgument

_AMOUNT = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,20})?)\s*([a-z]*)")
_BYTES = {"": 1, "b": 1}
for _power, _letter in enumerate("kmgtp", start=1):
    _BYTES[_letter] = _BYTES[_letter + "ib"] = 1024**_power
    _BYTES[_letter + "b"] = 1000**_power
_SECONDS = {"ms": Decimal("0.001")} | {
    word: Decimal(seconds)
    for seconds, words in [
        (1, ("", "s", "sec", "second", "seconds")),
        (60, ("m", "min", "minute", "minutes")),
        (3600, ("h", "hour", "hours")),
        (86400, ("d", "day", "days")),
    ]
    for word in words
}
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
#: Sizes travel as int64.
MAX_SIZE = 2**63 - 1
#: Ten years: as good as never, and still a valid socket time-out.
MAX_SECONDS = 3650 * 86400


def parse_size(value: object) -> int:
    """Bytes, from ``4096``, ``"10M"``, ``"1.5 GiB"`` or ``"2GB"``."""
    match = _AMOUNT.fullmatch(str(value).strip().lower())
    if match and match[2] in _BYTES:
        size = int(Decimal(match[1]) * _BYTES[match[2]])
        if size <= MAX_SIZE:
            return size
    raise InvalidArgument(f"{value!r} is not a size such as 4096, 10MiB or 2GB")


def parse_rate(value: object) -> int:
    """Return bytes a second, from a size with or without "/s"."""
    text = value.strip().removesuffix("/s") if isinstance(value, str) else value
    return parse_size(text)


def parse_duration(value: object) -> float:
    """Seconds, from ``0.5``, ``"60s"``, ``"10 min"`` or a ``timedelta``."""
    if hasattr(value, "total_seconds"):
        value = value.total_seconds()
    text = f"{value:f}" if isinstance(value, float) else str(value)
    match = _AMOUNT.fullmatch(text.strip().lower())
    if match and match[2] in _SECONDS:
        return min(float(Decimal(match[1]) * _SECONDS[match[2]]), MAX_SECONDS)
    raise InvalidArgument(f"{value!r} is not a duration such as 30, 500ms or 10m")


def parse_timeout(value: object) -> float:
    """A duration above zero."""
    if seconds := parse_duration(value):
        return seconds
    raise InvalidArgument("a time-out must be above zero")


def parse_count(value: object) -> int:
    """A whole number above zero, perhaps grouped as ``10,000`` or ``10_000``."""
    text = str(value).strip()
    if re.fullmatch(r"[0-9]{1,18}|[0-9]{1,3}([,_][0-9]{3}){1,5}", text):
        count = int(re.sub("[,_]", "", text))
        if count:
            return count
    raise InvalidArgument(f"{value!r} is not a whole number above zero")


def parse_whole_number(value: object) -> int:
    """Like ``parse_count``, but zero is fine."""
    if str(value).strip() == "0":
        return 0
    try:
        return parse_count(value)
    except InvalidArgument:
        raise InvalidArgument(f"{value!r} is not a whole number from 0 up") from None


def parse_switch(value: object) -> bool:
    """True or false, in the spellings of an INI file."""
    try:
        return _SWITCHES[str(value).strip().lower()]
    except KeyError:
        raise InvalidArgument(f"{value!r} is neither true nor false") from None


def format_size(size: float) -> str:
    """Word a number of bytes for people."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 1024 or unit == "PiB":
            break
        size /= 1024
    return f"{size:.1f}".removesuffix(".0") + f" {unit}"
