"""A thin client for etcd's JSON gateway."""

import contextlib
import json
import logging
import os
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from typing import NamedTuple, Self

import httpx
import trio

from netfs.errors import AccessDenied, NetfsError, Unreachable, first_of, reason
from netfs.stores.cluster.etcd import errors, kv
from netfs.stores.cluster.etcd.errors import Compacted, LeaseGone, TokenGone, Uncertain
from netfs.stores.cluster.etcd.kv import KeyValue, Message, Span, TxnReply

log = logging.getLogger("netfs.cluster")

#: Requests under way. httpx's pool slows down with each one that waits in it.
_AT_ONCE = 16
#: Seconds between rounds of the endpoints, while etcd elects a leader.
_PAUSE = 0.1
#: Bytes of a request that earn it another second.
_BYTES_PER_SECOND = 200_000
#: Seconds after which a silent watch starts again, in case its member is gone.
_WATCH_SILENCE = 60
# A member that is cut off then refuses at once, instead of timing out.
_HEADERS = {"Grpc-Metadata-Hasleader": "true", "Content-Type": "application/json"}


class EtcdSettings(NamedTuple):
    """How to reach etcd."""

    endpoints: Sequence[str]
    #: Seconds before a request is given up.
    timeout: float = 5
    tls: ssl.SSLContext | None = None
    #: A name and its password.
    user: tuple[str, str] | None = None


class Etcd:
    """A connection to the members of an etcd cluster.

    A request is repeated until a member answers, so each must be safe to repeat.
    """

    def __init__(self, settings: EtcdSettings) -> None:
        self._settings, self._endpoints = settings, list(settings.endpoints)
        # Not a client, which would bring cookies, $HTTP_PROXY and a log of requests.
        self._http = httpx.AsyncHTTPTransport(
            verify=settings.tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            limits=httpx.Limits(max_keepalive_connections=_AT_ONCE + 4),
        )
        self._turns = trio.Semaphore(_AT_ONCE)
        self._token: str | None = None
        self._signing_in = trio.Lock()
        #: Why a `probe` failed. Until one succeeds, requests fail at once.
        self.outage: str | None = None

    async def aclose(self) -> None:
        await self._http.aclose()

    async def txn(
        self,
        compare: Sequence[Message],
        success: Sequence[Message],
        failure: Sequence[Message] = (),
        probe: bool = False,
    ) -> TxnReply:
        request = {"compare": compare, "success": success, "failure": failure}
        return kv.read_reply(await self._call("kv/txn", request, probe))

    async def compact(self, revision: int) -> None:
        with contextlib.suppress(Compacted):
            await self._call("kv/compaction", {"revision": revision})

    async def grant(self, seconds: int, probe: bool = False) -> int:
        return int((await self._call("lease/grant", {"TTL": seconds}, probe))["ID"])

    async def renew(self, lease: int) -> bool:
        """Return whether the lease was still alive. This is a probe."""
        reply = await self._call("lease/keepalive", {"ID": str(lease)}, True)
        return int(reply.get("TTL", 0)) > 0

    async def revoke(self, lease: int) -> None:
        with contextlib.suppress(LeaseGone):
            await self._call("lease/revoke", {"ID": str(lease)})

    async def watch(
        self, span: Span, after: int, take: Callable[[list[KeyValue]], None]
    ) -> None:
        """Pass on what is put after a revision, until that is ``Compacted``."""

        created = 0

        def receive(message: Message) -> None:
            nonlocal after, created
            if message.get("created"):
                created = int(message["header"]["revision"])
            if items := _read_events(message):
                take(items)
                after = items[-1].revision

        while True:
            request = {**kv.keys(span), "start_revision": after + 1}
            body = json.dumps({"create_request": request | {"filters": ["NODELETE"]}})
            where, created = (self._endpoints[0], "watch"), 0
            try:
                async with self._post(*where, body.encode(), _WATCH_SILENCE) as stream:
                    await _follow(stream, receive)
            except Compacted:
                raise
            except NetfsError as error:
                if isinstance(error.__context__, httpx.ReadTimeout):
                    # Silence means that it had caught up. Moving on keeps an idle
                    # watch from falling behind etcd's compaction.
                    after = max(after, created)
                log.debug("a watch of etcd starts again: %s", error)
            await trio.sleep(5 * _PAUSE)

    async def _call(self, path: str, request: Message, probe: bool = False) -> Message:
        body = json.dumps(request, separators=(",", ":")).encode()
        async with contextlib.nullcontext() if probe else self._turns:
            if self.outage and not probe:
                raise Unreachable(self.outage)
            reply = await self._retry(path, body, probe)
        if self.outage:
            log.info("etcd answers again")
            self.outage = None
        return reply

    async def _retry(self, path: str, body: bytes, probe: bool) -> Message:
        extra = len(body) / _BYTES_PER_SECOND
        deadline = trio.current_time() + self._settings.timeout + extra
        # So that one silent member leaves time for the next.
        patience = 0.4 * self._settings.timeout + extra
        failures: dict[str, NetfsError] = {}
        kind = Unreachable
        while (left := deadline - trio.current_time()) > _PAUSE or not failures:
            endpoint = self._endpoints[0]
            try:
                return await self._try(endpoint, path, body, min(patience, left))
            except NetfsError as error:
                if type(error) not in (Unreachable, Uncertain):
                    raise Uncertain(error) if kind is Uncertain else error from None
                kind = Uncertain if type(error) is Uncertain else kind
                if endpoint in failures:
                    await trio.sleep(_PAUSE / len(self._endpoints))
                # A last attempt with little time left would hide the real cause.
                if left >= patience or endpoint not in failures:
                    failures[endpoint] = error
            if self._endpoints[0] == endpoint:
                self._endpoints.append(self._endpoints.pop(0))
        why = "; ".join(f"{where}: {error}" for where, error in failures.items())
        message = f"etcd is unavailable ({why})"
        if probe:  # any other request may just have been slow
            if not self.outage:
                log.warning("%s", message)
            self.outage = message
        raise kind(message)

    async def _try(self, endpoint: str, path: str, body: bytes, time: float) -> Message:
        token = self._token
        try:
            if token or not self._settings.user:
                return await self._exchange(endpoint, path, body, time)
        except TokenGone:
            pass
        async with self._signing_in:
            if self._token in (token, None) and self._settings.user:
                name, password = self._settings.user
                login = json.dumps({"name": name, "password": password}).encode()
                self._token = None
                reply = await self._exchange(endpoint, "auth/authenticate", login, time)
                self._token = reply["token"]
        return await self._exchange(endpoint, path, body, time)

    async def _exchange(
        self, endpoint: str, path: str, body: bytes, time: float
    ) -> Message:
        async with self._post(endpoint, path, body, time) as response:
            return _read(await response.aread())

    @contextlib.asynccontextmanager
    async def _post(
        self, endpoint: str, path: str, body: bytes, time: float
    ) -> AsyncIterator[httpx.Response]:
        request = httpx.Request(
            "POST",
            f"{endpoint}/v3/{path}",
            content=body,
            headers=_HEADERS | ({"Authorization": self._token} if self._token else {}),
            extensions={"timeout": httpx.Timeout(time).as_dict()},
        )
        request.stream = _Body(body)
        try:
            response = await self._http.handle_async_request(request)
            try:
                yield response
            finally:
                with trio.CancelScope(shield=True):
                    await response.aclose()
        except httpx.ConnectTimeout:
            raise Unreachable("cannot connect in time") from None
        except httpx.ConnectError as error:
            raise Unreachable(f"cannot connect: {_cause(error)}") from None
        except httpx.TimeoutException:
            raise Uncertain("no answer in time") from None
        except (httpx.HTTPError, OSError) as error:
            raise Uncertain(f"the connection failed: {_cause(error)}") from None


