"""Sends a stored file as a response."""

import contextlib
import hashlib
import re
from collections.abc import Callable, Mapping

import trio

from netfs.core.records import SUSPECT, WHOLE, Entry, Selection
from netfs.core.streams import Download, FileSpan
from netfs.errors import ConditionFailed, Damaged, Unreachable
from netfs.server.http import conditions
from netfs.server.http.exchange import Exchange
from netfs.server.http.frontend import Call
from netfs.server.http.request import Headers

WORD = r"[\w!#$%&'*+.^`|~-]+"
MEDIA_TYPE = re.compile(rf"{WORD}/{WORD}( *;[ -~]*)?", re.ASCII)
#: How often a file may be replaced between a look at it and its download.
_ATTEMPTS = 5
#: Bytes read and hashed in one trip to a thread, and the most that are not worth one.
_STEP, _IN_THE_LOOP = 1 << 20, 128 << 10
_SHOWN = "img-src 'self' data:; media-src 'self'; font-src data:"
_POLICY = f"default-src 'none'; style-src 'unsafe-inline'; {_SHOWN}"
_VERIFIED = Selection(verify=True)

#: Makes the headers for a version, and for its range if only that is sent.
Describe = Callable[[Entry, range | None], Headers]


def guarded_type(kind: str) -> Headers:
    """Return a content type with the headers that let a file show, but never run."""
    if kind.startswith(("video/", "audio/")):
        policy = f"sandbox allow-same-origin; {_POLICY}"  # or it cannot load itself
    elif kind == "application/pdf":
        policy = _POLICY  # browsers start no viewer in a sandbox
    else:
        policy = f"sandbox; {_POLICY}"
    return [
        ("Content-Type", kind),
        ("X-Content-Type-Options", "nosniff"),
        ("Content-Security-Policy", policy),
    ]


async def send(
    call: Call,
    asked: Mapping[str, str],
    etag: Callable[[Entry], str],
    describe: Describe,
    is_known: Callable[
        [Mapping[str, str], str, Entry, str], bool
    ] = conditions.is_known,
) -> None:
    """Answer a GET or a HEAD of ``call.name``, which has the headers `asked`."""
    exchange, transaction, name = call.exchange, call.transaction, call.name
    head = call.request.method == "HEAD"
    if not head and conditions.ON_READS.isdisjoint(asked):
        express = transaction.express()
        if express and (found := express.read_now(name, _VERIFIED)):
            return await exchange.respond(200, describe(found[0], None), found[1])
        return await _send(call, await transaction.read(name, WHOLE), None, describe)
    for _ in range(_ATTEMPTS):
        entry = await transaction.stat(name)
        entry.require_sound()
        if is_known(asked, name, entry, tag := etag(entry)):
            # A cache updates its copy's headers, which can change under one ETag.
            return await exchange.respond(304, describe(entry, None))
        span = conditions.wanted_range(asked, entry, tag)
        if head:
            exchange.start(*_head(entry, span, describe))
            return await exchange.write(b"")
        part = Selection(span.start, len(span)) if span else WHOLE
        with contextlib.suppress(ConditionFailed):
            selection = part._replace(if_digest=entry.sha512)
            download = await transaction.read(name, selection)
            return await _send(call, download, span, describe)
    raise Unreachable(f"{name!r} keeps being replaced")


def _head(entry: Entry, span: range | None, describe: Describe) -> tuple[int, Headers]:
    headers = describe(entry, span)
    if span is None:
        return 200, [*headers, ("Content-Length", str(entry.size))]
    where = ("Content-Range", f"bytes {span[0]}-{span[-1]}/{entry.size}")
    return 206, [*headers, where, ("Content-Length", str(len(span)))]


async def _send(
    call: Call, download: Download, span: range | None, describe: Describe
) -> None:
    exchange = call.exchange
    async with contextlib.aclosing(download):
        head = _head(download.entry, span, describe)
        if download.length == download.entry.size:
            if await _send_verified(exchange, download, head):
                return
            # Have the store see for itself, so that the damage is on record.
            check = await call.transaction.read(call.name, SUSPECT)
            await check.aclose()
            raise Damaged(f"{call.name!r} does not match its SHA-512")
        piece = await download.next_piece()  # an error here can still be answered
        exchange.start(*head)
        while piece is not None:
            await exchange.write(piece)
            piece = await download.next_piece()


async def _send_verified(
    exchange: Exchange, download: Download, head: tuple[int, Headers]
) -> bool:
    """Send a whole file, but its last bytes only if the digest is right.

    An HTTP client checks no digest, but it does notice a body that is too short.
    """
    digest, last = hashlib.sha512(), b""

    def take(part: bytes | FileSpan) -> bytes:
        data = part if isinstance(part, bytes) else part.read()
        digest.update(data)
        return data

    while (piece := await download.next_piece()) is not None:
        for part in [piece] if isinstance(piece, bytes) else piece.parts(_STEP):
            if last:
                if not exchange.has_responded:
                    exchange.start(*head)
                await exchange.write(last)
            if isinstance(part, bytes) or part.length <= _IN_THE_LOOP:
                last = take(part)
            else:
                last = await trio.to_thread.run_sync(take, part)
    if digest.hexdigest() != download.entry.sha512:
        return False
    if not exchange.has_responded:
        exchange.start(*head)
    await exchange.write(last)
    return True
