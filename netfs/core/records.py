"""The values that pass between clients, frontends and stores."""

import json
import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from netfs.core.names import ancestors
from netfs.errors import ConditionFailed, Damaged, InvalidArgument

#: The longest type and subtype of RFC 6838, and the slash between them.
MAX_CONTENT_TYPE = 255
#: Options stay in memory until their commit, and must fit into HTTP headers.
MAX_OPTIONS_BYTES = 4096
#: S3's own options have this much room besides: for its tags and content headers.
MAX_OWN_OPTIONS_BYTES = 8192

_DIGEST = re.compile("[0-9a-fA-F]{128}")

#: Starts the keys of what S3 notes about a file, such as its MD5. Users see none.
OWN_OPTION = ".netfs/"
#: The one of those that describes the content, and so must not outlast it.
SUMS_OPTION = f"{OWN_OPTION}sums"
NO_OPTIONS: Mapping[str, str] = MappingProxyType({})

#: Kinds of damage: the file is gone from the disk, or fails its digest.
MISSING, CORRUPT = "missing", "corrupt"
#: Stands for the name of content that has none yet.
STASHED = "(stashed content)"


class Attributes(NamedTuple):
    """What a writer says about a file, besides its content."""

    content_type: str | None = None
    options: Mapping[str, str] = NO_OPTIONS
    executable: bool = False

    @property
    def shown_options(self) -> dict[str, str]:
        return {k: v for k, v in self.options.items() if not k.startswith(OWN_OPTION)}

    def for_other_content(self) -> "Attributes":
        kept = {k: v for k, v in self.options.items() if k != SUMS_OPTION}
        return self._replace(options=kept)


PLAIN = Attributes()


class Entry(NamedTuple):
    """One version of a name. A delete is a version too: a tombstone."""

    name: str
    size: int
    #: Lower-case hex; empty in a tombstone.
    sha512: str
    mtime_ns: int
    #: See :mod:`netfs.core.stamps`; empty until the version is committed.
    stamp: str = ""
    attributes: Attributes = PLAIN
    #: `MISSING` or `CORRUPT`. In the result of a scrub, any description.
    damage: str | None = None
    #: In a cluster, where its copies are. They do not go over the wire.
    urls: tuple[str, ...] = ()

    @property
    def deleted(self) -> bool:
        return not self.sha512

    def has_content_of(self, other: "Entry") -> bool:
        """Whether this version's file would do as the file of `other`."""
        same_mode = self.attributes.executable == other.attributes.executable
        return self.sha512 == other.sha512 and same_mode and not self.damage

    def require_sound(self) -> None:
        """Raise :class:`Damaged` if the content is known to be lost."""
        if self.damage == MISSING:
            raise Damaged(f"{self.name!r} is missing from the server's disk")
        if self.damage:
            raise Damaged(f"{self.name!r} is {self.damage} on the server's disk")


class Condition(NamedTuple):
    """What must be true of a name's current version for a request to go ahead."""

    if_absent: bool = False
    if_digest: str | None = None

    def check(self, name: str, current: Entry | None) -> None:
        """Raise :class:`ConditionFailed` unless `current` satisfies it."""
        digest = current.sha512 if current else ""
        if self.if_absent and digest:
            raise ConditionFailed(f"{name!r} already exists")
        if self.if_digest and self.if_digest != digest:
            state = "has other content" if digest else "does not exist"
            raise ConditionFailed(f"{name!r} {state}, so if_digest does not hold")


ALWAYS = Condition()


class Selection(NamedTuple):
    """Which bytes of a file a reader wants."""

    offset: int = 0
    length: int | None = None
    #: Send no content if this is the file's digest.
    unless_digest: str | None = None
    #: Fail unless this is the file's digest.
    if_digest: str | None = None
    #: Check the file against its digest first, for a reader that cannot retry.
    verify: bool = False
    #: The reader checks the digest too, so nobody on the way need hash the file. With
    #: `verify`, a checksum will do.
    checks: bool = False

    def length_in(self, entry: Entry) -> int:
        """How many bytes of `entry` it selects; a range stops at the end."""
        if self.unless_digest == entry.sha512:
            return 0
        rest = max(entry.size - self.offset, 0)
        return rest if self.length is None else min(rest, self.length)

    @property
    def reports_damage(self) -> bool:
        """Whether it only asks for a check, as after a download that failed its own."""
        return self.verify and self.length == 0


