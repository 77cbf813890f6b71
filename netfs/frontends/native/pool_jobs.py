"""The jobs for whole trees: the content pool, empty folders, views and restores."""

import contextlib
import hashlib
import time

import trio

from netfs.auth.guard import unguarded
from netfs.core import folders
from netfs.core.listing import list_visible, summarise
from netfs.core.names import ancestors, normalise
from netfs.core.records import PLAIN, Condition, Entry
from netfs.errors import ConditionFailed, InvalidArgument
from netfs.frontends.native.context import Handler, JobContext
from netfs.protocol import fields
from netfs.protocol.parser import GENERATED
from netfs.protocol.wire import MAX_NAMES, MAX_PAGE, Header, Job

#: The most replaced versions that one view keeps, unless it is for a backup.
_VIEW_ROOM = 100_000
#: Pages of a listing that one request summarises.
_SUMMARISED = 20


async def _missing(context: JobContext, header: Header) -> Header:
    digests = fields.digest_list(header)
    missing = await context.transaction.missing(digests, fields.read_reach(header))
    return {"missing": missing}


async def _stash(context: JobContext, header: Header) -> Header:
    with context.connection.before_body(header):
        if not fields.flag(header, "body"):
            raise InvalidArgument("a stash needs a body, even an empty one")
        expected = fields.flag(header, "expect")
        upload = await context.transaction.stash(
            fields.count(header, "size"),
            fields.flag(header, "executable"),
            fields.read_reach(header),
        )
    await context.connection.receive_upload(upload, expected)
    return {}


async def _link(context: JobContext, header: Header) -> Header:
    if not _is_last_of_checkout(context, fields.name(header)):
        context.require_room()
    fields.required(header, "size", int)
    entry = Entry(
        fields.name(header),
        fields.count(header, "size") or 0,
        fields.digest(header),
        time.time_ns() if header.get("mtime_ns") is None else fields.mtime_ns(header),
        attributes=fields.read_attributes(header),
    )
    await context.transaction.link(
        entry, fields.read_condition(header), fields.read_reach(header)
    )
    return {}


def _is_last_of_checkout(context: JobContext, name: str) -> bool:
    """A checkout locks its folder by a write that it takes back, which is no file."""
    transaction = context.transaction
    return transaction.pending == context.limits.max_operations and any(
        folder in transaction.locked for folder in ancestors(name)
    )


async def _summary(context: JobContext, header: Header) -> Header:
    prefix, pages = fields.prefix(header), list[tuple[str | None, str]]()
    after: str | None = fields.text(header, "after") or ""
    while after is not None and len(pages) < _SUMMARISED:
        page = await list_visible(context.transaction, prefix, after, MAX_PAGE)
        files = (
            (e.name, e.damage or e.sha512, e.attributes.executable)
            for e in page.entries
        )
        pages.append((page.next, summarise(files)))
        after = page.next
        await trio.lowlevel.checkpoint()
    return {"pages": pages}


async def _folders(context: JobContext, header: Header) -> Header:
    prefix, grant = fields.prefix(header), context.caller.grant
    grant.require(bool(grant.read.within(prefix)), f"read {prefix or '/'!r}")
    top = f"{folders.MARKERS}/{prefix}".rstrip("/")
    after = fields.text(header, "after")
    cursor: str | None = folders.marker_of(normalise(after)) if after else ""
    found: list[str] = []
    # Not the store's own cursor, which may name a folder that the caller cannot read.
    while cursor is not None and not found:
        page = await unguarded(context.transaction).list(top, cursor, MAX_NAMES)
        every = (folders.folder_of(entry.name) for entry in page.entries)
        found, cursor = list(filter(grant.read.cover, every)), page.next
        await trio.lowlevel.checkpoint()
    return {"folders": found, "more": cursor is not None}


async def _mark(context: JobContext, header: Header) -> Header:
    context.require_room()
    name, grant = normalise(fields.required(header, "name", str)), context.caller.grant
    grant.require(grant.write.cover(name), f"write {name!r}")
    transaction, marker = unguarded(context.transaction), folders.marker_of(name)
    if fields.flag(header, "remove"):
        await transaction.delete(marker)
        return {}
    # A marker that exists stays as it is: a bucket's has its region.
    with contextlib.suppress(ConditionFailed):
        upload = await transaction.put(marker, 0, PLAIN, Condition(if_absent=True))
        try:
            await upload.finish(hashlib.sha512().hexdigest())
        finally:
            await upload.abort()
    return {}


async def _gc(context: JobContext, header: Header) -> Header:
    age = fields.count(header, "max_age_ms")
    done = await context.store.collect(
        None if age is None else age / 1000, fields.flag(header, "dry_run")
    )
    return {"files": done.files, "bytes": done.size, "unchecked": done.unchecked}


async def _freeze(context: JobContext, header: Header) -> Header:
    prefix, room = fields.prefix(header), fields.count(header, "room")
    most = _VIEW_ROOM
    if fields.flag(header, "whole"):
        grant = context.caller.grant
        grant.require(grant.read.everything, "read every name, as a backup must")
    if context.caller.grant.read.everything:  # as much memory as a transaction's
        most = max(most, context.limits.max_operations)
    room = _VIEW_ROOM if room is None else min(room, most)
    await context.close_view()
    context.view = await context.store.freeze(prefix, room)
    sees_all = context.caller.grant.deleted.everything
    context.view_is_whole = fields.flag(header, "whole") and sees_all
    return {}


async def _restore(context: JobContext, header: Header) -> Header:
    context.transaction.begin_restore()
    context.is_restoring = context.caller.grant.deleted.everything
    context.connection.take_generated()
    return {GENERATED: True}


JOBS: dict[Job, Handler] = {
    Job.MISSING: _missing,
    Job.STASH: _stash,
    Job.LINK: _link,
    Job.SUMMARY: _summary,
    Job.FOLDERS: _folders,
    Job.MARK: _mark,
    Job.GC: _gc,
    Job.FREEZE: _freeze,
    Job.RESTORE: _restore,
}
