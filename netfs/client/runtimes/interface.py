"""What the client's logic needs from whatever drives it."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from netfs.net.address import Address
from netfs.net.sockets import Stream

_T = TypeVar("_T")


class Runtime(Protocol):
    """Sockets, blocking work and time, as the client's coroutines get them."""

    @property
    def blocks(self) -> bool:
        """Whether blocking work may be done without ``offload``."""

    async def connect(self, address: Address, timeout: float) -> Stream:
        """Look the host up and try each of its addresses, or raise ``OSError``."""

    async def offload(self, work: Callable[..., _T], *args: object) -> _T:
        """Return ``work(*args)``, which may block."""

    async def clean_up(self, work: Callable[..., None], *args: object) -> None:
        """Like ``offload``, but even when cancelled."""

    async def sleep(self, seconds: float) -> None: ...

    def now(self) -> float: ...
