"""``GET`` and ``HEAD`` of a file's content."""

import contextlib
import hashlib

import trio

from netfs.core.records import SUSPECT, WHOLE, Entry, Selection
from netfs.core.streams import Download, FileSpan
from netfs.errors import ConditionFailed, Damaged, Unreachable
from netfs.frontends.http import attributes, conditions
from netfs.frontends.http.call import Call
from netfs.frontends.http.errors import Headers
from netfs.frontends.http.exchange import Exchange
from netfs.frontends.http.listing import is_web

#: How often a file may be replaced between a look at it and its download.
_ATTEMPTS = 5
#: Bytes read and hashed in one trip to a thread.
_STEP = 1 << 20
#: With these headers, the answer depends on the file's size or digest.
_CONDITIONAL = frozenset({"range", "if-match", "if-none-match"})


async def redirect(call: Call) -> None:
    """Send a download on to a backend that has just shown that it has the file."""
    if call.request.method == "GET":
        probe = await call.transaction.read(call.name, Selection(0, 1))
        await probe.aclose()
        if url := next(filter(is_web, probe.entry.urls), None):
            kind = attributes.to_headers(probe.entry)[0]
            headers = [kind, ("Location", url), ("Cache-Control", "no-store")]
            await call.exchange.respond(302, headers, b"")
            return
    await get(call)


async def get(call: Call) -> None:
    exchange, asked = call.exchange, call.request.headers
    head = call.request.method == "HEAD"
    if not head and _CONDITIONAL.isdisjoint(asked):
        return await _send(call, await call.transaction.read(call.name, WHOLE), None)
    for _ in range(_ATTEMPTS):
        entry = await call.transaction.stat(call.name)
        entry.require_sound()
        conditions.require_match(asked, call.name, entry)
        if conditions.is_known(asked, entry):
            # A cache updates its copy's headers, which can change under one digest.
            exchange.start(304, attributes.to_headers(entry))
            return await exchange.finish()
        if head:
            exchange.start(*_head(entry, None))
            return await exchange.finish()
        span = conditions.wanted_range(asked, entry)
        part = Selection(span.start, len(span)) if span else WHOLE
        with contextlib.suppress(ConditionFailed):
            selection = part._replace(if_digest=entry.sha512)
            download = await call.transaction.read(call.name, selection)
            return await _send(call, download, span)
    raise Unreachable(f"{call.name!r} keeps being replaced")


def _head(entry: Entry, span: range | None) -> tuple[int, Headers]:
    headers = attributes.to_headers(entry)
    if span is None:
        return 200, [*headers, ("Content-Length", str(entry.size))]
    where = ("Content-Range", f"bytes {span[0]}-{span[-1]}/{entry.size}")
    return 206, [*headers, where, ("Content-Length", str(len(span)))]


async def _send(call: Call, download: Download, span: range | None) -> None:
    exchange = call.exchange
    async with contextlib.aclosing(download):
        head = _head(download.entry, span)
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
        await exchange.finish()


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
            if isinstance(part, bytes):
                last = take(part)
            else:
                last = await trio.to_thread.run_sync(take, part)
    if digest.hexdigest() != download.entry.sha512:
        return False
    if not exchange.has_responded:
        exchange.start(*head)
    await exchange.finish(last)
    return True
