"""The HTTP gateway: its routes, and how a caller signs in."""

import base64
import contextlib
import re
from collections.abc import Awaitable, Callable, Sequence

from netfs.auth import sigv4
from netfs.auth.grants import NotSignedIn
from netfs.auth.urls import ASSETS
from netfs.core import names
from netfs.core.records import Entry
from netfs.errors import AccessDenied, NetfsError, Unreachable
from netfs.frontends.http import checkouts, errors, listing, reading, writing
from netfs.frontends.http.status import folders
from netfs.frontends.http.status.routes import LoginWanted, StatusPage, sign_in_page
from netfs.server import metrics
from netfs.server.caller import Caller
from netfs.server.http import signatures
from netfs.server.http.cors import Cors
from netfs.server.http.frontend import Call, HttpFrontend, path_of
from netfs.server.http.hosts import bucket_in
from netfs.server.http.request import Headers, HttpRequest, Refusal, unescape
from netfs.server.server import Server

#: Each method's name in logs and metrics, and its handler. GET's takes HEAD too.
_Methods = dict[str, tuple[str, Callable[[Call], Awaitable[None]]]]
#: The operations that need no token.
_FOR_ANYBODY = "healthz", "page_file"
_JWT = re.compile(r"eyJ[\w-]+\.[\w-]+\.[\w-]+")


class Gateway(HttpFrontend):
    """The :class:`~netfs.server.frontend.Frontend` of ``--http``."""

    name = "http"

    def __init__(
        self,
        server: Server,
        meter: metrics.Metrics,
        direct_url: Callable[[Entry], str | None] | None = None,
        cors: Cors | None = None,
        s3_domains: Sequence[str] = (),
    ) -> None:
        super().__init__(server, cors)
        self._meter, self._s3_domains = meter, s3_domains
        self.status_page = page = StatusPage(server, meter)
        #: A path that ends in "/" is followed by a name.
        self._routes: dict[str, _Methods] = {
            f"{ASSETS}/": {
                "GET": ("get", reading.Downloads(direct_url).get),
                "PUT": ("put", writing.put),
                "DELETE": ("delete", writing.delete),
                "COPY": ("copy", writing.copy),
                "MOVE": ("move", writing.move),
            },
            ASSETS: {"GET": ("list", listing.page)},
            "/api/v1/meta/": {"GET": ("meta", listing.meta)},
            "/api/v1/pool/missing": {"POST": ("missing", checkouts.missing)},
            "/api/v1/pool/": {"PUT": ("stash", checkouts.stash)},
            "/api/v1/checkouts/": {
                "POST": ("checkout", checkouts.create),
                "DELETE": ("erase", checkouts.erase),
            },
            "/healthz": {"GET": ("healthz", self._health)},
            "/metrics": {"GET": ("metrics", self._metrics)},
            "/api/v1/folders": {"GET": ("folders", folders.page)},
            "/api/v1/status": {"GET": ("status", page.report)},
            "/status": {"GET": ("page", page.page)},
            "/status.css": {"GET": ("page_file", page.file)},
            "/status.js": {"GET": ("page_file", page.file)},
        }

    async def run(self) -> None:
        await self.status_page.run()

    async def handle(self, call: Call) -> None:
        path, method = call.request.path, call.request.method
        route = self._route(path)
        methods = self._routes[route]
        if not (found := methods.get("GET" if method == "HEAD" else method)):
            implied = ["HEAD", "OPTIONS"] if "GET" in methods else ["OPTIONS"]
            allowed = ", ".join(sorted([*methods, *implied]))
            if method == "OPTIONS":
                return await call.exchange.respond(204, [("Allow", allowed)])
            message = f"this route takes {allowed}"
            raise Refusal(405, "unsupported", message, [("Allow", allowed)])
        call.operation, handler = found
        if signatures.is_in_query(call.request) and bucket_in(
            call.request, self._s3_domains
        ):
            raise AccessDenied("that URL is for the --s3 port")  # it names another file
        if method == "POST":
            self._require_known_origin(call.request)
        if call.caller.checks_tokens:
            try:
                await _sign_in(call, anybody=call.operation in _FOR_ANYBODY)
                if call.operation == "page":
                    call.caller.grant.require_monitor()
            except AccessDenied as error:
                if call.operation == "page" and _scheme(call.request) != "bearer":
                    raise LoginWanted(str(error)) from None
                raise
        if route.endswith("/"):
            call.name = names.normalise(unescape(path[len(route) :]))
        return await handler(call)

    def describe(
        self, error: NetfsError, request: HttpRequest | None
    ) -> tuple[int, Headers, bytes]:
        if isinstance(error, LoginWanted):
            return sign_in_page()
        return errors.describe(error, self._server.takes_access_keys)

    def about(self, call: Call) -> tuple[str, str, str]:
        request, name = call.request, call.name
        if not name and request.path.startswith("/"):
            name = path_of(request.path)  # with its "/", if no route has it
            with contextlib.suppress(NetfsError):
                name = name[len(self._route(request.path)) :]
                name = name or request.query().get("prefix", "")
        if call.operation not in ("copy", "move"):
            return call.operation, name, ""
        target = path_of(request.headers.get("destination", ""))
        return call.operation, target.removeprefix(f"{ASSETS}/"), name

    def _route(self, path: str) -> str:
        for route in self._routes:
            if path.startswith(route) if route.endswith("/") else path == route:
                return route
        raise Refusal(404, "no-route", f"no such route; files are at {ASSETS}")

    def _require_known_origin(self, request: HttpRequest) -> None:
        """A browser lets any page POST without asking first, unlike PUT or DELETE."""
        origin = request.headers.get("origin")
        if origin is None or self._cors.allows(origin):
            return
        if origin.partition("://")[2] != request.headers.get("host"):
            raise AccessDenied("that origin is not a --cors-origin")

    async def _health(self, call: Call) -> None:
        if not self._server.ready:
            raise Unreachable("the server is not ready; `netfs status` says why")
        await listing.reply(call, {"ready": True})

    async def _metrics(self, call: Call) -> None:
        status = self._server.status(await call.caller.store.status())
        headers = [("Content-Type", metrics.CONTENT_TYPE), *errors.SAFE]
        await call.exchange.respond(200, headers, self._meter.render(status))