class _Body(httpx.AsyncByteStream):
    """A request's body.

    httpx's own is a generator, which a cancelled request leaves unfinished.
    """

    def __init__(self, data: bytes) -> None:
        self._pieces = [data]

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if not self._pieces:
            raise StopAsyncIteration
        return self._pieces.pop()


async def _follow(response: httpx.Response, receive: Callable[[Message], None]) -> None:
    """Each message is one line, wherever the chunks of HTTP end."""
    rest, failure = b"", None
    with trio.CancelScope() as scope:
        async for chunk in response.aiter_bytes():
            *lines, rest = (rest + chunk).split(b"\n")
            try:
                for line in () if failure else filter(None, lines):
                    receive(_read(line))
            except NetfsError as error:
                failure = error
                scope.cancel()  # which, unlike a raise, unwinds httpx's generators
    if failure:
        raise failure


def _read(data: bytes) -> Message:
    try:
        reply = json.loads(data)
    except ValueError:
        if b"CommonName" in data:  # in plain text, from before the gateway
            raise AccessDenied(
                "etcd has users, and so refuses a certificate with a common name; "
                "give an --etcd-tls-cert that has none"
            ) from None
        reply = None
    if isinstance(reply, dict):
        result: Message = reply.get("result", reply)  # the wrapping of a stream
        if "header" in result:
            return result
    raise errors.translate(reply)


def _read_events(message: Message) -> list[KeyValue]:
    if "compact_revision" in message:
        raise Compacted("etcd has compacted what a watch had yet to see")
    if message.get("canceled"):
        raise errors.translate({"message": message.get("cancel_reason")})
    return [kv.read_item(event["kv"]) for event in message.get("events", ())]


def _cause(error: BaseException) -> str:
    """httpx and trio each wrap the error that says something."""
    for _ in range(5):  # the contexts of exception groups can form a ring
        error = first_of(error.__cause__ or error.__context__ or error)
        if isinstance(error, OSError) and error.errno:
            break
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)
    return reason(error)
