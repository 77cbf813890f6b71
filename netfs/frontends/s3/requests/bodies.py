"""Content on its way in, checked against all that its sender has said about it."""

import hashlib
import re
from collections.abc import Awaitable, Callable, Mapping
from typing import Protocol
from xml.etree.ElementTree import Element

import trio

from netfs.auth.sigv4 import UNSIGNED
from netfs.frontends.s3.requests import checksums, documents
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.checksums import Sums
from netfs.frontends.s3.requests.errors import S3Error, not_built
from netfs.server.http.chunks import ChunkedBody, CutShort

Receive = Callable[[], Awaitable[bytes | None]]

_SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
_CHUNKED = _SIGNED, f"{_SIGNED}-TRAILER", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_BY_SDK = "x-amz-sdk-checksum-algorithm"
_EMPTY_SHA256 = hashlib.sha256().hexdigest()
#: Less than this is hashed sooner than a thread is woken.
_WORTH_A_THREAD = 128 << 10


class Incoming(Protocol):
    """What an object is written from."""

    #: None if it is not known beforehand.
    size: int | None
    #: Complete once ``next_data`` has returned None.
    sums: Sums

    async def next_data(self) -> bytes | None:
        """Return more, or None if that was all and it is sound."""


async def add_to(sums: Sums, data: bytes) -> None:
    if len(data) < _WORTH_A_THREAD or not sums.hashes:
        sums.update(data)
    else:
        await trio.to_thread.run_sync(sums.update, data)


class CheckedBody:
    """Content with the MD5 and the checksum that some headers give for it."""

    def __init__(
        self,
        receive: Receive,
        size: int | None,
        headers: Mapping[str, str],
        algorithm: str | None = None,
    ) -> None:
        """`algorithm` is the checksum to make even if none is given."""
        self._receive, self.size, self._count = receive, size, 0
        self._expected = checksums.given(headers)
        self._md5 = headers.get("content-md5")
        if self._md5 is not None and len(checksums.decode(self._md5)) != 16:
            raise S3Error("InvalidDigest", "the Content-MD5 is not valid")
        by_sdk = checksums.parse_algorithm(headers.get(_BY_SDK) or None)
        if by_sdk and self._expected and by_sdk != self._expected.algorithm:
            raise S3Error(
                "BadDigest", f"the checksum is not the {by_sdk} that is named"
            )
        named = {
            checksums.parse_algorithm(name)
            for name in (
                algorithm,
                self._expected and self._expected.algorithm,
                by_sdk,
                headers.get("x-amz-checksum-algorithm"),
            )
            if name
        }
        if len(named) > 1:
            raise S3Error(
                "InvalidRequest", "the checksum is not of the named algorithm"
            )
        self.sums = Sums(named.pop() if named else None)

    async def next_data(self) -> bytes | None:
        if (data := await self._receive()) is not None:
            self._count += len(data)
            if self.size is not None and self._count > self.size:
                raise S3Error("IncompleteBody", "the body is longer than was announced")
            await add_to(self.sums, data)
            return data
        if self.size not in (None, self._count):
            raise CutShort
        await self._finish()
        if self._md5 and checksums.decode(self._md5) != self.sums.md5.digest():
            raise S3Error("BadDigest", "the content does not match its Content-MD5")
        self.sums.require(self._expected)
        return None

    async def _finish(self) -> None:
        """Make the checks that come first."""


