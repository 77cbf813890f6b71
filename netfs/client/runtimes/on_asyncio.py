"""The asyncio runtime. A socket belongs to an event loop only while it is waited on."""

import asyncio
import contextvars
import os
import socket
import time
from collections.abc import Callable
from typing import Any, TypeVar

from netfs.errors import Unreachable, reason
from netfs.net.address import Address, is_numeric
from netfs.net.sockets import SendTimeout, abort, has_input, no_progress, tune

_T = TypeVar("_T")


class AsyncioStream:
    """A socket as a ``Stream`` under asyncio."""

    def __init__(self, sock: socket.socket, timeout: float) -> None:
        tune(sock)
        self._sock, self.timeout = sock, timeout
        #: Whether the last thing done was a send, so that the reply is yet to come.
        self._has_asked = False

    async def receive(self, limit: int) -> bytes:
        must_wait, self._has_asked = self._has_asked, False
        if not must_wait:  # or a fast download would hog the loop
            await asyncio.sleep(0)
        while True:
            if must_wait and not await self._wait(self.timeout, writing=False):
                raise no_progress(self.timeout)
            try:
                return self._sock.recv(limit)
            except BlockingIOError:
                must_wait = True
            except OSError as error:
                raise Unreachable(reason(error)) from error

    async def send(self, data: bytes) -> None:
        rest, self._has_asked = memoryview(data), True
        while rest:
            try:
                rest = rest[self._sock.send(rest) :]
            except BlockingIOError:
                timeout = SendTimeout(self._sock, self.timeout, heeds_input=True)
                while not await self._wait(timeout.interval, writing=True):
                    timeout.check()
            except OSError as error:
                raise Unreachable(reason(error)) from error

    def has_input(self) -> bool:
        return has_input(self._sock)

    def abort(self) -> None:
        abort(self._sock)

    def close(self) -> None:
        self._sock.close()

    async def _wait(self, seconds: float, writing: bool) -> bool:
        """Return whether the socket became ready in time."""
        loop, fd = asyncio.get_running_loop(), self._sock.fileno()
        if fd < 0:
            raise Unreachable("it is closed")
        ready: asyncio.Future[bool] = loop.create_future()
        (loop.add_writer if writing else loop.add_reader)(fd, _settle, ready, True)
        timer = loop.call_later(seconds, _settle, ready, False)
        try:
            return await ready
        finally:
            timer.cancel()
            (loop.remove_writer if writing else loop.remove_reader)(fd)


def _settle(future: asyncio.Future[bool], result: bool) -> None:
    if not future.done():
        future.set_result(result)


class AsyncioRuntime:
    """The ``Runtime`` under asyncio: blocking work goes to the loop's executor."""

    blocks = False

    async def connect(self, address: Address, timeout: float) -> AsyncioStream:
        loop, failure = asyncio.get_running_loop(), OSError("the host has no address")
        for family, kind, protocol, _, where in await _look_up(address, timeout):
            try:
                with socket.socket(family, kind, protocol) as sock:
                    sock.setblocking(False)
                    async with asyncio.timeout(timeout):
                        await loop.sock_connect(sock, where)
                    own = socket.socket(fileno=sock.detach())
                    own.setblocking(False)
                    return AsyncioStream(own, timeout)
            except OSError as error:
                code = error.errno
                failure = OSError(code, os.strerror(code)) if code else error
        raise failure

    async def offload(self, work: Callable[..., _T], *args: object) -> _T:
        """A cancellation waits for the work, which may be using the caller's file."""
        loop, cancelled = asyncio.get_running_loop(), None
        done = loop.run_in_executor(None, contextvars.copy_context().run, work, *args)
        while not done.done():
            try:
                await asyncio.wait([done])
            except asyncio.CancelledError as error:
                cancelled = error
        if cancelled:
            done.exception()  # or asyncio would log that nobody has looked at it
            raise cancelled
        return done.result()

    async def clean_up(self, work: Callable[..., None], *args: object) -> None:
        await self.offload(work, *args)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def now(self) -> float:
        return time.monotonic()


RUNTIME = AsyncioRuntime()


async def _look_up(address: Address, timeout: float) -> list[Any]:
    if is_numeric(address.host) or address.host == "localhost":
        return socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    async with asyncio.timeout(timeout):
        loop = asyncio.get_running_loop()
        return await loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
