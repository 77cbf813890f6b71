"""The trio runtime."""

import os
import socket
from collections.abc import Callable
from typing import TypeVar

import trio

from netfs.errors import reason
from netfs.net.address import Address
from netfs.net.channel import Channel

_T = TypeVar("_T")


class TrioRuntime:
    """The ``Runtime`` under trio: blocking work goes to a worker thread."""

    blocks = False

    async def connect(self, address: Address, timeout: float) -> Channel:
        with trio.move_on_after(timeout):
            try:
                stream = await trio.open_tcp_stream(*address)
            except (OSError, UnicodeError) as error:
                cause: BaseException = error.__cause__ or error
                while isinstance(cause, BaseExceptionGroup):
                    cause = cause.exceptions[-1]
                if (code := getattr(cause, "errno", None) or 0) > 0:
                    raise OSError(code, os.strerror(code)) from error
                raise OSError(reason(cause)) from error
            sock = socket.socket(fileno=stream.socket.detach())
            return Channel(sock, timeout, heeds_input=True)
        raise TimeoutError

    async def offload(self, work: Callable[..., _T], *args: object) -> _T:
        return await trio.to_thread.run_sync(work, *args)

    async def clean_up(self, work: Callable[..., None], *args: object) -> None:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(work, *args)

    async def sleep(self, seconds: float) -> None:
        await trio.sleep(seconds)

    def now(self) -> float:
        return trio.current_time()


RUNTIME = TrioRuntime()
