"""What the client's logic needs from whatever drives it."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from netfs.address import Address

_T = TypeVar("_T")


class Stream(Protocol):
    """A connection. It raises ``Unreachable``, and ``TimedOut`` after `timeout`."""

    timeout: float

    async def receive(self, limit: int) -> bytes:
        """Return up to `limit` bytes, or none when the peer has closed."""

    async def send(self, data: bytes) -> None:
        """Send all of `data`. Input that arrives meanwhile counts as progress."""

    def has_input(self) -> bool:
        """Whether ``receive`` would return at once."""

    def abort(self) -> None:
        """Break the connection, which ends any wait on it."""

    def close(self) -> None: ...


class Runtime(Protocol):
    async def connect(self, address: Address, timeout: float) -> Stream:
        """Look the host up and try each of its addresses, or raise ``OSError``."""

    async def offload(self, work: Callable[..., _T], *args: object) -> _T:
        """Return ``work(*args)``, which may block."""

    async def clean_up(self, work: Callable[..., None], *args: object) -> None:
        """Like ``offload``, but even when cancelled."""

    async def sleep(self, seconds: float) -> None: ...

    def now(self) -> float: ...
