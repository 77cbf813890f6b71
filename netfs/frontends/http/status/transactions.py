"""The transactions that hold locks on a server's connections."""

import heapq
import itertools
from typing import Any

import trio

from netfs.auth.grants import Grant
from netfs.core.names import is_service
from netfs.server.caller import Caller
from netfs.server.server import Server

#: Transactions that are described, and the names of each that are shown.
_LISTED, _NAMED = 20, 5
#: Names of each that are looked at, to find some that the viewer may read.
_LOOKED_AT = 200


class OpenTransactions:
    """Notices for how long each has been silent, by looking now and then."""

    def __init__(self, server: Server) -> None:
        self._server = server
        #: The traffic on each one's connection, and since when it has been that much.
        self._seen: dict[Caller, tuple[int, float]] = {}

    def look(self) -> None:
        now, before, self._seen = trio.current_time(), self._seen, {}
        for caller, (_, channel) in self._server.callers.items():
            if caller.transaction and caller.transaction.pending:
                traffic, last = channel.received + channel.sent, before.get(caller)
                since = last[1] if last and last[0] == traffic else now
                self._seen[caller] = traffic, since

    def describe(self, viewer: Grant) -> dict[str, Any]:
        """List those that have been silent longest, which others may be waiting for."""
        self.look()
        first = heapq.nsmallest(_LISTED, self._seen, key=lambda c: self._seen[c][1])
        return {
            "count": len(self._seen),
            "open": [self._describe(caller, viewer) for caller in first],
        }

    def _describe(self, caller: Caller, viewer: Grant) -> dict[str, Any]:
        assert caller.transaction
        some = itertools.islice(caller.transaction.locked, _LOOKED_AT)
        shown = (n for n in some if viewer.read.cover(n) and not is_service(n))
        return {
            "address": str(caller.address),
            "subject": caller.grant.subject,
            "front": self._server.callers[caller][0],
            "idle": round(trio.current_time() - self._seen[caller][1]),
            "locks": caller.transaction.pending,
            "names": list(itertools.islice(shown, _NAMED)),
        }
