"""The job ``registry``: requests that come over the network."""

import datetime

import trio

from netfs.errors import AccessDenied, InvalidArgument
from netfs.frontends.native.connection import Connection
from netfs.frontends.native.context import JobContext
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.registry import layout, uploads
from netfs.registry.permissions import User, check_id
from netfs.registry.server.files import RegistryFiles
from netfs.registry.server.handler import UPLOAD, RequestHandler
from netfs.registry.server.queries import QUERIES

#: Stands for an administrator who has no subject.
_ANONYMOUS = "anonymous"
#: The client says when its upload began, and is believed for up to this long.
_LONGEST = datetime.timedelta(days=7)


class WireJob:
    """Passes each request to the handler, on behalf of the token's subject."""

    def __init__(self, handler: RequestHandler) -> None:
        self._handler = handler

    async def answer(self, context: JobContext, header: Header) -> Header:
        handler, action = self._handler, fields.required(header, "action", str)
        request = fields.optional(header, "request", dict) or {}
        if action != UPLOAD:
            await context.connection.skip_body()
            if query := QUERIES.get(action):
                return await query(
                    RegistryFiles(context.transaction, handler.prefix), request
                )
            return await handler.act(self._user(context), action, request)
        user, upload = self._user(context), uploads.read_upload(request)
        if (started := fields.optional(header, "started", str)) is not None:
            claimed = max(layout.parse_time(started), upload.started - _LONGEST)
            upload = upload._replace(started=min(claimed, upload.started))
        # First, so that only those who may publish can make it hold a list.
        limits = await handler.admit(user, upload)
        if not context.connection.in_body:
            context.caller.allow_publishing()
            return {"started": layout.format_time(upload.started), **limits._asdict()}
        items = await _receive(context.connection, limits.max_files)
        context.caller.got_request()
        user.confirm()
        if fields.flag(header, "dry_run"):
            return await handler.dry_run(user, upload, items)
        return await handler.publish(user, upload, items)

    def _user(self, context: JobContext) -> User:
        user = self._user_now(context)

        def confirm() -> None:
            now = self._user_now(context)
            read = user.reach.prefixes if user.reach else ()
            if (
                now.ids != user.ids
                or (user.admin and not now.admin)
                or not all(map(context.caller.grant.read.cover, read))
            ):
                raise AccessDenied("the access key has lost rights during the request")

        return user._replace(confirm=confirm)

    def _user_now(self, context: JobContext) -> User:
        grant, checks_tokens = context.caller.grant, context.caller.checks_tokens
        grant.require(
            bool(grant.subject or grant.admin), "change the registry without a 'sub'"
        )
        reach = grant.reach if checks_tokens else None
        # It may become an owner, and so must fit in the permissions.
        subject = check_id(grant.subject or _ANONYMOUS, "the token's 'sub'")
        return self._handler.user([subject], grant.admin, reach)


async def _receive(connection: Connection, limit: int) -> list[uploads.PublishItem]:
    body = bytearray()  # which the parser keeps to its MAX_LIST
    while (data := await connection.next_data()) is not None:
        body += data
    try:
        return await trio.to_thread.run_sync(uploads.read_items, body, limit)
    except InvalidArgument as error:
        raise InvalidArgument(f"the list of files is no good: {error}") from None
