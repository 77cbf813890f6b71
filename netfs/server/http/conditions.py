"""Preconditions and ranges, as RFC 9110 has them."""

import datetime
import email.utils
import re
import time
from collections.abc import Mapping

from netfs.core import stamps
from netfs.core.records import Entry
from netfs.errors import ConditionFailed
from netfs.server.http.request import Refusal

#: The headers that make a write depend on the current version.
ON_WRITES = frozenset({"if-match", "if-none-match", "if-unmodified-since"})
#: With these, the answer to a read depends on the version.
ON_READS = ON_WRITES | {"if-modified-since", "range"}

_RANGE = re.compile(r"bytes=[\s,]*+([0-9]*+)-([0-9]*+)[\s,]*+", re.IGNORECASE)
_TAG = re.compile(r'(W/)?("[^"]*")')
_CLOCK = r"\d\d:\d\d:\d\d"
_DATE = re.compile(
    rf"\w{{3,9}}, \d\d?[ -]\w{{3}}[ -](\d\d){{1,2}} {_CLOCK} (GMT|UTC|[+-]0000)"
    rf"|\w{{3}} \w{{3}} [ \d]\d {_CLOCK} \d{{4}}",
    re.ASCII,
)


def last_modified(entry: Entry) -> int:
    """Return seconds since 1970. A date in the future must not be sent."""
    return max(min(entry.mtime_ns // 10**9, int(time.time())), 0)


def is_known(
    headers: Mapping[str, str], name: str, entry: Entry | None, tag: str
) -> bool:
    """Judge the preconditions in their order, on a version with the ETag `tag`.

    Return whether the caller has that version already, which ends a read with 304.
    """
    if "if-match" in headers:
        if not (entry and lists(headers["if-match"], tag, weak=False)):
            state = "has another ETag" if entry else "does not exist"
            raise ConditionFailed(f"{name!r} {state}, so If-Match does not hold")
    elif entry and _is_newer(entry, headers.get("if-unmodified-since")):
        raise ConditionFailed(f"{name!r} is newer than If-Unmodified-Since")
    if entry is None:
        return False
    if "if-none-match" in headers:
        return lists(headers["if-none-match"], tag, weak=True)
    return _is_newer(entry, headers.get("if-modified-since")) is False


def require_for_write(
    headers: Mapping[str, str], name: str, entry: Entry | None, tag: str
) -> None:
    asked = {key: headers[key] for key in ON_WRITES if key in headers}
    if is_known(asked, name, entry, tag):
        raise ConditionFailed(f"{name!r} is what If-None-Match rules out")


def parse_date(text: str | None) -> int | None:
    """Return None for anything but one date, since that is to be ignored."""
    if text is None or not _DATE.fullmatch(text):
        return None
    try:
        moment = email.utils.parsedate_to_datetime(text)
    except ValueError:
        return None
    return int(moment.replace(tzinfo=datetime.UTC).timestamp())


def wanted_range(headers: Mapping[str, str], entry: Entry, tag: str) -> range | None:
    """None stands for the whole file, which also answers several ranges."""
    asked = _RANGE.fullmatch(headers.get("range", ""))
    # A date never matches: two versions can have the same second.
    if not asked or headers.get("if-range", tag) != tag:
        return None
    first, last, size = _number(asked[1]), _number(asked[2]), entry.size
    if first is None:
        if last is None or (last and not size):
            return None
        span = range(max(size - last, 0), size)
    elif last is None:
        span = range(first, size)
    elif last < first:
        return None
    else:
        span = range(first, min(last + 1, size))
    if not span:
        message = f"the range is outside the {size} bytes of {entry.name!r}"
        raise Refusal(416, "bad-range", message, [("Content-Range", f"bytes */{size}")])
    return span


def _number(digits: str) -> int | None:
    """Twenty digits are past the end of any file, and more would be slow."""
    return int(digits.lstrip("0")[:20] or "0") if digits else None


def lists(value: str, tag: str, weak: bool) -> bool:
    """Whether a header's list has `tag`. Only a `weak` comparison takes weak ones."""
    tags = [each for is_weak, each in _TAG.findall(value) if weak or not is_weak]
    return value == "*" or tag in tags


def _is_newer(entry: Entry, date: str | None) -> bool | None:
    if (since := parse_date(date)) is None:
        return None
    # A file that was moved or copied here can be older than the one that it replaced.
    committed = stamps.time_ns(entry.stamp) // 10**9 if entry.stamp else 0
    shown = last_modified(entry)
    return shown != since and max(shown, committed) > since
