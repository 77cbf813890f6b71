"""``atomic``: files that share the fate of a database transaction."""

import contextlib
import inspect
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, overload

from django.db import DEFAULT_DB_ALIAS, connections, transaction

from netfs.contrib.django.unit import UnitOfWork, remove

log = logging.getLogger(__name__)

_F = TypeVar("_F", bound=Callable[..., Any])


class _OpenBlocks(threading.local):
    """The ``atomic`` blocks that a thread is in, and their units, innermost last."""

    def __init__(self) -> None:
        self.units: list[UnitOfWork] = []
        self.blocks: list[contextlib.AbstractContextManager[None]] = []


_active = _OpenBlocks()


def current() -> UnitOfWork | None:
    """Return the unit of work of the innermost ``atomic`` block, if any."""
    return _active.units[-1] if _active.units else None


class Atomic(contextlib.ContextDecorator):
    """The context manager and decorator that :func:`atomic` returns."""

    def __init__(self, using: str | None, savepoint: bool, durable: bool) -> None:
        self._arguments = using or DEFAULT_DB_ALIAS, savepoint, durable

    def __call__(self, function: _F) -> _F:
        if inspect.iscoroutinefunction(function):
            raise TypeError("atomic cannot decorate an async function")
        return super().__call__(function)

    def __enter__(self) -> None:
        block = _atomic(*self._arguments)
        block.__enter__()
        _active.blocks.append(block)

    def __exit__(self, *failure: Any) -> None:
        _active.blocks.pop().__exit__(*failure)


@overload
def atomic(using: _F) -> _F: ...
@overload
def atomic(
    using: str | None = None, savepoint: bool = True, durable: bool = False
) -> Atomic: ...
def atomic(using: Any = None, savepoint: bool = True, durable: bool = False) -> Any:
    """Like Django's ``atomic``, for the files of every ``NetfsStorage`` too."""
    if callable(using):
        return Atomic(None, savepoint, durable)(using)
    return Atomic(using, savepoint, durable)


@contextlib.contextmanager
def _atomic(using: str, savepoint: bool, durable: bool) -> Iterator[None]:
    block = transaction.atomic(using, savepoint, durable)
    if outer := next((unit for unit in _active.units if unit.using == using), None):
        with block, _activated(outer):
            yield
        return
    unit, database = UnitOfWork(using), connections[using]
    committed: list[bool] = []
    db_connection = None
    try:
        with block, _activated(unit):
            # The first hook: another may raise after the database has committed.
            transaction.on_commit(lambda: committed.append(True), using)
            yield
            if database.needs_rollback or database.closed_in_transaction:
                unit.abandon()
            else:
                unit.publish()
                db_connection = database.connection
    except BaseException as error:
        unit.abandon()
        if unit.published and not committed:
            if isinstance(error, Exception) and db_connection in (
                None,
                database.connection,
            ):
                remove(unit.published)
            else:
                log.error(
                    "the database may have committed, so these files are kept: %r",
                    [change.entry.name for change in unit.published],
                )
        raise


@contextlib.contextmanager
def _activated(unit: UnitOfWork) -> Iterator[None]:
    units = _active.units
    units.append(unit)
    try:
        yield
    finally:
        units.pop()
