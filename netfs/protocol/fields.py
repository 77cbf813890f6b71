"""Records to and from the fields of extended headers.

Readers check each field's type and ignore fields they do not know. Writers leave
defaults out.
"""

import re
from typing import Any, TypeVar

from netfs import errors
from netfs.core import names, records, stamps
from netfs.core.chunks import Chunk
from netfs.core.records import (
    ALWAYS,
    PLAIN,
    Attributes,
    Condition,
    Entry,
    Page,
    Reach,
    Selection,
)
from netfs.core.votes import Mark
from netfs.errors import InvalidArgument, LimitExceeded, NetfsError
from netfs.protocol.wire import MAX_NAMES, Header

_T = TypeVar("_T")
_KINDS = {bool: "true or false", int: "an integer", str: "a string", list: "a list"}
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_IDENTIFIER = re.compile("[0-9a-f]{32}")
_KEY = re.compile("[0-9a-f]{16}")
_DIGEST_AND_STAMP = re.compile("[0-9a-f]{128}:[0-9a-f]*")
_USUAL_ENTRY = frozenset({"name", "size", "sha512", "mtime_ns", "stamp"})
_ATTRIBUTES = frozenset(Attributes._fields)
_CHECKED = Selection(checks=True)


def optional(header: Header, key: str, kind: type[_T]) -> _T | None:
    value = header.get(key)
    # Exact, because a bool is an int to isinstance.
    if value is None or type(value) is kind:
        return value
    raise InvalidArgument(f"the field {key!r} is not {_KINDS.get(kind, 'an object')}")


def required(header: Header, key: str, kind: type[_T]) -> _T:
    value = optional(header, key, kind)
    if value is None:
        raise InvalidArgument(f"the field {key!r} is missing")
    return value


def flag(header: Header, key: str) -> bool:
    return optional(header, key, bool) is True


def count(header: Header, key: str) -> int | None:
    value = optional(header, key, int)
    if value is not None and not 0 <= value < 2**63:
        raise InvalidArgument(f"the field {key!r} is negative or too large")
    return value


def text(header: Header, key: str) -> str | None:
    """Read a string that is safe to store: JSON allows lone surrogates."""
    value = optional(header, key, str)
    if value is not None and _UNSTORABLE.search(value):
        raise InvalidArgument(f"the field {key!r} is not valid text")
    return value


def name(header: Header) -> str:
    value = header.get("name")
    return names.normalise_stored(
        value if type(value) is str else required(header, "name", str)
    )


def prefix(header: Header) -> str:
    text = optional(header, "prefix", str) or ""
    is_service = names.is_service(text)
    return names.normalise_stored(text) if is_service else names.normalise_prefix(text)


def name_list(header: Header, key: str = "names") -> list[str]:
    return [names.normalise_stored(each) for each in required(header, key, list)]


def identifier(header: Header, key: str) -> str:
    """Read the id of a commit or a store."""
    value = required(header, key, str)
    if not _IDENTIFIER.fullmatch(value):
        raise InvalidArgument(f"{key!r} is not 32 lower-case hexadecimal digits")
    return value


def digest(header: Header) -> str:
    return records.check_digest(required(header, "sha512", str)) or ""


def stamp(header: Header) -> str:
    value = required(header, "stamp", str)
    if not stamps.is_valid(value):
        raise InvalidArgument("the field 'stamp' is not a stamp")
    return value


def commit_stamp(header: Header) -> str:
    if not stamps.is_commit(value := stamp(header)):
        raise InvalidArgument("the field 'stamp' is not that of a commit")
    return value


def commit_key(header: Header) -> str:
    if not _KEY.fullmatch(value := required(header, "key", str)):
        raise InvalidArgument("the field 'key' is not 16 lower-case hexadecimal digits")
    return value


def read_mark(value: object) -> Mark:
    match value:
        case int(generation), str(epoch), int(change), (
            str(),
            str(),
            str(),
        ) as place if 0 <= generation | change < 2**62 and not _UNSTORABLE.search(
            epoch
        ):
            return Mark(generation, epoch, change, (place[0], place[1], place[2]))
    raise InvalidArgument("a mark is a generation, an epoch, a change and a place")


def mtime_ns(header: Header) -> int:
    value = required(header, "mtime_ns", int)
    if not -(2**63) <= value < 2**63:
        raise InvalidArgument("the field 'mtime_ns' does not fit 64 bits")
    return value


def write_fields(record: Attributes | Condition | Selection) -> Header:
    """Encode a record whose field names are those of the wire."""
    if record is PLAIN or record is ALWAYS:
        return {}
    pairs = zip(record._field_defaults.items(), record, strict=True)
    return {key: value for (key, default), value in pairs if value != default}


