"""The one rule for file names, shared by every frontend and the cache."""

import os
import re
from collections.abc import Iterator

from netfs.errors import InvalidName

#: The folder that holds a store's or a cache's own state.
STATE_FOLDER = ".netfs"
#: Where the S3 frontend keeps files of its own, which no client can name.
SERVICE_FOLDER = f"{STATE_FOLDER}/s3"
_DRAFT = re.compile(r"\.netfs-[0-9a-f]{16}")
#: NAME_MAX of the common file systems.
MAX_SEGMENT_BYTES = 255
#: Half of Linux's PATH_MAX, which leaves the other half for the served folder.
MAX_NAME_BYTES = 2048
#: Enough of a refused name to recognise it in a message.
_SHOWN = 80
#: Most names: no NUL, and no segment that is empty or starts with a dot.
_PLAIN = re.compile(r"[^./\0][^/\0]*(?:/[^./\0][^/\0]*)*")

Name = str | bytes | os.PathLike[str]


def normalise(name: Name) -> str:
    """Return the canonical form of `name`, or raise :class:`InvalidName`."""
    text = name if type(name) is str else _text(name)
    if len(text) <= MAX_SEGMENT_BYTES and text.isascii() and _PLAIN.fullmatch(text):
        return text
    if text.startswith("/") or text.endswith("/"):
        raise _refuse(text, "it starts or ends with '/'")
    if "\0" in text:
        raise _refuse(text, "it contains NUL")
    segments = [part for part in text.split("/") if part not in ("", ".")]
    if not segments:
        raise _refuse(text, "it is empty")
    if ".." in segments:
        raise _refuse(text, "it has a '..' segment")
    if segments[0].casefold() == STATE_FOLDER:
        raise _refuse(text, f"'{STATE_FOLDER}' is reserved")
    canonical = "/".join(segments)
    try:
        encoded = canonical.encode()
    except UnicodeEncodeError:
        raise _refuse(text, "it is not UTF-8") from None
    if len(encoded) > MAX_NAME_BYTES:
        raise _refuse(text, f"it is longer than {MAX_NAME_BYTES} bytes")
    if max(map(len, encoded.split(b"/"))) > MAX_SEGMENT_BYTES:
        raise _refuse(text, f"a segment is longer than {MAX_SEGMENT_BYTES} bytes")
    return canonical


def normalise_stored(name: Name) -> str:
    """Like :func:`normalise`, for a proxy or a backup, which see service files too."""
    if not (isinstance(name, str) and is_service(name)):
        return normalise(name)
    # The same length as the real name, without its reserved first segment.
    return "." + normalise("_" + name[1:])[1:]


def is_draft(leaf: str) -> bool:
    """Whether it is what a client calls a file that it is still writing."""
    return bool(_DRAFT.fullmatch(leaf))


def is_service(name: str) -> bool:
    return name.startswith(SERVICE_FOLDER + "/")


def normalise_prefix(prefix: Name) -> str:
    """Like :func:`normalise`, but a trailing '/' is fine and "" is everything."""
    text = _text(prefix).rstrip("/")
    return "" if text in ("", ".") else normalise(text)


def parse_granted_prefix(text: str) -> str:
    """Read a prefix that gives rights. An unset variable must not give them all."""
    prefix = normalise_prefix(text) if text.strip() else ""
    if not prefix and text.strip() != "/":
        raise InvalidName("it is empty; for everything, write /")
    return prefix


def covers(prefix: str, name: str) -> bool:
    """Whether `name` is `prefix` or lies below it."""
    return not prefix or name == prefix or name.startswith(prefix + "/")


def below(folder: str) -> tuple[str, str]:
    """Return the two strings between which the names in `folder` sort."""
    return folder + "/", folder + "0"  # "0" is the character after "/"


def ancestors(name: str) -> Iterator[str]:
    """Yield the folders that `name` lies in, outermost first."""
    end = name.find("/")
    while end != -1:
        yield name[:end]
        end = name.find("/", end + 1)


def _text(name: Name) -> str:
    if isinstance(name, bytes):
        return name.decode("utf-8", "surrogateescape")
    if isinstance(name, str):
        return name
    if isinstance(name, os.PathLike):
        return _text(os.fspath(name))
    raise InvalidName(f"a name is a str or bytes, not {type(name).__name__}")


def _refuse(name: str, why: str) -> InvalidName:
    more = "..." if len(name) > _SHOWN else ""
    return InvalidName(f"invalid name {name[:_SHOWN]!r}{more}: {why}")
