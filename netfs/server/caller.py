"""One connection's caller: who it is, and how long it may keep the server waiting."""

import logging
import math
import time
from typing import TYPE_CHECKING

import trio

from netfs.auth.grants import EVERYTHING, Grant
from netfs.auth.guard import GuardedStore
from netfs.core.store import Store
from netfs.net.address import Address
from netfs.server.anonymous import AnonymousPeers
from netfs.server.limits import Limits

if TYPE_CHECKING:
    from netfs.auth.authenticator import Authenticator

log = logging.getLogger(__name__)

#: Seconds for a TLS handshake and a token, and after the token has expired.
GRACE = 10.0


class Caller:
    """The connection runs in `scope`, and ends when that does."""

    def __init__(
        self,
        address: Address,
        store: Store,
        limits: Limits,
        gate: "Authenticator | None",
        strangers: AnonymousPeers,
    ) -> None:
        self.address, self._gate, self._strangers = address, gate, strangers
        self._timeout = limits.request_timeout
        self.scope = trio.CancelScope()
        self._guard = GuardedStore(store, EVERYTHING)
        #: What a front must use on the caller's behalf.
        self.store: Store = self._guard if gate else store
        #: Whether checks are on.
        self.checked = gate is not None
        self._token: str | None = None
        if gate:
            self._take(gate.without_token(address.host))

    @property
    def grant(self) -> Grant:
        return self._guard.grant

    async def sign_in(self, token: str | None, forwarded: bool = False) -> None:
        """Raises if the token is no good. With checks off, it is ignored."""
        if self._gate and (token is None or token != self._token):
            self._token = None
            host = None if forwarded or token is not None else self.address.host
            self._take(self._gate.without_token(host))
            if token is not None:
                self._take(await self._gate.with_token(token))
                self._token = token

    def open_pool(self) -> None:
        """The registry has let the caller publish."""
        self._take(self.grant._replace(publisher=True))

    def expect_request(self, first: bool = False) -> None:
        """Set the time for the whole of the next request, however it trickles in."""
        if not self.grant.stranger:
            left = self.grant.expires - time.time() + GRACE
        elif first or self.grant.is_void:
            left = min(GRACE, self._timeout)
        else:
            left = self._timeout
        self.scope.deadline = trio.current_time() + left
        self._take(self.grant)

    def got_request(self) -> None:
        """An answer may take as long as it makes progress."""
        self.scope.deadline = math.inf
        self._take(self.grant, answered=True)

    def log(self, level: int, message: str) -> None:
        if self.grant.stranger:
            self._strangers.log(level, f"{self.address}: {message}")
        elif self.grant.subject:
            log.log(level, "%s (%.80r): %s", self.address, self.grant.subject, message)
        else:
            log.log(level, "%s: %s", self.address, message)

    def _take(self, grant: Grant, answered: bool = False) -> None:
        self._guard.grant = grant
        if grant.stranger:
            self._strangers.add(self.scope, answered)
        else:
            self._strangers.remove(self.scope)
