"""The jobs that move only the changed chunks of a large file."""

import contextlib
import os
from collections.abc import Awaitable, Callable

import trio

from netfs.core import chunks
from netfs.core.names import SERVICE_FOLDER, normalise
from netfs.core.read_all import read_unverified
from netfs.core.records import ALWAYS, Attributes, Entry, Selection
from netfs.errors import InvalidArgument
from netfs.frontends.native.assembly import Assembly
from netfs.frontends.native.context import Handler, JobContext
from netfs.protocol import fields
from netfs.protocol.parser import too_large
from netfs.protocol.wire import Header, Job


async def _chunks(context: JobContext, header: Header) -> Header:
    average, window = fields.count(header, "average") or 0, bytearray()
    if not chunks.FINEST <= average <= chunks.COARSEST:
        raise InvalidArgument(f"'average' is {chunks.FINEST} to {chunks.COARSEST}")

    async def take(data: bytes) -> None:
        window.extend(data)

    async with context.server.cutting:
        await _read(context, header, chunks.WINDOW, take)
        is_last = len(window) < chunks.WINDOW
        found = await trio.to_thread.run_sync(chunks.cut, window, average, is_last)
    return {"chunks": found}


async def _append(context: JobContext, header: Header) -> Header:
    size, at = fields.count(header, "size") or 0, fields.count(header, "at") or 0
    target = fields.digest(header), size, fields.flag(header, "executable")
    source = fields.optional(header, "source", dict)
    if size > context.limits.max_file_size:
        raise too_large(context.limits.max_file_size)
    if at == 0:
        context.caller.grant.require_pool()
        await context.drop_assembly()
        context.assembly = Assembly(context.store, *target)
    assembly = context.assembly
    if not assembly or (assembly.target, assembly.position) != (target, at):
        raise InvalidArgument("that is not where this connection's last append ended")
    if source:
        await _read(context, source, fields.count(source, "length"), assembly.write)
    while (data := await context.connection.next_data()) is not None:
        await assembly.write(data)
    if assembly.position == size:
        context.assembly = None
        async with contextlib.aclosing(assembly):
            await assembly.finish()
    return {"at": assembly.position}


async def _read(
    context: JobContext,
    source: Header,
    length: int | None,
    take: Callable[[bytes], Awaitable[None]],
) -> None:
    """Read a range of a file that the caller may read, or of content in its reach."""
    sha512, offset = fields.digest(source), fields.count(source, "offset") or 0
    async with contextlib.AsyncExitStack() as stack:
        if (name := fields.optional(source, "name", str)) is not None:
            name, reader = normalise(name), context.transaction
        else:
            # A store reads only names, so the content gets one that is never committed.
            context.caller.grant.require_pool()
            name = f"{SERVICE_FOLDER}/scratch/{os.urandom(16).hex()}"
            reader = context.server.store.begin()
            stack.push_async_callback(reader.rollback)
            attributes = Attributes(executable=fields.flag(source, "executable"))
            size = fields.count(source, "size") or 0
            entry = Entry(name, size, sha512, 0, "", attributes)
            reach = context.caller.grant.reach if context.caller.checks_tokens else None
            await reader.link(entry, ALWAYS, reach)
        download = await reader.read(name, Selection(offset, length, if_digest=sha512))
        await read_unverified(download, take)


JOBS: dict[Job, Handler] = {Job.CHUNKS: _chunks, Job.APPEND: _append}
