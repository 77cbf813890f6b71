"""Serves busy connections without waking their tasks.

Waking a task and putting it back to sleep costs more than a small request does. So a
task can hand its socket to the poller, which is one task for each trio run, and which
calls back for as long as input keeps coming.
"""

import contextlib
import selectors
import socket
from collections.abc import Callable
from dataclasses import dataclass

import trio

#: Seconds without input after which a task gets its socket back; at most twice that.
LULL = 0.05


@dataclass(slots=True)
class _Watch:
    """A task that has handed over its socket."""

    task: trio.lowlevel.Task
    on_input: Callable[[], bool]
    #: There has been input since the last look for lulls.
    active: bool = True
    error: Exception | None = None


class _Poller:
    """The sockets that have been handed over, and the tasks that attend to them."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._watches: dict[int, _Watch] = {}
        #: A socket stays in the selector between watches, until it has input there.
        self._registered: dict[int, socket.socket] = {}
        self._none_watched = trio.lowlevel.ParkingLot()
        trio.lowlevel.spawn_system_task(self._poll, name="netfs poller")
        trio.lowlevel.spawn_system_task(self._end_lulls, name="netfs lulls")

    async def watch(self, sock: socket.socket, on_input: Callable[[], bool]) -> None:
        fd = sock.fileno()
        if self._registered.get(fd) is not sock:
            self._unregister(fd)
            self._selector.register(fd, selectors.EVENT_READ)
            self._registered[fd] = sock
        if not self._watches:
            self._none_watched.unpark()
        self._watches[fd] = watch = _Watch(trio.lowlevel.current_task(), on_input)

        def cancel(_: object) -> trio.lowlevel.Abort:
            del self._watches[fd]
            return trio.lowlevel.Abort.SUCCEEDED

        await trio.lowlevel.wait_task_rescheduled(cancel)
        if watch.error:
            raise watch.error

    async def _poll(self) -> None:
        with self._selector as selector:
            ours, watches = selector.fileno(), self._watches
            while True:
                await trio.lowlevel.wait_readable(ours)
                for key, _ in selector.select(0):
                    if (watch := watches.get(key.fd)) is None:
                        self._unregister(key.fd)
                        continue
                    try:
                        watch.active = True
                        if watch.on_input():
                            continue
                    except Exception as error:
                        watch.error = error
                    self._end(key.fd)

    async def _end_lulls(self) -> None:
        while True:
            if not self._watches:
                await self._none_watched.park()
            await trio.sleep(LULL)
            for fd, watch in list(self._watches.items()):
                if watch.active:
                    watch.active = False
                else:
                    self._unregister(fd)
                    self._end(fd)

    def _end(self, fd: int) -> None:
        if watch := self._watches.pop(fd, None):
            trio.lowlevel.reschedule(watch.task)

    def _unregister(self, fd: int) -> None:
        if self._registered.pop(fd, None):
            with contextlib.suppress(OSError):  # it has been closed since
                self._selector.unregister(fd)


_POLLER = trio.lowlevel.RunVar[_Poller]("poller")


async def watch(sock: socket.socket, on_input: Callable[[], bool]) -> None:
    """Have `on_input` called whenever there is input, until it returns False.

    This also returns after a lull. `on_input` runs in another task, and must not block.
    """
    try:
        poller = _POLLER.get()
    except LookupError:
        _POLLER.set(poller := _Poller())
    await poller.watch(sock, on_input)
