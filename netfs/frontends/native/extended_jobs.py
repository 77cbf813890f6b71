"""The jobs that netfs adds to score.netfs's, and the table of all of them."""

import contextlib
import time
from functools import partial

from netfs.core import copying
from netfs.core.listing import list_visible
from netfs.core.names import is_service, normalise
from netfs.core.records import check_digest
from netfs.errors import (
    AccessDenied,
    CommitUnknown,
    InvalidArgument,
    NetfsError,
    Unsupported,
)
from netfs.frontends.native import chunk_jobs, pool_jobs, replica_jobs, voting_jobs
from netfs.frontends.native.context import Handler, JobContext, fitting_page
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job, Status
from netfs.server.frontend import Hangup
from netfs.util.units import MAX_SECONDS
from netfs.version import VERSION


async def _hello(context: JobContext, header: Header) -> Header:
    if fields.required(header, "version", int) < 1:
        raise Unsupported("protocol versions start at 1")
    caller, token = context.caller, fields.optional(header, "token", str)
    try:
        if not context.greeted:
            await caller.sign_in(token)
        elif caller.checks_tokens and token is not None:
            raise AccessDenied("only the first hello can bring a token")
        caller.grant.require_valid()
    except NetfsError as error:
        raise Hangup(error, tell=True) from None
    context.greeted = True
    left = caller.grant.expires - time.time()
    jobs = set(JOBS)
    if not context.store.can_replicate:
        jobs -= replica_jobs.JOBS.keys() | voting_jobs.JOBS.keys()
    elif fields.flag(header, "lease") and context.lease is None:
        context.lease, caller.is_proxy = context.leases.grant(caller), True
        if caller.grant.admin:
            context.connection.take_generated()
    jobs -= {Job.REGISTRY, Job.CLUSTER} - context.optional_jobs.keys()
    return {
        "version": wire.VERSION,
        "abilities": [job.name.lower() for job in sorted(jobs)],
        "software": f"netfs {VERSION}",
        "store": context.store.id,
        "instance": context.server.instance,
        "lease": context.lease,
        "max_file_size": context.limits.max_file_size,
        "max_operations": context.limits.max_operations,
        "expires_in_ms": int(max(left, 0) * 1000) if left < MAX_SECONDS else None,
    }


async def _stat(context: JobContext, header: Header) -> Header:
    entry = await context.transaction.stat(fields.name(header))
    return {"entry": fields.write_entry(entry)}


async def _list(context: JobContext, header: Header) -> Header:
    prefix, after = fields.prefix(header), fields.text(header, "after") or ""

    async def page(limit: int) -> Header:
        reader = context.reader(header)
        if context.is_restoring or (reader is context.view and context.view_is_whole):
            return fields.write_page(await reader.list(prefix, after, limit))
        return fields.write_page(await list_visible(reader, prefix, after, limit))

    return await fitting_page(page, header)


async def _changes(context: JobContext, header: Header) -> Header:
    cursor = fields.text(header, "cursor")

    async def page(limit: int) -> Header:
        found = await context.store.changes(cursor, limit)
        entries = [
            fields.write_entry(e) for e in found.entries if not is_service(e.name)
        ]
        return {"entries": entries, "cursor": found.cursor, "more": found.more}

    return await fitting_page(page, header)


async def _read(context: JobContext, header: Header) -> None:
    name, selection = fields.name(header), fields.read_selection(header)
    download = await context.reader(header).read(name, selection)
    async with contextlib.aclosing(download):
        reply = {"entry": fields.write_entry(download.entry)}
        await context.connection.send_download(reply, download, selection)


async def _put(context: JobContext, header: Header) -> Header:
    with context.connection.before_body(header):
        if not fields.flag(header, "body"):
            raise InvalidArgument("a put needs a body, even an empty one")
        expected = fields.flag(header, "expect")
        put = partial(
            context.transaction.put,
            name := fields.name(header),
            fields.count(header, "size"),
            fields.read_attributes(header),
            fields.read_condition(header),
            None if header.get("mtime_ns") is None else fields.mtime_ns(header),
        )
        upload = await context.write(header, [name], put)
    entry = await context.connection.receive_upload(upload, expected)
    return {"entry": fields.write_entry(entry)}


