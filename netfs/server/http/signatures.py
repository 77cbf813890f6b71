"""Checks a request's Signature V4, in its query or in its headers."""

import calendar
import functools
import hmac
import re
import time
import urllib.parse
from collections.abc import Collection
from typing import NamedTuple

from netfs.auth import sigv4
from netfs.auth.access_keys import AccessKey
from netfs.errors import AccessDenied
from netfs.server.caller import Caller
from netfs.server.http import conditions
from netfs.server.http.request import HttpRequest, unescape

#: Seconds by which the signer's clock may differ from ours. It is S3's.
_SKEW = 15 * 60
_CREDENTIAL = re.compile(r"([^/]+)/([0-9]{8}/[!-.0-~]{0,64}/s3/aws4_request)")
_AUTHORIZATION = re.compile(
    sigv4.ALGORITHM + r" +Credential=([^, ]+)[, ]+SignedHeaders=([^, ]+)[, ]+"
    r"Signature=(\w*)"
)
_IN_A_URL = "Algorithm", "Credential", "Date", "Expires", "SignedHeaders", "Signature"


class BadSignature(AccessDenied):
    """A signature is malformed, wrong or out of date."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        #: S3's code for it.
        self.kind = kind


class Signature(NamedTuple):
    """One that has been found right."""

    key: AccessKey
    scope: str
    when: str
    value: str
    headers: Collection[str] = ()

    def check_next(self, given: str, kind: str, *digests: str) -> "Signature":
        """Check that of a chunk or a trailer, which builds on this one."""
        lines = f"{sigv4.ALGORITHM}-{kind}", self.when, self.scope, self.value, *digests
        if not matches(sigv4.sign(self.key.secret, self.scope, *lines), given):
            raise mismatch()
        return self._replace(value=given)


def is_in_query(request: HttpRequest) -> bool:
    query = request.query_text
    return "X-Amz-Signature" in query or "X-Amz-Credential" in query


def check_query(request: HttpRequest, caller: Caller, payload: str) -> Signature:
    query, malformed = request.query(), "AuthorizationQueryParametersError"
    if lacking := [name for name in _IN_A_URL if f"X-Amz-{name}" not in query]:
        raise BadSignature(malformed, f"the URL lacks X-Amz-{lacking[0]}")
    algorithm, credential, when, expires, names, value = (
        query[f"X-Amz-{name}"] for name in _IN_A_URL
    )
    signed_at = parse_time(when)
    if algorithm != sigv4.ALGORITHM or signed_at is None:
        raise BadSignature(malformed, "the URL's algorithm or date is wrong")
    if not re.fullmatch("[0-9]{1,6}", expires) or int(expires) > sigv4.MAX_EXPIRES:
        raise BadSignature(malformed, "X-Amz-Expires is 0 to 604800 seconds")
    key, scope = find_key(caller, credential, when, malformed)
    signature = Signature(key, scope, when, value, names.split(";"))
    _verify(request, signature, payload)
    if time.time() > signed_at + int(expires):
        raise BadSignature("AccessDenied", "the URL has expired")
    if time.time() < signed_at - _SKEW:
        raise BadSignature("AccessDenied", "the URL is not valid yet; check the clocks")
    return signature


def check_header(request: HttpRequest, caller: Caller, payload: str) -> Signature:
    headers, malformed = request.headers, "AuthorizationHeaderMalformed"
    if not (found := _AUTHORIZATION.fullmatch(headers["authorization"])):
        raise BadSignature(malformed, "the Authorization header is malformed")
    when = headers.get("x-amz-date") or headers.get("date", "")
    if (signed_at := parse_time(when)) is None:
        if (signed_at := conditions.parse_date(when)) is None:
            raise BadSignature("AccessDenied", "X-Amz-Date is missing or malformed")
        when = time.strftime(sigv4.TIME_FORMAT, time.gmtime(signed_at))
    key, scope = find_key(caller, found[1], when, malformed)
    if abs(time.time() - signed_at) > _SKEW:
        why = "the request's time is over 15 minutes from the server's"
        raise BadSignature("RequestTimeTooSkewed", why)
    signature = Signature(key, scope, when, found[3], found[2].split(";"))
    _verify(request, signature, payload)
    return signature


def find_key(
    caller: Caller, credential: str, when: str, malformed: str
) -> tuple[AccessKey, str]:
    """Return the key that a credential names, and its scope."""
    found = _CREDENTIAL.fullmatch(credential)
    if not found or found[2][:8] != when[:8]:
        why = "the credential is not ID/DATE/REGION/s3/aws4_request"
        raise BadSignature(malformed, why)
    if (key := caller.find_key(found[1])) is None:
        raise BadSignature("InvalidAccessKeyId", "the server has no such access key")
    return key, found[2]


def require_signed(
    request: HttpRequest, signature: Signature, prefixes: str | tuple[str, ...]
) -> None:
    """Refuse headers that would make the request another than was signed."""
    for name in request.headers:
        if name.startswith(prefixes) and name not in signature.headers:
            raise BadSignature(
                "AccessDenied", f"the header {name[:80]!r} is not signed"
            )


@functools.lru_cache(16)
def parse_time(text: str) -> int | None:
    if not re.fullmatch("[0-9]{8}T[0-9]{6}Z", text):
        return None
    try:
        return calendar.timegm(time.strptime(text, sigv4.TIME_FORMAT))
    except ValueError:
        return None


def matches(ours: str, given: str) -> bool:
    return hmac.compare_digest(ours.encode(), given.encode(errors="replace"))


def mismatch() -> BadSignature:
    return BadSignature(
        "SignatureDoesNotMatch",
        "the signature does not match: the secret is wrong, or the method, host, name, "
        "parameters or headers are not those that were signed",
    )


def _verify(request: HttpRequest, signature: Signature, payload: str) -> None:
    key, scope, when, value, names = signature
    if "host" not in names:
        raise BadSignature("AccessDenied", "the header 'host' is not signed")
    headers = {name: request.headers.get(name, "") for name in names}
    query = request.query_text and sigv4.encode_query(
        pair for pair in request.pairs() if pair[0] != "X-Amz-Signature"
    )
    # Clients differ in what they escape, and so do the proxies on the way.
    for path in request.path, None:
        path = path or urllib.parse.quote(unescape(request.path))
        digest = sigv4.request_digest(request.method, path, query, headers, payload)
        ours = sigv4.sign(key.secret, scope, sigv4.ALGORITHM, when, scope, digest)
        if matches(ours, value):
            return
    raise mismatch()
