"""Who is calling on a connection, what it may do, and how long it may stay."""

import logging
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import trio

from netfs.auth.access_keys import AccessKey
from netfs.auth.grants import EVERYTHING, Grant
from netfs.auth.guard import GuardedStore
from netfs.core.store import Store, Transaction
from netfs.net.address import Address
from netfs.server.limits import Limits

if TYPE_CHECKING:
    from netfs.auth.authenticator import Authenticator

log = logging.getLogger(__name__)

#: Seconds that a peer gets for its TLS handshake and its token, and that an idle
#: connection stays open after the token has expired.
GRACE = 10.0
#: Seconds between log lines about anonymous peers, and their greatest length.
_LOG_INTERVAL = 1.0
_LOG_LENGTH = 300


class AnonymousPeers:
    """The connections that have neither a token nor a trusted address.

    Anybody can open those, so they make room when the server is full, and their lines
    in the log are limited.
    """

    def __init__(self) -> None:
        #: Their connections, the longest in that state first.
        self._waiting: dict[trio.CancelScope, None] = {}
        self._answered: dict[trio.CancelScope, None] = {}
        self._logged = -math.inf

    def add(self, connection: trio.CancelScope, answered: bool = False) -> None:
        self.remove(connection)
        if not connection.cancel_called:
            (self._answered if answered else self._waiting)[connection] = None

    def remove(self, connection: trio.CancelScope) -> None:
        self._waiting.pop(connection, None)
        self._answered.pop(connection, None)

    def evict(self) -> bool:
        """End one connection, if possible an idle one. False if there is none."""
        for connection in self._waiting or self._answered:
            self.remove(connection)
            connection.cancel()
            return True
        return False

    def log(self, level: int, line: str) -> None:
        """Log about one, or a refusal; only at DEBUG if there was just another."""
        if level > logging.DEBUG:
            if trio.current_time() < self._logged + _LOG_INTERVAL:
                level = logging.DEBUG
            else:
                self._logged = trio.current_time()
        log.log(level, "%.*s", _LOG_LENGTH, line)


class Caller:
    """One connection's session: who the peer is, and the Store as it may use it.

    Frontends pass tokens to ``sign_in``. The connection runs in `scope`, which is
    cancelled when it runs out of time or has to make room.
    """

    def __init__(
        self,
        address: Address,
        store: Store,
        limits: Limits,
        authenticator: "Authenticator | None",
        anonymous: AnonymousPeers,
    ) -> None:
        self.address = address
        self._authenticator = authenticator
        self._anonymous = anonymous
        self._timeout = limits.request_timeout
        self.scope = trio.CancelScope()
        self._guard = GuardedStore(store, EVERYTHING)
        #: What a frontend must use on the caller's behalf.
        self.store: Store = self._guard if authenticator else store
        #: Whether the server checks tokens.
        self.checks_tokens = authenticator is not None
        #: A frontend sets this to tell whether a request or a transaction is under way.
        self.is_at_work: Callable[[], bool] = bool
        #: It is a proxy, which can be told that the server is stopping.
        self.is_proxy = False
        #: The connection's transaction, once it has one.
        self.transaction: Transaction | None = None
        self._token: str | None = None
        if authenticator:
            self._take(authenticator.without_token(address.host))

    @property
    def grant(self) -> Grant:
        return self._guard.grant

    def begin(self) -> Transaction:
        """Return the connection's transaction, whose locks the status page shows."""
        self.transaction = self.store.begin()
        return self.transaction

    async def sign_in(self, token: str | None, forwarded: bool = False) -> None:
        """Check a token and take its grant, or raise. Without checks, ignore it.

        `forwarded` says that the peer is a reverse proxy, whose address proves nothing
        about the caller.
        """
        if self._authenticator and (token is None or token != self._token):
            self._token = None
            host = None if forwarded or token is not None else self.address.host
            self._take(self._authenticator.without_token(host))
            if token is not None:
                self._take(await self._authenticator.with_token(token))
                self._token = token

    @property
    def takes_access_keys(self) -> bool:
        return bool(self._authenticator and self._authenticator.has_access_keys)

    def find_key(self, key_id: str) -> AccessKey | None:
        return self._authenticator.find_key(key_id) if self._authenticator else None

    def sign_in_with(self, key: AccessKey) -> None:
        """Take the grant of a key that has signed the request."""
        assert self._authenticator
        self._token = None
        self._take(self._authenticator.with_key(key))

    def renew(self) -> None:
        """Follow a change of the access keys."""
        if self._authenticator and self.grant.key_id:
            self._token = None
            self._guard.grant = self._authenticator.renewed(self.grant)
            if self.grant.revoked():
                ending = trio.current_time() + GRACE
                self.scope.deadline = min(self.scope.deadline, ending)

    def allow_publishing(self) -> None:
        """Let the caller use the content pool, as the registry has agreed."""
        self._take(self.grant._replace(publisher=True))

    def expect_request(self, first: bool = False) -> None:
        """Set the time for the whole of the next request, however it trickles in."""
        if self._is_unhurried():
            return
        if not self.grant.anonymous:
            left = self.grant.expires - time.time() + GRACE
        elif first or self.grant.is_void:
            left = min(GRACE, self._timeout)
        else:
            left = self._timeout
        self.scope.deadline = trio.current_time() + left
        self._take(self.grant)

    def got_request(self) -> None:
        """Lift the deadline: an answer may take as long as it makes progress."""
        if not self._is_unhurried():
            self.scope.deadline = math.inf
            self._take(self.grant, answered=True)

    def log(self, level: int, message: str) -> None:
        if self.grant.anonymous:
            self._anonymous.log(level, f"{self.address}: {message}")
        elif self.grant.subject:
            log.log(level, "%s (%.80r): %s", self.address, self.grant.subject, message)
        else:
            log.log(level, "%s: %s", self.address, message)

    def _is_unhurried(self) -> bool:
        """Whether it has no deadline, and needs none: an access key does not expire."""
        return bool(self.grant.key_id) and self.scope.deadline == math.inf

    def _take(self, grant: Grant, answered: bool = False) -> None:
        self._guard.grant = grant
        if grant.anonymous:
            self._anonymous.add(self.scope, answered)
        else:
            self._anonymous.remove(self.scope)
