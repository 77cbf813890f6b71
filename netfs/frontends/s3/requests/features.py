"""The parts of S3 that are not built. A request that asks for one is refused."""

import re
from collections.abc import Mapping

from netfs.errors import AccessDenied
from netfs.frontends.s3.requests.documents import OWNER_ID
from netfs.frontends.s3.requests.errors import S3Error, not_built
from netfs.server.http.frontend import Call

_HEADERS = re.compile(
    "x-amz-((copy-source-)?server-side-encryption|grant-|object-lock-|mfa|"
    "website-redirect-location|write-offset-bytes|rename-source)"
)
#: Headers with the values that describe what netfs does anyway.
_ONLY = {
    "x-amz-acl": ("private", "bucket-owner-full-control", "bucket-owner-read"),
    "x-amz-storage-class": ("STANDARD",),
    "x-amz-bucket-object-lock-enabled": ("false", "False"),
    "x-amz-object-ownership": ("BucketOwnerEnforced",),
    "x-amz-bucket-namespace": ("global",),
}
#: Conditions that only one operation has.
_OWN_CONDITIONS = {
    "x-amz-if-match-size": "DeleteObject",
    "x-amz-if-match-last-modified-time": "DeleteObject",
    "x-amz-if-match-initiated-time": "AbortMultipartUpload",
}
_OWNERS = "x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"


def require_built(call: Call, headers: Mapping[str, str]) -> None:
    for name, value in headers.items():
        if not name.startswith("x-amz-"):
            continue
        if _HEADERS.match(name):
            raise not_built(repr(name[:80]))
        if "x-amz-if-" in name and _OWN_CONDITIONS.get(name) != call.operation:
            raise not_built(f"{name[:80]!r} on {call.operation}")
        if name in _ONLY and value and value not in _ONLY[name]:
            raise not_built(f"{name} {value[:80]!r}")
        if name in _OWNERS and value != OWNER_ID:
            raise AccessDenied("the bucket has another owner")
        if name == "x-amz-security-token" and value and call.caller.checks_tokens:
            raise S3Error("InvalidToken", "netfs has no session tokens")
