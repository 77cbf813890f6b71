"""The names of the registry's own files, and the rules for names and times in it."""

import datetime
import re
from typing import NamedTuple

from netfs.core import names
from netfs.errors import InvalidArgument, InvalidName

MANIFEST, SUMMARY, LINKS = "..manifest", "..summary", "..links"
LATEST, SERIES = "..latest", "..series"
PERMISSIONS, USAGE, QUOTA = "..permissions", "..usage", "..quota"
LOGS = "..logs"
#: A file for each version that was removed on probation. It outlasts the project.
REJECTED = "..rejected"
#: Answers to request files, from their commit until their response is written.
RECEIPTS = "..receipts"
#: These two are locked and written, but never exist after a commit.
LOCK, SCRATCH = "..lock", "..scratch"

_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
#: The name of a record in the log, with 0 for each digit.
_RECORD = "0000-00-00T00:00:00.000000Z_000000"


class Place(NamedTuple):
    """Names one version: its project, its asset and the version itself."""

    project: str
    asset: str
    version: str

    def __str__(self) -> str:
        return "/".join(self)


def check_segment(value: object, what: str) -> str:
    """Validate the name of a project, an asset or a version."""
    if not isinstance(value, str):
        raise InvalidArgument(f"the {what} is missing, or not a string")
    if value in ("", ".") or "/" in value or value.startswith(".."):
        raise InvalidName(
            f"the {what} {value[:80]!r} must be one segment, not starting with '..'"
        )
    return names.normalise(value)


def check_new(value: object, what: str) -> str:
    """Validate such a name for a publish, which would keep a stray blank for good."""
    name = check_segment(value, what)
    if name != name.strip():
        raise InvalidName(f"the {what} {name[:80]!r} has blanks around it")
    if _CONTROL.search(name):
        raise InvalidName(f"the {what} {name[:80]!r} has a control character")
    return name


def check_path(value: object) -> str:
    """Validate the path of a file within a version."""
    if not isinstance(value, str) or names.normalise(value) != value:
        raise InvalidName(f"{value!r:.80} is not a path in its plainest form")
    if value.startswith(".") or "/." in value:
        raise InvalidName(f"{value[:80]!r} is hidden, and so cannot be published")
    return value


def check_after(value: str) -> str:
    """Validate a point in the log. It is compared as text, so others would mislead."""
    if not (isinstance(value, str) and _RECORD.startswith(re.sub("[0-9]", "0", value))):
        raise InvalidArgument(
            f"{value!r:.80} is not a record's name, or the start of one such as "
            "2030-01-31T12:00"
        )
    return value


def now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


def format_time(moment: datetime.datetime) -> str:
    """With a fixed width, so that text sorts like time."""
    return moment.astimezone(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def parse_time(text: str) -> datetime.datetime:
    try:
        if _TIME.fullmatch(text.upper()):
            return datetime.datetime.fromisoformat(text.upper())
    except ValueError:
        pass
    raise InvalidArgument(f"{text[:80]!r} is not a time such as 2030-01-31T12:00:00Z")
