"""A TCP connection under trio, on which every wait has a time-out."""

import contextlib
import os
import socket
from collections.abc import Callable

import trio

from netfs.core.streams import FileSpan
from netfs.errors import Damaged, Unreachable, reason
from netfs.net import alarm, poller
from netfs.net.sockets import (
    SendTimeout,
    abort,
    has_input,
    is_broken,
    no_progress,
    tune,
)

#: Bytes per ``sendfile``: a cold read of this much does not hold the loop for long.
_SENDFILE_STEP = 1 << 20


class Channel:
    """A connected socket. Whatever goes wrong with it raises ``Unreachable``."""

    def __init__(
        self, sock: socket.socket, timeout: float, *, heeds_input: bool = False
    ) -> None:
        sock.setblocking(False)
        tune(sock)
        self._sock = sock
        #: Whether input that arrives during a send counts as progress.
        self._heeds_input = heeds_input
        #: Seconds without progress after which a wait fails.
        self.timeout = timeout
        #: Whether the last input was already there, which means that we are busy.
        self.behind = False
        #: Bytes so far, in each direction.
        self.received = self.sent = 0
        #: What ``post`` could not send at once. ``flush`` it before any other output.
        self.unsent = b""

    async def receive(self, limit: int) -> bytes:
        """Return up to `limit` bytes, or none when the peer has closed."""
        # On a busy connection, the input arrives while the others have their turn.
        await trio.lowlevel.checkpoint()
        self.behind = True
        while True:
            try:
                data = self._sock.recv(limit)
                self.received += len(data)
                return data
            except BlockingIOError:
                self.behind = False
            except OSError as error:
                raise Unreachable(reason(error)) from error
            if not await alarm.wait_readable(self._sock, self.timeout):
                raise no_progress(self.timeout)

    async def receive_past(
        self, limit: int, take: Callable[[bytes], bool]
    ) -> bytes | None:
        """Pass each input to `take`, and return the first that it declines.

        Return None instead after a lull, or once something is ``unsent``. See
        :mod:`netfs.net.poller` for what `take` may do.
        """
        declined = None

        def on_input() -> bool:
            nonlocal declined
            wanted = limit
            while not self.unsent:
                try:
                    data = self._sock.recv(wanted)
                except BlockingIOError:
                    return True
                except OSError as error:
                    raise Unreachable(reason(error)) from error
                self.received += len(data)
                if not (data and take(data)):
                    declined = data
                    return False
                if len(data) < limit or wanted > limit:
                    break
                wanted = 8 * limit  # the start of something long
            return not self.unsent

        self.behind = False
        if not self.unsent:
            await poller.watch(self._sock, on_input)
        return declined

    def post(self, data: bytes) -> None:
        """Send without waiting. What does not fit, or fails, is left ``unsent``."""
        try:
            sent = self._sock.send(data)
        except OSError:
            sent = 0
        self.sent += sent
        if sent < len(data):
            self.unsent = data[sent:]

    async def flush(self) -> None:
        unsent, self.unsent = self.unsent, b""
        await self.send(unsent)

    async def send(self, data: bytes) -> None:
        """Send all of `data`. Not a checkpoint if the socket takes it at once."""
        rest: bytes | memoryview = data
        while rest:
            try:
                sent = self._sock.send(rest)
                self.sent += sent
                if sent == len(rest):
                    return
                rest = memoryview(rest)[sent:]
            except BlockingIOError:
                await self._wait_for_room()
            except OSError as error:
                raise Unreachable(reason(error)) from error

    async def send_file(self, span: FileSpan) -> None:
        """Send part of a file without copying it through this process."""
        offset, end = span.offset, span.offset + span.length
        while offset < end:
            await trio.lowlevel.checkpoint()
            step = min(end - offset, _SENDFILE_STEP)
            try:
                sent = os.sendfile(self._sock.fileno(), span.fd, offset, step)
            except BlockingIOError:
                await self._wait_for_room()
                continue
            except (ConnectionError, TimeoutError) as error:
                raise Unreachable(reason(error)) from error
            except OSError as error:
                raise Damaged(f"cannot read the file: {reason(error)}") from error
            if not sent:
                raise Damaged("the file shrank while it was being sent")
            offset += sent
            self.sent += sent

    def offer(self, data: bytes) -> int:
        """Send what can be sent without waiting, and return how much that was."""
        try:
            return self._sock.send(data)
        except OSError:
            return 0

    def has_input(self) -> bool:
        """Whether ``receive`` would return at once."""
        return has_input(self._sock)

    def is_broken(self) -> bool:
        return is_broken(self._sock)

    async def linger(self, seconds: float) -> None:
        """Stop sending, and discard input for a while.

        Closing with unread input resets the connection, and the peer might then
        never see the last reply.
        """
        with contextlib.suppress(OSError, Unreachable), trio.move_on_after(seconds):
            self._sock.shutdown(socket.SHUT_WR)
            while await self.receive(1 << 16):
                pass

    def abort(self) -> None:
        abort(self._sock)

    def close(self) -> None:
        self._sock.close()

    async def _wait_for_room(self) -> None:
        timeout = SendTimeout(self._sock, self.timeout, self._heeds_input)
        while True:
            with trio.move_on_after(timeout.interval):
                return await trio.lowlevel.wait_writable(self._sock)
            timeout.check()
