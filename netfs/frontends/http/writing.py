"""``PUT``, ``DELETE``, ``COPY`` and ``MOVE``, each one commit."""

import hashlib
import re
import urllib.parse
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from netfs.core import copying, names
from netfs.core.records import ALWAYS, Condition, Entry
from netfs.core.streams import Upload
from netfs.errors import ConditionFailed, InvalidArgument, Locked, NotFound
from netfs.frontends.http import attributes, conditions, listing
from netfs.frontends.http.call import Call
from netfs.frontends.http.errors import Refusal
from netfs.frontends.http.exchange import unescape
from netfs.protocol.parser import too_large

_T = TypeVar("_T")

#: How often a file may change between judging a condition and locking the name.
_ATTEMPTS = 5
_ABSENT = Condition(if_absent=True)
_ORIGIN = re.compile("^https?://[^/]*", re.IGNORECASE)


async def put(call: Call) -> None:
    asked = call.request.headers
    size = None if "transfer-encoding" in asked else int(asked.get("content-length", 0))
    if (size or 0) > call.limits.max_file_size:
        raise too_large(call.limits.max_file_size)
    if "content-range" in asked:
        raise InvalidArgument("files are written whole, so Content-Range is refused")
    if asked.get("content-encoding", "identity").lower() != "identity":
        raise Refusal(415, "unsupported", "send the content without Content-Encoding")
    given, promised = attributes.from_headers(asked), attributes.content_digest(asked)

    async def start(condition: Condition) -> tuple[Upload, bool]:
        upload = await call.transaction.put(call.name, size, given, condition)
        return upload, condition.if_absent

    if _is_conditional(call):
        upload, new = await _on_condition(call, start)
    else:
        try:  # tells 201 from 200 without a stat, which needs the right to read
            upload, new = await start(_ABSENT)
        except ConditionFailed:
            upload, new = await start(ALWAYS)
    try:
        entry = await _receive(call, upload, promised)
    finally:
        await upload.abort()
    entry = entry._replace(stamp=await _commit(call))
    headers = [("ETag", conditions.etag(entry))]
    await call.reply(listing.describe(call, entry), 201 if new else 200, headers)


async def delete(call: Call) -> None:
    async def start(condition: Condition) -> None:
        await call.transaction.delete(call.name, condition)

    await (_on_condition(call, start) if _is_conditional(call) else start(ALWAYS))
    await _commit(call)
    await call.reply({"name": call.name, "exists": False})


async def copy(call: Call, moves: bool = False) -> None:
    """As in WebDAV, conditions are of the source, and ``Overwrite`` of the target."""
    asked, target, digest = call.request.headers, _destination(call), None
    if (overwrite := asked.get("overwrite", "T").upper()) not in ("T", "F"):
        raise InvalidArgument("Overwrite is T or F")
    if _is_conditional(call):
        source = await call.transaction.stat(call.name)
        _require_conditions(call, source)
        digest = source.sha512

    async def start(condition: Condition) -> Entry:
        how = condition, digest, moves
        return await copying.copy(call.transaction, call.name, target, *how)

    try:
        entry, status = await start(_ABSENT), 201
    except ConditionFailed:
        if overwrite == "F":
            raise
        entry, status = await start(ALWAYS), 200
    entry = entry._replace(stamp=await _commit(call))
    headers = [("Location", f"{listing.ASSETS}/{urllib.parse.quote(target)}")]
    await call.reply(
        listing.describe(call._replace(name=target), entry), status, headers
    )


async def move(call: Call) -> None:
    await copy(call, moves=True)


def _destination(call: Call) -> str:
    """Its host is ignored, since a reverse proxy may know this server by another."""
    path = _ORIGIN.sub("", call.request.headers.get("destination", ""), count=1)
    if not path.startswith(f"{listing.ASSETS}/") or "?" in path or "#" in path:
        raise InvalidArgument(
            f"give the new name in a header, as 'Destination: {listing.ASSETS}/NAME'"
        )
    return names.normalise(unescape(path.removeprefix(f"{listing.ASSETS}/")))


def _require_conditions(call: Call, entry: Entry | None) -> None:
    conditions.require_match(call.request.headers, call.name, entry)
    if conditions.is_known(call.request.headers, entry):
        raise ConditionFailed(f"{call.name!r} is what If-None-Match rules out")


def _is_conditional(call: Call) -> bool:
    return "if-match" in call.request.headers or "if-none-match" in call.request.headers


async def _on_condition(call: Call, start: Callable[[Condition], Awaitable[_T]]) -> _T:
    """Judge the headers on the current version, and write over just that one."""
    asked = call.request.headers
    if "if-match" not in asked and asked["if-none-match"] == "*":
        return await start(_ABSENT)
    for _ in range(_ATTEMPTS):
        try:
            entry = await call.transaction.stat(call.name)
        except NotFound:
            entry = None
        _require_conditions(call, entry)
        try:
            return await start(Condition(if_digest=entry.sha512) if entry else _ABSENT)
        except ConditionFailed:
            continue
    raise Locked(f"{call.name!r} keeps being replaced")


async def _receive(call: Call, upload: Upload, promised: str | None) -> Entry:
    digest, size = hashlib.sha512(), 0
    while (data := await call.exchange.next_data()) is not None:
        size += len(data)
        if size > call.limits.max_file_size:
            raise too_large(call.limits.max_file_size)
        digest.update(data)
        await upload.write(data)
    trailing = attributes.content_digest(call.exchange.trailers)
    if {promised, trailing} - {None, digest.hexdigest()}:
        raise Refusal(400, "damaged", "the content does not match its Content-Digest")
    return await upload.finish(digest.hexdigest())


async def _commit(call: Call) -> str:
    call.caller.got_request()
    # A shutdown lets it finish. The reply then needs no wait, so it leaves too.
    with trio.CancelScope(shield=True):
        return await call.transaction.commit()
    raise AssertionError("nobody cancels that scope")
