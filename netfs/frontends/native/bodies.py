"""Content between a peer and a store."""

import contextlib
from collections.abc import Iterator

from netfs.core.records import Entry, Selection, check_digest
from netfs.core.streams import Download, FileSpan, Upload
from netfs.errors import InvalidArgument, NetfsError
from netfs.frontends.native.connection import Peer
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Status


@contextlib.contextmanager
def admitting(peer: Peer, header: Header) -> Iterator[None]:
    """Surround the checks before a body, which a waiting client then never sends."""
    try:
        yield
    except NetfsError:
        if header.get("expect") is True:
            peer.decline_body()
        raise


async def receive(peer: Peer, upload: Upload, expected: bool = False) -> Entry:
    """Stream the request's body into `upload`, and finish or abort it."""
    try:
        if expected:
            await peer.send(wire.envelope(Status.OK, {}), interim=True)
        while (data := await peer.next_data()) is not None:
            await upload.write(data)
        digest = check_digest(peer.trailer.get("sha512"))
        if digest is None:
            raise InvalidArgument("the upload was abandoned by the client")
        return await upload.finish(digest)
    finally:
        await upload.abort()


async def send(
    peer: Peer, reply: Header, download: Download, selection: Selection
) -> None:
    """Send an extended reply, with the content unless the reader has it."""
    if selection.unless_digest == download.entry.sha512:
        await peer.send(wire.envelope(Status.OK, reply))
        return
    await peer.queue(
        wire.envelope(Status.OK, reply | {"length": download.length, "body": True})
    )
    trailer = {}
    try:
        while (piece := await download.next_piece()) is not None:
            length = piece.length if isinstance(piece, FileSpan) else len(piece)
            await peer.queue(wire.chunk_head(length))
            await peer.queue(piece)
    except NetfsError as error:
        trailer = fields.write_error(error)
    await peer.send(wire.body_end(trailer))
