"""The server: admits connections and keeps them apart."""

import contextlib
import logging
import os
import socket
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import trio

from netfs.core.store import Store
from netfs.errors import AccessDenied, Busy, NetfsError, ProtocolError, Unreachable
from netfs.frontends.native import extended_jobs
from netfs.frontends.native.connection import Peer
from netfs.frontends.native.context import Context, Handler
from netfs.frontends.native.frontend import Connection
from netfs.net.address import Address, is_within
from netfs.net.channel import Channel
from netfs.server import listener, tls
from netfs.server.anonymous import AnonymousPeers
from netfs.server.caller import GRACE, Caller
from netfs.server.limits import Limits, affordable_connections
from netfs.server.meter import Meter
from netfs.server.tls import AnyChannel, Certificate, SecureChannel
from netfs.version import VERSION

if TYPE_CHECKING:
    from netfs.auth.authenticator import Authenticator

log = logging.getLogger(__name__)

#: Seconds between signs of life to a client that is waiting for its reply.
HEARTBEAT = 0.25
#: Seconds a peer gets to read the error before its connection is closed.
_LINGER = 1.0
#: Refused peers that get that time; the rest of a flood is closed at once.
_MAX_LINGERING = 16


class Front(NamedTuple):
    """What is spoken on a port."""

    name: str
    #: Serves a connection, and returns whether it ended with an error reply.
    serve: Callable[[AnyChannel, Caller], Awaitable[bool]]
    #: Encodes the reply to a peer that is turned away.
    refusal: Callable[[NetfsError], bytes]


