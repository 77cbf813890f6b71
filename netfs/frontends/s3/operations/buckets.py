"""Buckets, and the settings that they and their objects cannot change."""

import contextlib
import re
from functools import partial

from netfs.core.records import ALWAYS, PLAIN, Attributes
from netfs.errors import ConditionFailed, InvalidArgument, NotFound
from netfs.frontends.s3.operations import listing, multipart
from netfs.frontends.s3.requests import bodies, documents
from netfs.frontends.s3.requests.call import XML, S3Call, marker_of
from netfs.frontends.s3.requests.documents import OWNER, OWNER_ID, Node
from netfs.frontends.s3.requests.errors import S3Error, not_built
from netfs.server.http import uploads

_REGION = "us-east-1"
#: A host's name that is no IP address.
_NAME = re.compile(
    r"(?!.*(\.[.-]|-\.)|[0-9]+(\.[0-9]+){3}$)[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]"
)
_MOST = 10_000
_GRANTEE = (
    'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    'xsi:type="CanonicalUser"'
)


async def list_buckets(call: S3Call) -> None:
    grant = call.caller.grant
    grant.require(not grant.anonymous, "list the buckets")
    if not 0 < (limit := call.number("max-buckets", _MOST)) <= _MOST:
        raise InvalidArgument(f"max-buckets is 1 to {_MOST}")
    prefix, token = call.query.get("prefix"), call.query.get("continuation-token")
    region = call.query.get("bucket-region")
    after = listing.read_token(token) if token else ""
    found: list[tuple[str, int, str]] = []
    # All of them, since the folder "a/" follows "a-b/", and the bucket "a" does not.
    position, more = after, "/" not in (prefix or "")
    while more:
        page, more = await listing.walk(
            call, "", prefix or "", "/", position, listing.PAGE
        )
        for position, entry, is_folder in page:  # files at the top are no buckets
            ours = _region(entry.attributes if entry.name == position else PLAIN)
            if is_folder and position[:-1] > after and region in (None, ours):
                found.append((position[:-1], entry.mtime_ns, ours))
        found = sorted(found)[: limit + 1]
    buckets: list[Node] = []
    for name, made, ours in found[:limit]:
        date = ("CreationDate", documents.timestamp(made))
        buckets.append(("Bucket", [("Name", name), date, ("BucketRegion", ours)]))
    last = listing.write_token(found[limit - 1][0]) if found[limit:] else None
    following = ("ContinuationToken", last)
    result = [("Owner", OWNER), ("Buckets", buckets), following, ("Prefix", prefix)]
    await call.reply("ListAllMyBucketsResult", result)


async def create(call: S3Call) -> None:
    """Creating one again succeeds, as in us-east-1, since clients do it unasked."""
    bucket, region = call.bucket, None
    call.require_any_right()
    if document := await bodies.read_small(call):
        for setting in documents.read(document, "CreateBucketConfiguration"):
            if setting.tag != "LocationConstraint":
                raise not_built(f"a bucket's {setting.tag[:80]}")
            if not re.fullmatch(r"[\w-]{0,64}", region := setting.text or "", re.ASCII):
                raise S3Error("InvalidLocationConstraint", "that is not a region")
    try:
        await call.require_bucket(bucket)
    except S3Error:
        if not _NAME.fullmatch(bucket):
            why = "a bucket's name is a host name in lower case, of 3 to 63 characters"
            raise S3Error("InvalidBucketName", why, BucketName=bucket) from None
        _require_owner(call)
        with contextlib.suppress(NotFound):
            await call.transaction.stat(bucket)
            raise S3Error("BucketAlreadyExists", "a file has that name") from None
        await mark(call, Attributes(options={"region": region}) if region else PLAIN)
        await call.commit()
    else:
        if region not in (None, "", _REGION):
            why = "the bucket exists already"
            raise S3Error("BucketAlreadyOwnedByYou", why, BucketName=bucket)
    await call.exchange.respond(200, [("Location", call.request.path)])


async def mark(call: S3Call, attributes: Attributes = PLAIN) -> None:
    """Have the bucket exist without any files."""
    name = marker_of(call.bucket)
    put = call.transaction, name, b"", attributes, uploads.ABSENT
    with contextlib.suppress(ConditionFailed):
        await call.locking(name, partial(uploads.put_whole, *put))


async def delete(call: S3Call) -> None:
    _require_owner(call)
    await call.require_bucket(bucket := call.bucket)
    if await call.has_keys(bucket):
        raise S3Error("BucketNotEmpty", "the bucket is not empty", BucketName=bucket)
    await multipart.abort_all(call)
    name = marker_of(bucket)
    with contextlib.suppress(NotFound):
        await call.locking(name, partial(call.transaction.delete, name, ALWAYS))
    await call.commit()
    await call.exchange.respond(204, ())


async def head(call: S3Call) -> None:
    await call.exchange.respond(200, [("x-amz-bucket-region", await _look(call))])


async def location(call: S3Call) -> None:
    region = await _look(call)
    body = documents.write_text("LocationConstraint", region * (region != _REGION))
    await call.exchange.respond(200, XML, documents.DECLARATION + body)


async def versioning(call: S3Call) -> None:
    await _look(call)
    await call.reply("VersioningConfiguration", [])


async def acl(call: S3Call) -> None:
    """Everything is private, and can be set to that."""
    writes = call.request.method == "PUT"
    if call.key:
        async with call.finding(call.bucket, call.key):
            await call.transaction.stat(call.locate(call.bucket, call.key, writes))
    else:
        await _look(call)
    if not writes:
        grant: list[Node] = [(_GRANTEE, OWNER), ("Permission", "FULL_CONTROL")]
        policy: list[Node] = [
            ("Owner", OWNER),
            ("AccessControlList", [("Grant", grant)]),
        ]
        return await call.reply("AccessControlPolicy", policy)
    if not call.key:
        _require_owner(call)
    if document := await bodies.read_small(call):
        grants = documents.read(document, "AccessControlPolicy").iter("Grant")
        given = {(g.findtext("Grantee/ID"), g.findtext("Permission")) for g in grants}
        if given != {(OWNER_ID, "FULL_CONTROL")}:
            raise not_built("ACLs other than private")
    elif "x-amz-acl" not in call.headers:
        raise S3Error("MissingSecurityHeader", "the request has no ACL")
    return await call.exchange.respond(200, ())


async def _look(call: S3Call) -> str:
    """Return the bucket's region."""
    call.require_any_right()
    marker = await call.require_bucket(call.bucket)
    return _region(marker.attributes if marker else PLAIN)


def _region(attributes: Attributes) -> str:
    return attributes.options.get("region", _REGION)


def _require_owner(call: S3Call) -> None:
    grant = call.caller.grant
    grant.require(grant.write.cover(call.bucket), f"write {call.bucket[:255]!r}")
