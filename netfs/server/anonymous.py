"""Peers that nothing vouches for must not fill the server, or its log."""

import logging
import math

import trio

log = logging.getLogger(__name__)

#: Seconds between log lines about them.
_LOG_INTERVAL = 1.0
_LOG_LENGTH = 300


class AnonymousPeers:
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
        if level > logging.DEBUG:
            if trio.current_time() < self._logged + _LOG_INTERVAL:
                level = logging.DEBUG
            else:
                self._logged = trio.current_time()
        log.log(level, "%.*s", _LOG_LENGTH, line)
