"""Errors as HTTP responses."""

import json
from collections.abc import Sequence
from http import HTTPStatus

from netfs import errors
from netfs.auth.grants import NotSignedIn
from netfs.errors import NetfsError
from netfs.protocol import fields

Headers = Sequence[tuple[str, str]]

#: On every response. Files and their names come from users, so nothing may run.
ALWAYS: Headers = [
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "sandbox; default-src 'none'"),
    # A cache may keep a response, but has to ask before it uses it.
    ("Cache-Control", "no-cache"),
]
JSON = ("Content-Type", "application/json")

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


class Refusal(NetfsError):
    """An error that only HTTP has, with its status and headers."""

    def __init__(
        self, status: int, code: str, message: str, headers: Headers = ()
    ) -> None:
        super().__init__(message)
        self.status, self.code, self.headers = status, code, headers


def describe(error: NetfsError) -> tuple[int, Headers, bytes]:
    """Return the status, the headers and the body."""
    status = next((n for kind, n in _STATUSES if isinstance(error, kind)), 500)
    headers = [JSON]
    if isinstance(error, Refusal):
        status = error.status
        headers += error.headers
    if status == 401:
        headers.append(("WWW-Authenticate", 'Bearer realm="netfs"'))
    if status == 503:
        headers.append(("Retry-After", "1"))
    return status, headers, to_json(fields.write_error(error))


def encode(error: NetfsError) -> bytes:
    """Encode a whole response, for a connection that is not served at all."""
    status, headers, body = describe(error)
    ending = [("Content-Length", str(len(body))), ("Connection", "close")]
    lines = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase}"]
    lines += map(": ".join, [*ALWAYS, *headers, *ending])
    return "\r\n".join([*lines, "", ""]).encode() + body


def to_json(value: object) -> bytes:
    return json.dumps(value).encode() + b"\n"