class Server:
    def __init__(
        self,
        store: Store,
        limits: Limits,
        gate: "Authenticator | None" = None,
        certificate: Certificate | None = None,
        meter: Meter | None = None,
        registry: Handler | None = None,
        cluster: Handler | None = None,
    ) -> None:
        self.registry, self.cluster = registry, cluster
        #: That of its HTTP gateway.
        self.http_port: int | None = None
        self._store, self.limits, self._gate = store, limits, gate
        self._certificate, self._meter = certificate, meter
        self.tcp = Front("tcp", self._serve_jobs, extended_jobs.refusal)
        self._max_connections = affordable_connections(limits.max_connections)
        self._connections = self._lingering = 0
        self._busy: set[Peer] = set()
        self._strangers = AnonymousPeers()
        self._started = trio.current_time()
        self.instance = os.urandom(16).hex()
        if self._max_connections < limits.max_connections:
            log.warning(
                "the descriptor limit allows only %d connections; raise `ulimit -Hn`",
                self._max_connections,
            )

    async def run(
        self,
        listeners: Sequence[socket.socket],
        others: Sequence[tuple[socket.socket, Front]] = (),
    ) -> None:
        """Serve until cancelled; commits under way then finish. Closes the sockets."""
        async with trio.open_nursery() as outer:
            heartbeat = trio.CancelScope(shield=True)
            outer.start_soon(self.reassure, heartbeat)
            try:
                async with trio.open_nursery() as nursery:
                    if self._gate:
                        nursery.start_soon(self._gate.run)
                    for sock, front in [*((s, self.tcp) for s in listeners), *others]:
                        nursery.start_soon(self._accept, sock, front, nursery)
            finally:
                heartbeat.cancel()

    @property
    def ready(self) -> bool:
        """Whether requests can be served. Asking costs nothing."""
        has_keys = self._gate is None or self._gate.ready
        return has_keys and self._store.serving and not self._stalled()

    def status(self, store: Mapping[str, Any]) -> dict[str, Any]:
        """Add the server's part to the store's status."""
        http = {"port": self.http_port, "tls": self._certificate is not None}
        return {
            **store,
            "public_http": http if self.http_port and not self._gate else None,
            "version": VERSION,
            "instance": self.instance,
            "stalled": self._stalled(),
            "uptime": round(trio.current_time() - self._started),
            "connections": self._connections,
            "max_connections": self._max_connections,
            "problems": store["problems"] + (self._gate.problems if self._gate else []),
        }

    async def serve(
        self, channel: Channel, address: Address, front: Front | None = None
    ) -> None:
        """Serve one connection that has been admitted."""
        front = front or self.tcp
        visit = Caller(address, self._store, self.limits, self._gate, self._strangers)
        self._connections += 1
        if self._meter:
            self._meter.opened(front.name, channel)
        try:
            with visit.scope:
                visit.expect_request(first=True)
                ours = await self._secured(channel, address, front)
                if ours and await front.serve(ours, visit):
                    await ours.linger(_LINGER)
            if visit.scope.cancelled_caught:
                why = "without a valid token, it ran out of time or had to make room"
                self._note_refusal(address, front, AccessDenied(why), logging.DEBUG)
        finally:
            self._strangers.remove(visit.scope)
            self._connections -= 1
            if self._meter:
                self._meter.closed(front.name, channel)

    async def reassure(self, scope: trio.CancelScope) -> None:
        """Keep clients from timing out while the store is slow, but not if it hangs."""
        with scope:
            while True:
                await trio.sleep(HEARTBEAT)
                if not self._stalled():
                    for peer in self._busy:
                        peer.reassure()

    def _stalled(self) -> bool:
        return self._store.stalled_for() >= self.limits.request_timeout

    async def _serve_jobs(self, channel: AnyChannel, visit: Caller) -> bool:
        context = Context(Peer(channel, self.limits), visit, self)
        return await Connection(context, self._busy, self._meter).run()

    async def _accept(
        self, sock: socket.socket, front: Front, nursery: trio.Nursery
    ) -> None:
        with sock:
            while True:
                nursery.start_soon(self._handle, *await listener.accept(sock), front)

    async def _handle(
        self, sock: socket.socket, address: Address, front: Front
    ) -> None:
        try:
            with sock:
                channel = Channel(sock, self.limits.request_timeout)
                if refusal := self._refusal(address):
                    await self._refuse(channel, address, front, refusal)
                else:
                    await self.serve(channel, address, front)
        except Exception:
            log.exception("%s: connection closed after an internal error", address)

    async def _secured(
        self, channel: Channel, address: Address, front: Front
    ) -> AnyChannel | None:
        """Shake hands, if TLS is on. None if that fails."""
        if self._certificate is None:
            return channel
        with trio.move_on_after(GRACE):
            try:
                if not (first := await channel.receive(1)):
                    return None  # a probe of the port
                if first[0] != tls.HANDSHAKE:
                    why = ProtocolError("the server requires TLS")
                    self._note_refusal(address, front, why)
                    await channel.send(front.refusal(why))
                else:
                    secured = SecureChannel(channel, self._certificate.context())
                    await secured.handshake(first)
                    return secured
            except Unreachable as error:
                self._note_refusal(address, front, error)
            await channel.linger(_LINGER)
        return None

    def _refusal(self, address: Address) -> NetfsError | None:
        if not is_within(address.host, self.limits.allow):
            return AccessDenied(f"{address.host} is not on the server's --allow list")
        if self._connections < self._max_connections or self._strangers.evict():
            return None
        return Busy(
            f"the server is at its --max-connections of {self._max_connections}"
        )

    async def _refuse(
        self, channel: Channel, address: Address, front: Front, why: NetfsError
    ) -> None:
        self._note_refusal(address, front, why)
        # A bare close would pass for an old server that does not know hello.
        if self._lingering >= _MAX_LINGERING:
            channel.offer(front.refusal(why))
            return
        self._lingering += 1
        try:
            with contextlib.suppress(Unreachable), trio.move_on_after(2 * _LINGER):
                if ours := await self._secured(channel, address, front):
                    await ours.send(front.refusal(why))
                    await ours.linger(_LINGER)
        finally:
            self._lingering -= 1

    def _note_refusal(
        self,
        address: Address,
        front: Front,
        why: NetfsError,
        level: int = logging.WARNING,
    ) -> None:
        if self._meter:
            self._meter.refused(front.name, why.code)
        self._strangers.log(level, f"{address}: connection refused: {why}")
