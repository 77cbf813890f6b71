"""What the jobs of one connection work with."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from netfs.core.replica import Replica
from netfs.core.store import Reader, View
from netfs.errors import InvalidArgument, LimitExceeded
from netfs.frontends.native.connection import Peer
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.server.caller import Caller

if TYPE_CHECKING:
    from netfs.server.server import Server


class Context:
    def __init__(self, peer: Peer, visit: Caller, server: "Server") -> None:
        self.peer, self.visit, self.server = peer, visit, server
        self.store, self.limits = visit.store, server.limits
        self.transaction = self.store.begin()
        self.greeted = False
        self.view: View | None = None
        self._replica: Replica | None = None

    @property
    def replica(self) -> Replica:
        if self._replica is None:
            self._replica = self.transaction.replica()
        return self._replica

    @property
    def holds_anything(self) -> bool:
        return bool(
            self.transaction.pending
            or self.view
            or (self._replica and self._replica.staged)
        )

    def require_room(self) -> None:
        """Refuse a write if the transaction is at its limit."""
        if self.transaction.pending >= self.limits.max_operations:
            raise LimitExceeded(
                "the transaction has reached the server's --max-operations of "
                f"{self.limits.max_operations}; commit more often"
            )

    def reader(self, header: Header) -> Reader:
        """Return what a listing or a read goes to."""
        if not fields.flag(header, "frozen"):
            return self.transaction
        if self.view is None:
            raise InvalidArgument("nothing is frozen on this connection")
        return self.view

    async def thaw(self) -> None:
        view, self.view = self.view, None
        if view:
            await view.aclose()

    async def rollback(self) -> None:
        await self.thaw()
        await self.transaction.rollback()
        if self._replica:
            await self._replica.rollback()


#: An extended job. It returns its reply's header, or has replied itself.
Handler = Callable[[Context, Header], Awaitable[Header | None]]
