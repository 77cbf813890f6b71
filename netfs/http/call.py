"""What the handler of one request works with."""

from typing import NamedTuple

from netfs.core.store import Transaction
from netfs.http import refusals
from netfs.http.exchange import Exchange, Request
from netfs.http.refusals import Headers
from netfs.server.limits import Limits
from netfs.server.visit import Visit


class Call(NamedTuple):
    exchange: Exchange
    request: Request
    visit: Visit
    limits: Limits
    #: Rolled back afterwards.
    transaction: Transaction
    #: The file's name, on the routes that have one.
    name: str

    async def reply(
        self, value: object, status: int = 200, headers: Headers = ()
    ) -> None:
        body = refusals.to_json(value)
        await self.exchange.respond(status, [refusals.JSON, *headers], body)
