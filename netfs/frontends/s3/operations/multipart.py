"""The requests of a multipart upload."""

import contextlib
import itertools
import json
import re
import urllib.parse
from functools import partial
from xml.etree.ElementTree import Element

from netfs.core import records
from netfs.core.read_all import read_all
from netfs.core.records import ALWAYS, OWN_OPTION, PLAIN, Attributes, Entry
from netfs.errors import InvalidArgument, InvalidName, NotFound
from netfs.frontends.s3.operations import listing, metadata, parts, sources, storing
from netfs.frontends.s3.requests import bodies, checksums, documents
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.checksums import COMPOSITE, WHOLE, Checksum, Sums
from netfs.frontends.s3.requests.documents import OWNER, Node
from netfs.frontends.s3.requests.errors import S3Error
from netfs.server.http import uploads

#: S3's limits. The last part may be smaller.
_MAX_PARTS, _MIN_PART = 10_000, 5 << 20
#: The sizes of the parts are kept if they are as regular as this allows.
_MAX_SIZES_TEXT = 200
#: Names the upload that made an object, so that completing it can be repeated.
_MADE_BY = f"{OWN_OPTION}upload"
_OWNED: list[Node] = [
    ("Initiator", OWNER),
    ("Owner", OWNER),
    ("StorageClass", "STANDARD"),
]


async def create(call: S3Call) -> None:
    call.locate_new()
    attributes, headers = metadata.from_headers(call.headers), call.headers
    algorithm = checksums.parse_algorithm(headers.get("x-amz-checksum-algorithm"))
    kinds = [COMPOSITE] * (algorithm not in (None, "CRC64NVME"))
    kinds += [WHOLE] * (algorithm or "").startswith("CRC")
    kind = headers.get("x-amz-checksum-type", kinds[0] if kinds else "").upper()
    if kind and kind not in kinds:
        raise S3Error("InvalidRequest", "that checksum type is not for that algorithm")
    await bodies.read_small(call, {})
    await call.require_bucket(call.bucket)
    upload_id = parts.new_id()
    # Refused now, not after all the parts.
    metadata.with_tags(_made_by(attributes, upload_id), metadata.tags_of(attributes))
    settings = {"key": call.key, "algorithm": algorithm or "", "type": kind}
    content = json.dumps([attributes.content_type, dict(attributes.options)]).encode()
    record = f"{parts.RECORDS}/{call.bucket}/{upload_id}", content
    given = records.make_attributes(None, settings, False)
    await uploads.put_whole(call.transaction, *record, given, ALWAYS)
    await call.commit()
    named = [
        ("x-amz-checksum-algorithm", algorithm or ""),
        ("x-amz-checksum-type", kind),
    ]
    result = [("Bucket", call.bucket), ("Key", call.key), ("UploadId", upload_id)]
    await call.reply(
        "InitiateMultipartUploadResult", result, named if algorithm else ()
    )


async def put_part(call: S3Call) -> None:
    number, record = part_number(call), await _find(call)
    algorithm = record.attributes.options["algorithm"] or None
    name = f"{parts.PARTS}/{parts.last_segment(record)}/{number:05}"

    async def store(content: bodies.Incoming) -> Entry:
        call.name = name
        entry = await storing.store(call, content, PLAIN, {}, 0)
        await _find(call)  # it may have ended meanwhile
        await call.commit()
        return entry

    if "x-amz-copy-source" not in call.headers:
        entry = await store(bodies.of_an_object(call, algorithm))
        return await call.exchange.respond(200, metadata.receipt(entry)[:2])
    await bodies.read_small(call, {})
    span = sources.wanted_range(call, source := await sources.find(call))

    async def copy() -> list[Node]:
        async with storing.reading(call, [source], Sums(algorithm), span) as content:
            return sources.receipt(await store(content))[:3]

    return await call.reply_patiently("CopyPartResult", copy)


