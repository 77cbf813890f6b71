"""Uploads from a browser's form, and their policies."""

import datetime
import json
import re
import time
import urllib.parse
from collections import deque
from collections.abc import Mapping
from typing import Any

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from netfs.auth import sigv4
from netfs.errors import AccessDenied, InvalidArgument
from netfs.frontends.s3.operations import metadata, multipart, storing
from netfs.frontends.s3.requests import bodies, checksums, documents, features, signing
from netfs.frontends.s3.requests.call import XML, S3Call
from netfs.frontends.s3.requests.errors import S3Error
from netfs.server.http import signatures
from netfs.server.http.request import Headers

#: The most that may come before the file, and after it.
_MAX_FIELDS = 64 * 1024
#: A policy need not mention these.
_FREE = re.compile("policy|x-amz-signature|signature|awsaccesskeyid|file|x-ignore-.*")
_PRINTABLE = "".join(map(chr, range(33, 127)))
#: In any field, it stands for the name of the file.
_FILENAME = "${filename}"
#: The escapes that a policy has and JSON lacks.
_ESCAPES = {rb"\$": b"$", rb"\v": rb"\u000b"}


class _Form:
    """Reads the fields up to the one named ``file``, and then that one's content."""

    def __init__(self, call: S3Call) -> None:
        kind, options = parse_options_header(call.headers.get("content-type"))
        if kind.lower() != b"multipart/form-data":
            raise S3Error("PreconditionFailed", "a form is multipart/form-data")
        self._receive = call.exchange.next_data
        #: By their names in lower case, as Latin-1 like headers.
        self.fields: dict[str, str] = {}
        self.filename: str | None = None
        #: The least and the most bytes that the file may have.
        self.sizes = 0, call.limits.max_file_size
        self._head, self._name, self._input = b"", "", b""
        self._pieces: deque[bytes] = deque()
        self._size = self._others = 0
        self._in_file = self._has_ended = False
        callbacks: Any = {
            "on_header_field": self._on_head,
            "on_header_value": self._on_head,
            "on_header_end": lambda: self._on_head(b"\n", 0, 1),
            "on_headers_finished": self._on_part,
            "on_part_data": self._on_data,
            "on_end": lambda: setattr(self, "_has_ended", True),
        }
        try:
            self._parser = MultipartParser(options.get(b"boundary", b""), callbacks)
        except FormParserError:
            raise _malformed() from None

    async def read_fields(self) -> None:
        while self.filename is None:
            if self._has_ended:
                raise InvalidArgument("the form has no field named file")
            await self._feed()

    async def next_data(self) -> bytes | None:
        while not (self._pieces or self._has_ended):
            await self._feed()
        if self._size > self.sizes[1]:
            raise S3Error("EntityTooLarge", f"the limit is {self.sizes[1]} bytes")
        if self._pieces:
            data = b"".join(self._pieces)
            self._pieces.clear()
            return data
        if self._size < self.sizes[0]:
            raise S3Error("EntityTooSmall", f"the least is {self.sizes[0]} bytes")
        return None

    async def _feed(self) -> None:
        if not (data := self._input or await self._receive()):
            raise _malformed()
        # A little at a time outside the file, where parsing is slow.
        step = 4 * _MAX_FIELDS if self._in_file else _MAX_FIELDS // 8
        data, self._input, before = data[:step], data[step:], self._size
        try:
            self._parser.write(data)
        except FormParserError:
            raise _malformed() from None
        self._others += len(data) - (self._size - before)
        if self._others > _MAX_FIELDS:
            raise _too_many_fields()

    def _on_head(self, data: bytes, start: int, end: int) -> None:
        self._head += data[start:end]

    def _on_part(self) -> None:
        found = re.search(b"(?im)^content-disposition(.*)", self._head)
        _, options = parse_options_header(found[1] if found else None)
        self._name = options.get(b"name", b"").decode("latin-1").lower()
        self._head, self._in_file = b"", self._name == "file" and self.filename is None
        if self._in_file:
            self.filename = options.get(b"filename", b"").decode("latin-1")
        elif self.filename is None:  # later fields are ignored, as on S3
            if self._name in self.fields:
                raise InvalidArgument(f"the form has {self._name[:80]!r} twice")
            self.fields[self._name] = ""

    def _on_data(self, data: bytes, start: int, end: int) -> None:
        if self._in_file:
            self._pieces.append(bytes(data[start:end]))
            self._size += end - start
        elif self.filename is None:
            self.fields[self._name] += data[start:end].decode("latin-1")


