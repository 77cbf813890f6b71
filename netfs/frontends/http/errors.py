"""Errors as HTTP responses."""

import json

from netfs import errors
from netfs.auth.grants import NotSignedIn
from netfs.errors import NetfsError
from netfs.protocol import fields
from netfs.server.http.request import Headers, Refusal

#: A cache may keep a response, but has to ask before it uses it.
NO_CACHE = ("Cache-Control", "no-cache")
#: Names come from users, so nothing in a response may run.
SAFE: Headers = [
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "sandbox; default-src 'none'"),
    NO_CACHE,
]
JSON: Headers = [("Content-Type", "application/json"), *SAFE]

#: The first that fits counts.
_STATUSES: list[tuple[type[NetfsError], int]] = [
    (errors.InvalidArgument, 400),
    (errors.ProtocolError, 400),
    (NotSignedIn, 401),
    (errors.AccessDenied, 403),
    (errors.NotFound, 404),
    (errors.Locked, 409),
    (errors.NameClash, 409),
    (errors.ConditionFailed, 412),
    (errors.LimitExceeded, 413),
    (errors.Unreachable, 503),
    (errors.CommitFailed, 503),
    (errors.NoSpace, 507),
]


def describe(error: NetfsError, takes_keys: bool) -> tuple[int, Headers, bytes]:
    """Return the status, the headers and the body."""
    status = next((n for kind, n in _STATUSES if isinstance(error, kind)), 500)
    headers = [*JSON]
    if isinstance(error, Refusal):
        status = error.status
        headers += error.headers
    if status == 401:
        headers.append(("WWW-Authenticate", 'Bearer realm="netfs"'))
    if status == 401 and takes_keys:
        headers.append(("WWW-Authenticate", 'Basic realm="netfs"'))
    if status == 503:
        headers.append(("Retry-After", "1"))
    return status, headers, to_json(fields.write_error(error))


def to_json(value: object) -> bytes:
    return json.dumps(value).encode() + b"\n"
