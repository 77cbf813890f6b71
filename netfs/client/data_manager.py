"""A connection as a data manager of the ``transaction`` package."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from netfs.errors import InvalidArgument, Unsupported


class TwoPhaseConnection(Protocol):
    """The calls by which a data manager ends a connection's transaction."""

    def prepare(self) -> None: ...

    def commit(self) -> None: ...

    def rollback(self) -> None: ...


def manager_of(ctx: Any) -> Any:
    """Return the transaction manager that `ctx` is, or has."""
    # Before score.ctx 0.6, `tx` is a transaction. Since then, it can be renamed.
    renamed = getattr(getattr(ctx, "_conf", None), "tx_member", None)
    for member in (None, "tx_manager", renamed or "tx"):
        manager = getattr(ctx, member, None) if member else ctx
        if hasattr(type(manager), "begin") and hasattr(type(manager), "isDoomed"):
            return manager
    raise InvalidArgument(
        "ctx must be a score.ctx context that has transactions, or a transaction "
        f"manager such as request.tm, not {type(ctx).__name__}"
    )


class Savepoint(NamedTuple):
    """What ``savepoint`` returns. Its rollback fails if there were writes since."""

    rollback: Callable[[], None]


class DataManager:
    """Has a connection prepare, commit and roll back with one managed transaction.

    That transaction may go on calling it after the end, so late calls do nothing.
    """

    def __init__(
        self,
        conn: TwoPhaseConnection,
        write_count: Callable[[], int],
        manager: Any,
        transaction: Any,
    ) -> None:
        self.transaction_manager = manager
        #: None once it is over; the connection may then be in another.
        self.transaction = transaction
        self._conn, self._write_count = conn, write_count
        transaction.join(self)

    def sortKey(self) -> str:
        # Before SQLAlchemy's keys: without two-phase support it commits as its vote.
        return f"netfs:{id(self):x}"

    def tpc_begin(self, transaction: object) -> None:
        pass

    def commit(self, transaction: object) -> None:
        pass

    def tpc_vote(self, transaction: object) -> None:
        if self.transaction:
            self._conn.prepare()

    def tpc_finish(self, transaction: object) -> None:
        if self.transaction:
            self._conn.commit()
            self.transaction = None

    def abort(self, transaction: object) -> None:
        if self.transaction:
            self.transaction = None
            self._conn.rollback()

    tpc_abort = abort

    def savepoint(self) -> Savepoint:
        before = self._write_count()

        def rollback() -> None:
            if self.transaction and self._write_count() != before:
                raise Unsupported(
                    "netfs cannot roll back to a savepoint that has writes both "
                    "before and after it"
                )

        return Savepoint(rollback)
