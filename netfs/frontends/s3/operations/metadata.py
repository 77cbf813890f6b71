"""An object's headers, tags and ETag, as the attributes of a file.

User metadata are the file's options. The rest has options that users do not see.
"""

import base64
import contextlib
import re
import urllib.parse
from collections.abc import Iterable, Mapping

from netfs.core import descriptions, records
from netfs.core.records import OWN_OPTION, SUMS_OPTION, Attributes, Entry
from netfs.errors import InvalidArgument
from netfs.frontends.s3.requests import checksums, documents
from netfs.frontends.s3.requests.checksums import Checksum
from netfs.frontends.s3.requests.errors import S3Error
from netfs.server.http import downloads
from netfs.server.http.conditions import last_modified
from netfs.server.http.exchange import http_date
from netfs.server.http.request import Headers

CONTENT_HEADERS = (
    *("cache-control", "content-disposition", "content-encoding", "content-language"),
    "expires",
)
META = "x-amz-meta-"
TAGS = f"{OWN_OPTION}tags"
#: S3's limits.
_MAX_META_BYTES, _MAX_TAGS, _MAX_TAG_KEY, _MAX_TAG_VALUE = 2048, 10, 128, 256
#: The most that ``with_sums`` adds, except for a SHA-512 or the sizes of parts.
_ROOM = "x" * 140
#: The checksums of parts are kept up to this length, since listings carry them.
_MAX_PART_SUMS = 2048
#: The content's size, the ETag, a checksum, and an upload's part sizes and checksums.
_NOTED = re.compile(
    r"([0-9]{1,20}) ([0-9a-f]{32}(?:-[0-9]{1,5})?) (?:([A-Z0-9]+):([\w+/=-]+))? "
    r"((?:[0-9]{1,15}x[0-9]{1,5},?)*)(?: ([\w+/=,]+))?",
    re.ASCII,
)
_TOKEN = re.compile(downloads.WORD, re.ASCII)
_CONTROL = re.compile("[\0-\x08\n-\x1f\x7f]")
_TAG = re.compile(r"[\w +\-=.:/@]*")


def from_headers(headers: Mapping[str, str]) -> Attributes:
    options = {
        name.removeprefix(META): text_of(value)
        for name, value in headers.items()
        if name.startswith(META)
    }
    if not all(map(_TOKEN.fullmatch, options)):
        raise InvalidArgument("a metadata key must be fit for a header's name")
    if sum(len((k + v).encode()) for k, v in options.items()) > _MAX_META_BYTES:
        raise S3Error("MetadataTooLarge", "user metadata is at most 2 KiB")
    for name in CONTENT_HEADERS:
        value = headers.get(name, "")
        if name == "content-encoding" and "aws-chunked" in value:
            codings = value.split(",")
            value = ",".join(c for c in codings if c.strip() != "aws-chunked").strip()
        if value:
            options[OWN_OPTION + name] = text_of(value)
    kind = records.make_attributes(headers.get("content-type") or None, None, False)
    tagging = headers.get("x-amz-tagging")
    tags = urllib.parse.parse_qsl(tagging, keep_blank_values=True) if tagging else ()
    return with_tags(kind._replace(options=options), tags)


def text_of(value: str) -> str:
    """Take a header's bytes for UTF-8, if they can be."""
    try:
        return value.encode("latin-1").decode()
    except UnicodeError:
        return value


def tags_of(attributes: Attributes) -> list[tuple[str, str]]:
    pairs = filter(None, attributes.options.get(TAGS, "").split("&"))
    return [(key, value) for key, _, value in (pair.partition("|") for pair in pairs)]


def with_tags(attributes: Attributes, tags: Iterable[tuple[str, str]]) -> Attributes:
    if len(tags := sorted(tags)) > _MAX_TAGS:
        raise S3Error("BadRequest", f"an object has at most {_MAX_TAGS} tags")
    for key, value in tags:
        fits = 0 < len(key) <= _MAX_TAG_KEY and len(value) <= _MAX_TAG_VALUE
        if not (fits and _TAG.fullmatch(key + value)) or key.startswith("aws:"):
            raise S3Error("InvalidTag", f"the tag {key[:_MAX_TAG_KEY]!r} is not valid")
    if len(dict(tags)) < len(tags):
        raise S3Error("InvalidTag", "two tags have the same key")
    options = {key: value for key, value in attributes.options.items() if key != TAGS}
    if tags:
        options[TAGS] = "&".join(map("|".join, tags))
    if options:
        _fitting({SUMS_OPTION: _ROOM} | options)
    return attributes._replace(options=options)


def read_tags(document: bytes) -> list[tuple[str, str]]:
    if (tags := documents.read(document, "Tagging").find("TagSet")) is None:
        raise documents.malformed("it has no TagSet")
    return [
        (documents.required(tag, "Key"), documents.required(tag, "Value"))
        for tag in tags
    ]


