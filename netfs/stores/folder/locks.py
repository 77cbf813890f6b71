"""Which transaction is writing which names."""

import bisect
import itertools
from collections.abc import Iterable

import trio
from sortedcontainers import SortedList

from netfs.core.names import ancestors, below
from netfs.errors import Locked
from netfs.util.tasks import in_turns

#: Seconds that a read waits for a proxy, which needs under one if a majority is up.
RESOLVED_WITHIN = 2
_FEW = 500


class LockOwner:
    """A transaction, as the lock table knows it."""

    #: Not None while it commits. The event fires when its files are in place.
    committing: trio.Event | None = None
    #: It holds locks only while it commits, so others wait instead of being refused.
    brief = False
    #: Not None for a commit that may have been applied before a crash, so that nobody
    #: knows what its names hold. The event fires when it is resolved.
    in_doubt: trio.Event | None = None


class FolderLocks:
    """The table of locked names.

    A lock on a name also keeps others from the names above and below it.
    """

    def __init__(self) -> None:
        self._owners: dict[str, LockOwner] = {}
        #: The names in order: the first `_FEW` in a plain list, which is quicker.
        self._few: list[str] = []
        self._more: SortedList[str] = SortedList()

    def __len__(self) -> int:
        return len(self._owners)

    def owner(self, name: str) -> LockOwner | None:
        return self._owners.get(name)

    def acquire(self, name: str, owner: LockOwner) -> None:
        """Lock `name`, unless `owner` already has, or raise :class:`Locked`."""
        if (held := self._in_the_way(name, owner)) is None:
            if name not in self._owners:
                self._owners[name] = owner
                if len(self._few) < _FEW:
                    bisect.insort(self._few, name)
                else:
                    self._more.add(name)
        elif held == name:
            raise Locked(f"{name!r} is being written by another connection")
        elif len(held) > len(name):
            raise Locked(f"another connection is writing files below {name!r}")
        else:
            raise Locked(f"another connection is writing {held!r} as a file")

    async def acquire_or_wait(self, name: str, owner: LockOwner) -> None:
        """Like ``acquire``, but wait for a brief owner."""
        while True:
            try:
                return self.acquire(name, owner)
            except Locked:
                other = self._owners[self._in_the_way(name, owner) or name]
                if not other.brief or other.committing is None:
                    raise
                committing = other.committing
            await committing.wait()

    def hand_over(self, names: Iterable[str], owner: LockOwner) -> None:
        self._owners.update(dict.fromkeys(names, owner))

    def is_free(self, name: str, owner: LockOwner) -> bool:
        return self._in_the_way(name, owner) is None

    def release(self, name: str) -> None:
        del self._owners[name]
        few = self._few
        if (at := bisect.bisect_left(few, name)) < len(few) and few[at] == name:
            del few[at]
        else:
            self._more.remove(name)

    async def release_all(self, names: Iterable[str]) -> None:
        async for name in in_turns(names):
            self.release(name)

    async def settled(self, name: str) -> None:
        """Wait until the row and the file of `name` are not being changed.

        They then stay so until the caller next awaits.
        """
        while (owner := self._owners.get(name)) and owner.committing is not None:
            await owner.committing.wait()

    async def resolved(self, name: str) -> None:
        """Wait briefly for a proxy to resolve a commit of `name` that is in doubt."""
        if (owner := self._owners.get(name)) and owner.in_doubt is not None:
            with trio.move_on_after(RESOLVED_WITHIN):
                await owner.in_doubt.wait()

    def _in_the_way(self, name: str, owner: LockOwner) -> str | None:
        owners, few = self._owners, self._few
        if name in owners:
            return None if owners[name] is owner else name
        if not owners:
            return None
        start, end = below(name)
        others = few[bisect.bisect(few, start) : bisect.bisect_left(few, end)]
        others += ancestors(name)
        more = (
            self._more.irange(start, end, (False, False))
            if len(owners) > len(few)
            else ()
        )
        for other in itertools.chain(others, more):
            if owners.get(other, owner) is not owner:
                return other
        return None
