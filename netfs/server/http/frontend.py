"""The connection loop of a frontend that speaks HTTP."""

import abc
import logging
import time

from netfs.core.store import Transaction
from netfs.errors import NetfsError, Unreachable
from netfs.server.caller import Caller
from netfs.server.frontend import Hangup, log_level
from netfs.server.http.cors import Cors
from netfs.server.http.exchange import Exchange, encode_head
from netfs.server.http.request import Headers, HttpRequest
from netfs.server.limits import Limits
from netfs.server.server import Server
from netfs.server.tls import AnyChannel

_FORWARDED = frozenset({"forwarded", "x-forwarded-for", "x-real-ip"})


class Call:
    """One HTTP request, with its connection, its caller and its transaction."""

    def __init__(
        self,
        exchange: Exchange,
        request: HttpRequest,
        caller: Caller,
        limits: Limits,
        transaction: Transaction,
    ) -> None:
        self.exchange, self.request, self.caller = exchange, request, caller
        #: It is rolled back after any request that may write.
        self.transaction, self.limits = transaction, limits
        #: What logs and metrics call the request.
        self.operation = "other"
        #: The file that it is about, if any.
        self.name = ""

    @property
    def is_forwarded(self) -> bool:
        """Behind a reverse proxy, the peer's address says nothing about the caller."""
        return not _FORWARDED.isdisjoint(self.request.headers)

    def admit(self) -> None:
        """Let the caller go on, once it has signed in or has brought nothing."""
        self.caller.grant.require_valid()
        if self.exchange.in_body:
            self.caller.expect_request()
        else:
            self.caller.got_request()


class HttpFrontend(abc.ABC):
    """A :class:`~netfs.server.frontend.Frontend` whose subclass gives the answers."""

    name: str

    def __init__(self, server: Server, cors: Cors | None) -> None:
        self._server, self._cors = server, cors or Cors()

    @abc.abstractmethod
    async def handle(self, call: Call) -> None:
        """Respond, or raise."""

    @abc.abstractmethod
    def describe(
        self, error: NetfsError, request: HttpRequest | None
    ) -> tuple[int, Headers, bytes]:
        """Return the status, the headers and the body for an error."""

    async def run(self) -> None:  # noqa: B027
        """Do any background work."""

    def refusal(self, error: NetfsError) -> bytes:
        status, headers, body = self.describe(error, None)
        ending = [("Content-Length", str(len(body))), ("Connection", "close")]
        return encode_head(status, [*headers, *ending]) + body

    async def serve(self, channel: AnyChannel, caller: Caller) -> bool:
        limits, transaction = self._server.limits, caller.begin()
        # A peer without any rights gets one answer, so that it cannot stay.
        exchange = Exchange(
            channel, limits.request_timeout, lambda: caller.grant.is_void
        )
        try:
            while True:
                await self._answer(exchange, caller, transaction)
                if not exchange.goes_on:
                    break
                if caller.checks_tokens:
                    caller.expect_request()
        except Hangup as hangup:
            if hangup.cause:
                caller.log(logging.INFO, f"connection closed: {hangup.cause}")
            return False
        if exchange.in_body:
            # Many clients read nothing until they have sent all of a refused body.
            caller.got_request()
            await channel.linger(limits.idle_timeout)
        return True

    async def _answer(
        self, exchange: Exchange, caller: Caller, transaction: Transaction
    ) -> None:
        started, code, call = 0.0, None, None
        try:
            request = await exchange.next_request()
            started, caller.is_at_work = time.perf_counter(), _yes
            call = Call(exchange, request, caller, self._server.limits, transaction)
            exchange.extra = self._cors.headers(request)
            if request.method == "OPTIONS" and (ours := self._cors.preflight(request)):
                return await exchange.respond(204, ours)
            try:
                await self.handle(call)
            finally:
                if request.method not in ("GET", "HEAD"):
                    await transaction.rollback()
        except Hangup:
            code = Unreachable.code if call else None
            raise
        except NetfsError as error:
            code, operation = error.code, call.operation if call else "other"
            line = f"{self.name.upper()} {operation} failed: {error}"
            caller.log(log_level(error), line)
            if exchange.has_responded:
                raise Hangup from error  # the client sees a body cut short
            await exchange.respond(
                *self.describe(error, call.request if call else None)
            )
        finally:
            caller.is_at_work = bool
            if (call or code) and (meter := self._server.meter):
                seconds = time.perf_counter() - started if call else 0
                operation = call.operation if call else "other"
                meter.answered(self.name, operation, seconds, code)
        return None


def _yes() -> bool:
    return True
