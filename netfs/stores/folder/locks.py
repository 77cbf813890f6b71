"""Which transaction is writing which names."""

import itertools
from collections.abc import Iterable

import trio
from sortedcontainers import SortedList

from netfs.core.names import ancestors, below
from netfs.errors import Locked
from netfs.stores.folder.writes import in_turns


class Owner:
    """A transaction, as the lock table knows it."""

    #: Set while its commit is on the way from the catalog into the folder.
    landing: trio.Event | None = None
    #: It holds locks only while landing, so others wait instead of being refused.
    brief = False


class FolderLocks:
    """A lock on a name also keeps others from the names above and below it."""

    def __init__(self) -> None:
        self._owners: dict[str, Owner] = {}
        self._names: SortedList[str] = SortedList()

    def __len__(self) -> int:
        return len(self._owners)

    def owner(self, name: str) -> Owner | None:
        return self._owners.get(name)

    def acquire(self, name: str, owner: Owner) -> None:
        """Lock `name`, unless `owner` already has, or raise :class:`Locked`."""
        if (held := self._in_the_way(name, owner)) is None:
            if name not in self._owners:
                self._owners[name] = owner
                self._names.add(name)
        elif held == name:
            raise Locked(f"{name!r} is being written by another connection")
        elif len(held) > len(name):
            raise Locked(f"another connection is writing files below {name!r}")
        else:
            raise Locked(f"another connection is writing {held!r} as a file")

    async def acquire_patiently(self, name: str, owner: Owner) -> None:
        """Like ``acquire``, but wait for a brief owner."""
        while True:
            try:
                return self.acquire(name, owner)
            except Locked:
                other = self._owners[self._in_the_way(name, owner) or name]
                if not other.brief or other.landing is None:
                    raise
                landing = other.landing
            await landing.wait()

    def release(self, name: str) -> None:
        del self._owners[name]
        self._names.remove(name)

    async def release_all(self, names: Iterable[str]) -> None:
        async for name in in_turns(names):
            self.release(name)

    async def settled(self, name: str) -> None:
        """Wait until the row and the file of `name` are not being changed.

        They then stay so until the caller next awaits.
        """
        while (owner := self._owners.get(name)) and owner.landing is not None:
            await owner.landing.wait()

    def _in_the_way(self, name: str, owner: Owner) -> str | None:
        if name in self._owners:
            return None if self._owners[name] is owner else name
        inner = self._names.irange(*below(name), inclusive=(False, False))
        for other in itertools.chain(inner, ancestors(name)):
            if self._owners.get(other, owner) is not owner:
                return other
        return None
