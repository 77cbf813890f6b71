"""The front on the wire: the job ``registry``, as the token's subject."""

import datetime

import trio

from netfs.errors import InvalidArgument, LimitExceeded
from netfs.frontends.native.connection import Hangup, Peer
from netfs.frontends.native.context import Context
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.registry import documents, layout, uploads
from netfs.registry.permissions import User, check_id
from netfs.registry.server.files import RegistryFiles
from netfs.registry.server.handler import UPLOAD, RequestHandler
from netfs.registry.server.queries import QUERIES
from netfs.util.units import format_size

#: Stands for an administrator who has no subject.
_ANONYMOUS = "anonymous"
#: The client says when its upload began, and is believed for up to this long.
_LONGEST = datetime.timedelta(days=7)


class WireJob:
    def __init__(self, desk: RequestHandler) -> None:
        self._desk = desk

    async def answer(self, context: Context, header: Header) -> Header:
        desk, action = self._desk, fields.required(header, "action", str)
        request = fields.optional(header, "request", dict) or {}
        if action != UPLOAD:
            await context.peer.skip_body()
            if query := QUERIES.get(action):
                return await query(
                    RegistryFiles(context.transaction, desk.prefix), request
                )
            return await desk.act(self._user(context), action, request)
        user, upload = self._user(context), uploads.read_upload(request)
        if (started := fields.optional(header, "started", str)) is not None:
            claimed = max(layout.parse_time(started), upload.started - _LONGEST)
            upload = upload._replace(started=min(claimed, upload.started))
        # First, so that only those who may publish can make it hold a list.
        await desk.admit(user, upload)
        if not context.peer.in_body:
            context.visit.open_pool()
            return {"started": layout.format_time(upload.started)}
        items = await _receive(context.peer)
        context.visit.got_request()
        if fields.flag(header, "dry_run"):
            return await desk.rehearse(user, upload, items)
        return await desk.publish(user, upload, items)

    def _user(self, context: Context) -> User:
        grant, checked = context.visit.grant, context.visit.checked
        grant.require(
            bool(grant.subject or grant.admin), "change the registry without a 'sub'"
        )
        reach = grant.reach if checked else None
        # It may become an owner, and so must fit in the permissions.
        subject = check_id(grant.subject or _ANONYMOUS, "the token's 'sub'")
        return self._desk.user([subject], grant.admin, reach)


async def _receive(peer: Peer) -> list[uploads.Item]:
    body = bytearray()
    while (data := await peer.next_data()) is not None:
        body += data
        if len(body) > uploads.MAX_LIST:
            why = f"the list of files is over {format_size(uploads.MAX_LIST)}"
            raise Hangup(LimitExceeded(why), tell=True)
    try:
        return await trio.to_thread.run_sync(
            lambda: uploads.read_items(documents.parse(body))
        )
    except InvalidArgument as error:
        raise InvalidArgument(f"the list of files is no good: {error}") from None
