"""The server: admits connections, and hands each to the frontend of its port."""

import contextlib
import errno
import logging
import os
import socket
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import trio

from netfs.core.store import Store
from netfs.errors import AccessDenied, Busy, NetfsError, ProtocolError, Unreachable
from netfs.net.address import Address
from netfs.net.channel import Channel
from netfs.server import listener, tls
from netfs.server.access_log import AccessLog
from netfs.server.caller import GRACE, AnonymousPeers, Caller
from netfs.server.frontend import Frontend
from netfs.server.limits import Limits, affordable_connections
from netfs.server.lock_queue import LockQueue
from netfs.server.meter import Meter
from netfs.server.scrubs import Scrubs
from netfs.server.tls import AnyChannel, Certificate, SecureChannel
from netfs.util.networks import is_within
from netfs.version import VERSION

if TYPE_CHECKING:
    from netfs.auth.authenticator import Authenticator

log = logging.getLogger(__name__)

#: Seconds a peer gets to read the error before its connection is closed.
_LINGER = 1.0
#: Refused peers that get that time; the rest of a flood is closed at once.
_MAX_LINGERING = 16
#: Seconds between looks at the connections during a shutdown.
_DRAIN_STEP = 0.02
_NO_DESCRIPTORS = "the server is out of file descriptors; raise `ulimit -n`"


