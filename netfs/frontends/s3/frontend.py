"""The S3 frontend: which bucket, key and operation a request means."""

import contextlib
import contextvars
import itertools
import os
import re
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from netfs.errors import InvalidArgument, NetfsError
from netfs.frontends.s3.operations import (
    buckets,
    forms,
    listing,
    multipart,
    parts,
    reading,
    writing,
)
from netfs.frontends.s3.requests import documents, errors, features, signing
from netfs.frontends.s3.requests.call import XML, S3Call
from netfs.frontends.s3.requests.errors import S3Error, not_built
from netfs.server.http.cors import Cors
from netfs.server.http.frontend import Call, HttpFrontend, path_of
from netfs.server.http.hosts import bucket_in
from netfs.server.http.request import Headers, HttpRequest, unescape
from netfs.server.server import Server


class _Operation(NamedTuple):
    """One of S3's, by its name in logs and metrics."""

    name: str
    handler: Callable[[S3Call], Awaitable[None]]
    #: The parameters that it takes, besides its subresource.
    parameters: str = ""


_LISTING = "prefix delimiter encoding-type"
_OVERRIDES = "cache-control content-disposition content-encoding content-language"
_READING = "versionId partNumber " + " ".join(
    f"response-{name}" for name in [*_OVERRIDES.split(), "content-type", "expires"]
)
#: By what is addressed, the method, and the subresource.
_OPERATIONS = {
    ("service", "GET", ""): _Operation(
        "ListBuckets",
        buckets.list_buckets,
        "prefix max-buckets continuation-token bucket-region",
    ),
    ("bucket", "PUT", ""): _Operation("CreateBucket", buckets.create),
    ("bucket", "HEAD", ""): _Operation("HeadBucket", buckets.head),
    ("bucket", "DELETE", ""): _Operation("DeleteBucket", buckets.delete),
    ("bucket", "GET", "location"): _Operation("GetBucketLocation", buckets.location),
    ("bucket", "GET", "versioning"): _Operation(
        "GetBucketVersioning", buckets.versioning
    ),
    ("bucket", "GET", "acl"): _Operation("GetBucketAcl", buckets.acl),
    ("bucket", "PUT", "acl"): _Operation("PutBucketAcl", buckets.acl),
    ("bucket", "GET", ""): _Operation(
        "ListObjects",
        listing.list_objects,
        f"{_LISTING} max-keys marker list-type continuation-token start-after "
        "fetch-owner",
    ),
    ("bucket", "GET", "versions"): _Operation(
        "ListObjectVersions",
        listing.list_versions,
        f"{_LISTING} max-keys key-marker version-id-marker",
    ),
    ("bucket", "GET", "uploads"): _Operation(
        "ListMultipartUploads",
        multipart.list_uploads,
        f"{_LISTING} max-uploads key-marker upload-id-marker",
    ),
    ("bucket", "POST", "delete"): _Operation("DeleteObjects", writing.delete_many),
    ("bucket", "POST", ""): _Operation("PostObject", forms.post),
    ("key", "GET", ""): _Operation("GetObject", reading.get, _READING),
    ("key", "HEAD", ""): _Operation("HeadObject", reading.get, _READING),
    ("key", "PUT", ""): _Operation("PutObject", writing.put),
    ("key", "DELETE", ""): _Operation("DeleteObject", writing.delete, "versionId"),
    ("key", "GET", "attributes"): _Operation(
        "GetObjectAttributes", reading.attributes, "versionId"
    ),
    ("key", "GET", "acl"): _Operation("GetObjectAcl", buckets.acl, "versionId"),
    ("key", "PUT", "acl"): _Operation("PutObjectAcl", buckets.acl, "versionId"),
    ("key", "GET", "tagging"): _Operation(
        "GetObjectTagging", reading.tags, "versionId"
    ),
    ("key", "PUT", "tagging"): _Operation(
        "PutObjectTagging", writing.set_tags, "versionId"
    ),
    ("key", "DELETE", "tagging"): _Operation(
        "DeleteObjectTagging", writing.set_tags, "versionId"
    ),
    ("key", "POST", "uploads"): _Operation("CreateMultipartUpload", multipart.create),
    ("key", "PUT", "uploadId"): _Operation(
        "UploadPart", multipart.put_part, "partNumber"
    ),
    ("key", "POST", "uploadId"): _Operation(
        "CompleteMultipartUpload", multipart.complete
    ),
    ("key", "DELETE", "uploadId"): _Operation("AbortMultipartUpload", multipart.abort),
    ("key", "GET", "uploadId"): _Operation(
        "ListParts", multipart.list_parts, "max-parts part-number-marker encoding-type"
    ),
}
_SUBRESOURCES = {subresource for _, _, subresource in _OPERATIONS} - {""}
#: Parameters that any request may have: a signature's, and hoisted headers.
_ANYWHERE = re.compile(
    "(?i:x-amz-.*)|x-id|AWSAccessKeyId|Signature|Expires|content-type|content-md5"
)
_REQUEST_ID = contextvars.ContextVar[str]("request_id")


