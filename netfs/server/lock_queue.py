"""Lets a write wait for a name that another transaction has locked.

A Store refuses at once, and the lock's holder may be on another proxy. So waiting is
trying again, by the first in line only.
"""

import random
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import TypeVar

import trio

from netfs.core.names import ancestors
from netfs.core.store import FileTransaction
from netfs.errors import Locked, Unreachable
from netfs.protocol.wire import MAX_WAIT

_T = TypeVar("_T")

#: Mean seconds between tries, at first and at most. They vary, so that the first in
#: line at each of several proxies have equal chances.
_PAUSE, _LONG_PAUSE = 0.004, 0.03
#: Seconds that each waited-for name adds to that, which bounds the work of trying.
_PAUSE_PER_NAME = 0.001
#: Seconds between looks at whether a waiter's client is still there.
_LOOK = 0.25
#: The most seconds that a waiter with locks of its own gets beyond its time-out.
_GRACE = 1.0


class _Waiter:
    """A transaction that wants some names."""

    def __init__(self, held: Collection[str], names: Sequence[str]) -> None:
        self.held, self.names = held, names
        self.woken = trio.Event()
        self._folders: set[str] | None = None

    def blocks(self, name: str) -> bool:
        """Whether one of its own locks keeps others from `name`."""
        if not self.held:
            return False
        if self._folders is None:
            self._folders = {f for each in self.held for f in ancestors(each)}
        above = (name, *ancestors(name))
        return name in self._folders or any(each in self.held for each in above)


class LockQueue:
    """Serves the waiters for each name in the order of their coming."""

    def __init__(self) -> None:
        self._lines: dict[str, dict[_Waiter, None]] = {}
        #: The waiters that hold locks, and so can be part of a deadlock.
        self._holding: dict[_Waiter, None] = {}

    def is_wanted(self, name: str) -> bool:
        return name in self._lines

    async def write(
        self,
        transaction: FileTransaction,
        names: Sequence[str],
        seconds: float,
        attempt: Callable[[], Awaitable[_T]],
        is_gone: Callable[[], bool],
    ) -> _T:
        """Return what `attempt` does, once that no longer raises ``Locked``.

        `names` are those that it locks, and `is_gone` says that its client has left.
        """
        held, began = transaction.locked, trio.current_time()
        waiter = _Waiter(held, [name for name in names if name not in held])
        why = Locked(f"{names[-1]!r} is being written by another connection")
        may_pass = any(self._may_pass(waiter, name) for name in waiter.names)
        self._join(waiter)
        try:
            deadline, is_new = began + min(seconds, MAX_WAIT), True
            while True:
                if may_pass or self._is_first(waiter):
                    try:
                        return await attempt()
                    except Locked as error:
                        why = error
                if is_new and held:
                    self._require_no_deadlock(waiter)
                    deadline += _grace(waiter, seconds)
                if trio.current_time() >= deadline:
                    raise Locked(f"{why}, and still is after {seconds:g} s")
                await self._pause(waiter, may_pass, began, deadline)
                if is_gone():
                    raise Unreachable("the client left while it waited for a lock")
                is_new = False
        finally:
            self._leave(waiter)

    def _may_pass(self, waiter: _Waiter, name: str) -> bool:
        """Whether those in line for `name` may be waiting for this very waiter."""
        if not (waiter.held and (line := self._lines.get(name))):
            return False
        return waiter.blocks(name) or any(len(each.names) > 1 for each in line)

    def _join(self, waiter: _Waiter) -> None:
        for name in waiter.names:
            self._lines.setdefault(name, {})[waiter] = None

    def _leave(self, waiter: _Waiter) -> None:
        self._holding.pop(waiter, None)
        for name in set(waiter.names):
            del (line := self._lines[name])[waiter]
            if line:
                next(iter(line)).woken.set()
            else:
                del self._lines[name]

    def _is_first(self, waiter: _Waiter) -> bool:
        return all(next(iter(self._lines[name])) is waiter for name in waiter.names)

    def _require_no_deadlock(self, waiter: _Waiter) -> None:
        """Raise if those that it waits for are waiting for it, however indirectly."""
        seen, unvisited = {waiter}, [waiter]
        while unvisited:
            each = unvisited.pop()
            if each is not waiter and any(map(waiter.blocks, each.names)):
                raise Locked(
                    f"a deadlock: whoever is writing {waiter.names[-1]!r} is waiting "
                    "for this transaction; roll back and try again"
                )
            for other in self._holding:
                if other not in seen and any(map(other.blocks, each.names)):
                    seen.add(other)
                    unvisited.append(other)
        self._holding[waiter] = None

    async def _pause(
        self, waiter: _Waiter, may_pass: bool, began: float, deadline: float
    ) -> None:
        if not (may_pass or self._is_first(waiter)):
            waiter.woken = trio.Event()
            with trio.move_on_at(min(trio.current_time() + _LOOK, deadline)):
                await waiter.woken.wait()
            if not self._is_first(waiter):
                return
        pause = min(max((trio.current_time() - began) / 200, _PAUSE), _LONG_PAUSE)
        pause += _PAUSE_PER_NAME * len(self._lines)
        pause *= random.uniform(0.2, 1.8)
        await trio.sleep_until(min(trio.current_time() + pause, deadline))


def _grace(waiter: _Waiter, seconds: float) -> float:
    """Have the sides of a deadlock across proxies give up at different times.

    One of them always wants a name before one that it holds, and that goes first.
    """
    is_in_order = min(waiter.names, default="") > max(waiter.held)
    share = random.uniform(0.75, 1) if is_in_order else random.uniform(0, 0.4)
    return share * min(seconds, _GRACE)
