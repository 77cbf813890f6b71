"""The job that changes a cluster's backends."""

from typing import Protocol, runtime_checkable

from netfs.errors import InvalidArgument
from netfs.frontends.native.context import JobContext
from netfs.net.address import Address, parse_address
from netfs.protocol import fields
from netfs.protocol.wire import Header


@runtime_checkable
class Membership(Protocol):
    """A store whose backends can be changed while it runs."""

    async def add_backend(self, address: Address) -> None:
        """Start putting files on a backend."""

    async def drain_backend(self, address: Address) -> None:
        """Start moving all files off a backend."""


async def handle(store: Membership, context: JobContext, header: Header) -> Header:
    # A new backend is sent the proxy's own token, and anybody's files.
    context.caller.grant.require_proxy("change the cluster")
    action = fields.required(header, "action", str)
    address = parse_address(fields.required(header, "backend", str))
    if action == "add":
        await store.add_backend(address)
    elif action == "drain":
        await store.drain_backend(address)
    else:
        raise InvalidArgument("the action is neither 'add' nor 'drain'")
    return {}
