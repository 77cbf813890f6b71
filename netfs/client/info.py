"""What a client tells its caller about a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from netfs.core.records import Entry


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
    )
