"""``atomic``: files that share the fate of a database transaction."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, overload

from django.db import DEFAULT_DB_ALIAS, connections, transaction

from netfs import errors
from netfs.client.connection import NetfsConnection
from netfs.client.module import ConfiguredNetfsModule
from netfs.client.sources import Readable

log = logging.getLogger(__name__)

_F = TypeVar("_F", bound=Callable[..., Any])


class _Version(NamedTuple):
    conf: ConfiguredNetfsModule
    name: str
    sha512: str


class Unit:
    """The file work of one database transaction."""

    def __init__(self, using: str) -> None:
        self.using = using
        self.conns: dict[ConfiguredNetfsModule, NetfsConnection] = {}
        #: Each under a commit hook, which Django drops with a savepoint's rollback.
        self._saved: dict[Callable[[], None], _Version] = {}
        #: The files that are, or may be, committed.
        self.published: list[_Version] = []

    def save(self, conf: ConfiguredNetfsModule, name: str, file: Readable) -> None:
        conn = self.conns.setdefault(conf, conf.connect())
        conn.upload(name, file, if_absent=True)

        def witness() -> None:
            pass

        self._saved[witness] = _Version(conf, name, conn.stat(name).sha512)
        transaction.on_commit(witness, self.using)

    def delete(self, conf: ConfiguredNetfsModule, name: str) -> None:
        conn = reader(conf)
        # Only the version that is there now: the name may be saved again meanwhile.
        with contextlib.suppress(errors.NotFound):
            sha512 = conn._run(conn._operations.entry, name).sha512
            version = _Version(conf, name, sha512)
            transaction.on_commit(lambda: _remove([version]), self.using)

    def publish(self) -> None:
        """Commit the new files, but not those of savepoints that were rolled back."""
        hooks = {id(hook[1]) for hook in connections[self.using].run_on_commit}
        for witness, (conf, name, _) in list(self._saved.items()):
            if id(witness) not in hooks:
                self.conns[conf].delete(name)
                del self._saved[witness]
        if len(self.conns) > 1:
            for conn in self.conns.values():
                conn.prepare()
        for conf, conn in self.conns.items():
            own = [saved for saved in self._saved.values() if saved.conf is conf]
            try:
                conn.commit()
            except errors.CommitUnknown:
                self.published += own
                raise
            self.published += own

    def close(self) -> None:
        for conn in self.conns.values():
            conn.close()


class _Active(threading.local):
    """For each thread, as Django's transactions are."""

    def __init__(self) -> None:
        self.units: list[Unit] = []


_active = _Active()


def current() -> Unit | None:
    return _active.units[-1] if _active.units else None


def reader(conf: ConfiguredNetfsModule) -> NetfsConnection:
    """Return a connection that sees this thread's pending files."""
    for unit in reversed(_active.units):
        if conf in unit.conns:
            return unit.conns[conf]
    return conf.connect()


@overload
def atomic(using: _F) -> _F: ...
@overload
def atomic(
    using: str | None = None, savepoint: bool = True, durable: bool = False
) -> "contextlib._GeneratorContextManager[None]": ...
def atomic(using: Any = None, savepoint: bool = True, durable: bool = False) -> Any:
    """Like Django's ``atomic``, for the files of every ``NetfsStorage`` too."""
    if callable(using):
        return _atomic(DEFAULT_DB_ALIAS, savepoint, durable)(using)
    return _atomic(using or DEFAULT_DB_ALIAS, savepoint, durable)


@contextlib.contextmanager
def _atomic(using: str, savepoint: bool, durable: bool) -> Iterator[None]:
    block = transaction.atomic(using, savepoint, durable)
    if outer := next((unit for unit in _active.units if unit.using == using), None):
        with block, _activated(outer):
            yield
        return
    unit, database = Unit(using), connections[using]
    committed: list[bool] = []
    link = None
    try:
        with block, contextlib.closing(unit), _activated(unit):
            # The first hook: another may raise after the database has committed.
            transaction.on_commit(lambda: committed.append(True), using)
            yield
            if not (database.needs_rollback or database.closed_in_transaction):
                unit.publish()
                link = database.connection
    except Exception:
        if unit.published and not committed:
            if link is None or link is database.connection:
                _remove(unit.published)
            else:
                log.error(
                    "the database may have committed before its connection was lost, "
                    "so these files are kept: %r",
                    [version.name for version in unit.published],
                )
        raise


@contextlib.contextmanager
def _activated(unit: Unit) -> Iterator[None]:
    units = _active.units
    units.append(unit)
    try:
        yield
    finally:
        units.pop()


def _remove(versions: Iterable[_Version]) -> None:
    """Never raises: the database has decided, and a spare file does no harm."""
    for conf, name, sha512 in versions:
        try:
            with conf.connect() as conn:
                conn.delete(name, missing_ok=True, if_digest=sha512)
        except errors.ConditionFailed:
            pass  # it is gone already, or somebody else's by now
        except errors.NetfsError as error:
            log.error("cannot remove %r, which no row refers to: %s", name, error)
