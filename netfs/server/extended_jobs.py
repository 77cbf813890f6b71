"""The extended jobs. Each returns its reply's header, or has replied itself."""

import contextlib
from collections.abc import Awaitable, Callable

from netfs.errors import CommitUnknown, InvalidArgument, NetfsError, Unsupported
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job, Status
from netfs.server.context import Context
from netfs.store import Download, FileSpan
from netfs.version import VERSION

#: With the longest names and options, this many entries still fit a reply.
_SAFE_PAGE = 100


async def _hello(context: Context, header: Header) -> Header:
    if fields.required(header, "version", int) < 1:
        raise Unsupported("protocol versions start at 1")
    context.greeted = True
    return {
        "version": wire.VERSION,
        "abilities": ABILITIES,
        "software": f"netfs {VERSION}",
        "store": context.store.id,
        "max_file_size": context.limits.max_file_size,
    }


async def _stat(context: Context, header: Header) -> Header:
    entry = await context.transaction.stat(fields.name(header))
    return {"entry": fields.write_entry(entry)}


async def _list(context: Context, header: Header) -> Header:
    prefix, after = fields.prefix(header), fields.text(header, "after") or ""

    async def page(limit: int) -> Header:
        found = await context.transaction.list(prefix, after, limit)
        entries = list(map(fields.write_entry, found.entries))
        return {"entries": entries, "next": found.next, "scanning": found.scanning}

    return await _fitting(page, header)


async def _changes(context: Context, header: Header) -> Header:
    cursor = fields.text(header, "cursor")

    async def page(limit: int) -> Header:
        found = await context.store.changes(cursor, limit)
        entries = list(map(fields.write_entry, found.entries))
        return {"entries": entries, "cursor": found.cursor, "more": found.more}

    return await _fitting(page, header)


async def _fitting(page: Callable[[int], Awaitable[Header]], header: Header) -> Header:
    """Get a page of the size asked for, or a shorter one if that is too bulky."""
    limit = min(fields.count(header, "limit") or wire.MAX_PAGE, wire.MAX_PAGE)
    reply = await page(limit)
    if len(reply["entries"]) > _SAFE_PAGE and not wire.fits_a_reply(reply):
        return await page(_SAFE_PAGE)
    return reply


async def _read(context: Context, header: Header) -> None:
    name, selection = fields.name(header), fields.read_selection(header)
    download = await context.transaction.read(name, selection)
    async with contextlib.aclosing(download):
        reply: Header = {"entry": fields.write_entry(download.entry)}
        if selection.unless_digest == download.entry.sha512:
            last = wire.envelope(Status.OK, reply)
        else:
            reply.update(length=download.length, body=True)
            await context.peer.queue(wire.envelope(Status.OK, reply))
            last = wire.body_end(await _send_chunks(context, download))
    await context.peer.send(last)


async def _send_chunks(context: Context, download: Download) -> Header:
    """Return the trailer."""
    try:
        while (piece := await download.next_piece()) is not None:
            length = piece.length if isinstance(piece, FileSpan) else len(piece)
            await context.peer.queue(wire.chunk_head(length))
            await context.peer.queue(piece)
    except NetfsError as error:
        return fields.write_error(error)
    return {}


async def _put(context: Context, header: Header) -> Header:
    waiting = fields.flag(header, "expect")
    try:
        if not fields.flag(header, "body"):
            raise InvalidArgument("a put needs a body, even an empty one")
        context.require_room()
        upload = await context.transaction.put(
            fields.name(header),
            fields.count(header, "size"),
            fields.read_attributes(header),
            fields.read_condition(header),
        )
    except NetfsError:
        if waiting:
            context.peer.decline_body()
        raise
    try:
        if waiting:
            await context.peer.send(wire.envelope(Status.OK, {}), interim=True)
        return {"entry": fields.write_entry(await context.receive(upload))}
    finally:
        await upload.abort()


async def _delete(context: Context, header: Header) -> Header:
    context.require_room()
    await context.transaction.delete(fields.name(header), fields.read_condition(header))
    return {}


async def _withdraw(context: Context, header: Header) -> Header:
    await context.transaction.withdraw(fields.name(header))
    return {}


async def _prepare(context: Context, header: Header) -> Header:
    await context.transaction.prepare()
    return {}


async def _commit(context: Context, header: Header) -> Header:
    try:
        commit_id = None if header.get("id") is None else fields.commit_id(header)
    except InvalidArgument:
        await context.transaction.rollback()  # as after any other failed commit
        raise
    return {"stamp": await context.transaction.commit(commit_id)}


async def _rollback(context: Context, header: Header) -> Header:
    await context.transaction.rollback()
    return {}


async def _outcome(context: Context, header: Header) -> Header:
    if fields.required(header, "store", str) != context.store.id:
        raise CommitUnknown("the commit was sent to another store")
    age = (fields.count(header, "age_ms") or 0) / 1000
    stamp = await context.store.outcome(fields.commit_id(header), age)
    return {"committed": True, "stamp": stamp} if stamp else {"committed": False}


async def _status(context: Context, header: Header) -> Header:
    return await context.store.status() | context.server_status()


async def _scrub(context: Context, header: Header) -> Header:
    after = fields.text(header, "after") or ""
    done = await context.store.scrub(fields.prefix(header), after)
    damaged = [{"name": entry.name, "damage": entry.damage} for entry in done.damaged]
    return {
        "files": done.files,
        "bytes": done.size,
        "damaged": damaged,
        "next": done.next,
    }


JOBS: dict[Job, Callable[[Context, Header], Awaitable[Header | None]]] = {
    Job.HELLO: _hello,
    Job.STAT: _stat,
    Job.LIST: _list,
    Job.READ: _read,
    Job.PUT: _put,
    Job.DELETE: _delete,
    Job.WITHDRAW: _withdraw,
    Job.PREPARE: _prepare,
    Job.COMMIT: _commit,
    Job.ROLLBACK: _rollback,
    Job.OUTCOME: _outcome,
    Job.CHANGES: _changes,
    Job.STATUS: _status,
    Job.SCRUB: _scrub,
}
ABILITIES = [job.name.lower() for job in JOBS]


def refusal(error: NetfsError) -> bytes:
    """Encode the reply to an extended job that failed."""
    return wire.envelope(Status.ERROR, fields.write_error(error))
