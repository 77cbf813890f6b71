"""The server: admits connections and keeps them apart."""

import contextlib
import logging
import math
import os
import socket
from collections.abc import Sequence
from typing import Any

import trio

from netfs.address import Address
from netfs.channel import Channel
from netfs.errors import AccessDenied, Busy, NetfsError, Unreachable
from netfs.server import extended_jobs, listener
from netfs.server.connection import Connection
from netfs.server.context import Context
from netfs.server.limits import Limits, affordable_connections
from netfs.server.peer import Peer
from netfs.store import Store
from netfs.version import VERSION

log = logging.getLogger(__name__)

#: Seconds between signs of life to a client that is waiting for its reply.
HEARTBEAT = 0.25
#: Seconds a peer gets to read the error before its connection is closed.
_LINGER = 1.0
#: Refused peers that get that time; the rest of a flood is closed at once.
_MAX_LINGERING = 16
#: Seconds between log lines about refused peers.
_REFUSAL_LOG_INTERVAL = 1.0


class Server:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._store, self._limits = store, limits
        self._max_connections = affordable_connections(limits.max_connections)
        self._connections = self._lingering = 0
        self._busy: set[Peer] = set()
        self._started = trio.current_time()
        self._refusal_logged = -math.inf
        self._instance = os.urandom(16).hex()
        if self._max_connections < limits.max_connections:
            log.warning(
                "the descriptor limit allows only %d connections; raise `ulimit -Hn`",
                self._max_connections,
            )

    async def run(self, listeners: Sequence[socket.socket]) -> None:
        """Serve until cancelled; commits under way then finish. Closes `listeners`."""
        async with trio.open_nursery() as outer:
            heartbeat = trio.CancelScope(shield=True)
            outer.start_soon(self.reassure, heartbeat)
            try:
                async with trio.open_nursery() as nursery:
                    for sock in listeners:
                        nursery.start_soon(self._accept, sock, nursery)
            finally:
                heartbeat.cancel()

    def status(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "instance": self._instance,
            "stalled": self._stalled(),
            "uptime": round(trio.current_time() - self._started),
            "connections": self._connections,
            "max_connections": self._max_connections,
        }

    def _stalled(self) -> bool:
        return self._store.stalled_for() >= self._limits.request_timeout

    async def _accept(self, sock: socket.socket, nursery: trio.Nursery) -> None:
        with sock:
            while True:
                nursery.start_soon(self._handle, *await listener.accept(sock))

    async def _handle(self, sock: socket.socket, address: Address) -> None:
        try:
            with sock:
                channel = Channel(sock, self._limits.request_timeout)
                if refusal := self._refusal(address):
                    await self._refuse(channel, address, refusal)
                else:
                    await self.serve(channel, address)
        except Exception:
            log.exception("%s: connection closed after an internal error", address)

    def _refusal(self, address: Address) -> NetfsError | None:
        if not self._limits.admits(address.host):
            return AccessDenied(f"{address.host} is not on the server's --allow list")
        if self._connections >= self._max_connections:
            return Busy(
                f"the server is at its --max-connections of {self._max_connections}"
            )
        return None

    async def _refuse(
        self, channel: Channel, address: Address, why: NetfsError
    ) -> None:
        if trio.current_time() >= self._refusal_logged + _REFUSAL_LOG_INTERVAL:
            self._refusal_logged = trio.current_time()
            log.warning("%s: connection refused: %s", address, why)
        # A bare close would pass for an old server that does not know hello.
        with contextlib.suppress(Unreachable):
            await channel.send(extended_jobs.refusal(why))
        if self._lingering < _MAX_LINGERING:
            self._lingering += 1
            try:
                await channel.linger(_LINGER)
            finally:
                self._lingering -= 1

    async def serve(self, channel: Channel, address: Address) -> None:
        """Serve one connection that has been admitted."""
        store, limits = self._store, self._limits
        peer = Peer(channel, limits)
        context = Context(peer, store, limits, self.status)
        self._connections += 1
        try:
            if await Connection(context, address, self._busy).run():
                await channel.linger(_LINGER)
        finally:
            self._connections -= 1

    async def reassure(self, scope: trio.CancelScope) -> None:
        """Keep clients from timing out while the store is slow, but not if it hangs."""
        with scope:
            while True:
                await trio.sleep(HEARTBEAT)
                if not self._stalled():
                    for peer in self._busy:
                        peer.reassure()
