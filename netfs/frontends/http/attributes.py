"""A file's attributes to and from headers."""

import base64
import contextlib
import re
import urllib.parse
from collections.abc import Iterator, Mapping

from netfs.core import records
from netfs.core.descriptions import content_type
from netfs.core.records import Attributes, Entry
from netfs.errors import InvalidArgument
from netfs.frontends.http.errors import NO_CACHE
from netfs.server.http.conditions import last_modified
from netfs.server.http.downloads import MEDIA_TYPE, WORD, guarded_type
from netfs.server.http.exchange import http_date
from netfs.server.http.request import Headers

_OPTION = "x-netfs-option-"
#: With these, a response's headers still fit the 4 KiB that nginx allows by default.
_OPTION_BYTES = 2048
_DIGEST = re.compile(r"(?:^|,)\s*sha-512=:([A-Za-z0-9+/]{86})(?:==)?:", re.IGNORECASE)
_ENCODED = "UTF-8''"


def etag(entry: Entry) -> str:
    return f'"{entry.sha512}"'


def to_headers(entry: Entry) -> Headers:
    kind = content_type(entry).strip()
    digest = base64.b64encode(bytes.fromhex(entry.sha512)).decode()
    options = entry.attributes.options
    return [
        *guarded_type(
            kind if MEDIA_TYPE.fullmatch(kind) else "application/octet-stream"
        ),
        ("ETag", etag(entry)),
        ("Repr-Digest", f"sha-512=:{digest}:"),
        ("Last-Modified", http_date(last_modified(entry))),
        ("Accept-Ranges", "bytes"),
        NO_CACHE,
        *(_option_headers(options) if options else ()),
    ]


def from_headers(headers: Mapping[str, str]) -> Attributes:
    options = {}
    for name, value in headers.items():
        if name.startswith(_OPTION):
            if name == _OPTION:
                raise InvalidArgument("X-Netfs-Option- must be followed by a key")
            options[name.removeprefix(_OPTION)] = _option_value(name, value)
    kind = headers.get("content-type") or None
    if kind and not MEDIA_TYPE.fullmatch(kind):
        raise InvalidArgument("Content-Type must be a media type such as text/plain")
    return records.make_attributes(kind, options or None, False)


def content_digest(headers: Mapping[str, str]) -> str | None:
    """Return the SHA-512 that the sender vouches for, in hexadecimal."""
    if "content-digest" not in headers:
        return None
    if found := _DIGEST.search(headers["content-digest"]):
        return base64.b64decode(found[1] + "==").hex()
    raise InvalidArgument("Content-Digest must hold sha-512=:BASE64:")


def _option_headers(options: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Leave out what cannot be a header. The metadata has them all, exactly."""
    room = _OPTION_BYTES
    for key, value in options.items():
        plain = value.isascii() and value.isprintable() and value == value.strip()
        if not plain or value.startswith(_ENCODED):
            value = _ENCODED + urllib.parse.quote(value, safe="")
        size = len(_OPTION + key + value) + len(": \r\n")
        if size <= room and re.fullmatch(WORD, key, re.ASCII):
            room -= size
            yield f"X-Netfs-Option-{key}", value


def _option_value(name: str, value: str) -> str:
    raw = value.encode("latin-1")
    if value.startswith(_ENCODED):
        raw = urllib.parse.unquote_to_bytes(raw[len(_ENCODED) :])
    with contextlib.suppress(UnicodeError):
        return raw.decode()
    raise InvalidArgument(f"the header {name[:80]!r} is not UTF-8")
