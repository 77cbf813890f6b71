"""The jobs by which a proxy uses a server as one of its backends."""

import contextlib

from netfs.errors import InvalidArgument, LimitExceeded
from netfs.frontends.native import bodies, pages
from netfs.frontends.native.context import Context, Handler
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job

#: A repair may join several commits, and counts their members too.
_REPAIR_ROOM = 10


async def _join(context: Context, header: Header) -> Header:
    return {"store": await context.replica.join(fields.flag(header, "renew"))}


async def _peek(context: Context, header: Header) -> Header | None:
    selection = fields.read_selection(header) if fields.flag(header, "read") else None
    peek, download = await context.replica.peek(
        fields.name(header), selection, fields.flag(header, "siblings")
    )
    entry = peek.entry and fields.write_entry(peek.entry)
    reply = peek._asdict() | {"entry": entry}
    if selection is None or download is None:
        return reply
    async with contextlib.aclosing(download):
        await bodies.send(context.peer, reply, download, selection)
    return None


async def _versions(context: Context, header: Header) -> Header:
    prefix, after = fields.prefix(header), fields.text(header, "after") or ""
    damaged = fields.flag(header, "damaged")

    async def page(limit: int) -> Header:
        return fields.write_page(
            context.replica.versions(prefix, after, limit, damaged)
        )

    return await pages.fitting(page, header)


async def _holdings(context: Context, header: Header) -> Header:
    stamps, locked, damaged = context.replica.holdings(fields.name_list(header))
    return {"stamps": stamps, "locked": sorted(locked), "damaged": sorted(damaged)}


async def _members(context: Context, header: Header) -> Header:
    after = fields.text(header, "after") or ""
    names = context.replica.members(fields.stamp(header), after, wire.MAX_NAMES)
    return {"names": names, "more": len(names or ()) == wire.MAX_NAMES}


async def _feed(context: Context, header: Header) -> Header:
    cursor = fields.text(header, "cursor")
    if fields.flag(header, "count"):
        return {"count": context.replica.backlog(cursor)}
    return context.replica.feed(cursor, wire.MAX_NAMES)._asdict()


async def _cursor(context: Context, header: Header) -> Header:
    source = fields.identifier(header, "source")
    return {"cursor": await context.replica.cursor(source, fields.text(header, "save"))}


async def _claim(context: Context, header: Header) -> Header:
    context.require_room()
    name, delete = fields.name(header), fields.flag(header, "delete")
    claim = await context.replica.claim(name, delete)
    return claim._asdict() | {"entry": claim.entry and fields.write_entry(claim.entry)}


async def _release(context: Context, header: Header) -> Header:
    context.replica.release()
    return {}


async def _promise(context: Context, header: Header) -> Header:
    await context.replica.promise(fields.commit_stamp(header))
    return {}


async def _copy(context: Context, header: Header) -> Header:
    with bodies.admitting(context.peer, header):
        _require_room(context)
        entry = fields.read_entry(header.get("entry"))
        fields.stamp(header["entry"])
        content = fields.flag(header, "body")
        if content and entry.deleted:
            raise InvalidArgument("a tombstone has no content")
        expected = fields.flag(header, "expect")
        upload = context.replica.copy(entry, content)
    if upload:
        await bodies.receive(context.peer, upload, expected)
    return {}


async def _note(context: Context, header: Header) -> Header:
    _require_room(context)
    context.replica.note(fields.commit_stamp(header), fields.name_list(header))
    return {}


async def _repair(context: Context, header: Header) -> Header:
    return {"clashes": await context.replica.repair()}


async def _lease(context: Context, header: Header) -> Header:
    return {"granted": context.replica.lease(fields.flag(header, "wanted"))}


def _require_room(context: Context) -> None:
    if context.replica.staged >= max(
        _REPAIR_ROOM * context.limits.max_operations, 10**5
    ):
        raise LimitExceeded("the repair is too large for the server's --max-operations")


JOBS: dict[Job, Handler] = {
    Job.JOIN: _join,
    Job.PEEK: _peek,
    Job.VERSIONS: _versions,
    Job.HOLDINGS: _holdings,
    Job.MEMBERS: _members,
    Job.FEED: _feed,
    Job.CURSOR: _cursor,
    Job.CLAIM: _claim,
    Job.RELEASE: _release,
    Job.PROMISE: _promise,
    Job.COPY: _copy,
    Job.NOTE: _note,
    Job.REPAIR: _repair,
    Job.LEASE: _lease,
}