async def _delete(context: JobContext, header: Header) -> Header:
    name, condition = fields.name(header), fields.read_condition(header)
    delete = partial(context.transaction.delete, name, condition)
    await context.write(header, [name], delete)
    return {}


async def _copy(context: JobContext, header: Header, move: bool = False) -> Header:
    source = normalise(fields.required(header, "source", str))
    copy = partial(
        copying.copy,
        context.transaction,
        source,
        name := fields.name(header),
        fields.read_condition(header),
        check_digest(header.get("source_digest")),
        move,
    )
    entry = await context.write(header, [source, name] if move else [name], copy)
    return {"entry": fields.write_entry(entry)}


async def _withdraw(context: JobContext, header: Header) -> Header:
    await context.transaction.withdraw(fields.name(header))
    return {}


async def _prepare(context: JobContext, header: Header) -> Header:
    await context.transaction.prepare()
    return {}


async def _commit(context: JobContext, header: Header) -> Header:
    try:
        commit_id = (
            None if header.get("id") is None else fields.identifier(header, "id")
        )
        if header.get("stamp") is None:
            return {"stamp": await context.transaction.commit(commit_id)}
        stamp = fields.commit_stamp(header)
        if fields.flag(header, "accept"):
            await context.replica.accept(stamp)
            return {"stamp": stamp}
        return {"stamp": await context.replica.commit(commit_id, stamp)}
    except (InvalidArgument, Unsupported, AccessDenied):
        await context.transaction.rollback()  # as after any other failed commit
        raise


async def _rollback(context: JobContext, header: Header) -> Header:
    await context.rollback()
    return {}


async def _outcome(context: JobContext, header: Header) -> Header:
    if fields.required(header, "store", str) != context.store.id:
        raise CommitUnknown("the commit was sent to another store")
    age = (fields.count(header, "age_ms") or 0) / 1000
    stamp = await context.store.outcome(fields.identifier(header, "id"), age)
    return {"committed": True, "stamp": stamp} if stamp else {"committed": False}


async def _status(context: JobContext, header: Header) -> Header:
    return context.server.status(await context.store.status())


async def _scrub(context: JobContext, header: Header) -> Header:
    after, prefix = fields.text(header, "after") or "", fields.prefix(header)
    done = await context.store.scrub(prefix, after)
    context.server.scrubs.note(prefix, after, done)
    damaged = [{"name": entry.name, "damage": entry.damage} for entry in done.damaged]
    return {
        "files": done.files,
        "bytes": done.size,
        "damaged": damaged,
        "next": done.next,
        "mended": done.mended,
        "unchecked": done.unchecked,
    }


async def _registry(context: JobContext, header: Header) -> Header | None:
    if Job.REGISTRY not in context.optional_jobs:
        raise Unsupported("the server has no registry; start it with --registry")
    return await context.optional_jobs[Job.REGISTRY](context, header)


async def _cluster(context: JobContext, header: Header) -> Header | None:
    if Job.CLUSTER not in context.optional_jobs:
        raise Unsupported("the server is not a cluster's proxy, which has --etcd")
    return await context.optional_jobs[Job.CLUSTER](context, header)


JOBS: dict[Job, Handler] = {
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
    Job.MOVE: partial(_copy, move=True),
    Job.CLONE: _copy,
    Job.REGISTRY: _registry,
    Job.CLUSTER: _cluster,
    **replica_jobs.JOBS,
    **voting_jobs.JOBS,
    **pool_jobs.JOBS,
    **chunk_jobs.JOBS,
}


def refusal(error: NetfsError) -> bytes:
    """Encode the reply to an extended job that failed."""
    return wire.envelope(Status.ERROR, fields.write_error(error))
