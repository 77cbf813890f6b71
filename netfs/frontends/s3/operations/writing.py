"""Puts, copies, tags and deletes objects."""

import contextlib
import time
from collections.abc import Mapping

from netfs.core.records import Attributes, Condition, Entry
from netfs.errors import (
    AccessDenied,
    ConditionFailed,
    InvalidArgument,
    InvalidName,
    Locked,
    NotFound,
)
from netfs.frontends.s3.operations import buckets, metadata, sources, storing
from netfs.frontends.s3.requests import bodies, checksums, documents, errors
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.documents import Node
from netfs.frontends.s3.requests.errors import S3Error, not_built

_MOST_DELETES = 1000
_OF_A_DELETE = {"Key", "VersionId", "ETag", "Size", "LastModifiedTime"}


async def put(call: S3Call) -> None:
    if "x-amz-copy-source" in call.headers:
        return await _copy(call)
    call.locate_new()
    attributes, body = metadata.from_headers(call.headers), bodies.of_an_object(call)
    await call.require_bucket(call.bucket)
    asked = storing.conditions_in(call.headers)
    entry = await storing.store(call, body, attributes, asked)
    await call.commit()
    return await call.exchange.respond(200, metadata.receipt(entry))


async def _copy(call: S3Call) -> None:
    call.locate_new()
    headers, asked = call.headers, storing.conditions_in(call.headers)
    replaces, replaces_tags = (_replaces(headers, x) for x in ("metadata", "tagging"))
    algorithm = checksums.parse_algorithm(headers.get("x-amz-checksum-algorithm"))
    if "x-amz-copy-source-range" in headers:
        raise InvalidArgument("only a part can be copied from a range")
    await bodies.read_small(call, {})
    await call.require_bucket(call.bucket)
    source, given = await sources.find(call), metadata.from_headers(headers)
    is_same = source.name == call.name
    if is_same and not (replaces or algorithm or "x-amz-storage-class" in headers):
        why = "an object is copied onto itself only to replace its metadata"
        raise S3Error("InvalidRequest", why)

    def attributes_after(old: Entry) -> Attributes:
        return metadata.with_tags(
            given if replaces else _as_shown(old),
            metadata.tags_of(given if replaces_tags else old.attributes),
        )

    def in_place(old: Entry) -> Entry:
        kept = metadata.keeping_sums(attributes_after(old), old)
        return old._replace(attributes=kept, mtime_ns=time.time_ns())

    async def work() -> list[Node]:
        if is_same and not algorithm:
            entry = await storing.rewrite(call, source, asked, in_place)
        else:
            attributes = attributes_after(source)
            theirs = metadata.checksum_of(source)
            sums = checksums.Sums(algorithm or (theirs.algorithm if theirs else None))
            async with storing.reading(call, [source], sums) as content:
                entry = await storing.store(call, content, attributes, asked, 0)
        await call.commit()
        return sources.receipt(entry)

    await call.reply_patiently("CopyObjectResult", work)


async def set_tags(call: S3Call) -> None:
    """Also deletes them. The object keeps its date."""
    is_put = call.request.method == "PUT"
    async with call.finding(call.bucket, call.key):
        call.name = call.locate(call.bucket, call.key, writes=True)
        tags = metadata.read_tags(await bodies.read_small(call)) if is_put else []
        entry = await call.transaction.stat(call.name)

    def tagged(old: Entry) -> Entry:
        return old._replace(attributes=metadata.with_tags(old.attributes, tags))

    if tagged(entry) != entry:
        await storing.rewrite(call, entry, {}, tagged)
        await call.commit()
    await call.exchange.respond(200 if is_put else 204, ())


async def delete(call: S3Call) -> None:
    with contextlib.suppress(InvalidName):
        call.locate(call.bucket, call.key, writes=True)
    is_marked = await call.require_bucket(call.bucket)
    exact = (
        call.headers.get(f"x-amz-if-match-{x}") for x in ("size", "last-modified-time")
    )
    await _delete(call, storing.conditions_in(call.headers), *exact)
    await _commit_deletes(call, bool(is_marked))
    await call.exchange.respond(204, ())


async def delete_many(call: S3Call) -> None:
    call.require_any_right()
    is_marked = await call.require_bucket(call.bucket)
    document = await bodies.read_document(call, "Delete")
    if not 0 < len(objects := document.findall("Object")) <= _MOST_DELETES:
        raise documents.malformed(f"it must name 1 to {_MOST_DELETES} objects")
    for unknown in {e.tag for each in objects for e in each} - _OF_A_DELETE:
        raise not_built(f"deletes on the condition of {unknown[:80]}")
    keys = [documents.required(each, "Key") for each in objects]
    if not ("content-md5" in call.headers or bodies.has_checksum(call)):
        raise S3Error("InvalidRequest", "the request needs a Content-MD5 or a checksum")
    failures: dict[int, S3Error] = {}
    # In order, so that two such requests do not wait for each other.
    for number in sorted(range(len(keys)), key=keys.__getitem__):
        call.key, tag = keys[number], objects[number].findtext("ETag")
        try:
            if objects[number].findtext("VersionId", "") not in ("", "null"):
                raise S3Error("NoSuchVersion", "the only version is null")
            asked = storing.conditions_in({"if-match": tag} if tag else {})
            exact = map(objects[number].findtext, ("Size", "LastModifiedTime"))
            await _delete(call, asked, *exact)
        except (S3Error, AccessDenied, ConditionFailed, Locked) as error:
            failures[number] = errors.translate(error)
    await _commit_deletes(call, bool(is_marked))
    is_quiet, results = document.findtext("Quiet", "").strip().lower() == "true", []
    for number, key in enumerate(keys):
        fields = [("Key", key), ("VersionId", objects[number].findtext("VersionId"))]
        if failure := failures.get(number):
            why = [("Code", failure.code), ("Message", str(failure))]
            results.append(("Error", [*fields, *why]))
        elif not is_quiet:
            results.append(("Deleted", fields))
    await call.reply("DeleteResult", results)


async def _delete(
    call: S3Call, asked: Mapping[str, str], size: str | None, date: str | None
) -> None:
    async def remove(condition: Condition) -> None:
        if size is not None or date is not None:
            call.locate(call.bucket, call.key, writes=False)  # they tell of the content
            entry = await call.transaction.stat(call.name)
            condition.check(call.name, entry)
            storing.require_date(entry, date)
            if size is not None and size.strip() != str(entry.size):
                raise ConditionFailed("the object has another size")
            condition = Condition(if_digest=entry.sha512)
        await call.transaction.delete(call.name, condition)

    with contextlib.suppress(NotFound, InvalidName):
        call.name = call.locate(call.bucket, call.key, writes=True)
        await storing.on_conditions(call, asked, remove)


async def _commit_deletes(call: S3Call, is_marked: bool) -> None:
    if call.transaction.pending and not is_marked:
        await buckets.mark(call)  # a bucket outlasts its last key
    await call.commit()


def _as_shown(source: Entry) -> Attributes:
    """A type that was guessed from the old name is kept too."""
    return source.attributes._replace(content_type=metadata.type_of(source))


def _replaces(headers: Mapping[str, str], what: str) -> bool:
    if (value := headers.get(f"x-amz-{what}-directive", "COPY")) in ("COPY", "REPLACE"):
        return value == "REPLACE"
    raise InvalidArgument(f"x-amz-{what}-directive is COPY or REPLACE")