def read_attributes(header: Header) -> Attributes:
    if _ATTRIBUTES.isdisjoint(header):
        return PLAIN
    return records.make_attributes(
        header.get("content_type"), header.get("options"), flag(header, "executable")
    )


def read_condition(header: Header) -> Condition:
    if "if_absent" not in header and "if_digest" not in header:
        return ALWAYS
    return records.make_condition(flag(header, "if_absent"), header.get("if_digest"))


def read_selection(header: Header) -> Selection:
    if len(header) == 2 and header.get("checks") is True and "name" in header:
        return _CHECKED
    return Selection(
        count(header, "offset") or 0,
        count(header, "length"),
        records.check_digest(header.get("unless_digest")),
        records.check_digest(header.get("if_digest")),
        flag(header, "verify"),
        flag(header, "checks"),
    )


def digest_list(header: Header) -> list[str]:
    listed = required(header, "digests", list)
    if len(listed) > MAX_NAMES:
        raise LimitExceeded(f"ask about at most {MAX_NAMES} digests at a time")
    return [digest({"sha512": each}) for each in listed]


def read_summary(header: Header) -> list[tuple[str | None, str]]:
    """Read each page's last name, if another follows, and its digest."""
    found: list[tuple[str | None, str]] = []
    for item in required(header, "pages", list) or [None]:
        match item:
            case (str() | None) as end, str(summary):
                found.append((end, summary))
            case _:
                raise InvalidArgument("a page is where it ends and a digest")
    return found


def read_chunks(header: Header, most: int) -> list[Chunk]:
    """Read at least one chunk, and at most so many bytes of them."""
    found = []
    for item in required(header, "chunks", list):
        match item:
            case int(length), str(short_digest) if length > 0:
                found.append(Chunk(length, short_digest))
            case _:
                raise InvalidArgument("a chunk is a length and a digest")
    if not 0 < sum(chunk.length for chunk in found) <= most:
        raise InvalidArgument("the chunks do not fit the file")
    return found


def write_reach(reach: Reach | None) -> Header:
    return {} if reach is None else {"reach": reach._asdict()}


def read_reach(header: Header) -> Reach | None:
    if (reach := optional(header, "reach", dict)) is None:
        return None
    prefixes = map(names.normalise_prefix, required(reach, "prefixes", list))
    return Reach(text(reach, "sender") or "", tuple(prefixes))


def write_link(entry: Entry, condition: Condition = ALWAYS) -> Header:
    return write_entry(entry) | write_fields(condition)


def write_entry(entry: Entry) -> Header:
    header: Header = {"name": entry.name, "mtime_ns": entry.mtime_ns}
    if entry.stamp:
        header["stamp"] = entry.stamp
    if not entry.sha512:
        return header | {"deleted": True}
    if entry.damage:
        header["damage"] = entry.damage
    header.update(write_fields(entry.attributes), size=entry.size, sha512=entry.sha512)
    return header


def read_entry(header: Any) -> Entry:
    if not isinstance(header, dict):
        raise InvalidArgument("an entry is not an object")
    if header.keys() <= _USUAL_ENTRY:
        # The checks below in one step, for an entry that is sound and has no more.
        size, time = header.get("size"), header.get("mtime_ns")
        sha512, version = header.get("sha512"), header.get("stamp", "")
        if (
            type(size) is int
            and type(time) is int
            and type(sha512) is str
            and type(version) is str
            and 0 <= size | time < 2**63
            and _DIGEST_AND_STAMP.fullmatch(f"{sha512}:{version}")
        ):
            return Entry(name(header), size, sha512, time, version)
    deleted = flag(header, "deleted")
    return Entry(
        name(header),
        count(header, "size") or 0,
        "" if deleted else digest(header),
        mtime_ns(header),
        text(header, "stamp") or "",
        read_attributes(header),
        text(header, "damage"),
    )


def read_entries(header: Header, key: str) -> list[Entry]:
    return [read_entry(item) for item in required(header, key, list)]


def write_page(page: Page) -> Header:
    return page._asdict() | {"entries": list(map(write_entry, page.entries))}


def read_page(header: Header) -> Page:
    entries = read_entries(header, "entries")
    return Page(entries, text(header, "next"), flag(header, "scanning"))


def write_error(error: NetfsError) -> Header:
    return {"error": error.code, "message": str(error)}


def read_error(header: Header) -> NetfsError:
    """Rebuild a peer's error, in words that are safe to print."""
    message = str(header.get("message", "no reason was given"))
    if not message.isprintable():
        message = repr(message)
    return errors.from_code(str(header.get("error")), message)
