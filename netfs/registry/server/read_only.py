"""The Store around a Store that refuses ordinary writes in the registry."""

from typing import Any, NoReturn

from netfs.core.names import covers
from netfs.core.records import ALWAYS, PLAIN, Attributes, Condition, Entry, Reach
from netfs.core.store import Store, Transaction
from netfs.core.streams import Upload
from netfs.errors import AccessDenied, Unsupported


class ReadOnlyPrefix:
    """See :class:`netfs.core.store.Store`."""

    # A proxy's repair would write past the seal.
    can_replicate = False

    def __init__(self, store: Store, prefix: str) -> None:
        self._store, self._prefix = store, prefix
        self.outcome, self.changes, self.scrub = (
            store.outcome,
            store.changes,
            store.scrub,
        )
        self.freeze, self.collect = store.freeze, store.collect
        self.stalled_for = store.stalled_for

    @property
    def id(self) -> str:
        return self._store.id

    @property
    def serving(self) -> bool:
        return self._store.serving

    def begin(self) -> "ReadOnlyPrefixTransaction":
        return ReadOnlyPrefixTransaction(self._store.begin(), self._prefix)

    async def status(self) -> dict[str, Any]:
        return await self._store.status() | {"registry": self._prefix}


class ReadOnlyPrefixTransaction:
    """See :class:`netfs.core.store.Transaction`."""

    def __init__(self, inner: Transaction, prefix: str) -> None:
        self._inner, self._prefix = inner, prefix
        self.stat, self.list, self.read = inner.stat, inner.list, inner.read
        self.missing, self.stash = inner.missing, inner.stash
        self.withdraw, self.prepare = inner.withdraw, inner.prepare
        self.commit, self.rollback = inner.commit, inner.rollback

    @property
    def pending(self) -> int:
        return self._inner.pending

    async def put(
        self,
        name: str,
        size: int | None,
        attributes: Attributes = PLAIN,
        condition: Condition = ALWAYS,
        mtime_ns: int | None = None,
    ) -> Upload:
        self._require_outside(name)
        return await self._inner.put(name, size, attributes, condition, mtime_ns)

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        self._require_outside(entry.name)
        await self._inner.link(entry, condition, reach)

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        self._require_outside(name)
        await self._inner.delete(name, condition)

    def replica(self) -> NoReturn:
        raise Unsupported("a backend cannot have --registry; give it to the proxy")

    def _require_outside(self, name: str) -> None:
        # A file above the registry would be in its way.
        if covers(self._prefix, name) or covers(name, self._prefix):
            raise AccessDenied(
                f"{name!r} belongs to the registry, which only 'netfs registry' changes"
            )