async def complete(call: S3Call) -> None:
    # The checksum in these headers is of the object, not of the XML.
    own = {k: v for k, v in call.headers.items() if "checksum" not in k}
    call.locate_new()
    listed = await bodies.read_document(call, "CompleteMultipartUpload", own)
    numbers = [_number_in(part) for part in listed.findall("Part")]
    if not numbers:
        raise documents.malformed("it names no parts")
    if any(one >= other for one, other in itertools.pairwise(numbers)):
        raise S3Error("InvalidPartOrder", "the parts are not in ascending order")

    async def work() -> list[Node]:
        try:
            record = await _find(call)
            attributes = await _attributes_in(call, record)
            await _end(call, record)
        except S3Error:
            entry = await _completed_earlier(call, listed.findall("Part"))
        else:
            stored = await parts.parts_of(call.transaction, parts.last_segment(record))
            by_number = {int(parts.last_segment(part)): part for part in stored}
            chosen = [
                _check_part(by_number.get(number), number, given)
                for number, given in zip(numbers, listed.findall("Part"), strict=True)
            ]
            entry = await _join(call, record, attributes, chosen)
            await parts.remove(call.transaction, stored, call.limits.max_operations)
            await call.commit()
        where = [
            ("Location", location(call)),
            ("Bucket", call.bucket),
            ("Key", call.key),
        ]
        return [*where, *sources.receipt(entry)[1:]]

    await call.reply_patiently("CompleteMultipartUploadResult", work)


async def abort(call: S3Call) -> None:
    record = await _find(call)
    storing.require_date(record, call.headers.get("x-amz-if-match-initiated-time"))
    await _end(call, record)
    stored = await parts.parts_of(call.transaction, parts.last_segment(record))
    await parts.remove(call.transaction, stored, call.limits.max_operations)
    await call.commit()
    await call.exchange.respond(204, ())


async def abort_all(call: S3Call) -> None:
    for record in await parts.below(call.transaction, f"{parts.RECORDS}/{call.bucket}"):
        stored = await parts.parts_of(call.transaction, parts.last_segment(record))
        await parts.remove(
            call.transaction, [record, *stored], call.limits.max_operations
        )
        await call.commit()


async def list_parts(call: S3Call) -> None:
    record = await _find(call)
    limit = min(call.number("max-parts", listing.PAGE), listing.PAGE)
    marker, upload_id = call.number("part-number-marker", 0), parts.last_segment(record)
    stored = await parts.parts_of(call.transaction, upload_id)
    rest = [part for part in stored if int(parts.last_segment(part)) > marker]
    shown = [(int(parts.last_segment(part)), part) for part in rest[:limit]]
    result: list[Node] = [
        ("Bucket", call.bucket),
        *_describe(record, call.key),
        ("PartNumberMarker", marker),
        ("NextPartNumberMarker", shown[-1][0] if shown else 0),
        ("MaxParts", limit),
        ("IsTruncated", 0 < limit < len(rest)),
    ]
    for number, part in shown:
        fields: list[Node] = [("PartNumber", number), ("Size", part.size)]
        result.append(("Part", [*fields, *sources.receipt(part)[:3]]))
    await call.reply("ListPartsResult", result)


