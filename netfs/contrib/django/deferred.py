"""A database transaction that begins when the database is first used."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from django.db import transaction
from django.db.backends.base.base import BaseDatabaseWrapper

#: Every query goes through the first. The others need a transaction without one.
_USES = "ensure_connection", "on_commit", "get_rollback", "set_rollback"


class DeferredAtomic:
    """Like Django's ``atomic``, but a block that needs no connection opens none."""

    def __init__(
        self, database: BaseDatabaseWrapper, on_begin: Callable[[], None]
    ) -> None:
        self._database, self._on_begin = database, on_begin
        self._blocks = contextlib.ExitStack()
        #: What others have put in the place of those methods.
        self._shadowed: dict[str, Any] | None = None

    def __enter__(self) -> None:
        if self._database.in_atomic_block:
            self._begin()
        else:
            self._watch()

    def __exit__(self, *failure: Any) -> None:
        self._stop_watching()
        self._blocks.__exit__(*failure)

    def _watch(self) -> None:
        own = vars(self._database)
        self._shadowed = {name: own[name] for name in _USES if name in own}
        own.update({name: functools.partial(self._use, name) for name in _USES})

    def _stop_watching(self) -> None:
        if self._shadowed is not None:
            for name in _USES:
                delattr(self._database, name)
            vars(self._database).update(self._shadowed)
            self._shadowed = None

    def _use(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        self._stop_watching()
        try:
            self._begin()
        except BaseException:
            self._watch()
            raise
        return getattr(self._database, name)(*arguments, **keywords)

    def _begin(self) -> None:
        database, blocks = self._database, self._blocks
        blocks.enter_context(transaction.atomic(database.alias))
        # The first use may be half-way into another block, which then takes itself for
        # the outermost one without autocommit. The second block keeps it from ending
        # the transaction, and the callback takes back what it has noted.
        blocks.enter_context(transaction.atomic(database.alias, savepoint=False))
        blocks.callback(setattr, database, "commit_on_exit", database.commit_on_exit)
        self._on_begin()
