"""Files described in JSON, one or a page of them."""

import re
import urllib.parse
from typing import Any

from netfs.auth.urls import ASSETS
from netfs.core import descriptions, names
from netfs.core.listing import list_visible
from netfs.core.records import Entry
from netfs.errors import ConditionFailed, InvalidArgument
from netfs.frontends.http import errors
from netfs.protocol import fields, wire
from netfs.server.http.frontend import Call
from netfs.server.http.request import Headers
from netfs.util import units

_HOST = re.compile(r"([\w.-]{1,253}|\[[0-9a-fA-F:.]+\])(:[0-9]{1,5})?", re.ASCII)


async def reply(
    call: Call, value: object, status: int = 200, headers: Headers = ()
) -> None:
    """Respond with JSON. That has no ETag, so only ``*`` matches it."""
    if call.request.method in ("GET", "HEAD"):
        if call.request.headers.get("if-match", "*") != "*":
            raise ConditionFailed("this route has no ETag, so If-Match does not hold")
        if call.request.headers.get("if-none-match") == "*":
            return await call.exchange.respond(304, errors.SAFE)
    body = errors.to_json(value)
    return await call.exchange.respond(status, [*errors.JSON, *headers], body)


async def meta(call: Call) -> None:
    await reply(call, describe(call, await call.transaction.stat(call.name)))


async def page(call: Call) -> None:
    query = call.request.query()
    try:
        limit = min(units.parse_count(query.get("limit", wire.MAX_PAGE)), wire.MAX_PAGE)
    except InvalidArgument:
        raise InvalidArgument("limit must be a whole number above zero") from None
    prefix = names.normalise_prefix(query.get("prefix", ""))
    found = await list_visible(
        call.transaction, prefix, fields.text(query, "after") or "", limit
    )
    assets = [describe(call, entry) for entry in found.entries]
    await reply(
        call, {"assets": assets, "next": found.next, "scanning": found.scanning}
    )


def describe(call: Call, entry: Entry) -> dict[str, Any]:
    urls = sorted(entry.urls, key=is_web, reverse=True)
    if not any(map(is_web, urls)):
        urls.insert(0, f"{origin(call)}{ASSETS}/{urllib.parse.quote(entry.name)}")
    return descriptions.as_json(entry) | {"urls": urls}


def is_web(url: str) -> bool:
    return url.startswith(("http:", "https:"))


def origin(call: Call) -> str:
    """Return this gateway as the caller reached it, or nothing if that is unclear."""
    asked = call.request.headers
    if not _HOST.fullmatch(host := asked.get("host", "")):
        return ""
    secure = call.exchange.is_secure or asked.get("x-forwarded-proto") == "https"
    return f"{'https' if secure else 'http'}://{host}"
