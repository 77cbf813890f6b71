"""The jobs by which a proxy uses a server as one of its backends."""

import contextlib

from netfs.core.names import normalise
from netfs.core.records import ALWAYS
from netfs.core.replica import Claim
from netfs.errors import InvalidArgument, LimitExceeded
from netfs.frontends.native.context import Handler, JobContext, fitting_page
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job

#: How many times --max-operations a repair may stage, as it can join several commits.
_REPAIR_ROOM = 10


async def _join(context: JobContext, header: Header) -> Header:
    renew, greets = fields.flag(header, "renew"), context.lease is not None
    return {"store": await context.replica.join(renew, greets)}


async def _peek(context: JobContext, header: Header) -> Header | None:
    selection = fields.read_selection(header) if fields.flag(header, "read") else None
    peek, download = await context.replica.peek(
        fields.name(header), selection, fields.flag(header, "siblings")
    )
    entry = peek.entry and fields.write_entry(peek.entry)
    reply = peek._asdict() | {"entry": entry}
    if selection is None or download is None:
        return reply
    async with contextlib.aclosing(download):
        await context.connection.send_download(reply, download, selection)
    return None


async def _versions(context: JobContext, header: Header) -> Header:
    prefix, after = fields.prefix(header), fields.text(header, "after") or ""
    if not (damaged := fields.flag(header, "damaged")):
        await context.replica.voter.require_resolved()

    async def page(limit: int) -> Header:
        found = context.replica.versions(prefix, after, limit, damaged)
        return fields.write_page(found) | {"repairs": context.replica.repairs}

    return await fitting_page(page, header)


async def _holdings(context: JobContext, header: Header) -> Header:
    stamps, locked, damaged = context.replica.holdings(fields.name_list(header))
    return {"stamps": stamps, "locked": sorted(locked), "damaged": sorted(damaged)}


async def _holders(context: JobContext, header: Header) -> Header:
    root = normalise(fields.required(header, "root", str))
    pooled, named = await context.replica.holders(
        fields.digest_list(header), root, fields.read_reach(header)
    )
    return {"pooled": pooled, "names": named}


async def _members(context: JobContext, header: Header) -> Header:
    after = fields.text(header, "after") or ""
    names = context.replica.members(fields.stamp(header), after, wire.MAX_NAMES)
    return {"names": names, "more": len(names or ()) == wire.MAX_NAMES}


async def _feed(context: JobContext, header: Header) -> Header:
    cursor = fields.text(header, "cursor")
    if fields.flag(header, "count"):
        return {"count": context.replica.backlog(cursor)}
    return context.replica.feed(cursor, wire.MAX_NAMES)._asdict()


async def _cursor(context: JobContext, header: Header) -> Header:
    source = fields.identifier(header, "source")
    return {"cursor": await context.replica.cursor(source, fields.text(header, "save"))}


async def _settle(context: JobContext, header: Header) -> Header:
    await context.replica.settle(fields.text(header, "cursor") or "")
    return {}


async def _claim(context: JobContext, header: Header) -> Header:
    context.require_room()
    name, delete = fields.name(header), fields.flag(header, "delete")
    return write_claim(await context.replica.claim(name, delete))


def write_claim(claim: Claim) -> Header:
    entry = claim.entry and fields.write_entry(claim.entry)
    return {"entry": entry, "floor": claim.floor, "clash": claim.clash}


async def _write(context: JobContext, header: Header) -> Header:
    context.require_room()
    name, attributes = fields.name(header), fields.read_attributes(header)
    size, mtime_ns = fields.count(header, "size"), fields.mtime_ns(header)
    claim = await context.replica.claim(name, False)
    if claim.clash:
        context.replica.release()
        await context.connection.skip_body()
    else:
        upload = await context.transaction.put(name, size, attributes, ALWAYS, mtime_ns)
        await context.connection.receive_upload(upload)
    return write_claim(claim)


async def _release(context: JobContext, header: Header) -> Header:
    context.replica.release()
    return {"repairs": context.replica.repairs}


async def _promise(context: JobContext, header: Header) -> Header:
    await context.replica.promise(fields.commit_stamp(header))
    return {}


async def _copy(context: JobContext, header: Header) -> Header:
    with context.connection.before_body(header):
        _require_room(context)
        entry = fields.read_entry(header.get("entry"))
        fields.stamp(header["entry"])
        content = fields.flag(header, "body")
        if content and entry.deleted:
            raise InvalidArgument("a tombstone has no content")
        expected = fields.flag(header, "expect")
        upload = context.replica.copy(
            entry, content, fields.text(header, "rival") or ""
        )
    if upload:
        await context.connection.receive_upload(upload, expected)
    return {}


async def _note(context: JobContext, header: Header) -> Header:
    _require_room(context)
    context.replica.note(fields.commit_stamp(header), fields.name_list(header))
    return {}


async def _repair(context: JobContext, header: Header) -> Header:
    return {"clashes": await context.replica.repair()}


async def _lease(context: JobContext, header: Header) -> Header:
    return {"granted": context.replica.lease(fields.flag(header, "wanted"))}


def _require_room(context: JobContext) -> None:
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
    Job.SETTLE: _settle,
    Job.WRITE: _write,
    Job.HOLDERS: _holders,
}
