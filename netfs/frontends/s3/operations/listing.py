"""Lists keys: files and folder markers merged, and rolled up at a delimiter."""

import urllib.parse
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from netfs.auth.guard import list_granted
from netfs.core import names
from netfs.core.folders import LEAF, MARKERS
from netfs.core.listing import list_visible
from netfs.core.records import WHOLE, Entry, Page, Selection
from netfs.core.store import Reader
from netfs.core.streams import Download
from netfs.errors import InvalidArgument, InvalidName
from netfs.frontends.s3.operations import metadata
from netfs.frontends.s3.requests import checksums, documents
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.documents import OWNER, Node

PAGE = 1000
#: Sorts after nearly all that can follow a prefix.
_LAST = "\U0010ffff" * 2


class Listed(NamedTuple):
    """A key, or a common prefix with the first file that has it."""

    key: str
    entry: Entry
    is_prefix: bool


class _Markers:
    """Folder markers, under the names of their folders, so that a grant applies."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        folder, cut = f"{MARKERS}/{prefix}".rstrip("/"), len(MARKERS) + 1
        if len(folder.encode()) > names.MAX_NAME_BYTES:
            return Page([], None)
        page = await self._reader.list(folder, f"{MARKERS}/{after}", limit)
        entries = [entry._replace(name=entry.name[cut:]) for entry in page.entries]
        return Page(entries, page.next and page.next[cut:])

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        return await self._reader.read(f"{MARKERS}/{name}", selection)


class _Files(_Markers):
    """All but the service files."""

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        return await list_visible(self._reader, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        return await self._reader.read(name, selection)


class _Cursor:
    """Goes through a folder. It fetches little while it is made to skip much."""

    def __init__(
        self, call: S3Call, reader: Reader, folder: str, leaf: str, size: int
    ) -> None:
        self._grant, self._reader, self._folder = call.caller.grant, reader, folder
        self._leaf, self._size, self._used = leaf, size, 0
        self._entries: deque[Entry] = deque()
        self._next: str | None = ""

    async def first_past(self, after: str) -> Entry | None:
        after, entries = after + self._leaf, self._entries
        self._used += bool(entries and entries[0].name <= after)
        while entries and entries[0].name <= after:
            entries.popleft()
        while not entries and self._next is not None:
            if self._next:
                self._size, self._used = min(4 * (self._used or self._size), PAGE), 0
            where = self._folder, max(after, self._next), self._size
            page = await list_granted(self._reader, self._grant, *where)
            entries += page.entries
            self._next = page.next
        if not entries:
            return None
        first = entries[0]
        return first._replace(name=first.name[:-1]) if self._leaf else first


async def walk(
    call: S3Call, top: str, prefix: str, delimiter: str, after: str, limit: int
) -> tuple[list[Listed], bool]:
    """Return the keys past `after`, and whether there are more. `top` precedes all."""
    start = top + prefix
    found: list[Listed] = []
    try:
        folder = names.normalise_prefix(start.rpartition("/")[0])
    except InvalidName:
        return [], False
    if "\0" in prefix or not limit:
        return [], False
    after = top + after.partition("\0")[0][: names.MAX_NAME_BYTES]
    size = min(limit + 1, 32 if delimiter else PAGE)
    cursors = [
        _Cursor(call, _Files(call.transaction), folder, "", size),
        _Cursor(call, _Markers(call.transaction), folder, LEAF, size),
    ]
    position = max(after, _just_before(start[: names.MAX_NAME_BYTES + 1]))
    while firsts := [e for c in cursors if (e := await c.first_past(position))]:
        entry = min(firsts, key=lambda each: each.name)
        key = position = entry.name
        if not key.startswith(start):
            if key > start:
                break
            continue
        if (at := key.find(delimiter, len(start)) if delimiter else -1) >= 0:
            key = key[: at + len(delimiter)]
            position = max(position, key + _LAST)
        if key > after:
            if len(found) == limit:
                return found, True
            found.append(Listed(key[len(top) :], entry, at >= 0))
            after = key
    return found, False


class Query:
    """The parameters that all listings of a bucket have."""

    def __init__(self, call: S3Call, limit: str = "max-keys") -> None:
        self._call, query = call, call.query
        self.prefix, self.delimiter = (
            query.get("prefix", ""),
            query.get("delimiter", ""),
        )
        self.asked = call.number(limit, PAGE)
        self.limit = min(self.asked, PAGE)
        self._encoding = query.get("encoding-type") or None
        if self._encoding not in (None, "url"):
            raise InvalidArgument("the only encoding-type is url")

    def encode(self, text: str) -> str:
        return urllib.parse.quote(text) if self._encoding else text

    def elements(self, more: bool) -> list[Node]:
        return [
            ("Prefix", self.encode(self.prefix)),
            ("Delimiter", self.encode(self.delimiter) or None),
            ("EncodingType", self._encoding),
            ("IsTruncated", more),
        ]

    async def walk(self, after: str) -> tuple[list[Listed], bool]:
        call, bucket = self._call, self._call.bucket
        grant = call.caller.grant
        grant.require(bool(grant.read.within(bucket)), f"list {bucket[:255]!r}")
        how = self.prefix, self.delimiter, after, self.limit
        found, more = await walk(call, f"{bucket}/", *how)
        if not found or "/" in bucket or bucket == ".":
            await call.require_bucket(bucket)
        return found, more

    def results(
        self, found: list[Listed], more: bool, tag: str, *extra: Node
    ) -> Iterator[Node]:
        yield "Name", self._call.bucket
        yield "MaxKeys", self.asked
        yield from self.elements(more)
        for key, entry, is_prefix in found:
            if not is_prefix:
                yield tag, [("Key", self.encode(key)), *_describe(entry), *extra]
        for key, _, is_prefix in found:
            if is_prefix:
                yield "CommonPrefixes", [("Prefix", self.encode(key))]


async def list_objects(call: S3Call) -> None:
    if (version := call.query.get("list-type", "1")) not in ("1", "2"):
        raise InvalidArgument("list-type is 2, or left out")
    if version == "2":
        return await _list_objects_v2(call)
    query, marker = Query(call), call.query.get("marker", "")
    found, more = await query.walk(marker)
    following = query.encode(found[-1].key) if more and query.delimiter else None
    markers = ("Marker", query.encode(marker)), ("NextMarker", following)
    results = query.results(found, more, "Contents", ("Owner", OWNER))
    return await call.reply("ListBucketResult", [*markers, *results])


async def _list_objects_v2(call: S3Call) -> None:
    query, start = Query(call), call.query.get("start-after")
    token = call.query.get("continuation-token")
    found, more = await query.walk(read_token(token) if token else start or "")
    owner = OWNER if call.query.get("fetch-owner", "").lower() == "true" else None
    own: list[Node] = [
        ("KeyCount", len(found)),
        ("StartAfter", query.encode(start) if start else None),
        ("ContinuationToken", token),
        ("NextContinuationToken", write_token(found[-1].key) if more else None),
    ]
    results = query.results(found, more, "Contents", ("Owner", owner))
    await call.reply("ListBucketResult", [*own, *results])


async def list_versions(call: S3Call) -> None:
    query, marker = Query(call), call.query.get("key-marker", "")
    version = call.query.get("version-id-marker", "")
    if version and (version != "null" or not marker):
        raise InvalidArgument("version-id-marker is null, and goes with a key-marker")
    found, more = await query.walk(marker)
    own: list[Node] = [
        ("KeyMarker", query.encode(marker)),
        ("VersionIdMarker", version),
    ]
    if more:
        own.append(("NextKeyMarker", query.encode(found[-1].key)))
        own.append(("NextVersionIdMarker", None if found[-1].is_prefix else "null"))
    each: list[Node] = [("VersionId", "null"), ("IsLatest", True), ("Owner", OWNER)]
    results = query.results(found, more, "Version", *each)
    await call.reply("ListVersionsResult", [*own, *results])


def write_token(key: str) -> str:
    return checksums.encode(b"1" + key.encode())


def read_token(token: str) -> str:
    if not (raw := checksums.decode(token)).startswith(b"1"):
        raise InvalidArgument("the continuation token is not one of this server's")
    return raw[1:].decode(errors="replace")


def _describe(entry: Entry) -> list[Node]:
    checksum = metadata.checksum_of(entry)
    return [
        ("LastModified", documents.timestamp(entry.mtime_ns)),
        ("ETag", metadata.etag(entry)),
        ("ChecksumAlgorithm", checksum.algorithm if checksum else None),
        ("ChecksumType", checksum.kind if checksum else None),
        ("Size", entry.size),
        ("StorageClass", "STANDARD"),
    ]


def _just_before(text: str) -> str:
    if (code := ord(text[-1:] or LEAF) - 1) == 0:
        return text[:-1]
    return text[:-1] + chr(0xD7FF if code == 0xDFFF else code) + _LAST
