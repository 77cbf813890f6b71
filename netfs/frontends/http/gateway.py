"""The HTTP frontend: its connection loop, and its routes."""

import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

import trio

from netfs.auth.grants import NotSignedIn
from netfs.core import names
from netfs.errors import NetfsError, Unreachable
from netfs.frontends.http import errors, listing, metrics, reading, writing
from netfs.frontends.http.call import Call
from netfs.frontends.http.errors import Refusal
from netfs.frontends.http.exchange import Exchange, HttpRequest, unescape
from netfs.server.caller import Caller
from netfs.server.frontend import Hangup, log_level
from netfs.server.server import Server
from netfs.server.tls import AnyChannel

#: Each method's name in logs and metrics, and its handler. GET's takes HEAD too.
_Methods = dict[str, tuple[str, Callable[[Call], Awaitable[None]]]]
_FORWARDED = frozenset({"forwarded", "x-forwarded-for", "x-real-ip"})


class Gateway:
    """The :class:`~netfs.server.frontend.Frontend` for HTTP."""

    name = "http"

    def __init__(
        self, server: Server, meter: metrics.Metrics, redirect: bool = False
    ) -> None:
        self._server, self._meter = server, meter
        #: A path that ends in "/" is followed by a name.
        self._routes: dict[str, _Methods] = {
            f"{listing.ASSETS}/": {
                "GET": ("get", reading.redirect if redirect else reading.get),
                "PUT": ("put", writing.put),
                "DELETE": ("delete", writing.delete),
                "COPY": ("copy", writing.copy),
                "MOVE": ("move", writing.move),
            },
            listing.ASSETS: {"GET": ("list", listing.page)},
            "/api/v1/meta/": {"GET": ("meta", listing.meta)},
            "/healthz": {"GET": ("healthz", self._health)},
            "/metrics": {"GET": ("metrics", self._metrics)},
        }

    async def serve(self, channel: AnyChannel, caller: Caller) -> bool:
        # A peer without any rights gets one answer, so that it cannot stay.
        exchange = Exchange(channel, lambda: caller.grant.is_void)
        try:
            while True:
                await self._answer(exchange, caller)
                if not exchange.go_on():
                    return True
                if caller.checks_tokens:
                    caller.expect_request()
                await trio.lowlevel.checkpoint()  # or pipelining would hog the loop
        except Hangup as hangup:
            if hangup.cause:
                caller.log(logging.INFO, f"connection closed: {hangup.cause}")
            return False

    def refusal(self, error: NetfsError) -> bytes:
        return errors.encode(error)

    async def run(self) -> None:
        """HTTP needs no background work."""

    async def _answer(self, exchange: Exchange, caller: Caller) -> None:
        operation, started, code = "other", time.perf_counter(), None
        request = None
        try:
            with trio.move_on_after(self._server.limits.request_timeout):
                request = await exchange.next_request()
            if request is None:
                raise Hangup
            started, caller.is_at_work = time.perf_counter(), lambda: True
            route, (operation, handler) = self._route(request)
            await _sign_in(caller, request, exchange, anybody=operation == "healthz")
            rest = request.path[len(route) :]
            name = names.normalise(unescape(rest)) if route.endswith("/") else ""
            transaction, limits = caller.store.begin(), self._server.limits
            try:
                await handler(
                    Call(exchange, request, caller, limits, transaction, name)
                )
            finally:
                await transaction.rollback()
        except Hangup:
            code = Unreachable.code if request else None
            raise
        except NetfsError as error:
            code = error.code
            caller.log(log_level(error), f"HTTP {operation} failed: {error}")
            if exchange.has_responded:
                raise Hangup from error  # the client sees a body cut short
            await exchange.respond(*errors.describe(error))
        finally:
            caller.is_at_work = bool
            if request or code:
                seconds = time.perf_counter() - started
                self._meter.answered("http", operation, seconds, code)

    def _route(
        self, request: HttpRequest
    ) -> tuple[str, tuple[str, Callable[[Call], Awaitable[None]]]]:
        path, method = request.path, request.method
        for route, methods in self._routes.items():
            if path == route or (route.endswith("/") and path.startswith(route)):
                with contextlib.suppress(KeyError):
                    return route, methods["GET" if method == "HEAD" else method]
                allowed = ", ".join(sorted([*methods, "HEAD"]))
                message = f"this route takes {allowed}"
                raise Refusal(405, "unsupported", message, [("Allow", allowed)])
        raise Refusal(404, "no-route", f"no such route; files are at {listing.ASSETS}")

    async def _health(self, call: Call) -> None:
        if not self._server.ready:
            raise Unreachable("the server is not ready; `netfs status` says why")
        await call.reply({"ready": True})

    async def _metrics(self, call: Call) -> None:
        status = self._server.status(await call.caller.store.status())
        body = self._meter.render(status)
        await call.exchange.respond(200, [("Content-Type", metrics.CONTENT_TYPE)], body)


async def _sign_in(
    caller: Caller, request: HttpRequest, exchange: Exchange, anybody: bool
) -> None:
    """Check the request's token. A route for `anybody` needs none."""
    if not caller.checks_tokens:
        return
    # Behind a reverse proxy, the peer's address says nothing about the caller.
    forwarded = not _FORWARDED.isdisjoint(request.headers)
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    bearer = scheme.lower() == "bearer"
    await caller.sign_in(token.strip() if bearer and not anybody else None, forwarded)
    if anybody:
        return
    # Other schemes may be meant for a reverse proxy, but "eyJ" starts a bare token.
    if not bearer and (caller.grant.is_void or scheme.startswith("eyJ")):
        raise NotSignedIn("the server needs a token, as 'Authorization: Bearer TOKEN'")
    caller.grant.require_valid()
    if exchange.in_body:
        caller.expect_request()
    else:
        caller.got_request()