def with_sums(
    attributes: Attributes,
    size: int,
    tag: str,
    checksum: Checksum | None,
    part_sizes: str = "",
    part_sums: str = "",
) -> Attributes:
    """A store drops them after an edit by hand; the size is a second guard."""
    noted = f"{size} {tag} {':'.join(checksum or ())} {part_sizes}"
    options = {**attributes.options, SUMS_OPTION: noted}
    if part_sizes and 0 < len(part_sums) <= _MAX_PART_SUMS:
        with contextlib.suppress(S3Error):  # they give way to tags and headers
            options = dict(_fitting(options | {SUMS_OPTION: f"{noted} {part_sums}"}))
    return attributes._replace(
        options=_fitting(options) if len(options) > 1 else options
    )


def keeping_sums(attributes: Attributes, of: Entry) -> Attributes:
    kept = {
        key: text for key, text in of.attributes.options.items() if key == SUMS_OPTION
    }
    options = _fitting({**attributes.options, **kept})
    return Attributes(attributes.content_type, options, of.attributes.executable)


def etag(entry: Entry) -> str:
    """Without an MD5 it looks like a multipart upload's, which no client checks."""
    noted = _noted(entry)
    return f'"{noted[2]}"' if noted else f'"{entry.sha512[:32]}-1"'


def checksum_of(entry: Entry) -> Checksum | None:
    noted = _noted(entry)
    if noted and noted[3] in checksums.ALGORITHMS:
        return Checksum(noted[3], noted[4])
    return None


def part_sizes(entry: Entry) -> list[tuple[int, int]]:
    """Return each size with how often it repeats; nothing if it came in one piece."""
    runs = re.findall("([0-9]+)x([0-9]+)", noted[5]) if (noted := _noted(entry)) else []
    return [(int(size), int(count)) for size, count in runs]


def part_checksums(entry: Entry) -> dict[int, Checksum]:
    """Return them by the parts' numbers, if they were kept."""
    if not ((noted := _noted(entry)) and noted[3] and noted[6]):
        return {}
    values = enumerate(noted[6].split(","), 1)
    return {number: Checksum(noted[3], value) for number, value in values}


def type_of(entry: Entry) -> str:
    """S3 does not guess, but a file that came another way has had no chance."""
    if entry.attributes.content_type is None and _noted(entry):
        return "binary/octet-stream"
    return descriptions.content_type(entry)


def receipt(entry: Entry) -> Headers:
    """Return the headers that answer an upload."""
    if checksum := checksum_of(entry):
        kind = ("x-amz-checksum-type", checksum.kind)
        return [("ETag", etag(entry)), checksum.header, kind]
    return [("ETag", etag(entry))]


def to_headers(entry: Entry, overrides: Mapping[str, str]) -> Headers:
    kind, options = type_of(entry), entry.attributes.options
    headers = [
        *downloads.guarded_type(_as_header(overrides.get("content-type", kind))),
        ("ETag", etag(entry)),
        ("Last-Modified", http_date(last_modified(entry))),
        ("Accept-Ranges", "bytes"),
    ]
    if not overrides and options.keys() <= {SUMS_OPTION}:
        return headers
    for name in CONTENT_HEADERS:
        if value := overrides.get(name) or options.get(OWN_OPTION + name):
            headers.append((name.title(), _as_header(value)))
    shown = entry.attributes.shown_options
    fit = {key.lower(): value for key, value in shown.items() if _TOKEN.fullmatch(key)}
    headers += [(META + key, _as_word(value)) for key, value in fit.items()]
    for name, count in [
        ("x-amz-missing-meta", len(shown) - len(fit)),
        ("x-amz-tagging-count", len(tags_of(entry.attributes))),
    ]:
        headers += [(name, str(count))] * bool(count)
    return headers


def _noted(entry: Entry) -> re.Match[str] | None:
    noted = _NOTED.fullmatch(entry.attributes.options.get(SUMS_OPTION, ""))
    return noted if noted and entry.size == int(noted[1]) else None


def _fitting(options: Mapping[str, str]) -> Mapping[str, str]:
    try:
        return records.make_attributes(None, options, False).options
    except InvalidArgument:
        why = "metadata is at most 4 KiB as JSON, and content headers with tags 8 KiB"
        raise S3Error("MetadataTooLarge", why) from None


def _as_header(text: str) -> str:
    return _CONTROL.sub(" ", text).strip().encode().decode("latin-1")


def _as_word(text: str) -> str:
    """What is not plain ASCII goes out as RFC 2047 has it, as on S3."""
    if text.isascii() and text == text.strip() and not _CONTROL.search(text):
        return text
    return f"=?UTF-8?B?{base64.b64encode(text.encode()).decode()}?="
