"""Serves the status page, its files and its JSON."""

import functools
import importlib.resources
import time
from typing import Any

import trio

from netfs.auth.grants import Grant, NotSignedIn
from netfs.errors import InvalidArgument
from netfs.frontends.http import errors, listing
from netfs.frontends.http.status import cures, history
from netfs.frontends.http.status.transactions import OpenTransactions
from netfs.server.http.frontend import Call
from netfs.server.http.request import Headers
from netfs.server.metrics import Metrics
from netfs.server.server import Server

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
#: Trusted types make the browser refuse any attempt to turn text into markup.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)


class LoginWanted(NotSignedIn):
    """Refuses the page in a way that has a browser ask for a login.

    A 403 would leave it stuck with a login, or a trusted address, that is too weak.
    """


class StatusPage:
    """The handlers of the page's routes, and what they remember between requests."""

    def __init__(self, server: Server, meter: Metrics) -> None:
        self._server, self._meter = server, meter
        self.history = history.RateHistory()
        self._transactions = OpenTransactions(server)

    async def run(self) -> None:
        while True:
            self.history.add(self._meter.totals())
            self._transactions.look()
            await trio.sleep(history.INTERVAL)

    async def page(self, call: Call) -> None:
        await _send(call, "status.html")

    async def file(self, call: Call) -> None:
        await _send(call, call.request.path.removeprefix("/"))

    async def report(self, call: Call) -> None:
        try:
            since = float(call.request.query().get("since", 0))
        except ValueError:
            raise InvalidArgument("since must be a number of seconds") from None
        status = self._server.status(await call.caller.store.status(recount=False))
        grant = call.caller.grant
        backends = {each["address"] for each in status.get("backends", ())}
        more = {
            "time": round(time.time(), 3),
            "cures": [cures.cure(each, backends) for each in status["problems"]],
            "history": [s._asdict() for s in self.history.samples if s.time > since],
            "transactions": self._transactions.describe(grant),
            "scrub": self._scrub(grant),
        }
        await listing.reply(call, status | more)

    def _scrub(self, viewer: Grant) -> dict[str, Any] | None:
        if (scrub := self._server.scrubs.latest) is None:
            return None
        is_shown = not scrub.prefix or viewer.read.cover(scrub.prefix)
        return {
            "prefix": scrub.prefix if is_shown else None,
            "finished": scrub.next is None,
            "files": scrub.files,
            "bytes": scrub.size,
            "damaged": scrub.damaged,
            "mended": scrub.mended,
            "partial": scrub.is_partial,
            "time": round(scrub.at, 3),
        }


def sign_in_page() -> tuple[int, Headers, bytes]:
    """Return the response to :class:`LoginWanted`."""
    challenge = "WWW-Authenticate", 'Basic realm="netfs"'
    return 401, [*_headers("html"), challenge], _read("sign-in.html")


async def _send(call: Call, name: str) -> None:
    await call.exchange.respond(200, _headers(name.rpartition(".")[2]), _read(name))


def _headers(extension: str) -> Headers:
    return [
        ("Content-Type", f"{_TYPES[extension]}; charset=utf-8"),
        ("Content-Security-Policy", _POLICY),
        ("X-Content-Type-Options", "nosniff"),
        ("Referrer-Policy", "no-referrer"),
        errors.NO_CACHE,
    ]


@functools.cache
def _read(name: str) -> bytes:
    return importlib.resources.files(__package__).joinpath(name).read_bytes()