async def list_uploads(call: S3Call) -> None:
    call.require_any_right()
    await call.require_bucket(call.bucket)
    query, grant = listing.Query(call, "max-uploads"), call.caller.grant
    key_marker = call.query.get("key-marker", "")
    id_marker = key_marker and call.query.get("upload-id-marker", "")
    found: dict[tuple[str, str], Entry] = {}
    for record in await parts.below(call.transaction, f"{parts.RECORDS}/{call.bucket}"):
        key, upload_id = record.attributes.options["key"], parts.last_segment(record)
        name = f"{call.bucket}/{key}"
        if not (grant.read.cover(name) or grant.write.cover(name)):
            continue
        if (
            query.delimiter
            and (at := key.find(query.delimiter, len(query.prefix))) >= 0
        ):
            key, upload_id = key[: at + len(query.delimiter)], ""
        if key.startswith(query.prefix) and (key, upload_id) > (
            key_marker,
            id_marker or "~",
        ):
            found[key, upload_id] = record
    shown = sorted(found)[: query.limit]
    last = shown[-1] if shown else ("", "")
    result: list[Node] = [
        ("Bucket", call.bucket),
        ("KeyMarker", query.encode(key_marker)),
        ("UploadIdMarker", id_marker),
        ("NextKeyMarker", query.encode(last[0])),
        ("NextUploadIdMarker", last[1]),
        ("MaxUploads", query.limit),
        *query.elements(0 < len(shown) < len(found)),
    ]
    for key, upload_id in sorted(shown, key=lambda each: not each[1]):
        if upload_id:
            record = found[key, upload_id]
            began = ("Initiated", documents.timestamp(record.mtime_ns))
            result.append(("Upload", [*_describe(record, query.encode(key)), began]))
        else:
            result.append(("CommonPrefixes", [("Prefix", query.encode(key))]))
    await call.reply("ListMultipartUploadsResult", result)


def part_number(call: S3Call) -> int:
    if not 0 < (number := call.number("partNumber", 0)) <= _MAX_PARTS:
        raise InvalidArgument(f"partNumber is 1 to {_MAX_PARTS}")
    return number


def location(call: S3Call) -> str:
    """Return the object's URL, as the caller reached this server."""
    asked = call.request.headers
    secure = call.exchange.is_secure or asked.get("x-forwarded-proto") == "https"
    path = call.key if call.is_virtual else f"{call.bucket}/{call.key}"
    return f"http{'s' * secure}://{asked.get('host', '')}/{urllib.parse.quote(path)}"


async def _find(call: S3Call) -> Entry:
    """Return the record of the upload that the request names."""
    upload_id = call.query["uploadId"]
    with contextlib.suppress(NotFound, InvalidName):
        call.locate(call.bucket, call.key, writes=True)
        if re.fullmatch("[0-9a-f]{48}", upload_id):
            name = f"{parts.RECORDS}/{call.bucket}/{upload_id}"
            record = await call.transaction.stat(name)
            if record.attributes.options["key"] == call.key:
                return record
    await call.require_bucket(call.bucket)
    raise _no_upload(call)


async def _end(call: S3Call, record: Entry) -> None:
    """Delete the record first: its lock lets only one request end the upload."""
    try:
        await call.locking(record.name, partial(call.transaction.delete, record.name))
    except NotFound:
        raise _no_upload(call) from None


async def _attributes_in(call: S3Call, record: Entry) -> Attributes:
    pieces: list[bytes] = []

    async def take(data: bytes) -> None:
        pieces.append(data)

    try:
        await read_all(await call.transaction.read(record.name), take)
    except NotFound:
        raise _no_upload(call) from None
    kind, options = json.loads(b"".join(pieces))
    return _made_by(Attributes(kind, options), parts.last_segment(record))


def _made_by(attributes: Attributes, upload_id: str) -> Attributes:
    return attributes._replace(
        options={**attributes.options, _MADE_BY: upload_id[-32:]}
    )


async def _completed_earlier(call: S3Call, listed: list[Element]) -> Entry:
    """Return the object, if this upload has made it of just these parts."""
    tags = list(map(_tag_in, listed))
    with contextlib.suppress(NotFound):
        entry = await call.transaction.stat(call.name)
        if (
            entry.attributes.options.get(_MADE_BY) == call.query["uploadId"][16:]
            and all(re.fullmatch("[0-9a-f]{32}", tag) for tag in tags)
            and metadata.etag(entry) == f'"{_joined_tag(tags)}"'
        ):
            return entry
    await call.require_bucket(call.bucket)
    raise _no_upload(call)


def _number_in(part: Element) -> int:
    if not re.fullmatch(
        "[0-9]{1,9}", text := documents.required(part, "PartNumber").strip()
    ):
        raise documents.malformed("a PartNumber is not a number")
    return int(text)


