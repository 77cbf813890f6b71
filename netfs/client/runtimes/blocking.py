"""The blocking runtime: coroutines that never suspend, on plain sockets."""

import select
import socket
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from netfs.errors import Unreachable, reason
from netfs.net.address import Address, is_numeric
from netfs.net.sockets import SendTimeout, abort, no_progress, tune

_T = TypeVar("_T")

#: ``poll`` takes an int32 of milliseconds.
_LONGEST_POLL = 2**31 - 1


def run(coroutine: Coroutine[Any, Any, _T]) -> _T:
    """Return the result of a coroutine that awaits only this runtime."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        result: _T = done.value
        return result
    raise AssertionError("the blocking runtime never suspends")


class BlockingStream:
    """A socket as a ``Stream`` whose calls block the thread instead of suspending."""

    def __init__(self, sock: socket.socket, timeout: float) -> None:
        sock.setblocking(False)
        tune(sock)
        self._sock = sock
        self.timeout = timeout
        self._input = select.poll()
        self._input.register(sock, select.POLLIN)

    async def receive(self, limit: int) -> bytes:
        try:
            while self._input.poll(min(self.timeout * 1000, _LONGEST_POLL)):
                try:
                    return self._sock.recv(limit)
                except BlockingIOError:
                    continue
        except OSError as error:
            raise Unreachable(reason(error)) from error
        raise no_progress(self.timeout)

    async def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._sock.send(rest) :]
            except BlockingIOError:
                timeout = SendTimeout(self._sock, self.timeout, heeds_input=True)
                while not self._wait_for_room(timeout.interval):
                    timeout.check()
            except OSError as error:
                raise Unreachable(reason(error)) from error

    def has_input(self) -> bool:
        return self._sock.fileno() < 0 or bool(self._input.poll(0))

    def abort(self) -> None:
        abort(self._sock)

    def close(self) -> None:
        self._sock.close()

    def _wait_for_room(self, seconds: float) -> bool:
        poller = select.poll()
        poller.register(self._sock, select.POLLOUT)
        return bool(poller.poll(min(seconds * 1000, _LONGEST_POLL)))


class BlockingRuntime:
    """The ``Runtime`` of the blocking client: all work is in the calling thread."""

    blocks = True

    async def connect(self, address: Address, timeout: float) -> BlockingStream:
        failure = OSError("the host has no address")
        for family, kind, protocol, _, where in _look_up(address, timeout):
            try:
                with socket.socket(family, kind, protocol) as sock:
                    sock.settimeout(timeout)
                    sock.connect(where)
                    return BlockingStream(socket.socket(fileno=sock.detach()), timeout)
            except OSError as error:
                failure = error
        raise failure

    async def offload(self, work: Callable[..., _T], *args: object) -> _T:
        return work(*args)

    async def clean_up(self, work: Callable[..., None], *args: object) -> None:
        work(*args)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def now(self) -> float:
        return time.monotonic()


RUNTIME = BlockingRuntime()


def _look_up(address: Address, timeout: float) -> list[Any]:
    if is_numeric(address.host) or address.host == "localhost":
        return socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    found: Future[list[Any]] = Future()

    def look_up() -> None:
        try:
            found.set_result(socket.getaddrinfo(*address, type=socket.SOCK_STREAM))
        except (OSError, UnicodeError) as error:
            found.set_exception(OSError(reason(error)))

    # The resolver has no time-out that a caller can set.
    threading.Thread(target=look_up, name="netfs look-up", daemon=True).start()
    return found.result(timeout)
