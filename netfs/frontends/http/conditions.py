"""Entity tags and ranges, as RFC 9110 has them."""

import re
from collections.abc import Mapping

from netfs.core.records import Entry
from netfs.errors import ConditionFailed
from netfs.frontends.http.errors import Refusal

_RANGE = re.compile(r"bytes=\s*([0-9]*)-([0-9]*)", re.IGNORECASE)
_TAG = re.compile(r'(W/)?("[^"]*")')


def etag(entry: Entry) -> str:
    return f'"{entry.sha512}"'


def require_match(headers: Mapping[str, str], name: str, entry: Entry | None) -> None:
    if "if-match" in headers and not _lists(headers["if-match"], entry, weak=False):
        state = "has another ETag" if entry else "does not exist"
        raise ConditionFailed(f"{name!r} {state}, so If-Match does not hold")


def is_known(headers: Mapping[str, str], entry: Entry | None) -> bool:
    """Whether If-None-Match names this version."""
    return _lists(headers.get("if-none-match", ""), entry, weak=True)


def wanted_range(headers: Mapping[str, str], entry: Entry) -> range | None:
    """None stands for the whole file, which also answers several ranges."""
    asked = _RANGE.fullmatch(headers.get("range", ""))
    # A date never matches: two versions can have the same second.
    if not asked or headers.get("if-range", etag(entry)) != etag(entry):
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


def _lists(value: str, entry: Entry | None, weak: bool) -> bool:
    if entry is None:
        return False
    tags = [tag for is_weak, tag in _TAG.findall(value) if weak or not is_weak]
    return value == "*" or etag(entry) in tags