WHOLE = Selection()
#: Has a store look at a file for itself, so that any damage is on record.
SUSPECT = Selection(0, 0, verify=True)


class Page(NamedTuple):
    """Part of a listing."""

    entries: list[Entry]
    #: The `after` that asks for the next page; None on the last.
    next: str | None
    #: The store has not yet seen all the files that were put there by hand.
    scanning: bool = False

    def cut_to(self, limit: int) -> "Page":
        if len(self.entries) <= limit:
            return self
        return Page(self.entries[:limit], self.entries[limit - 1].name, self.scanning)


class Changes(NamedTuple):
    """Part of a store's change feed."""

    #: The versions that are still current, tombstones too.
    entries: list[Entry]
    cursor: str
    more: bool


class Scrubbed(NamedTuple):
    """The result of one step of a scrub."""

    files: int
    size: int
    damaged: list[Entry]
    next: str | None
    #: Copies that were replaced from a good one.
    mended: int = 0
    #: For each backend that was left out, the reason.
    unchecked: tuple[str, ...] = ()


class Reach(NamedTuple):
    """The content that one caller may detect and link."""

    #: Content that was stashed by this sender is within reach.
    sender: str
    #: So is the content of each file under these prefixes.
    prefixes: tuple[str, ...]

    def covers(self, name: str) -> bool:
        return not {"", name, *ancestors(name)}.isdisjoint(self.prefixes)


class Collected(NamedTuple):
    """The result of a garbage collection."""

    files: int
    size: int
    #: For each backend that was left out, the reason.
    unchecked: tuple[str, ...] = ()


def check_digest(value: object) -> str | None:
    """Return a SHA-512 in canonical hex. None stays None."""
    if value is None:
        return None
    if isinstance(value, bytes):
        value = value.hex()
    if isinstance(value, str) and _DIGEST.fullmatch(value):
        return value.lower()
    raise InvalidArgument("a digest is a SHA-512 in 128 hexadecimal digits")


def make_condition(if_absent: bool, if_digest: object) -> Condition:
    """Validate a caller's condition."""
    if not if_absent and if_digest is None:
        return ALWAYS
    if if_absent and if_digest is not None:
        raise InvalidArgument("if_absent and if_digest exclude each other")
    return Condition(bool(if_absent), check_digest(if_digest))


def make_attributes(
    content_type: object, options: object, executable: bool
) -> Attributes:
    """Validate a caller's attributes."""
    if content_type is None and options is None and not executable:
        return PLAIN
    if content_type is not None and not (
        isinstance(content_type, str)
        and re.fullmatch(f"[ -~]{{1,{MAX_CONTENT_TYPE}}}", content_type)
    ):
        raise InvalidArgument(
            f"a content type is 1 to {MAX_CONTENT_TYPE} printable ASCII characters"
        )
    return Attributes(content_type, _check_options(options), bool(executable))


def _check_options(options: object) -> Mapping[str, str]:
    if options is None:
        return NO_OPTIONS
    if not isinstance(options, Mapping) or not all(
        isinstance(text, str) for pair in options.items() for text in pair
    ):
        raise InvalidArgument("options map strings to strings")
    copy = dict(options)
    try:
        size = _json_size(copy)
    except UnicodeEncodeError:
        raise InvalidArgument("options must be valid Unicode") from None
    if size > MAX_OPTIONS_BYTES:
        shown = _json_size(Attributes(options=copy).shown_options)
        if shown > MAX_OPTIONS_BYTES or size - shown > MAX_OWN_OPTIONS_BYTES:
            why = f"options take over {MAX_OPTIONS_BYTES} bytes as JSON"
            raise InvalidArgument(why)
    return copy


def _json_size(options: Mapping[str, str]) -> int:
    return len(json.dumps(options, ensure_ascii=False).encode())
