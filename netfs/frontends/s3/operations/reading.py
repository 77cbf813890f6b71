"""An object's content, attributes and tags."""

from netfs.core.records import Entry
from netfs.errors import InvalidArgument
from netfs.frontends.s3.operations import listing, metadata, storing
from netfs.frontends.s3.operations.multipart import part_number
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.documents import Node
from netfs.frontends.s3.requests.errors import S3Error
from netfs.server.http import conditions, downloads
from netfs.server.http.exchange import http_date
from netfs.server.http.request import Headers

_ATTRIBUTES = {"ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"}


async def get(call: S3Call) -> None:
    headers = call.headers
    extra: list[tuple[str, str]] = []
    asked = storing.conditions_in(headers)
    overrides = {
        name.removeprefix("response-"): value
        for name, value in call.query.items()
        if name.startswith("response-")
    }
    if overrides and call.caller.grant.anonymous:
        raise S3Error(
            "InvalidRequest", "only a signed request can set response headers"
        )
    if "if-range" in headers:
        asked["if-range"] = headers["if-range"]

    def describe(entry: Entry, span: range | None) -> Headers:
        found = [*metadata.to_headers(entry, overrides), *extra]
        is_wanted = headers.get("x-amz-checksum-mode", "").upper() == "ENABLED"
        if is_wanted and (whole := metadata.checksum_of(entry)):
            checksum = whole if span is None or len(span) == entry.size else None
            if "partNumber" in call.query:
                checksum = metadata.part_checksums(entry).get(
                    part_number(call), checksum
                )
            if checksum:
                found += [checksum.header, ("x-amz-checksum-type", whole.kind)]
        return found

    async with call.finding(call.bucket, call.key):
        call.name = call.locate(call.bucket, call.key, writes=False)
        if "partNumber" in call.query:
            entry = await call.transaction.stat(call.name)
            extra += _select_part(entry, part_number(call), asked)
            # The range fits only this version. If-Match hides other conditions.
            conditions.is_known(asked, call.name, entry, metadata.etag(entry))
            asked["if-match"] = metadata.etag(entry)
        await downloads.send(call, asked, metadata.etag, describe)


async def attributes(call: S3Call) -> None:
    wanted = set(
        call.headers.get("x-amz-object-attributes", "").replace(",", " ").split()
    )
    if not wanted or wanted - _ATTRIBUTES:
        raise InvalidArgument("x-amz-object-attributes must name some attributes")
    entry = await stat(call)
    checksum = metadata.checksum_of(entry)
    found: list[Node] = [
        ("ETag", metadata.etag(entry).strip('"')),
        ("ObjectParts", _describe_parts(call, entry) or None),
        ("StorageClass", "STANDARD"),
        ("ObjectSize", entry.size),
    ]
    if checksum:
        bare = checksum._replace(value=checksum.value.partition("-")[0])
        found.append(("Checksum", [bare.element, ("ChecksumType", checksum.kind)]))
    modified = [("Last-Modified", http_date(conditions.last_modified(entry)))]
    shown = [node for node in found if node[0] in wanted]
    await call.reply("GetObjectAttributesResponse", shown, modified)


async def tags(call: S3Call) -> None:
    found = metadata.tags_of((await stat(call)).attributes)
    listed = [("Tag", [("Key", key), ("Value", value)]) for key, value in found]
    await call.reply("Tagging", [("TagSet", listed)])


async def stat(call: S3Call) -> Entry:
    async with call.finding(call.bucket, call.key):
        name = call.locate(call.bucket, call.key, writes=False)
        return await call.transaction.stat(name)


def _describe_parts(call: S3Call, entry: Entry) -> list[Node]:
    """As on S3, they are listed only for an object with a checksum."""
    limit = min(call.number("x-amz-max-parts", listing.PAGE), listing.PAGE)
    marker = call.number("x-amz-part-number-marker", 0)
    sizes = [size for size, count in metadata.part_sizes(entry) for _ in range(count)]
    found: list[Node] = [("PartsCount", len(sizes))] if sizes else []
    if not (sizes and metadata.checksum_of(entry)):
        return found
    shown, sums = sizes[marker : marker + limit], metadata.part_checksums(entry)
    found += [
        ("PartNumberMarker", marker),
        ("NextPartNumberMarker", marker + len(shown)),
        ("MaxParts", limit),
        ("IsTruncated", 0 < limit < len(sizes) - marker),
    ]
    for number, size in enumerate(shown, marker + 1):
        checksum = [sums[number].element] if number in sums else []
        found.append(("Part", [("PartNumber", number), ("Size", size), *checksum]))
    return found


def _select_part(entry: Entry, number: int, asked: dict[str, str]) -> Headers:
    """Add to `asked` the range of a part, and return the headers that tell of it."""
    if "range" in asked:
        raise S3Error("InvalidRequest", "give a Range or a partNumber, not both")
    runs, start = metadata.part_sizes(entry), 0
    for size, count in runs or [(entry.size, 1)]:
        if number <= count:
            start += (number - 1) * size
            if size:
                asked["range"] = f"bytes={start}-{start + size - 1}"
            elif entry.size:
                break
            total = sum(count for _, count in runs)
            return [("x-amz-mp-parts-count", str(total))] * bool(total)
        number, start = number - count, start + size * count
    raise S3Error("InvalidPartNumber", "the object has no such part")
