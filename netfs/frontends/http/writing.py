"""``PUT``, ``DELETE``, ``COPY`` and ``MOVE``, each one commit."""

import hashlib
import re
import urllib.parse
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from netfs.auth.urls import ASSETS, MAX_SIZE
from netfs.core import copying, names
from netfs.core.records import ALWAYS, Condition, Entry
from netfs.core.streams import Upload
from netfs.errors import ConditionFailed, InvalidArgument, LimitExceeded
from netfs.frontends.http import attributes, listing
from netfs.frontends.http.attributes import etag
from netfs.protocol.parser import too_large
from netfs.server.http import conditions, uploads
from netfs.server.http.frontend import Call
from netfs.server.http.request import Refusal, unescape
from netfs.server.http.uploads import ABSENT

_T = TypeVar("_T")

#: A body up to this size is read before its name is locked.
_SMALL = 16 * 1024
_ORIGIN = re.compile("^https?://[^/]*", re.IGNORECASE)


async def put(call: Call) -> None:
    asked = call.request.headers
    require_fit(call, size := call.request.length or 0)
    require_plain_body(call)
    given, promised = attributes.from_headers(asked), attributes.content_digest(asked)

    if call.request.length is not None and size <= _SMALL and "expect" not in asked:
        content = b""
        while data := await call.exchange.next_data():
            content += data
        if promised:
            _require_digest(promised, hashlib.sha512(content).hexdigest())
        write = partial(uploads.put_whole, call.transaction, call.name, content, given)
        entry, new = await _start(call, write)
    else:
        put = partial(call.transaction.put, call.name, call.request.length, given)
        upload, new = await _start(call, put)
        try:
            entry = await receive(call, upload, promised)
        finally:
            await upload.abort()
    entry = entry._replace(stamp=await uploads.commit(call))
    described, headers = listing.describe(call, entry), [("ETag", etag(entry))]
    await listing.reply(call, described, 201 if new else 200, headers)


async def delete(call: Call) -> None:
    asked = call.request.headers
    if "if-match" in asked:
        await call.transaction.stat(call.name)  # a 404 comes before a 412
    start = partial(call.transaction.delete, call.name)
    await uploads.on_condition(call, asked, etag, start)
    await uploads.commit(call)
    await listing.reply(call, {"name": call.name, "exists": False})


async def copy(call: Call, moves: bool = False) -> None:
    """As in WebDAV, conditions are of the source, and ``Overwrite`` of the target."""
    asked, target, digest = call.request.headers, _destination(call), None
    if (overwrite := asked.get("overwrite", "T").upper()) not in ("T", "F"):
        raise InvalidArgument("Overwrite is T or F")
    if not conditions.ON_WRITES.isdisjoint(asked):
        source = await call.transaction.stat(call.name)
        conditions.require_for_write(asked, call.name, source, etag(source))
        digest = source.sha512

    async def start(condition: Condition) -> Entry:
        how = condition, digest, moves
        return await copying.copy(call.transaction, call.name, target, *how)

    try:
        entry, status = await start(ABSENT), 201
    except ConditionFailed:
        if overwrite == "F":
            raise
        entry, status = await start(ALWAYS), 200
    entry = entry._replace(stamp=await uploads.commit(call))
    headers = [("Location", f"{ASSETS}/{urllib.parse.quote(target)}")]
    await listing.reply(call, listing.describe(call, entry), status, headers)


async def move(call: Call) -> None:
    await copy(call, moves=True)


def _destination(call: Call) -> str:
    """Its host is ignored, since a reverse proxy may know this server by another."""
    path = _ORIGIN.sub("", call.request.headers.get("destination", ""), count=1)
    if not path.startswith(f"{ASSETS}/") or "?" in path or "#" in path:
        raise InvalidArgument(
            f"give the new name in a header, as 'Destination: {ASSETS}/NAME'"
        )
    return names.normalise(unescape(path.removeprefix(f"{ASSETS}/")))


async def _start(
    call: Call, write: Callable[[Condition], Awaitable[_T]]
) -> tuple[_T, bool]:
    """Return what `write` does, and whether the name is new."""

    async def start(condition: Condition) -> tuple[_T, bool]:
        return await write(condition), condition.if_absent

    if not conditions.ON_WRITES.isdisjoint(call.request.headers):
        return await uploads.on_condition(call, call.request.headers, etag, start)
    try:  # tells 201 from 200 without a stat, which needs the right to read
        return await start(ABSENT)
    except ConditionFailed:
        return await start(ALWAYS)


def require_plain_body(call: Call) -> None:
    asked = call.request.headers
    if "content-range" in asked:
        raise InvalidArgument("files are written whole, so Content-Range is refused")
    if asked.get("content-encoding", "identity").lower() != "identity":
        raise Refusal(415, "unsupported", "send the content without Content-Encoding")


async def receive(
    call: Call, upload: Upload, promised: str | None, length: int | None = None
) -> Entry:
    """Finish `upload` with the body, if that has the `promised` digest and `length`."""
    needs_digest = promised or call.request.length is None or not upload.hashes
    digest, size = hashlib.sha512(), 0
    while (data := await call.exchange.next_data()) is not None:
        size += len(data)
        if call.request.length is None:
            require_fit(call, size)
        if length is not None and size > length:
            raise wrong_size(length)
        if needs_digest:
            digest.update(data)
        await upload.write(data)
    if length is not None and size < length:
        raise wrong_size(length)
    for given in promised, attributes.content_digest(call.exchange.trailers):
        _require_digest(given, digest.hexdigest())
    return await upload.finish(digest.hexdigest() if needs_digest else None)


def wrong_size(length: int) -> Refusal:
    return Refusal(400, "damaged", f"the content does not have {length} bytes")


def _require_digest(promised: str | None, found: str) -> None:
    if promised not in (None, found):
        raise Refusal(400, "damaged", "the content does not match the digest given")


def require_fit(call: Call, size: int) -> None:
    if size > call.limits.max_file_size:
        raise too_large(call.limits.max_file_size)
    if (most := call.request.query().get(MAX_SIZE)) is not None:
        if not re.fullmatch("[0-9]{1,20}", most):
            raise InvalidArgument(f"{MAX_SIZE} is a number of bytes")
        if size > int(most):
            raise LimitExceeded(f"the URL allows at most {int(most)} bytes")
