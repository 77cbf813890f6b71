"""What the server needs of a frontend, and what all frontends share."""

import logging
from typing import Protocol

from netfs.errors import AccessDenied, Damaged, NetfsError, StorageError
from netfs.server.caller import Caller
from netfs.server.tls import AnyChannel


class Frontend(Protocol):
    """The protocol that is spoken on a port.

    The server admits each connection and sets up TLS. The frontend reads requests
    from it, and carries them out on ``caller.store`` alone, which checks access.
    """

    @property
    def name(self) -> str:
        """Its label in the metrics."""

    async def serve(self, channel: AnyChannel, caller: Caller) -> bool:
        """Serve one connection. Return True to let the peer read a last reply.

        It catches ``Unreachable`` from the channel, and any ``Hangup`` of its own. If
        ``caller.checks_tokens``, it calls ``caller.got_request()`` once a request has
        arrived, and ``caller.expect_request()`` after the reply. Otherwise the server
        ends the connection, as it would for a peer that never sent its token.
        """

    def refusal(self, error: NetfsError) -> bytes:
        """Encode the reply to a peer that is turned away."""

    async def run(self) -> None:
        """Do any background work. It is cancelled after the last connection ends."""


class Hangup(Exception):
    """Ends a connection that cannot go on.

    It is not a NetfsError, so that no handler catches it and sends a reply.
    """

    def __init__(self, cause: NetfsError | None = None, *, tell: bool = False) -> None:
        self.cause = cause
        #: Whether to send the peer an error reply before closing.
        self.tell = tell


def log_level(error: NetfsError) -> int:
    """Return the level at which to log a failed request."""
    if isinstance(error, StorageError | Damaged):
        return logging.WARNING
    return logging.INFO if isinstance(error, AccessDenied) else logging.DEBUG
