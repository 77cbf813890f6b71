"""What the fronts report for metrics."""

from typing import Protocol

from netfs.net.channel import Channel


class Meter(Protocol):
    """`front` is "tcp" or "http"."""

    def opened(self, front: str, channel: Channel) -> None: ...

    def closed(self, front: str, channel: Channel) -> None: ...

    def refused(self, front: str, code: str) -> None:
        """A connection was turned away."""

    def answered(
        self, front: str, operation: str, seconds: float, code: str | None
    ) -> None:
        """A request has ended; with an error, if there is a `code`."""