class Server:
    """Serves one Store on any number of ports, within the limits.

    An error on one connection never affects another.
    """

    def __init__(
        self,
        store: Store,
        limits: Limits,
        authenticator: "Authenticator | None" = None,
        certificate: Certificate | None = None,
        meter: Meter | None = None,
    ) -> None:
        #: The port of the HTTP frontend, which a cluster redirects downloads to.
        self.http_port: int | None = None
        self.store, self.limits, self._authenticator = store, limits, authenticator
        self._certificate, self.meter = certificate, meter
        self.access_log: AccessLog | None = None
        self._max_connections = affordable_connections(limits.max_connections)
        self._connections = self._lingering = 0
        self._anonymous = AnonymousPeers()
        self.lock_queue = LockQueue()
        #: Bounds the memory of the requests that cut files into chunks.
        self.cutting = trio.Semaphore(4)
        #: Set before cancelling ``run``, if another server will take over its sockets.
        self.keeps_sockets = False
        self._accepting = trio.CancelScope()
        #: Who is connected, with the name of its frontend and its channel.
        self.callers: dict[Caller, tuple[str, Channel]] = {}
        self.scrubs = Scrubs()
        self._started = trio.current_time()
        #: Tells this process from any other, and from itself after a restart.
        self.instance = os.urandom(16).hex()
        if self._max_connections < limits.max_connections:
            log.warning(
                "the descriptor limit allows only %d connections; raise `ulimit -Hn`",
                self._max_connections,
            )

    async def run(self, ports: Sequence[tuple[socket.socket, Frontend]]) -> None:
        """Serve until cancelled; commits under way then finish. Closes the sockets."""
        # Shielded, since those commits still need their frontend's heartbeats.
        background = trio.CancelScope(shield=True)

        async def run_frontends() -> None:
            with background:
                async with trio.open_nursery() as nursery:
                    for frontend in {frontend for _, frontend in ports}:
                        nursery.start_soon(frontend.run)

        spare = listener.SpareDescriptor()
        async with trio.open_nursery() as outer:
            outer.start_soon(run_frontends)
            try:
                async with trio.open_nursery() as nursery:
                    if self._authenticator:
                        nursery.start_soon(self._authenticator.run, self._renew_grants)
                    with self._accepting:
                        async with trio.open_nursery() as accepting:
                            for sock, frontend in ports:
                                accepting.start_soon(
                                    self._accept, sock, spare, frontend, nursery
                                )
                    await trio.sleep_forever()
            finally:
                spare.give_up()
                background.cancel()

    async def drain(self) -> None:
        """Stop accepting, and let what is under way finish, up to the stop time-out.

        Idle clients are sent away, so that they turn to another server.
        """
        self._accepting.cancel()
        with trio.move_on_after(self.limits.stop_timeout):
            while True:
                await trio.sleep(_DRAIN_STEP)
                idle = [caller for caller in self.callers if not caller.is_at_work()]
                if len(idle) == len(self.callers):
                    return
                for caller in idle:
                    if not caller.is_proxy:
                        caller.scope.cancel()

    @property
    def ready(self) -> bool:
        """Whether reads and writes can be served. Asking costs next to nothing."""
        has_keys = self._authenticator is None or self._authenticator.ready
        works = self.store.serving and not self.store.impaired
        return has_keys and works and not (self.stalled or _out_of_descriptors())

    @property
    def takes_access_keys(self) -> bool:
        return bool(self._authenticator and self._authenticator.has_access_keys)

    @property
    def stalled(self) -> bool:
        """Whether the store has made no progress for a whole request time-out."""
        return self.store.stalled_for() >= self.limits.request_timeout

    def status(self, store: Mapping[str, Any]) -> dict[str, Any]:
        """Add the server's part to the store's status."""
        http = {"port": self.http_port, "tls": self._certificate is not None}
        problems = self._authenticator.problems if self._authenticator else []
        if self.stalled:
            problems = [*problems, "the disk has stopped making progress"]
        if _out_of_descriptors() and not any("descr" in p for p in store["problems"]):
            problems = [*problems, _NO_DESCRIPTORS]
        if not (self.ready or problems or store["problems"]):
            problems = ["the server is not ready"]
        if self.access_log:
            problems = [*problems, *self.access_log.problems]
        return {
            **store,
            "ready": self.ready,
            "stopping": self._accepting.cancel_called,
            "public_http": http if self.http_port and not self._authenticator else None,
            "signed_http": http if self.http_port and self.takes_access_keys else None,
            "version": VERSION,
            "instance": self.instance,
            "stalled": self.stalled,
            "uptime": round(trio.current_time() - self._started),
            "connections": self._connections,
            "max_connections": self._max_connections,
            "problems": store["problems"] + problems,
        }

    async def serve(
        self, channel: Channel, address: Address, frontend: Frontend
    ) -> None:
        """Serve one connection that has been admitted."""
        caller = Caller(
            address, self.store, self.limits, self._authenticator, self._anonymous
        )
        self._connections += 1
        self.callers[caller] = frontend.name, channel
        if self.meter:
            self.meter.opened(frontend.name, channel)
        try:
            with caller.scope:
                caller.expect_request(first=True)
                ours = await self._secured(channel, address, frontend)
                if ours and await frontend.serve(ours, caller):
                    await ours.linger(_LINGER)
            if (
                caller.scope.cancelled_caught
                and caller.checks_tokens
                and not caller.is_proxy
            ):
                why = "without a valid token, it ran out of time or had to make room"
                self._note_refusal(address, frontend, AccessDenied(why), logging.DEBUG)
        finally:
            self._anonymous.remove(caller.scope)
            self._connections -= 1
            del self.callers[caller]
            if self.meter:
                self.meter.closed(frontend.name, channel)

    def _renew_grants(self) -> None:
        for caller in self.callers:
            caller.renew()

    async def _accept(
        self,
        sock: socket.socket,
        spare: listener.SpareDescriptor,
        frontend: Frontend,
        nursery: trio.Nursery,
    ) -> None:
        try:
            while True:
                accepted = await listener.accept(sock, spare)
                nursery.start_soon(self._handle, *accepted, spare, frontend)
        finally:
            if not self.keeps_sockets:
                sock.close()

    async def _handle(
        self,
        sock: socket.socket,
        address: Address,
        last: bool,
        spare: listener.SpareDescriptor,
        frontend: Frontend,
    ) -> None:
        """Serve a connection, or refuse it if it has the `last` descriptor."""
        try:
            with sock:
                channel = Channel(sock, self.limits.request_timeout)
                refusal = self._refusal(address) or (last and Busy(_NO_DESCRIPTORS))
                if refusal:
                    await self._refuse(channel, address, frontend, refusal)
                else:
                    await self.serve(channel, address, frontend)
            if last:
                spare.take()
        except Exception:
            log.exception("%s: connection closed after an internal error", address)

    async def _secured(
        self, channel: Channel, address: Address, frontend: Frontend
    ) -> AnyChannel | None:
        """Do the TLS handshake, if TLS is on. Return None if that fails."""
        if self._certificate is None:
            return channel
        with trio.move_on_after(GRACE):
            try:
                if not (first := await channel.receive(1)):
                    return None  # a probe of the port
                if first[0] != tls.HANDSHAKE:
                    why = ProtocolError("the server requires TLS")
                    self._note_refusal(address, frontend, why)
                    await channel.send(frontend.refusal(why))
                else:
                    secured = SecureChannel(channel, self._certificate.context())
                    await secured.handshake(first)
                    return secured
            except Unreachable as error:
                self._note_refusal(address, frontend, error)
            await channel.linger(_LINGER)
        return None

    def _refusal(self, address: Address) -> NetfsError | None:
        if not is_within(address.host, self.limits.allow):
            return AccessDenied(f"{address.host} is not on the server's --allow list")
        if self._connections < self._max_connections or self._anonymous.evict():
            return None
        return Busy(
            f"the server is at its --max-connections of {self._max_connections}"
        )

    async def _refuse(
        self, channel: Channel, address: Address, frontend: Frontend, why: NetfsError
    ) -> None:
        self._note_refusal(address, frontend, why)
        # Always reply: a client takes a bare close to mean a score.netfs server.
        if self._lingering >= _MAX_LINGERING:
            channel.offer(frontend.refusal(why))
            return
        self._lingering += 1
        try:
            with contextlib.suppress(Unreachable), trio.move_on_after(2 * _LINGER):
                if ours := await self._secured(channel, address, frontend):
                    await ours.send(frontend.refusal(why))
                    await ours.linger(_LINGER)
        finally:
            self._lingering -= 1

    def _note_refusal(
        self,
        address: Address,
        frontend: Frontend,
        why: NetfsError,
        level: int = logging.WARNING,
    ) -> None:
        if self.meter:
            self.meter.refused(frontend.name, why.code)
        if self.access_log:
            self.access_log.add_refusal(frontend.name, address, why.code)
        self._anonymous.log(level, f"{address}: connection refused: {why}")


def _out_of_descriptors() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE)
    return False
