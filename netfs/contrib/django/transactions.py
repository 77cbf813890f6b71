"""``atomic``: files that share the fate of a database transaction."""

import contextlib
import inspect
import logging
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar, overload

from django.db import DEFAULT_DB_ALIAS, connections, transaction

from netfs.contrib.django.deferred import DeferredAtomic
from netfs.contrib.django.unit import UnitOfWork, remove

log = logging.getLogger(__name__)

_F = TypeVar("_F", bound=Callable[..., Any])


class _OpenBlocks(threading.local):
    """The ``atomic`` blocks that a thread has entered, innermost last."""

    def __init__(self) -> None:
        self.blocks: list[contextlib.AbstractContextManager[None]] = []


@dataclass
class _Activation:
    """A block's unit of work, until the block ends. Copies of a context outlive it."""

    unit: UnitOfWork | None


_active = _OpenBlocks()
#: Innermost last. Async code passes its context on to tasks and worker threads.
_activations: ContextVar[tuple[_Activation, ...]] = ContextVar("netfs", default=())


def current() -> UnitOfWork | None:
    """Return the unit of work of the innermost ``atomic`` block, if any."""
    return next(reversed(_units()), None)


def _units() -> list[UnitOfWork]:
    return [each.unit for each in _activations.get() if each.unit]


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


def around_view() -> contextlib.AbstractContextManager[None]:
    """Like ``atomic``, without a database connection unless the view uses it."""
    return _atomic(DEFAULT_DB_ALIAS, True, False, deferred=True)


@contextlib.contextmanager
def _atomic(
    using: str, savepoint: bool, durable: bool, deferred: bool = False
) -> Iterator[None]:
    database, block = connections[using], transaction.atomic(using, savepoint, durable)
    if outer := next((unit for unit in _units() if unit.database is database), None):
        with block, _activated(outer):
            yield
        return
    unit, db_connection = UnitOfWork(database), None
    try:
        with (
            DeferredAtomic(database, unit.begin) if deferred else block,
            _activated(unit),
        ):
            if not deferred:
                unit.begin()
            yield
            if unit.has_begun and (
                database.needs_rollback or database.closed_in_transaction
            ):
                unit.abandon()
            else:
                unit.publish()
                db_connection = database.connection
        if not unit.has_begun:
            unit.finish_alone()
    except BaseException as error:
        unit.abandon()
        if unit.published and not unit.is_committed:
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
    activation = _Activation(unit)
    # Not undone by a reset, since the block may end in a copy of this context.
    _activations.set((*(each for each in _activations.get() if each.unit), activation))
    try:
        yield
    finally:
        activation.unit = None
