"""What a client tells its caller about a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from netfs.core import descriptions
from netfs.core.records import Attributes, Entry


@dataclass(frozen=True, kw_only=True)
class FileInfo:
    """One version of a file."""

    name: str
    size: int
    #: In lower-case hexadecimal.
    sha512: str
    #: Seconds since the epoch.
    mtime: float
    content_type: str | None
    options: Mapping[str, str] = field(hash=False)
    executable: bool
    #: In a listing: "missing" or "corrupt" if the server cannot deliver the file.
    damage: str | None
    #: A string that is new with each commit of the name; empty before the commit.
    id: str = field(default="", compare=False)
    #: `mtime` exactly, in nanoseconds.
    mtime_ns: int = field(default=0, compare=False)

    @property
    def date(self) -> str:
        """`mtime` as RFC 3339 text, in whole seconds."""
        return descriptions.date(self.mtime_ns or int(self.mtime) * 10**9)

    @property
    def exists(self) -> bool:
        """False if the content is known to be missing or corrupt."""
        return not self.damage


def describe(entry: Entry) -> FileInfo:
    return FileInfo(
        name=entry.name,
        size=entry.size,
        sha512=entry.sha512,
        mtime=entry.mtime_ns / 10**9,
        content_type=entry.attributes.content_type,
        options=entry.attributes.shown_options,
        executable=entry.attributes.executable,
        damage=entry.damage,
        id=entry.stamp,
        mtime_ns=entry.mtime_ns,
    )


def as_json(file: FileInfo) -> dict[str, Any]:
    attributes = Attributes(file.content_type, file.options, file.executable)
    facts = file.name, file.size, file.sha512, file.mtime_ns, file.id
    return descriptions.as_json(Entry(*facts, attributes, file.damage))