class S3Frontend(HttpFrontend):
    """The :class:`~netfs.server.frontend.Frontend` of ``--s3``."""

    name = "s3"

    def __init__(
        self, server: Server, cors: Cors, domains: Sequence[str], upload_expiry: float
    ) -> None:
        super().__init__(server, cors)
        self._domains, self._upload_expiry = domains, upload_expiry
        self._ids = itertools.count(int.from_bytes(os.urandom(7)))

    async def run(self) -> None:
        store, most = self._server.store, self._server.limits.max_operations
        await parts.expire(store, self._upload_expiry, most)

    async def handle(self, call: Call) -> None:
        request, exchange = call.request, call.exchange
        _REQUEST_ID.set(request_id := f"{next(self._ids):016X}")
        exchange.extra = [*exchange.extra, ("x-amz-request-id", request_id)]
        try:
            ours = self._address(call)
        except InvalidArgument as error:
            raise S3Error("InvalidURI", str(error)) from None
        call.name = f"{ours.bucket}/{ours.key}" if ours.key else ours.bucket
        await signing.sign_in(ours)
        call.is_signed_in = True
        operation = _operation(ours)
        call.operation = ours.operation = operation.name
        if operation.handler is forms.post:  # it signs in by its fields
            origin = request.headers.get("origin", "")
            ours.is_from_listed_origin = self._cors.allows(origin)
        elif call.caller.checks_tokens:
            call.admit()
        features.require_built(call, ours.headers)
        if ours.query.get("versionId", "null") != "null":
            raise InvalidArgument("the only version is null")
        try:
            await operation.handler(ours)
        finally:
            if operation.handler is forms.post and ours.key:
                call.name = f"{ours.bucket}/{ours.key}"

    def about(self, call: Call) -> tuple[str, str, str]:
        operation = call.operation
        if operation == "other":  # it was refused before that was looked up
            with contextlib.suppress(NetfsError):
                operation = _operation(self._address(call)).name
        source = call.request.headers.get("x-amz-copy-source", "")
        return operation, call.name, source and path_of(source).removeprefix("/")

    def describe(
        self, error: NetfsError, request: HttpRequest | None
    ) -> tuple[int, Headers, bytes]:
        ours = errors.translate(error)
        if request:
            ours.details["Resource"] = request.path
        request_id = _REQUEST_ID.get("") if request else ""
        body = documents.DECLARATION + documents.describe_error(ours, request_id)
        return ours.status, [*XML, *ours.headers], body

    def _address(self, call: Call) -> S3Call:
        if not (path := call.request.path).startswith("/"):
            raise InvalidArgument("a path starts with '/'")
        if bucket := bucket_in(call.request, self._domains):
            return S3Call(call, self._server, bucket, unescape(path[1:]), True)
        bucket, _, key = unescape(path[1:]).partition("/")
        if key and not bucket:
            raise InvalidArgument("the bucket's name is empty")
        return S3Call(call, self._server, bucket, key, False)


def _operation(call: S3Call) -> _Operation:
    method, query = call.request.method, call.query
    target = "key" if call.key else "bucket" if call.bucket else "service"
    subresource = min(_SUBRESOURCES.intersection(query), default="")
    operation = _OPERATIONS.get((target, method, subresource))
    known = [subresource, *operation.parameters.split()] if operation and query else []
    for name, value in query.items():
        # A read may have a parameter that only gets it past a cache.
        is_harmless = method in ("GET", "HEAD") and value and name not in _SUBRESOURCES
        if not (
            name in known or _ANYWHERE.fullmatch(name) or (is_harmless and operation)
        ):
            raise not_built(f"{method} with {name[:80]!r} on a {target}")
    if operation is None:
        raise S3Error("MethodNotAllowed", f"a {target} does not take {method}")
    return operation
