"""Sends requests of the job ``registry``, under either runtime."""

import json
from collections.abc import Sequence

from netfs.client.connection_pool import ConnectionPool
from netfs.client.server_connection import ServerConnection
from netfs.client.session import Session
from netfs.errors import (
    CommitUnknown,
    InvalidArgument,
    LimitExceeded,
    Unreachable,
    Unsupported,
)
from netfs.protocol import wire
from netfs.protocol.parser import MAX_LIST, list_too_large
from netfs.protocol.wire import Header, Job
from netfs.registry.uploads import PublishItem


async def send(
    connection: ServerConnection, header: Header, items: Sequence[PublishItem] = ()
) -> Header:
    if "registry" not in connection.abilities:
        raise Unsupported(
            f"{connection.address} has no registry; start it with --registry"
        )
    try:
        size = len(wire.envelope(Job.REGISTRY, header))
    except (TypeError, ValueError) as error:
        raise InvalidArgument(f"the request cannot be sent: {error}") from None
    if size > wire.MAX_REQUEST_HEADER - 64:
        raise LimitExceeded("the request is over 64 KiB")
    if not items:
        return await connection.call(Job.REGISTRY, header)
    body = json.dumps({"files": [item.dump() for item in items]}).encode()
    if len(body) > MAX_LIST:
        raise list_too_large()
    return await connection.send_whole(Job.REGISTRY, header, body, "")


async def ask(
    connections: ConnectionPool, header: Header, items: Sequence[PublishItem] = ()
) -> Header:
    """Make a request that changes nothing, and so can be repeated."""
    return await Session(connections).run(
        lambda connection: send(connection, header, items)
    )


async def change(
    connections: ConnectionPool, header: Header, items: Sequence[PublishItem] = ()
) -> Header:
    """Make a request that changes the registry, and so is never repeated."""
    connection = await connections.lease()
    try:
        return await send(connection, header, items)
    except Unreachable as error:
        if connection.in_step:  # the server said so itself
            raise
        raise CommitUnknown(
            f"it was done whole or not at all, so look before you repeat it: {error}"
        ) from error
    finally:
        connections.release(connection)
