"""A proxy's connections to a backend last for as long as it keeps naming them."""

import itertools
import logging
from collections.abc import Iterable

import trio

from netfs.server.caller import Caller

#: Seconds that a frozen or cut-off proxy keeps its locks. It renews twice a second.
LEASE = 10.0


class Leases:
    """Ends the connections, and with them the claims, that no proxy vouches for."""

    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self._callers: dict[int, Caller] = {}
        self._renewed: dict[int, float] = {}
        self._looked = trio.current_time()

    def grant(self, caller: Caller) -> int:
        number = next(self._numbers)
        self._callers[number], self._renewed[number] = caller, trio.current_time()
        return number

    def renew(self, numbers: Iterable[object]) -> None:
        now = trio.current_time()
        for number in numbers:
            if type(number) is int and number in self._renewed:
                self._renewed[number] = now

    def end(self, number: int) -> None:
        self._callers.pop(number, None)
        self._renewed.pop(number, None)

    def expire(self) -> None:
        """Call this several times a second."""
        now = trio.current_time()
        # If this process was the one that stood still, renewals are waiting to be read.
        was_paused, self._looked = now - self._looked > LEASE / 4, now
        if was_paused:
            self.renew(self._renewed)
        for number in [n for n, at in self._renewed.items() if at + LEASE < now]:
            caller = self._callers[number]
            level = logging.WARNING if caller.is_at_work() else logging.DEBUG
            caller.log(level, "connection closed: its proxy has stopped renewing it")
            caller.scope.cancel()
            self.end(number)
