"""The registry's JSON files. Readers raise ``InvalidArgument``."""

import datetime
import json
import posixpath
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from netfs.errors import Damaged, InvalidArgument
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.registry import layout
from netfs.registry.layout import Place

_T = TypeVar("_T")


class FileRef(NamedTuple):
    """Names one file of one version."""

    place: Place
    path: str

    def dump(self) -> Header:
        return {**self.place._asdict(), "path": self.path}


class ManifestLink(NamedTuple):
    """Says that a file has the same content as a file of another version."""

    target: FileRef
    #: The file that counts as usage: `target`, unless that is a link too.
    origin: FileRef

    def dump(self) -> Header:
        further = {} if self.origin == self.target else {"ancestor": self.origin.dump()}
        return self.target.dump() | further


class ManifestEntry(NamedTuple):
    """What a version's ``..manifest`` records about one file."""

    size: int
    md5sum: str
    sha512: str
    link: ManifestLink | None = None

    def link_from(self, ref: FileRef) -> ManifestLink:
        """Return a link to this file, which is at `ref`."""
        return ManifestLink(ref, self.link.origin if self.link else ref)


Manifest = dict[str, ManifestEntry]


class Summary(NamedTuple):
    """A version's ``..summary``: who published it and when, and its probation."""

    user: str
    start: datetime.datetime
    finish: datetime.datetime
    on_probation: bool
    #: Identifies the files that await approval.
    digest: str | None = None

    def dump(self) -> Header:
        return {
            "upload_user_id": self.user,
            "upload_start": layout.format_time(self.start),
            "upload_finish": layout.format_time(self.finish),
            **({"on_probation": True} if self.on_probation else {}),
            **({"digest": self.digest} if self.digest else {}),
        }


def parse(text: str | bytes | bytearray, typed: bool = False) -> Header:
    """Parse a JSON object. If a person may have `typed` it, refuse repeated keys."""
    try:
        found = json.loads(text, object_pairs_hook=_each_once if typed else None)
        return as_object(found, "it")
    except InvalidArgument:
        raise
    except (ValueError, RecursionError) as error:
        raise InvalidArgument(f"it is not JSON: {error}") from None


def read_stored(read: Callable[[Header], _T], name: str, data: bytes | bytearray) -> _T:
    """Read the registry's file `name`, or raise ``Damaged``."""
    try:
        return read(parse(data))
    except InvalidArgument as error:
        raise Damaged(f"{name!r} is not as the registry wrote it: {error}") from None


def as_object(value: Any, what: str) -> Header:
    if not isinstance(value, dict):
        raise InvalidArgument(f"{what} is not a JSON object")
    return value


def only(document: Header, *keys: str) -> Header:
    """Refuse other fields: a misspelt limit would otherwise be no limit."""
    if unknown := sorted(document.keys() - keys):
        raise InvalidArgument(
            f"the field {unknown[0][:80]!r} is not one of {', '.join(keys)}"
        )
    return document


def read_place(document: Header) -> Place:
    return Place(*(layout.check_segment(document.get(k), k) for k in Place._fields))


def read_summary(document: Header) -> Summary:
    return Summary(
        fields.required(document, "upload_user_id", str),
        layout.parse_time(fields.required(document, "upload_start", str)),
        layout.parse_time(fields.required(document, "upload_finish", str)),
        fields.flag(document, "on_probation"),
        fields.optional(document, "digest", str),
    )


def read_manifest(document: Header) -> Manifest:
    return {
        path: _read_entry(as_object(value, "a file"))
        for path, value in document.items()
    }


def dump_manifest(manifest: Manifest) -> Header:
    return {
        path: {"size": file.size, "md5sum": file.md5sum, "sha512": file.sha512}
        | ({"link": file.link.dump()} if file.link else {})
        for path, file in sorted(manifest.items())
    }


def dump_links(manifest: Manifest) -> dict[str, Header]:
    """Return each ``..links`` by its path."""
    found: dict[str, Header] = {}
    for path, file in sorted(manifest.items()):
        if file.link:
            folder, leaf = posixpath.split(path)
            name = posixpath.join(folder, layout.LINKS)
            found.setdefault(name, {})[leaf] = file.link.dump()
    return found


def usage_of(manifest: Mapping[str, ManifestEntry]) -> int:
    return sum(file.size for file in manifest.values() if not file.link)


def _each_once(pairs: list[tuple[str, Any]]) -> Header:
    if len(found := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InvalidArgument(f"the field {key[:80]!r} is given twice")
    return found


def _read_entry(document: Header) -> ManifestEntry:
    link = None
    if (target := fields.optional(document, "link", dict)) is not None:
        origin = fields.optional(target, "ancestor", dict) or target
        link = ManifestLink(_read_ref(target), _read_ref(origin))
    return ManifestEntry(
        fields.required(document, "size", int),
        fields.required(document, "md5sum", str),
        fields.digest(document),
        link,
    )


def _read_ref(document: Header) -> FileRef:
    return FileRef(read_place(document), fields.required(document, "path", str))