def _tag_in(part: Element) -> str:
    return documents.required(part, "ETag").strip().strip('"')


def _joined_tag(tags: list[str]) -> str:
    total = checksums.md5()
    total.update(bytes.fromhex("".join(tag[:32] for tag in tags)))
    return f"{total.digest().hex()}-{len(tags)}"


def _check_part(part: Entry | None, number: int, given: Element) -> Entry:
    tag = _tag_in(given)
    if part and tag == metadata.etag(part).strip('"'):
        checksum = metadata.checksum_of(part)
        sums = {(e.tag, e.text or "") for e in given if e.tag.startswith("Checksum")}
        if sums <= ({checksum.element} if checksum else set()):
            return part
    why = f"part {number} was not uploaded, or has another ETag or checksum"
    raise S3Error("InvalidPart", why, PartNumber=str(number))


async def _join(
    call: S3Call, record: Entry, attributes: Attributes, chosen: list[Entry]
) -> Entry:
    size, settings = sum(part.size for part in chosen), record.attributes.options
    if any(part.size < _MIN_PART for part in chosen[:-1]):
        raise S3Error("EntityTooSmall", "every part but the last has at least 5 MiB")
    if call.headers.get("x-amz-mp-object-size", str(size)) != str(size):
        raise S3Error("InvalidRequest", "x-amz-mp-object-size is not the parts' size")
    expected = checksums.given(call.headers, of_parts=True)
    algorithm = settings["algorithm"] or (expected.algorithm if expected else None)
    kind = settings["type"] or (expected.kind if expected else WHOLE)
    if call.headers.get("x-amz-checksum-type", kind).upper() != kind:
        raise S3Error("BadDigest", f"the upload's checksum type is {kind}")
    sums = Sums(algorithm if kind == WHOLE else None, with_md5=False)
    etag = _joined_tag([metadata.etag(part).strip('"') for part in chosen])
    runs = itertools.groupby(part.size for part in chosen)
    sizes = ",".join(f"{each}x{len(list(same))}" for each, same in runs)

    def describe() -> Attributes:
        checksum = sums.checksum or _composite(algorithm, chosen)
        if expected and not (checksum and _is_same(expected, checksum)):
            raise S3Error(
                "BadDigest", f"the object does not match its {expected.algorithm}"
            )
        kept = sizes if len(sizes) <= _MAX_SIZES_TEXT else ""
        own = filter(None, map(metadata.checksum_of, chosen))
        each = ",".join(c.value for c in own) if settings["algorithm"] else ""
        return metadata.with_sums(attributes, size, etag, checksum, kept, each)

    asked = storing.conditions_in(call.headers)
    async with storing.reading(call, chosen, sums) as content:
        return await storing.store(call, content, attributes, asked, 0, describe)


def _composite(algorithm: str | None, chosen: list[Entry]) -> Checksum | None:
    if algorithm is None:
        return None
    total = checksums.ALGORITHMS[algorithm]()
    for own in filter(None, map(metadata.checksum_of, chosen)):
        total.update(checksums.decode(own.value))
    return Checksum(algorithm, f"{checksums.encode(total.digest())}-{len(chosen)}")


def _is_same(given: Checksum, ours: Checksum) -> bool:
    bare = ours.value.partition("-")[0]
    return given.algorithm == ours.algorithm and given.value in (ours.value, bare)


def _describe(record: Entry, key: str) -> list[Node]:
    settings = record.attributes.options
    return [
        ("Key", key),
        ("UploadId", parts.last_segment(record)),
        *_OWNED,
        ("ChecksumAlgorithm", settings["algorithm"] or None),
        ("ChecksumType", settings["type"] or None),
    ]


def _no_upload(call: S3Call) -> S3Error:
    why = "there is no such upload; it may have been completed, aborted or have expired"
    return S3Error("NoSuchUpload", why, UploadId=call.query["uploadId"][:80])
