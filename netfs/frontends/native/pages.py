"""Pages of entries that fit into a reply."""

from collections.abc import Awaitable, Callable

from netfs.protocol import fields, wire
from netfs.protocol.wire import Header

#: With the longest names and options, this many entries still fit a reply.
_SAFE_PAGE = 100


async def fitting(page: Callable[[int], Awaitable[Header]], header: Header) -> Header:
    """Get a page of the size asked for, or a shorter one if that is too bulky."""
    limit = min(fields.count(header, "limit") or wire.MAX_PAGE, wire.MAX_PAGE)
    reply = await page(limit)
    if len(reply["entries"]) > _SAFE_PAGE and not wire.fits_a_reply(reply):
        return await page(_SAFE_PAGE)
    return reply
