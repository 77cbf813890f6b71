"""A stand-in for a store that cannot be opened, so that the server can say why."""

from typing import Any, NoReturn, cast

from netfs.core.store import Store, Transaction
from netfs.core.wrappers import StoreWrapper, TransactionWrapper
from netfs.errors import StorageError


class _Failing:
    """Raises on any use."""

    def __init__(self, why: str) -> None:
        self.why = why

    def __getattr__(self, name: str) -> NoReturn:
        raise StorageError(self.why)


class UnavailableStore(StoreWrapper):
    """Refuses every request but ``status``."""

    can_replicate, serving, impaired = True, False, True

    def __init__(self, store_id: str, why: str) -> None:
        self._id, self._failing = store_id, _Failing(why)
        super().__init__(cast(Store, self._failing))

    @property
    def id(self) -> str:
        return self._id

    def explain(self, why: str) -> None:
        self._failing.why = why

    def begin(self) -> "UnavailableTransaction":
        return UnavailableTransaction(cast(Transaction, self._failing))

    def stalled_for(self) -> float:
        return 0

    async def status(self, recount: bool = True) -> dict[str, Any]:
        return {
            "kind": "unavailable",
            "store": self.id,
            "serving": False,
            "impaired": True,
            "files": None,
            "bytes": None,
            "scanning": False,
            "problems": [self._failing.why],
        }


class UnavailableTransaction(TransactionWrapper):
    """A transaction that never holds anything."""

    pending, locked = 0, ()

    async def rollback(self) -> None:
        """There is nothing to undo."""
