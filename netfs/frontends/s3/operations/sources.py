"""The source of a copy."""

import re

from netfs.core.records import Entry
from netfs.errors import ConditionFailed, InvalidArgument
from netfs.frontends.s3.operations import metadata, storing
from netfs.frontends.s3.requests import documents
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.documents import Node
from netfs.frontends.s3.requests.errors import S3Error
from netfs.server.http import conditions
from netfs.server.http.request import unescape

_HEADER = "x-amz-copy-source"


async def find(call: S3Call) -> Entry:
    """Return it, if the request's conditions on it hold."""
    path, has_version, version = call.headers[_HEADER].partition("?versionId=")
    bucket, _, key = unescape(path).removeprefix("/").partition("/")
    if not (bucket and key):
        raise InvalidArgument(f"{_HEADER} is BUCKET/KEY")
    if has_version and version != "null":
        raise InvalidArgument("the only version is null")
    async with call.finding(bucket, key):
        entry = await call.transaction.stat(call.locate(bucket, key, writes=False))
    entry.require_sound()
    asked = storing.conditions_in(call.headers, f"{_HEADER}-")
    if conditions.is_known(asked, key, entry, metadata.etag(entry)):
        raise ConditionFailed("a condition on the source does not hold")
    return entry


def wanted_range(call: S3Call, source: Entry) -> range | None:
    if (text := call.headers.get(f"{_HEADER}-range")) is None:
        return None
    found = re.fullmatch("bytes=([0-9]{1,19})-([0-9]{1,19})", text)
    if not found or not (span := range(int(found[1]), int(found[2]) + 1)):
        raise InvalidArgument(f"{_HEADER}-range is bytes=FIRST-LAST")
    if span.stop > source.size:
        code = "InvalidArgument" if span.start < source.size else "InvalidRequest"
        raise S3Error(code, f"the range is not within the source's {source.size} bytes")
    return span


def receipt(entry: Entry) -> list[Node]:
    found: list[Node] = [
        ("LastModified", documents.timestamp(entry.mtime_ns)),
        ("ETag", metadata.etag(entry)),
    ]
    if checksum := metadata.checksum_of(entry):
        found += [checksum.element, ("ChecksumType", checksum.kind)]
    return found
