"""Remembers a count that is dear to take."""

import math

import trio

#: Seconds that a count lasts at least.
_SHORTEST = 10.0
#: It lasts a second for this many items, which take about 10 ms to count.
_PER_SECOND = 10_000


class RecentCount:
    """The last result of a count. The larger it is, the longer it lasts."""

    def __init__(self) -> None:
        self.value = 0
        self._until = -math.inf

    @property
    def is_old(self) -> bool:
        return trio.current_time() >= self._until

    def set(self, value: int) -> None:
        self.value = value
        self._until = trio.current_time() + max(_SHORTEST, value / _PER_SECOND)
