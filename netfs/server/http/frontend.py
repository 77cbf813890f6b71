"""The connection loop of a frontend that speaks HTTP."""

import abc
import logging
import re
import time
import urllib.parse

from netfs.core.names import MAX_NAME_BYTES
from netfs.core.store import Transaction
from netfs.errors import NetfsError, Unreachable
from netfs.server.access_log import OK, CallerLog, further, outcome_of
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
        #: Until then, the caller's grant is that of the connection's last request.
        self.is_signed_in = False
        #: The code of an error that came too late for the response's status.
        self.late_error: str | None = None

    @property
    def is_forwarded(self) -> bool:
        """Behind a reverse proxy, the peer's address says nothing about the caller."""
        return not _FORWARDED.isdisjoint(self.request.headers)

    def admit(self) -> None:
        """Let the caller go on, once it has signed in or has brought nothing."""
        self.is_signed_in = True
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

    def about(self, call: Call) -> tuple[str, str, str]:
        """For the access log, return the operation, its name, and a copy's source.

        The request may have been refused at any step, so this must not raise.
        """
        return call.operation, call.name, ""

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
        access_log = self._server.access_log
        log = CallerLog(access_log, self.name, caller) if access_log else None
        try:
            while True:
                await self._answer(exchange, caller, transaction, log)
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
        self,
        exchange: Exchange,
        caller: Caller,
        transaction: Transaction,
        log: CallerLog | None,
    ) -> None:
        started, code, call, outcome = 0.0, None, None, None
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
        except Hangup as hangup:
            code, outcome = Unreachable.code if call else None, outcome_of(hangup)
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
        except BaseException as error:
            outcome = outcome_of(error)
            raise
        finally:
            caller.is_at_work = bool
            if log and (call or code):
                self._record(log, exchange, call, outcome or code, started)
            if (call or code) and (meter := self._server.meter):
                seconds = time.perf_counter() - started if call else 0
                operation = call.operation if call else "other"
                meter.answered(self.name, operation, seconds, code)
        return None

    def _record(
        self,
        log: CallerLog,
        exchange: Exchange,
        call: Call | None,
        error: str | None,
        started: float,
    ) -> None:
        """Log a request. Without a `call`, it was not valid HTTP."""
        who, operation, name = log.unknown, "other", ""
        more = f',"status":{exchange.status or "null"}'
        if call:
            who = log.who() if call.is_signed_in else who
            operation, name, source = self.about(call)
            # The parser takes only the methods that it knows.
            more += f',"method":"{call.request.method}"'
            forwarded = call.request.headers.get("x-forwarded-for")
            if source or forwarded:
                more += further(source=source, forwarded_for=forwarded)
            error = error or call.late_error
        else:
            started = time.perf_counter()
        moved, name = (exchange.received, exchange.sent), name[:MAX_NAME_BYTES]
        log.add(who, operation, name, error or OK, *moved, started, more)


def path_of(target: str) -> str:
    """Decode a URL's path as well as can be, without any login, host or query."""
    path = re.sub("^[a-zA-Z]+://[^/]*", "", target.partition("?")[0])
    decoded = urllib.parse.unquote_to_bytes(path.encode("latin-1", "replace"))
    return decoded.decode(errors="backslashreplace")


def _yes() -> bool:
    return True
