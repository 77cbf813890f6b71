"""What the jobs of one connection work with."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TypeVar

from netfs.core.replica import Replica
from netfs.core.store import Reader, View
from netfs.errors import InvalidArgument, LimitExceeded
from netfs.frontends.native.assembly import Assembly
from netfs.frontends.native.connection import Connection
from netfs.frontends.native.leases import Leases
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job
from netfs.server.caller import Caller
from netfs.server.server import Server

_T = TypeVar("_T")

#: With the longest names and options, this many entries still fit a reply.
_SAFE_PAGE = 75
#: Characters that take 3 KB at most, escaped; a full page has 4 KB for each entry.
_SHORT_NAME = 250


class JobContext:
    """One connection's state: its caller, its transaction, and any frozen view."""

    def __init__(
        self,
        connection: Connection,
        caller: Caller,
        server: Server,
        optional_jobs: "Mapping[Job, Handler]",
        leases: Leases,
    ) -> None:
        self.leases = leases
        #: The number of the connection's lease, if a proxy has asked for one.
        self.lease: int | None = None
        #: Those of the jobs ``registry`` and ``cluster`` that this server has.
        self.optional_jobs = optional_jobs
        self.connection, self.caller, self.server = connection, caller, server
        self.store, self.limits = caller.store, server.limits
        self.transaction = caller.begin()
        #: Whether the client has sent ``hello``.
        self.greeted = False
        self.view: View | None = None
        #: It is for a backup or a proxy, so its listings have the service files too.
        self.view_is_whole = False
        #: So have all the listings of a restore.
        self.is_restoring = False
        self.assembly: Assembly | None = None
        self._replica: Replica | None = None

    @property
    def replica(self) -> Replica:
        if self._replica is None:
            self._replica = self.transaction.replica()
        return self._replica

    def holds_anything(self) -> bool:
        """Whether it has writes, a view, an assembly or a repair."""
        return bool(
            self.transaction.pending
            or self.view
            or self.assembly
            or (self._replica and self._replica.staged)
        )

    def is_at_work(self) -> bool:
        """Whether a shutdown should wait for the client's next request."""
        is_deciding = self._replica is not None and self._replica.awaits_decision
        return is_deciding or self.holds_anything()

    def may_not_idle(self) -> bool:
        """With a lease, it is the proxy that sees whether its client is idle."""
        return self.lease is None and self.holds_anything()

    def require_room(self) -> None:
        """Refuse a write if the transaction is at its limit."""
        if self.transaction.pending >= self.limits.max_operations:
            raise LimitExceeded(
                "the transaction has reached the server's --max-operations of "
                f"{self.limits.max_operations}; commit more often"
            )

    async def write(
        self, header: Header, names: Sequence[str], attempt: Callable[[], Awaitable[_T]]
    ) -> _T:
        """Make a write of `names`, waiting for their locks if the request says so."""
        self.require_room()
        if not (wait := fields.count(header, "wait_ms")):
            return await attempt()
        return await self.server.lock_queue.write(
            self.transaction, names, wait / 1000, attempt, self.connection.is_broken
        )

    def reader(self, header: Header) -> Reader:
        """Return what a listing or a read goes to."""
        if not fields.flag(header, "frozen"):
            return self.transaction
        if self.view is None:
            raise InvalidArgument("nothing is frozen on this connection")
        return self.view

    async def close_view(self) -> None:
        view, self.view = self.view, None
        if view:
            await view.aclose()

    async def drop_assembly(self) -> None:
        assembly, self.assembly = self.assembly, None
        if assembly:
            await assembly.keep_start()

    async def rollback(self) -> None:
        await self.close_view()
        await self.drop_assembly()
        await self.transaction.rollback()
        if self._replica:
            await self._replica.rollback()


#: An extended job. It returns its reply's header, or has replied itself.
Handler = Callable[[JobContext, Header], Awaitable[Header | None]]


async def fitting_page(
    page: Callable[[int], Awaitable[Header]], header: Header
) -> Header:
    """Get a page of the size asked for, or a shorter one if that is too bulky."""
    limit = min(fields.count(header, "limit") or wire.MAX_PAGE, wire.MAX_PAGE)
    reply = await page(limit)
    entries = reply["entries"]
    if len(entries) <= _SAFE_PAGE or not any(map(_may_be_bulky, entries)):
        return reply
    return reply if wire.fits_a_reply(reply) else await page(_SAFE_PAGE)


def _may_be_bulky(entry: Header) -> bool:
    """A page of the others fits, which saves encoding it twice."""
    return len(entry["name"]) > _SHORT_NAME or "options" in entry
