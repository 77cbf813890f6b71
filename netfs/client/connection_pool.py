"""Opens server connections, trying each address in turn, and reuses idle ones."""

import errno
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from netfs.client.credentials import Credentials
from netfs.client.legacy import LegacyConnection
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import ServerConnection
from netfs.errors import Busy, NetfsError, TimedOut, Unreachable, reason
from netfs.net.address import Address
from netfs.net.sockets import Stream

#: Idle sockets that are kept. More can be in use at once.
MAX_IDLE = 16
_EXHAUSTED = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS})


class ConnectionPool:
    """Lends out connections to one server, which may have several addresses.

    It is safe across threads, and has no lock that a ``fork`` could leave held.
    """

    def __init__(
        self,
        addresses: Sequence[Address],
        runtime: Runtime,
        timeout: float,
        connect_timeout: float,
        credentials: Credentials,
        max_idle: int = MAX_IDLE,
    ) -> None:
        self.addresses, self.runtime = addresses, runtime
        self._timeout, self.connect_timeout = timeout, connect_timeout
        self._idle: deque[ServerConnection] = deque()
        self._max_idle = max_idle
        #: The address to try first: the last that worked.
        self._first = 0
        self._greeted: set[Address] = set()
        #: Called with each new connection after its hello, before it is leased.
        self.on_greeted: Callable[[ServerConnection], Awaitable[None]] | None = None
        #: Whether its connections ask for a lease, as a proxy's do.
        self.leased = False
        self._credentials, self._tls = credentials, None
        if credentials.tls:
            from netfs.net import tls

            self._tls = tls.client_context(credentials.tls_ca)

    async def lease(self) -> ServerConnection:
        """Return a connection for the caller's sole use, until ``release``."""
        if connection := self.lease_idle():
            return connection
        failures = []
        first, count = self._first, len(self.addresses)
        for index in (number % count for number in range(first, first + count)):
            try:
                connection = await self._dial(self.addresses[index])
            except NetfsError as error:
                failures.append(error)
            else:
                self._first = index
                return connection
        # An answer, such as a refusal, explains more than an unreachable address.
        clearest = min(failures, key=lambda error: isinstance(error, Unreachable))
        raise type(clearest)("; ".join(map(str, failures))) from clearest.__cause__

    def lease_idle(self) -> ServerConnection | None:
        """Like ``lease``, if that takes no new connection."""
        while connection := self._take_idle():
            if connection.usable() and not connection.is_old:
                connection.reused = True
                return connection
            connection.close()
        return None

    def release(self, connection: ServerConnection) -> None:
        """Take back a connection that has no pending writes."""
        if connection.in_step and len(self._idle) < self._max_idle:
            self._idle.append(connection)
        else:
            connection.close()

    def avoid(self, address: Address) -> None:
        """After a failure at `address`: close idle connections, try others first."""
        self._first = (self.addresses.index(address) + 1) % len(self.addresses)
        self.close()

    def close(self) -> None:
        while connection := self._take_idle():
            connection.close()

    def _take_idle(self) -> ServerConnection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    async def _dial(self, address: Address) -> ServerConnection:
        token = self._credentials.current_token()
        # score.netfs closes at hello. Where hello has worked before, a close may be
        # an accident, so try twice.
        for _ in range(2 if address in self._greeted else 1):
            connection = await self._connect(ServerConnection, address)
            try:
                await self._greet(connection, token)
            except Unreachable as error:
                if isinstance(error, TimedOut) or not connection.silent:
                    raise
            else:
                self._greeted.add(address)
                return connection
        if token or self._tls:
            raise Unreachable(
                f"{address} closed the connection at the greeting; if it runs "
                "score.netfs, it takes neither a token nor TLS"
            )
        return await self._greet(await self._connect(LegacyConnection, address), None)

    async def _connect(
        self, kind: type[ServerConnection], address: Address
    ) -> ServerConnection:
        timeout = self.connect_timeout
        try:
            stream = await self.runtime.connect(address, timeout)
            return kind(await self._secure(stream, address), address)
        except (TimeoutError, TimedOut):
            raise TimedOut(f"cannot connect to {address} in {timeout:g} s") from None
        except (OSError, UnicodeError, Unreachable) as error:
            message = f"cannot connect to {address}: {reason(error)}"
            exhausted = getattr(error, "errno", None) in _EXHAUSTED
            raise (Busy if exhausted else Unreachable)(message) from error

    async def _secure(self, stream: Stream, address: Address) -> Stream:
        if self._tls is None:
            return stream
        from netfs.net.tls import TlsStream

        try:
            secured = TlsStream(stream, self._tls, address.host)
            await secured.handshake()
        except BaseException:
            stream.close()
            raise
        return secured

    async def _greet(
        self, connection: ServerConnection, token: str | None
    ) -> ServerConnection:
        try:
            await connection.hello(token, self.leased)
            connection.stream.timeout = self._timeout
            if self.on_greeted:
                await self.on_greeted(connection)
        except BaseException:
            connection.close()
            raise
        return connection
