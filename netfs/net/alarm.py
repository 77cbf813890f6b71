"""Time-outs for sockets that wait for input.

A cancel scope with a deadline costs more than the rest of a small request, and almost
none of them expire. So one task for each trio run watches all the waits instead.
"""

import math
import socket

import trio

#: The fewest seconds between two checks of the deadlines, as each visits them all.
_GRAIN = 0.02


class _Alarm:
    """The task that wakes each wait for input whose time has run out."""

    def __init__(self) -> None:
        self._deadlines: dict[socket.socket, float] = {}
        self._expired: set[socket.socket] = set()
        self._sleep = trio.CancelScope()
        self._next_look = math.inf
        trio.lowlevel.spawn_system_task(self._watch, name="netfs time-outs")

    async def wait(self, sock: socket.socket, seconds: float) -> bool:
        self._deadlines[sock] = deadline = trio.current_time() + seconds
        if deadline + _GRAIN < self._next_look:
            self._next_look = self._sleep.deadline = deadline
        try:
            await trio.lowlevel.wait_readable(sock)
        except trio.ClosedResourceError:
            if sock in self._expired:
                return False
            raise
        finally:
            del self._deadlines[sock]
            self._expired.discard(sock)
        return True

    async def _watch(self) -> None:
        while True:
            self._sleep = trio.CancelScope(deadline=self._next_look)
            with self._sleep:
                await trio.sleep_forever()
            now = trio.current_time()
            for sock, deadline in self._deadlines.items():
                if deadline <= now and sock.fileno() >= 0:
                    self._expired.add(sock)
                    trio.lowlevel.notify_closing(sock)  # only wakes the waiter
            later = (when for when in self._deadlines.values() if when > now)
            self._next_look = max(min(later, default=math.inf), now + _GRAIN)


_ALARM = trio.lowlevel.RunVar[_Alarm]("alarm")


async def wait_readable(sock: socket.socket, seconds: float) -> bool:
    """Wait for input. Return False if there is none for that long.

    To end the wait from another task, shut the socket down; do not close it.
    """
    if seconds == math.inf:
        await trio.lowlevel.wait_readable(sock)
        return True
    try:
        alarm = _ALARM.get()
    except LookupError:
        _ALARM.set(alarm := _Alarm())
    return await alarm.wait(sock, seconds)
