"""Typed helpers for the requests that a proxy most often makes of a backend.

:class:`netfs.core.replica.Replica` says what they mean.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Entry, Page, Selection
from netfs.core.replica import Claim, Feed, Holdings, Peek
from netfs.errors import NetfsError
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job

#: Of a stamp in JSON.
_STAMP_BYTES = 64


async def status(connection: ServerConnection) -> Header:
    return await connection.call(Job.STATUS, {})


async def peek(
    connection: ServerConnection, name: str, selection: Selection | None = None
) -> Peek:
    """Ask for a name's version. With a `selection`, its content may follow."""
    request: Header = {"name": name}
    if selection:
        request.update(fields.write_fields(selection), read=True)
    return _read_peek(connection, await connection.call(Job.PEEK, request))


async def peek_all(
    connection: ServerConnection, names: Iterable[str], **request: object
) -> list[tuple[Peek, bytes]]:
    """Peek at many names in few round trips. Return any content too."""
    found = []
    for part in in_parts(names):
        headers = ({"name": name, **request} for name in part)
        requests = [(Job.PEEK, wire.envelope(Job.PEEK, header)) for header in headers]
        for reply, content in await all_of(connection, requests):
            found.append((_read_peek(connection, reply), content))
    return found


async def all_of(
    connection: ServerConnection, requests: Sequence[tuple[Job, bytes]]
) -> list[tuple[Header, bytes]]:
    """Pipeline requests, and raise the first error."""
    replies = []
    for reply in await connection.pipeline(requests):
        if isinstance(reply, NetfsError):
            raise reply
        replies.append(reply)
    return replies


async def entries(
    connection: ServerConnection, names: Iterable[str]
) -> list[Entry | None]:
    return [found.entry for found, _ in await peek_all(connection, names)]


async def lease(connection: ServerConnection, wanted: bool) -> bool:
    return bool((await connection.call(Job.LEASE, {"wanted": wanted}))["granted"])


async def versions(
    connection: ServerConnection,
    prefix: str,
    after: str,
    limit: int,
    damaged: bool = False,
) -> Page:
    request = {"prefix": prefix, "after": after, "limit": limit, "damaged": damaged}
    return connection.decode(
        fields.read_page, await connection.call(Job.VERSIONS, request)
    )


async def holdings(connection: ServerConnection, names: Iterable[str]) -> Holdings:
    held = Holdings({}, set(), set())
    for part in in_parts(names):
        reply = await connection.call(Job.HOLDINGS, {"names": part})
        held.stamps.update(reply["stamps"])
        held.locked.update(reply["locked"])
        held.damaged.update(reply["damaged"])
    return held


async def members(connection: ServerConnection, stamp: str) -> list[str] | None:
    names: list[str] = []
    while True:
        after = names[-1] if names else ""
        reply = await connection.call(Job.MEMBERS, {"stamp": stamp, "after": after})
        if reply["names"] is None:
            return None
        names += reply["names"]
        if not reply["more"]:
            return names


async def replaced(connection: ServerConnection, stamps: Mapping[str, str]) -> set[str]:
    """Return the names of which the backend once had these versions, and no longer."""
    found: set[str] = set()
    for part in in_parts(stamps, _STAMP_BYTES):
        request = {"stamps": {name: stamps[name] for name in part}}
        found.update((await if_able(connection, Job.REPLACED, request))["names"])
    return found


async def note(connection: ServerConnection, stamp: str, names: Iterable[str]) -> None:
    for part in in_parts(names):
        await connection.call(Job.NOTE, {"stamp": stamp, "names": part})


async def feed(connection: ServerConnection, cursor: str | None) -> Feed:
    reply = await connection.call(Job.FEED, {"cursor": cursor})
    return Feed(reply["stamps"], reply["cursor"], reply["more"])


async def backlog(connection: ServerConnection, cursor: str | None) -> int:
    return int(
        (await connection.call(Job.FEED, {"cursor": cursor, "count": True}))["count"]
    )


async def cursor(
    connection: ServerConnection, source: str, save: str | None = None
) -> str | None:
    reply = await connection.call(Job.CURSOR, {"source": source, "save": save})
    return connection.decode(fields.text, reply, "cursor")


def read_claim(reply: Header) -> Claim:
    entry = reply.get("entry")
    return Claim(entry and fields.read_entry(entry), reply["floor"], reply["clash"])


def _read_peek(connection: ServerConnection, reply: Header) -> Peek:
    found = reply.get("entry")
    entry = None if found is None else connection.decode(fields.read_entry, found)
    return Peek(entry, reply["locked"], reply["siblings"])


def in_parts(
    names: Iterable[str], beside: int = 0, share: int = 1
) -> Iterator[list[str]]:
    """Split names into lists that fit a `share` of a request, however escaped."""
    room = wire.MAX_REQUEST_HEADER // share - 200
    part: list[str] = []
    size = 0
    for name in names:
        cost = 6 * len(name.encode()) + 3 + beside
        if len(part) == wire.MAX_NAMES or size + cost > room:
            yield part
            part, size = [], 0
        part.append(name)
        size += cost
    if part:
        yield part


async def if_able(connection: ServerConnection, job: Job, header: Header) -> Header:
    """Run a job that a backend of an earlier release may lack."""
    connection.require_ability(job)
    return await connection.call(job, header)
