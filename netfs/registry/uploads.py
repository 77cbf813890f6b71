"""Parses and checks a request to publish, and its list of files."""

import datetime
import hashlib
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

from netfs.core import names
from netfs.errors import InvalidArgument, LimitExceeded
from netfs.protocol import fields
from netfs.protocol.parser import too_large
from netfs.protocol.wire import Header
from netfs.registry import documents, layout
from netfs.registry.documents import FileRef
from netfs.registry.permissions import Permissions, read_permissions

#: A manifest is held in memory whole, and this many make one of about 30 MiB.
MAX_FILES = 100_000
#: A string, or else what starts or parts JSON values. Matching never backtracks.
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|([{])|[\[,]', re.DOTALL)
#: A file's entry has 13 of those.
_TOKENS_PER_FILE = 20


class PublishItem(NamedTuple):
    """A file to be published."""

    path: str
    size: int
    sha512: str
    mtime_ns: int
    executable: bool
    #: These two are known only if the server has read the file itself.
    md5sum: str = ""
    #: The registry's file that it was a symlink to.
    copy_of: FileRef | None = None

    def dump(self) -> Header:
        return dict(zip(self._fields[:5], self, strict=False))


class PublishRequest(NamedTuple):
    """A request to publish: where the new version goes, and on what terms."""

    #: One of these two is None.
    project: str | None
    prefix: str | None
    asset: str
    version: str | None
    permissions: Permissions
    on_probation: bool
    started: datetime.datetime


def read_upload(request: Header, *more: str) -> PublishRequest:
    """`more` are the fields that the caller reads itself."""
    documents.only(request, *more, *PublishRequest._fields[:-1])
    project, version = (
        None if request.get(key) is None else layout.check_new(request[key], key)
        for key in ("project", "version")
    )
    prefix = None if project else fields.optional(request, "prefix", str)
    if not project and not re.fullmatch("[A-Z]{1,200}", prefix or ""):
        raise InvalidArgument("give a project, or a prefix of the letters A to Z")
    return PublishRequest(
        project,
        prefix,
        layout.check_new(request.get("asset"), "asset"),
        version,
        read_permissions(fields.optional(request, "permissions", dict) or {}),
        fields.flag(request, "on_probation"),
        layout.now(),
    )


def read_items(text: bytes | bytearray, limit: int) -> list[PublishItem]:
    """Parse a list of up to `limit` files."""
    # Parsing can take twenty times the text's size in memory, so count first.
    objects = 0
    for count, token in enumerate(_TOKEN.finditer(text)):
        objects += bool(token.lastindex)
        if objects > limit + 1 or count > (limit + 1) * _TOKENS_PER_FILE:
            raise _too_many(limit)
    try:
        document = documents.parse(text.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise InvalidArgument("it is not JSON in UTF-8") from None
    listed = fields.required(document, "files", list)
    return [_read_item(documents.as_object(each, "a file")) for each in listed]


def digest_of(items: Sequence[PublishItem]) -> str:
    """Identify all that a reviewer can see: paths, content, and what is executable."""
    files = sorted((item.path, item.sha512, item.executable) for item in items)
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()


def check_file_count(count: int, limit: int = MAX_FILES) -> None:
    if count > limit:
        raise _too_many(limit)


def check_file_size(path: str, size: int, limit: int) -> None:
    if size > limit:
        raise LimitExceeded(f"cannot publish {path!r}: {too_large(limit)}")


def check_items(items: Sequence[PublishItem]) -> None:
    if not items:
        raise InvalidArgument("there are no files to publish; hidden ones do not count")
    paths: set[str] = set()
    for item in items:
        if layout.check_path(item.path) in paths:
            raise InvalidArgument(f"{item.path!r} is listed twice")
        paths.add(item.path)
    for path in paths:
        if clash := paths.intersection(names.ancestors(path)):
            raise InvalidArgument(f"{clash.pop()!r} is both a file and a folder")


def _too_many(limit: int) -> LimitExceeded:
    why = ", by the server's --max-operations" if limit < MAX_FILES else ""
    return LimitExceeded(f"a version can have at most {limit:,} files{why}")


def _read_item(document: Header) -> PublishItem:
    fields.required(document, "size", int)
    return PublishItem(
        fields.required(document, "path", str),
        fields.count(document, "size") or 0,
        fields.digest(document),
        fields.mtime_ns(document),
        fields.flag(document, "executable"),
    )
