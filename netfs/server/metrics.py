"""Prometheus metrics: counts of the frontends' work, and the store's status."""

from collections import Counter as Tally
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from netfs.errors import ConditionFailed, NotFound
from netfs.net.channel import Channel

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

#: Seconds, from a small read that is in memory to a large transfer.
BUCKETS = (0.0005, 0.002, 0.005, 0.02, 0.05, 0.2, 0.5, 2, 10, 60)
#: Fields of a status, each with its metric's name and meaning.
_STORE = {
    "max_connections": ("max_connections", "The most connections that are admitted."),
    "files": ("files", "Stored files."),
    "bytes": ("stored_bytes", "The size of the stored files."),
    "free_bytes": ("free_bytes", "Free space on the disk."),
    "total_bytes": ("disk_bytes", "The size of the disk."),
    "damaged": ("damaged_files", "Files that a scrub or a read found lost or corrupt."),
    "locks": ("locks", "Names that are being written."),
    "journal": ("journal_records", "Changes that await a checkpoint."),
    "quorum": ("quorum", "The fewest backends that must answer."),
    "short": ("short_files", "Files of a cluster that lack a copy."),
    "ready": ("ready", "Whether reads and writes can be served."),
    "problems": ("problems", "Problems that `netfs status` lists."),
}
_BACKEND = {
    "up": ("backend_up", "Whether the backend is in use."),
    "behind": ("backend_behind", "Changes that repair has yet to compare there."),
    "free_bytes": ("backend_free_bytes", "Free space on the backend's disk."),
    "damaged": ("backend_damaged_files", "Files that are lost or corrupt there."),
}
#: Requests that only watch the server, and would hide that it is idle.
_WATCHING = frozenset(
    {"status", "healthz", "metrics", "page", "page_file", "greet", "renew"}
)
#: Codes that answer a question, and say nothing of the server's health.
_ANSWERS = NotFound.code, ConditionFailed.code


class Totals(NamedTuple):
    """The work of all frontends since the start."""

    #: How many requests ended within each of `BUCKETS`, and then how many in all.
    within: list[float]
    seconds: float
    errors: int
    received: int
    sent: int


class Metrics(Collector):
    """A :class:`~netfs.server.meter.Meter` that renders its counts for Prometheus."""

    def __init__(self) -> None:
        self._registry = registry = prometheus.CollectorRegistry()
        labels = ["front", "operation"]
        self._seconds = prometheus.Histogram(
            "netfs_request_seconds",
            "From a request's head to the end of its reply.",
            labels,
            registry=registry,
            buckets=BUCKETS,
        )
        self._timers: dict[tuple[str, str], prometheus.Histogram] = {}
        self._requests: Tally[tuple[str, ...]] = Tally()
        self._errors: Tally[tuple[str, ...]] = Tally()
        self._refused: Tally[tuple[str, ...]] = Tally()
        #: The traffic of connections that have closed; open ones count their own.
        self._bytes: Tally[tuple[str, ...]] = Tally()
        self._open: dict[str, set[Channel]] = defaultdict(set, tcp=set(), http=set())
        self._status: Mapping[str, Any] = {}
        registry.register(self)
        prometheus.ProcessCollector(registry=registry)

    def opened(self, frontend: str, channel: Channel) -> None:
        self._open[frontend].add(channel)

    def closed(self, frontend: str, channel: Channel) -> None:
        self._open[frontend].remove(channel)
        _add_traffic(self._bytes, frontend, channel)

    def refused(self, frontend: str, code: str) -> None:
        self._refused[frontend, code] += 1

    def answered(
        self, frontend: str, operation: str, seconds: float, code: str | None
    ) -> None:
        key = frontend, operation
        if key not in self._timers:
            self._timers[key] = self._seconds.labels(*key)
        self._timers[key].observe(seconds)
        self._requests[key] += 1
        if code:
            self._errors[frontend, operation, code] += 1

    def totals(self) -> Totals:
        within: dict[str, float] = defaultdict(float)
        seconds = 0.0
        for family in self._seconds.collect():
            for sample in family.samples:
                if sample.labels["operation"] in _WATCHING:
                    continue
                if bound := sample.labels.get("le"):
                    within[bound] += sample.value
                elif sample.name.endswith("_sum"):
                    seconds += sample.value
        errors = sum(
            count
            for (_, operation, code), count in self._errors.items()
            if operation not in _WATCHING and code not in _ANSWERS
        )
        traffic = self._traffic().items()
        return Totals(
            list(within.values()) or [0] * (len(BUCKETS) + 1),
            seconds,
            errors,
            sum(count for (_, way), count in traffic if way == "received"),
            sum(count for (_, way), count in traffic if way == "sent"),
        )

    def render(self, status: Mapping[str, Any]) -> bytes:
        self._status = {**status, "problems": len(status["problems"])}
        return prometheus.generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        traffic = self._traffic()
        connections = GaugeMetricFamily(
            "netfs_connections", "Open connections.", labels=["front"]
        )
        for frontend, channels in self._open.items():
            connections.add_metric([frontend], len(channels))
        yield connections
        for name, meaning, labels, tally in [
            ("requests", "Requests.", ["operation"], self._requests),
            ("errors", "Requests that failed.", ["operation", "code"], self._errors),
            ("refusals", "Connections turned away.", ["code"], self._refused),
            ("network_bytes", "Bytes to and from clients.", ["direction"], traffic),
        ]:
            counter = CounterMetricFamily(
                f"netfs_{name}", meaning, labels=["front", *labels]
            )
            for values, count in tally.items():
                counter.add_metric(values, count)
            yield counter
        yield from _gauges(self._status)

    def _traffic(self) -> Tally[tuple[str, ...]]:
        traffic = self._bytes.copy()
        for frontend, channels in self._open.items():
            traffic[frontend, "received"] += sum(each.received for each in channels)
            traffic[frontend, "sent"] += sum(each.sent for each in channels)
        return traffic


def _add_traffic(
    tally: Tally[tuple[str, ...]], frontend: str, channel: Channel
) -> None:
    tally[frontend, "received"] += channel.received
    tally[frontend, "sent"] += channel.sent


def _gauges(status: Mapping[str, Any]) -> Iterator[Metric]:
    for field, (name, meaning) in _STORE.items():
        if status.get(field) is not None:
            yield GaugeMetricFamily(f"netfs_{name}", meaning, status[field])
    backends = [
        {**backend, "up": backend["state"] == "up"}
        for backend in status.get("backends", ())
        if backend["state"] != "duplicate"
    ]
    for field, (name, meaning) in _BACKEND.items() if backends else ():
        gauge = GaugeMetricFamily(f"netfs_{name}", meaning, labels=["backend"])
        for backend in backends:
            if backend[field] is not None:
                gauge.add_metric([backend["address"]], backend[field])
        yield gauge
