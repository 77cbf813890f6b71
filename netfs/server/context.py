"""What the jobs of one connection work with, and the steps they have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from netfs.errors import InvalidArgument, LimitExceeded
from netfs.records import Entry, check_digest
from netfs.server.limits import Limits
from netfs.server.peer import Peer
from netfs.store import Store, Transaction, Upload


@dataclass(slots=True)
class Context:
    peer: Peer
    store: Store
    transaction: Transaction
    limits: Limits
    #: Returns the server's own part of a status.
    server_status: Callable[[], dict[str, Any]]
    greeted: bool = False

    def require_room(self) -> None:
        """Refuse a write if the transaction is at its limit."""
        if self.transaction.pending >= self.limits.max_operations:
            raise LimitExceeded(
                "the transaction has reached the server's --max-operations of "
                f"{self.limits.max_operations}; commit more often"
            )

    async def receive(self, upload: Upload) -> Entry:
        """Stream the request's body into `upload`, and finish it."""
        while (data := await self.peer.next_data()) is not None:
            await upload.write(data)
        digest = check_digest(self.peer.trailer.get("sha512"))
        if digest is None:
            raise InvalidArgument("the upload was abandoned by the client")
        return await upload.finish(digest)
