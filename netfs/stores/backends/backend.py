"""One backend: whether it is up, and the connections to it."""

import logging
import time
import weakref
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from netfs.client.connection_pool import ConnectionPool
from netfs.client.credentials import Credentials
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import ServerConnection
from netfs.errors import AccessDenied, Busy, NetfsError, TimedOut, Unreachable
from netfs.net.address import Address
from netfs.protocol.wire import Header

log = logging.getLogger("netfs.proxy")

_T = TypeVar("_T")
Request = Callable[[ServerConnection], Awaitable[_T]]

#: Idle connections that are kept: one for each request that a busy proxy has under way.
_MAX_IDLE = 128


class Backend:
    """One server behind a proxy, with its health and a pool of connections."""

    def __init__(
        self,
        address: Address,
        runtime: Runtime,
        timeout: float,
        credentials: Credentials,
    ) -> None:
        self.address = address
        self.connections = ConnectionPool(
            [address], runtime, timeout, timeout, credentials, _MAX_IDLE
        )
        self.connections.leased, self.connections.on_greeted = True, self._greeted
        #: Whether it answers. Only a health check turns this on.
        self.up = False
        #: Whether its answers count. If not, only repair uses it.
        self.votes = True
        self.max_file_size = 0
        self.max_operations: int | None = None
        #: Waits for the next health check, if a restart may have cost it its vote.
        self.await_check: Callable[[], Awaitable[None]] | None = None
        self._open: weakref.WeakKeyDictionary[ServerConnection, None] = (
            weakref.WeakKeyDictionary()
        )
        #: Its latest status, and from that its store's id and its process's.
        self.report: Header = {}
        self.store = self.instance = ""
        #: Another address that has been seen to lead to the same server.
        self.same_as: Backend | None = None
        self.last_error: str | None = None
        self.failed_at: float | None = None
        self._logged: str | None = None
        self._dialling: dict[trio.CancelScope, None] = {}
        self._leased: weakref.WeakKeyDictionary[ServerConnection, None] = (
            weakref.WeakKeyDictionary()
        )

    def __repr__(self) -> str:
        return str(self.address)

    @property
    def is_duplicate(self) -> bool:
        return self.same_as is not None and self.same_as.store == self.store

    @property
    def impaired(self) -> bool:
        """Whether it says that it cannot take writes, or has a damaged catalog."""
        return bool(self.report.get("impaired"))

    @property
    def leases(self) -> list[int]:
        """The numbers of the connections that must be renewed."""
        return [
            each.lease
            for each in self._open
            if each.lease and not each.closed and each.instance == self.instance
        ]

    def mark_up(self, report: Header) -> None:
        self._take(report)
        if not self.up:
            self.up, self._logged = True, None
            log.info("backend %s is up", self)

    def mark_duplicate(self, report: Header, twin: "Backend") -> None:
        if self.same_as is not twin:
            log.warning("backend %s is %s again, and counts once", self, twin)
        self._take(report)
        self.up, self.same_as, twin.same_as = False, twin, None

    def mark_down(self, error: NetfsError) -> None:
        self.up, self.last_error = False, str(error)
        if isinstance(error, AccessDenied):  # clients see this, and have tokens too
            self.last_error = f"it refuses the proxy: {error}"
        self.failed_at = time.time()
        self.connections.close()
        if isinstance(error, TimedOut):  # others need not wait for their own time-outs
            for connection in list(self._leased):
                connection.stream.abort()
            for scope in self._dialling:
                scope.cancel()
        if self._logged != self.last_error:
            self._logged = self.last_error
            log.warning("backend %s is down: %s", self, self.last_error)

    def report_failure(self, error: NetfsError, doing: str) -> None:
        """Record that a request failed. A time-out also marks the backend down."""
        if isinstance(error, TimedOut):
            self.mark_down(error)
        self.note_error(error, doing)

    def note_error(self, error: NetfsError, doing: str) -> None:
        """Record and log a failure that leaves the backend in use."""
        if self.up and self.last_error != (message := f"{doing}: {error}"):
            self.last_error, self.failed_at = message, time.time()
            log.warning("backend %s: %s", self, message)

    async def call(self, request: Request[_T]) -> _T:
        """Make a request on any connection."""
        connection, result = await self.hold(request)
        self.connections.release(connection)
        return result

    async def hold(self, request: Request[_T]) -> tuple[ServerConnection, _T]:
        """Make a request, and keep the connection, which the caller releases."""
        while True:
            connection = await self.lease()
            try:
                return connection, await request(connection)
            except NetfsError as error:
                broken = connection.closed
                self.connections.release(connection)
                if broken and not self.up:
                    raise Unreachable(self.last_error) from error
                if broken and connection.reused and not isinstance(error, TimedOut):
                    self.connections.close()  # it may just have been restarted
                    continue
                if broken:
                    self.mark_down(error)
                raise
            except BaseException:
                connection.close()
                raise

    def lease_idle(self) -> ServerConnection | None:
        """Like ``lease``, if that takes no new connection."""
        if self.up and (connection := self.connections.lease_idle()):
            if connection.instance == self.instance:
                self._leased[connection] = None
                return connection
            connection.close()
        return None

    async def lease(self) -> ServerConnection:
        """Take a connection, or raise ``Unreachable`` if the backend is down."""
        checks = 0
        while self.up:
            self._dialling[scope := trio.CancelScope()] = None
            try:
                with scope:
                    connection = await self.connections.lease()
            except Busy as error:
                self.note_error(error, "connecting")
                raise
            except NetfsError as error:
                self.mark_down(error)
                break
            finally:
                del self._dialling[scope]
            if scope.cancelled_caught:
                break
            if self.await_check and connection.instance != self.instance:
                connection.close()
                if not connection.reused:
                    if (checks := checks + 1) > 2:
                        raise Unreachable("it has restarted, and is yet to be checked")
                    await self.await_check()
                continue
            if connection.store == self.store:
                self._leased[connection] = None
                return connection
            connection.close()
            if not connection.reused:
                self.mark_down(Unreachable("it now serves another store"))
        raise Unreachable(self.last_error or "it is down")

    async def _greeted(self, connection: ServerConnection) -> None:
        self._open[connection], self.max_file_size = None, connection.max_file_size
        self.max_operations = connection.max_operations

    def _take(self, report: Header) -> None:
        self.report = report
        self.store, self.instance = report["store"], report["instance"]
