"""The recent rates and latency of a server, for the page's charts."""

import time
from collections import deque
from typing import NamedTuple

import trio

from netfs.server.metrics import BUCKETS, Totals

#: Seconds between samples, and how many are kept: ten minutes.
INTERVAL, _KEPT = 2, 300


class RateSample(NamedTuple):
    """One interval, which ended at `time`. Rates are for each second."""

    time: float
    requests: float
    errors: float
    received_bytes: int
    sent_bytes: int
    #: None if there was no request.
    mean_seconds: float | None
    p95_seconds: float | None


class RateHistory:
    """Turns the meter's totals into samples, so that a request pays nothing for it."""

    def __init__(self) -> None:
        self.samples: deque[RateSample] = deque(maxlen=_KEPT)
        self._last: tuple[float, Totals] | None = None

    def add(self, totals: Totals) -> None:
        now = trio.current_time()
        if self._last and now > self._last[0]:
            self.samples.append(_between(self._last[1], totals, now - self._last[0]))
        self._last = now, totals


def _between(old: Totals, new: Totals, seconds: float) -> RateSample:
    within = [b - a for a, b in zip(old.within, new.within, strict=True)]
    requests = within[-1]
    return RateSample(
        round(time.time(), 3),
        round(requests / seconds, 2),
        round((new.errors - old.errors) / seconds, 2),
        round((new.received - old.received) / seconds),
        round((new.sent - old.sent) / seconds),
        round((new.seconds - old.seconds) / requests, 6) if requests else None,
        round(_quantile(within, 0.95), 6) if requests else None,
    )


def _quantile(within: list[float], share: float) -> float:
    """Estimate it as Prometheus does: evenly spread within its bucket."""
    rank, low, before = share * within[-1], 0.0, 0.0
    for high, count in zip(BUCKETS, within, strict=False):
        if count >= rank:
            return low + (high - low) * (rank - before) / (count - before)
        low, before = high, count
    return low
