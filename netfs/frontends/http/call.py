"""What the handler of one request works with."""

from typing import NamedTuple

from netfs.core.store import Transaction
from netfs.frontends.http import errors
from netfs.frontends.http.errors import Headers
from netfs.frontends.http.exchange import Exchange, HttpRequest
from netfs.server.caller import Caller
from netfs.server.limits import Limits


class Call(NamedTuple):
    """One HTTP request, with its connection, its caller and its transaction."""

    exchange: Exchange
    request: HttpRequest
    caller: Caller
    limits: Limits
    #: Rolled back afterwards.
    transaction: Transaction
    #: The file's name, on the routes that have one.
    name: str

    async def reply(
        self, value: object, status: int = 200, headers: Headers = ()
    ) -> None:
        body = errors.to_json(value)
        await self.exchange.respond(status, [errors.JSON, *headers], body)