async def _sign_in(call: Call, anybody: bool) -> None:
    """Check the request's token or signature. A route for `anybody` needs none."""
    caller, request = call.caller, call.request
    if anybody:
        return await caller.sign_in(None, call.is_forwarded)
    if signatures.is_in_query(request):
        await caller.sign_in(None, forwarded=True)
        signature = signatures.check_query(request, caller, sigv4.UNSIGNED)
        signatures.require_signed(request, signature, ("destination", "x-netfs-"))
        caller.sign_in_with(signature.key)
        return call.admit()
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    token = given.strip() if scheme.lower() == "bearer" else None
    if scheme.lower() == "basic":
        token = _from_basic(given, caller)
    await caller.sign_in(token, call.is_forwarded)
    # Other schemes may be meant for a reverse proxy, but "eyJ" starts a bare token.
    if token is None and (caller.grant.is_void or scheme.startswith("eyJ")):
        raise NotSignedIn("the server needs a token, as 'Authorization: Bearer TOKEN'")
    return call.admit()


def _scheme(request: HttpRequest) -> str:
    return request.headers.get("authorization", "").partition(" ")[0].lower()


def _from_basic(given: str, caller: Caller) -> str | None:
    """Return an access key, or a token that a browser has sent as the password."""
    try:
        login = base64.b64decode(given).decode("latin-1")
    except ValueError:
        login = ":"
    user, _, password = login.partition(":")
    if _JWT.fullmatch(token := password.strip()) and not caller.find_key(user):
        return token
    return login if caller.takes_access_keys else None