class RequestBody(CheckedBody):
    """A request's body: plain or in S3's chunks, signed or not."""

    def __init__(
        self,
        call: S3Call,
        algorithm: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """`headers` stand in for the request's, where some are not about its body."""
        headers = call.headers if headers is None else headers
        receive: Receive = call.exchange.next_data
        size, payload = call.request.length, call.payload
        self._payload, self._sha256 = payload, hashlib.sha256()
        self._signature = call.signature if payload.startswith(_SIGNED) else None
        self._chunks: ChunkedBody | None = None
        self._chunk_signature: str | None = None
        self._trailer = headers.get("x-amz-trailer", "").lower()
        self._exchange = call.exchange
        if payload in _CHUNKED:
            self._chunks = ChunkedBody(receive, self._next_chunk)
            receive, size = self._chunks.next_data, _decoded_length(headers)
        elif payload.startswith("STREAMING-AWS4-ECDSA"):
            raise not_built("Signature V4A")
        elif payload not in ("", UNSIGNED):
            if not re.fullmatch("[0-9a-fA-F]{64}", payload):
                raise S3Error("InvalidArgument", "x-amz-content-sha256 is not valid")
        elif "x-amz-decoded-content-length" in headers:  # or chunks would be stored
            raise S3Error("InvalidRequest", "chunks need a STREAMING- content hash")
        if self._trailer:
            trailing = self._trailer.removeprefix(checksums.HEADER)
            headers = {**headers, "x-amz-checksum-algorithm": trailing}
        super().__init__(receive, size, headers, algorithm)
        if len(payload) == 64:
            self.sums.hashes.append(self._sha256)

    async def next_data(self) -> bytes | None:
        data = await super().next_data()
        if data and self._signature:
            self._sha256.update(data)
        return data

    def _next_chunk(self, extension: str) -> None:
        if self._signature:
            self._check_chunk()
            self._chunk_signature = extension.removeprefix("chunk-signature=")

    def _check_chunk(self) -> None:
        if self._signature and (given := self._chunk_signature) is not None:
            digests = _EMPTY_SHA256, self._sha256.hexdigest()
            self._signature = self._signature.check_next(given, "PAYLOAD", *digests)
            self._sha256 = hashlib.sha256()

    async def _finish(self) -> None:
        payload, trailers = self._payload, self._exchange.trailers
        if len(payload) == 64 and payload.lower() != self._sha256.hexdigest():
            why = "the content does not match its x-amz-content-sha256"
            raise S3Error("XAmzContentSHA256Mismatch", why)
        if self._chunks:
            self._check_chunk()
            trailers = await self._chunks.trailers(to_the_end=True)
        given = trailers.pop("x-amz-trailer-signature", "")
        if self._signature and (trailers or payload.endswith("TRAILER")):
            lines = "".join(f"{k}:{v}\n" for k, v in sorted(trailers.items()))
            digest = hashlib.sha256(lines.encode("latin-1")).hexdigest()
            self._signature.check_next(given, "TRAILER", digest)
        if (self._chunks or self._trailer) and [*trailers] != self._trailer.split():
            why = "the trailer is not the one that x-amz-trailer names"
            raise S3Error("MalformedTrailerError", why)
        self.sums.require(checksums.given(trailers))


def of_an_object(call: S3Call, algorithm: str | None = None) -> RequestBody:
    if call.request.length == 0 and "content-length" not in call.headers:
        raise S3Error("MissingContentLength", "the request needs a Content-Length")
    # Not in a presigned URL, which is made before there is any content.
    if call.request.headers.get(_BY_SDK) and not has_checksum(call):
        raise S3Error("InvalidRequest", f"{_BY_SDK} needs a checksum or a trailer")
    return RequestBody(call, algorithm)


def has_checksum(call: S3Call) -> bool:
    return bool(call.headers.get("x-amz-trailer") or checksums.given(call.headers))


async def read_small(call: S3Call, headers: Mapping[str, str] | None = None) -> bytes:
    body, data = RequestBody(call, headers=headers), bytearray()
    while max(body.size or 0, len(data)) <= documents.MAX_BYTES:
        if (piece := await body.next_data()) is None:
            return bytes(data)
        data += piece
    raise S3Error("MaxMessageLengthExceeded", "an XML body is at most 4 MiB")


async def read_document(
    call: S3Call, root: str, headers: Mapping[str, str] | None = None
) -> Element:
    data = await read_small(call, headers)
    if len(data) < _WORTH_A_THREAD:
        return documents.read(data, root)
    return await trio.to_thread.run_sync(documents.read, data, root)


def _decoded_length(headers: Mapping[str, str]) -> int | None:
    if (text := headers.get("x-amz-decoded-content-length")) is None:
        return None
    if not re.fullmatch("[0-9]{1,18}", text):
        raise S3Error("InvalidArgument", "x-amz-decoded-content-length is not a number")
    return int(text)
