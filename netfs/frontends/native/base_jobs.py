"""The five jobs of score.netfs. Their replies have no room for a reason."""

from collections.abc import Awaitable, Callable

from netfs.core import names
from netfs.core.records import Selection
from netfs.errors import CommitUnknown, NetfsError, NotFound, Unfinished
from netfs.frontends.native.context import JobContext
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job, Status
from netfs.server.frontend import Hangup

_OK = wire.byte(Status.OK)
# Base downloads are verified before they are sent. A score.netfs client that gets a
# wrong digest leaves part of the reply unread, and can then return the wrong file.
VERIFIED = Selection(verify=True, checks=True)


async def _upload(context: JobContext, header: Header) -> None:
    name = names.normalise(header["name"])
    context.require_room()
    upload = await context.transaction.put(name, header["size"])
    await context.connection.receive_upload(upload)
    await context.connection.send(_OK)


async def _download(context: JobContext, header: Header) -> None:
    connection = context.connection
    download = await context.transaction.read(names.normalise(header["name"]), VERIFIED)
    try:
        piece = await download.next_piece()  # an error here can still be answered
        head = wire.download_head(download.length)
        tail = wire.download_tail(download.entry.sha512, download.entry.mtime_ns)
        if isinstance(piece, bytes) and len(piece) == download.length:
            connection.sent = len(piece)
            return await connection.send(head + piece + tail)
        await connection.queue(head)
        try:
            while piece is not None:
                await connection.queue(piece, is_content=True)
                piece = await download.next_piece()
        except NetfsError as error:
            raise Hangup(error) from error
        await connection.send(tail)
    finally:
        await download.aclose()


async def _prepare(context: JobContext, header: Header) -> None:
    await context.transaction.prepare()
    await context.connection.send(_OK)


async def _commit(context: JobContext, header: Header) -> None:
    try:
        await context.transaction.commit()
    except CommitUnknown as error:
        raise Hangup(error) from error  # either answer might be a lie
    await context.connection.send(_OK)


async def _rollback(context: JobContext, header: Header) -> None:
    await context.transaction.rollback()


JOBS: dict[Job, Callable[[JobContext, Header], Awaitable[None]]] = {
    Job.UPLOAD: _upload,
    Job.DOWNLOAD: _download,
    Job.BASE_PREPARE: _prepare,
    Job.BASE_COMMIT: _commit,
    Job.BASE_ROLLBACK: _rollback,
}


def refusal(job: Job, error: NetfsError) -> bytes:
    """Encode the reply to a base job that failed."""
    if job is Job.UPLOAD or isinstance(error, Unfinished):
        return wire.byte(Status.REFUSED)
    return wire.byte(Status.NOT_FOUND if isinstance(error, NotFound) else Status.ERROR)
