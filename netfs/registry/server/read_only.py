"""Keeps published versions immutable, by refusing ordinary writes to them."""

from typing import Any, NoReturn

from netfs.core.names import covers
from netfs.core.records import ALWAYS, PLAIN, Attributes, Condition, Entry, Reach
from netfs.core.store import Express, Store, Transaction
from netfs.core.streams import Upload
from netfs.core.wrappers import ExpressWrapper, StoreWrapper, TransactionWrapper
from netfs.errors import AccessDenied, Unsupported


class ReadOnlyPrefix(StoreWrapper):
    """A Store that refuses writes under the registry's prefix."""

    def __init__(self, store: Store, prefix: str) -> None:
        super().__init__(store)
        self._prefix = prefix

    @property
    def can_replicate(self) -> bool:
        return False  # a proxy's repair would write under the prefix

    def begin(self) -> "ReadOnlyPrefixTransaction":
        return ReadOnlyPrefixTransaction(self._inner.begin(), self._prefix)

    async def status(self, recount: bool = True) -> dict[str, Any]:
        return await self._inner.status(recount) | {"registry": self._prefix}


class ReadOnlyPrefixTransaction(TransactionWrapper):
    """A transaction that refuses to write or delete under a prefix."""

    def __init__(self, inner: Transaction, prefix: str) -> None:
        super().__init__(inner)
        self._prefix, self._restoring = prefix, False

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

    def begin_restore(self) -> None:
        self._inner.begin_restore()
        self._restoring = True

    def replica(self) -> NoReturn:
        raise Unsupported("a backend cannot have --registry; give it to the proxy")

    def express(self) -> Express | None:
        inner = self._inner.express()
        return inner and ExpressWrapper(inner, lambda n, _: self._require_outside(n))

    def _require_outside(self, name: str) -> None:
        # A file above the registry would be in its way.
        inside = covers(self._prefix, name) and not self._restoring
        if inside or covers(name, self._prefix):
            raise AccessDenied(
                f"{name!r} belongs to the registry, which only 'netfs registry' changes"
            )
