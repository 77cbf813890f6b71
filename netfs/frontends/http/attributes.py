"""A file's attributes to and from headers."""

import base64
import contextlib
import email.utils
import mimetypes
import posixpath
import re
import urllib.parse
from collections.abc import Iterator, Mapping

from netfs.core import records
from netfs.core.records import Attributes, Entry
from netfs.errors import InvalidArgument
from netfs.frontends.http.conditions import etag
from netfs.frontends.http.errors import Headers

_OPTION = "x-netfs-option-"
#: With these, a response's headers still fit the 4 KiB that nginx allows by default.
_OPTION_BYTES = 2048
_WORD = r"[\w!#$%&'*+.^`|~-]+"
_MEDIA_TYPE = re.compile(rf"{_WORD}/{_WORD}( *;[ -~]*)?", re.ASCII)
_DIGEST = re.compile(r"(?:^|,)\s*sha-512=:([A-Za-z0-9+/]{86})(?:==)?:", re.IGNORECASE)
_ENCODED = "UTF-8''"
#: Python's own table, so that every server guesses alike.
_GUESSES = {**mimetypes.MimeTypes().types_map[0], **mimetypes.MimeTypes().types_map[1]}


def content_type(entry: Entry) -> str:
    """Return the stored type, or else a guess from the name."""
    extension = posixpath.splitext(entry.name)[1].lower()
    guess = _GUESSES.get(extension, "application/octet-stream")
    return entry.attributes.content_type or guess


def to_headers(entry: Entry) -> Headers:
    kind = content_type(entry).strip()
    digest = base64.b64encode(bytes.fromhex(entry.sha512)).decode()
    modified = email.utils.formatdate(entry.mtime_ns // 10**9, usegmt=True)
    return [
        (
            "Content-Type",
            kind if _MEDIA_TYPE.fullmatch(kind) else "application/octet-stream",
        ),
        ("ETag", etag(entry)),
        ("Repr-Digest", f"sha-512=:{digest}:"),
        ("Last-Modified", modified),
        ("Accept-Ranges", "bytes"),
        *_option_headers(entry.attributes.options),
    ]


def from_headers(headers: Mapping[str, str]) -> Attributes:
    options = {}
    for name, value in headers.items():
        if name.startswith(_OPTION):
            if name == _OPTION:
                raise InvalidArgument("X-Netfs-Option- must be followed by a key")
            options[name.removeprefix(_OPTION)] = _option_value(name, value)
    kind = headers.get("content-type") or None
    if kind and not _MEDIA_TYPE.fullmatch(kind):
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
        if size <= room and re.fullmatch(_WORD, key, re.ASCII):
            room -= size
            yield f"X-Netfs-Option-{key}", value


def _option_value(name: str, value: str) -> str:
    raw = value.encode("latin-1")
    if value.startswith(_ENCODED):
        raw = urllib.parse.unquote_to_bytes(raw[len(_ENCODED) :])
    with contextlib.suppress(UnicodeError):
        return raw.decode()
    raise InvalidArgument(f"the header {name[:80]!r} is not UTF-8")