async def post(call: S3Call) -> None:
    await (form := _Form(call)).read_fields()
    fields, caller = form.fields, call.caller
    if "key" not in fields:
        raise InvalidArgument("the form needs a field named key, before the file")
    filename = re.split(r"[/\\]", form.filename or "")[-1]
    if sum(v.count(_FILENAME) for v in fields.values()) * len(filename) > _MAX_FIELDS:
        raise _too_many_fields()
    fields |= {name: text.replace(_FILENAME, filename) for name, text in fields.items()}
    if caller.checks_tokens and "policy" in fields:
        _check_signature(call, fields)
    elif "origin" in call.headers and not call.is_from_listed_origin:
        # Any page can post a form, to wherever its visitor's browser can reach.
        raise AccessDenied("a form from another origin needs an access key's signature")
    call.admit()
    if "policy" in fields:
        _check_policy(form, call.bucket)
    call.key = metadata.text_of(fields["key"])
    call.locate_new()
    acl = {"x-amz-acl": fields["acl"]} if "acl" in fields else {}
    features.require_built(call, fields | acl)
    tags = fields.get("tagging", "").encode("latin-1")
    attributes = metadata.from_headers(fields)
    attributes = metadata.with_tags(
        attributes, metadata.read_tags(tags) if tags else ()
    )
    await call.require_bucket(call.bucket)
    body = bodies.CheckedBody(form.next_data, None, fields)
    entry = await storing.store(call, body, attributes, {})
    await call.commit()
    await _answer(call, fields, metadata.receipt(entry))


async def _answer(call: S3Call, fields: Mapping[str, str], receipt: Headers) -> None:
    url, tag = multipart.location(call), receipt[0][1]
    target = fields.get("success_action_redirect") or fields.get("redirect", "")
    if re.match("https?://", target):
        base, mark, fragment = urllib.parse.quote(
            target.encode("latin-1"), _PRINTABLE
        ).partition("#")
        facts = urllib.parse.urlencode(
            {"bucket": call.bucket, "key": call.key, "etag": tag}
        )
        where = f"{base}{'&' if '?' in base else '?'}{facts}{mark}{fragment}"
        return await call.exchange.respond(303, [*receipt, ("Location", where)])
    headers, status = [*receipt, ("Location", url)], fields.get("success_action_status")
    if status != "201":
        return await call.exchange.respond(200 if status == "200" else 204, headers)
    result = [
        ("Location", url),
        ("Bucket", call.bucket),
        ("Key", call.key),
        ("ETag", tag),
    ]
    body = documents.DECLARATION + documents.write("PostResponse", result)
    return await call.exchange.respond(201, [*headers, *XML], body)


def _check_signature(call: S3Call, fields: Mapping[str, str]) -> None:
    policy = fields["policy"]
    try:
        if "awsaccesskeyid" in fields:
            key = signing.find_key(call, fields["awsaccesskeyid"])
            is_right = signing.is_v2_of(key, policy, fields["signature"])
        else:
            if fields["x-amz-algorithm"] != sigv4.ALGORITHM:
                raise InvalidArgument(f"x-amz-algorithm is {sigv4.ALGORITHM}")
            named = fields["x-amz-credential"], fields["x-amz-date"]
            key, scope = signatures.find_key(call.caller, *named, "InvalidArgument")
            ours = sigv4.sign(key.secret, scope, policy)
            is_right = signatures.matches(ours, fields["x-amz-signature"])
    except KeyError as error:
        raise InvalidArgument(f"a form with a policy needs the field {error}") from None
    if not is_right:
        raise signatures.mismatch()
    call.caller.sign_in_with(key)


def _check_policy(form: _Form, bucket: str) -> None:
    values = {name: metadata.text_of(value) for name, value in form.fields.items()}
    values["bucket"] = bucket
    try:
        text = checksums.decode("".join(values["policy"].split()))
        policy = json.loads(re.sub(rb"\\.", lambda m: _ESCAPES.get(m[0], m[0]), text))
        if "T" not in policy["expiration"]:  # Python takes more than ISO 8601 does
            raise ValueError
        ends = datetime.datetime.fromisoformat(policy["expiration"])
        if ends.replace(tzinfo=ends.tzinfo or datetime.UTC).timestamp() < time.time():
            raise AccessDenied("the form's policy has expired")
        covered = {
            _check_condition(form, values, each) for each in policy["conditions"]
        }
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        why = "a policy is JSON in Base64, with an expiration and valid conditions"
        raise S3Error("InvalidPolicyDocument", why) from None
    for name in values.keys() - covered:
        if not _FREE.fullmatch(name):
            raise AccessDenied(f"the policy does not mention the field {name[:80]!r}")


def _check_condition(form: _Form, values: Mapping[str, str], condition: object) -> str:
    """Return the field that it is about."""
    if isinstance(condition, dict):
        ((name, value),) = condition.items()
        condition = ["eq", f"${name}", value]
    match condition:
        case [
            "content-length-range",
            int() | str() as least,
            int() | str() as most,
        ] if min(int(least), int(most)) >= 0:
            form.sizes = max(form.sizes[0], int(least)), min(form.sizes[1], int(most))
            return ""
        case [str(test), str(field), str(wanted)] if field.startswith("$"):
            value = values.get(name := field[1:].lower(), "")
            # A browser takes the last of several types.
            each = value.split(",") if name == "content-type" else [value]
            holds = {
                "eq": value == wanted,
                "starts-with": all(part.startswith(wanted) for part in each),
            }
            if not holds[test.lower()]:
                raise AccessDenied(f"the policy's condition on {name[:80]!r} fails")
            return name
    raise ValueError


def _too_many_fields() -> S3Error:
    why = "the form's fields are over 64 KiB"
    return S3Error("MaxPostPreDataLengthExceededError", why)


def _malformed() -> S3Error:
    return S3Error("MalformedPOSTRequest", "the form is malformed, or cut short")
