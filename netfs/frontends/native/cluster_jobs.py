"""The job that changes a cluster's backends."""

import contextlib

from netfs.errors import ConditionFailed, InvalidArgument, NotFound
from netfs.frontends.native.context import Context
from netfs.net.address import Address, parse_address
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.stores.backends import calls, monitor
from netfs.stores.cluster.members import ACTIVE, DRAINING, Members


async def handle(members: Members, context: Context, header: Header) -> Header:
    # A new backend is sent the proxy's own token, and anybody's files.
    context.visit.grant.require_proxy("change the cluster")
    action = fields.required(header, "action", str)
    address = parse_address(fields.required(header, "backend", str))
    if action == "add":
        await add(members, address)
    elif action == "drain":
        await drain(members, str(address))
    else:
        raise InvalidArgument("the action is neither 'add' nor 'drain'")
    return {}


async def add(members: Members, address: Address) -> None:
    with contextlib.closing(await members.connect(address).pool.lease()) as link:
        monitor.require_backend(link)
        instance = (await calls.status(link))["instance"]
    for other in members.fleet.up:
        if other.instance == instance and other.address != address:
            raise ConditionFailed(f"{address} is in the cluster already, as {other}")
    await members.change(lambda states: {str(address): ACTIVE})


async def drain(members: Members, address: str) -> None:
    def edit(states: dict[str, str]) -> dict[str, str]:
        if address not in states:
            raise NotFound(f"{address} is not in the cluster; see `netfs cluster ls`")
        if states[address] != ACTIVE:
            return {}
        if (left := len(members.active) - 1) < members.copies:
            raise ConditionFailed(
                f"that would leave {left} backends for {members.copies} copies; "
                "add another first"
            )
        return {address: DRAINING}

    await members.change(edit)
