"""A thin client for etcd's JSON gateway."""

import contextlib
import json
import logging
import ssl
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import trio

from netfs.errors import AccessDenied, NetfsError, Unreachable
from netfs.stores.cluster.etcd import errors, kv
from netfs.stores.cluster.etcd.errors import Compacted, LeaseGone, TokenGone, Uncertain
from netfs.stores.cluster.etcd.http import HttpClient, Silent
from netfs.stores.cluster.etcd.kv import KeyValue, Message, Span, TxnReply

Reply = dict[str, Any]

log = logging.getLogger("netfs.cluster")

#: Requests under way, each on a connection of its own.
_AT_ONCE = 16
#: Seconds between rounds of the endpoints, while etcd elects a leader.
_PAUSE = 0.1
#: Bytes of a request that earn it another second.
_BYTES_PER_SECOND = 200_000
#: Seconds after which a silent watch starts again, in case its member is gone.
_WATCH_SILENCE = 60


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
        self._http = HttpClient(settings.tls)
        self._turns = trio.Semaphore(_AT_ONCE)
        self._token: str | None = None
        self._signing_in = trio.Lock()
        #: Why a `probe` failed. Until one succeeds, requests fail at once.
        self.outage: str | None = None

    @property
    def breaks(self) -> int:
        """How often a connection has failed, so that etcd may have been replaced."""
        return self._http.breaks

    async def aclose(self) -> None:
        self._http.close()

    async def txn(
        self,
        compare: Sequence[Message],
        success: Sequence[Message],
        failure: Sequence[Message] = (),
        probe: bool = False,
    ) -> TxnReply:
        request = kv.txn(compare, success, failure)
        return kv.read_reply(await self._call("kv/txn", request, probe))

    async def compact(self, revision: int) -> None:
        with contextlib.suppress(Compacted):
            await self._call("kv/compaction", f'{{"revision":{revision}}}')

    async def grant(self, seconds: int, probe: bool = False) -> int:
        reply = await self._call("lease/grant", f'{{"TTL":{seconds}}}', probe)
        return int(reply["ID"])

    async def renew(self, lease: int) -> bool:
        """Return whether the lease was still alive. This is a probe."""
        reply = await self._call("lease/keepalive", f'{{"ID":"{lease}"}}', True)
        return int(reply.get("TTL", 0)) > 0

    async def revoke(self, lease: int) -> None:
        with contextlib.suppress(LeaseGone):
            await self._call("lease/revoke", f'{{"ID":"{lease}"}}')

    async def watch(
        self, span: Span, after: int, take: Callable[[list[KeyValue]], None]
    ) -> None:
        """Pass on what is put after a revision, until that is ``Compacted``."""
        created, rest = 0, b""

        def receive(data: bytes) -> None:
            nonlocal after, created, rest
            # Each message is one line, wherever the chunks of HTTP end.
            *lines, rest = (rest + data).split(b"\n")
            for message in map(_read, filter(None, lines)):
                if message.get("created"):
                    created = int(message["header"]["revision"])
                if items := _read_events(message):
                    take(items)
                    after = items[-1].revision

        while True:
            start = f'"start_revision":{after + 1},"filters":["NODELETE"]'
            body = f'{{"create_request":{{{kv.keys(span)},{start}}}}}'.encode()
            endpoint, created, rest = self._endpoints[0], 0, b""
            try:
                await self._http.post(
                    endpoint, "watch", body, self._token, _WATCH_SILENCE, receive
                )
            except Compacted:
                raise
            except Silent:
                # It had caught up. Moving on keeps an idle watch from falling behind
                # etcd's compaction.
                after = max(after, created)
            except NetfsError as error:
                log.debug("a watch of etcd starts again: %s", error)
            await trio.sleep(5 * _PAUSE)

    async def _call(self, path: str, request: str, probe: bool = False) -> Reply:
        body = request.encode()
        if not probe:
            try:
                self._turns.acquire_nowait()
            except trio.WouldBlock:
                await self._turns.acquire()
        try:
            if self.outage and not probe:
                raise Unreachable(self.outage)
            reply = await self._retry(path, body, probe)
        finally:
            if not probe:
                self._turns.release()
        if self.outage:
            log.info("etcd answers again")
            self.outage = None
        return reply

    async def _retry(self, path: str, body: bytes, probe: bool) -> Reply:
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
                if type(error) not in (Unreachable, Uncertain, Silent):
                    raise Uncertain(error) if kind is Uncertain else error from None
                kind = Uncertain if isinstance(error, Uncertain) else kind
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

    async def _try(self, endpoint: str, path: str, body: bytes, time: float) -> Reply:
        token = self._token
        try:
            if token or not self._settings.user:
                return await self._exchange(endpoint, path, body, time)
        except TokenGone:
            pass
        except Silent:
            # A restored etcd leaves a token from its lost future waiting.
            self._token = None if self._token == token else self._token
            raise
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
    ) -> Reply:
        status, data = await self._http.post(endpoint, path, body, self._token, time)
        if status == 404 and not data.startswith(b"{"):
            raise Unreachable(errors.NO_GATEWAY)
        return _read(data)


def _read(data: bytes) -> Reply:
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
        result: Reply = reply.get("result", reply)  # the wrapping of a stream
        if "header" in result:
            return result
    raise errors.translate(reply)


def _read_events(message: Reply) -> list[KeyValue]:
    if "compact_revision" in message:
        raise Compacted("etcd has compacted what a watch had yet to see")
    if message.get("canceled"):
        raise errors.translate({"message": message.get("cancel_reason")})
    return [kv.read_item(event["kv"]) for event in message.get("events", ())]
