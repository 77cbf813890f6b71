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
from netfs.protocol.wire import Header
from netfs.registry import documents, layout
from netfs.registry.documents import FileRef
from netfs.registry.permissions import Permissions, read_permissions

#: A manifest is held in memory whole, and this many make one of about 30 MiB.
MAX_FILES = 100_000
#: The most bytes that their list may take on the wire.
MAX_LIST = 64 << 20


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


def read_items(document: Header) -> list[PublishItem]:
    listed = fields.required(document, "files", list)
    check_file_count(len(listed))
    return [_read_item(documents.as_object(each, "a file")) for each in listed]


def digest_of(items: Sequence[PublishItem]) -> str:
    """Identify all that a reviewer can see: paths, content, and what is executable."""
    files = sorted((item.path, item.sha512, item.executable) for item in items)
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()


def check_file_count(count: int, limit: int = MAX_FILES) -> None:
    if count > limit:
        raise LimitExceeded(f"a version can have at most {limit:,} files")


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


def _read_item(document: Header) -> PublishItem:
    fields.required(document, "size", int)
    return PublishItem(
        fields.required(document, "path", str),
        fields.count(document, "size") or 0,
        fields.digest(document),
        fields.mtime_ns(document),
        fields.flag(document, "executable"),
    )
