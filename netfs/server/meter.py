"""The interface through which frontends report their work, for metrics."""

from typing import Protocol

from netfs.net.channel import Channel


class Meter(Protocol):
    """Is told of each connection and request. `frontend` is the frontend's name."""

    def opened(self, frontend: str, channel: Channel) -> None: ...

    def closed(self, frontend: str, channel: Channel) -> None: ...

    def refused(self, frontend: str, code: str) -> None:
        """A connection was turned away."""

    def answered(
        self, frontend: str, operation: str, seconds: float, code: str | None
    ) -> None:
        """A request has ended; with an error, if there is a `code`."""
