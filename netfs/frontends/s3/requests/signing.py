"""Finds out who has signed an S3 request."""

import base64
import hmac
import re
import time

from netfs.auth import sigv4
from netfs.auth.access_keys import AccessKey
from netfs.errors import AccessDenied
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.errors import S3Error
from netfs.server.http import signatures
from netfs.server.http.signatures import BadSignature

_SHA256 = "x-amz-content-sha256"
_OF_THE_SIGNATURE = re.compile(
    "x-amz-(algorithm|credential|date|expires|signedheaders|signature)"
)
#: The parameters that Signature V2 covers.
_V2_RESOURCES = re.compile(
    "acl|delete|location|partNumber|response-.*|tagging|uploadId|uploads|versionId|"
    "versioning|versions"
)


async def sign_in(call: S3Call) -> None:
    """Without access checks, any signature will do. A form brings its own."""
    caller, request, headers = call.caller, call.request, call.headers
    is_v4_url, is_v2_url = (
        signatures.is_in_query(request),
        "AWSAccessKeyId" in call.query,
    )
    # SDKs put the headers of a presigned URL into its query.
    hoisted = {
        name: value.encode().decode("latin-1")
        for key, value in call.query.items()
        if (name := key.lower()).startswith("x-amz-")
        and not _OF_THE_SIGNATURE.fullmatch(name)
    }
    call.payload = hoisted.get(_SHA256) or headers.get(_SHA256, "")
    if caller.checks_tokens:
        if (is_v4_url or is_v2_url) and "authorization" in headers:
            raise S3Error("InvalidArgument", "a request is signed in only one way")
        if is_v2_url:
            caller.sign_in_with(_check_v2_url(call, hoisted))
        elif is_v4_url or "authorization" in headers:
            call.signature = _check_v4(call, is_v4_url)
            caller.sign_in_with(call.signature.key)
        else:
            await caller.sign_in(None, call.is_forwarded)
    if hoisted:
        call.headers = headers | hoisted


def find_key(call: S3Call, key_id: str) -> AccessKey:
    if (key := call.caller.find_key(key_id)) is None:
        raise BadSignature("InvalidAccessKeyId", "the server has no such access key")
    return key


def is_v2_of(key: AccessKey, text: str, given: str) -> bool:
    """boto3 presigns with Signature V2 unless it is told otherwise."""
    digest = hmac.digest(key.secret.encode(), text.encode("latin-1", "replace"), "sha1")
    return signatures.matches(base64.b64encode(digest).decode(), given)


def _check_v4(call: S3Call, in_url: bool) -> signatures.Signature:
    request = call.request
    if in_url:
        if request.path.startswith("/api/v1/"):  # it would name another file here
            raise AccessDenied("that URL is for the --http port")
        signed = call.query.get("X-Amz-Content-Sha256") or call.payload
        found = signatures.check_query(request, call.caller, signed or sigv4.UNSIGNED)
    elif not call.headers["authorization"].startswith(sigv4.ALGORITHM):
        why = "the authorization mechanism is not supported; use AWS4-HMAC-SHA256"
        raise S3Error("InvalidRequest", why)
    elif not call.payload:
        raise S3Error("InvalidRequest", f"the header {_SHA256} is missing")
    else:
        found = signatures.check_header(request, call.caller, call.payload)
    # The payload's hash is covered in any case.
    covered = found._replace(headers=[*found.headers, _SHA256])
    signatures.require_signed(request, covered, "x-amz-")
    return found


def _check_v2_url(call: S3Call, hoisted: dict[str, str]) -> AccessKey:
    query, headers = call.query, call.headers | hoisted
    expires, given = query.get("Expires", ""), query.get("Signature")
    if given is None or not re.fullmatch("[0-9]{1,12}", expires):
        raise AccessDenied("the URL needs Signature, Expires and AWSAccessKeyId")
    key = find_key(call, query["AWSAccessKeyId"])
    lines = [call.request.method]
    lines += [headers.get(name, "") for name in ("content-md5", "content-type")]
    lines.append(expires)
    lines += [f"{k}:{v}" for k, v in sorted(headers.items()) if k.startswith("x-amz-")]
    path = f"/{call.bucket}" * call.is_virtual + call.request.path
    resources = "&".join(
        f"{name}={value}" if value else name
        for name, value in sorted(query.items())
        if _V2_RESOURCES.fullmatch(name)
    )
    ending = resources and "?" + resources.encode().decode("latin-1")
    paths = [path] if call.key else [path, path + "/"]
    if not any(is_v2_of(key, "\n".join([*lines, p + ending]), given) for p in paths):
        raise signatures.mismatch()
    if time.time() > int(expires):
        raise AccessDenied("the URL has expired")
    return key
