"""Which transaction is writing which names."""

import trio
from sortedcontainers import SortedList

from netfs.errors import Locked
from netfs.names import ancestors, below


class Owner:
    """A transaction, as the lock table knows it."""

    #: Set while its commit is on the way from the catalog into the folder.
    landing: trio.Event | None = None


class Locks:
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
        if name in self._owners:
            if self._owners[name] is owner:
                return
            raise Locked(f"{name!r} is being written by another connection")
        for inner in self._names.irange(*below(name), inclusive=(False, False)):
            if self._owners[inner] is not owner:
                raise Locked(f"another connection is writing files below {name!r}")
        for folder in ancestors(name):
            if self._owners.get(folder, owner) is not owner:
                raise Locked(f"another connection is writing {folder!r} as a file")
        self._owners[name] = owner
        self._names.add(name)

    def release(self, name: str) -> None:
        del self._owners[name]
        self._names.remove(name)

    async def settled(self, name: str) -> None:
        """Wait until the row and the file of `name` are not being changed.

        They then stay so until the caller next awaits.
        """
        while (owner := self._owners.get(name)) and owner.landing is not None:
            await owner.landing.wait()
