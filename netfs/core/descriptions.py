"""What users are told about a file, under the same names in JSON and in Python."""

import functools
import time
from typing import Any

from netfs.core.records import Entry


def content_type(entry: Entry) -> str:
    """Return the stored type, or else a guess from the name."""
    if kind := entry.attributes.content_type:
        return kind
    extension = entry.name[entry.name.rfind(".") :].lower()
    return _guesses().get(extension, "application/octet-stream")


def date(mtime_ns: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(mtime_ns // 10**9))


def as_json(entry: Entry) -> dict[str, Any]:
    return {
        "name": entry.name,
        "size": entry.size,
        "sha512": entry.sha512,
        "mtime": entry.mtime_ns / 10**9,
        "content_type": entry.attributes.content_type,
        "options": entry.attributes.shown_options,
        "executable": entry.attributes.executable,
        "damage": entry.damage,
        "id": entry.stamp,
        "mtime_ns": entry.mtime_ns,
        "date": date(entry.mtime_ns),
        "exists": not entry.damage,
        "content-type": content_type(entry),
    }


@functools.cache
def _guesses() -> dict[str, str]:
    """Python's own table, so that every server guesses alike."""
    import mimetypes

    loose, strict = mimetypes.MimeTypes().types_map
    return loose | strict
