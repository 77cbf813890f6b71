"""Base classes for a Store around another Store, which pass every call on.

A wrapper overrides only the methods that it changes. It has no express way, which
would bypass them, unless it provides its own.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from netfs.core.records import (
    ALWAYS,
    PLAIN,
    WHOLE,
    Attributes,
    Changes,
    Collected,
    Condition,
    Entry,
    Page,
    Reach,
    Scrubbed,
    Selection,
)
from netfs.core.replica import Replica
from netfs.core.store import Express, Store, Transaction, View
from netfs.core.streams import Download, Upload
from netfs.errors import NetfsError


class StoreWrapper:
    """Passes every call on to another :class:`~netfs.core.store.Store`."""

    def __init__(self, inner: Store) -> None:
        self._inner = inner

    @property
    def id(self) -> str:
        return self._inner.id

    @property
    def can_replicate(self) -> bool:
        return self._inner.can_replicate

    def begin(self) -> Transaction:
        return self._inner.begin()

    async def outcome(self, commit_id: str, age: float) -> str | None:
        return await self._inner.outcome(commit_id, age)

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        return await self._inner.changes(cursor, limit)

    async def freeze(self, prefix: str, room: int) -> View:
        return await self._inner.freeze(prefix, room)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        return await self._inner.scrub(prefix, after)

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        return await self._inner.collect(max_age, dry_run)

    @property
    def serving(self) -> bool:
        return self._inner.serving

    @property
    def impaired(self) -> bool:
        return self._inner.impaired

    def stalled_for(self) -> float:
        return self._inner.stalled_for()

    async def status(self, recount: bool = True) -> dict[str, Any]:
        return await self._inner.status(recount)


class TransactionWrapper:
    """Passes every call on to another :class:`~netfs.core.store.Transaction`."""

    def __init__(self, inner: Transaction) -> None:
        self._inner = inner

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        return await self._inner.list(prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        return await self._inner.read(name, selection)

    @property
    def pending(self) -> int:
        return self._inner.pending

    @property
    def locked(self) -> Collection[str]:
        return self._inner.locked

    async def stat(self, name: str) -> Entry:
        return await self._inner.stat(name)

    async def put(
        self,
        name: str,
        size: int | None,
        attributes: Attributes = PLAIN,
        condition: Condition = ALWAYS,
        mtime_ns: int | None = None,
    ) -> Upload:
        return await self._inner.put(name, size, attributes, condition, mtime_ns)

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        await self._inner.delete(name, condition)

    async def withdraw(self, name: str) -> None:
        await self._inner.withdraw(name)

    async def prepare(self) -> None:
        await self._inner.prepare()

    async def commit(self, commit_id: str | None = None) -> str:
        return await self._inner.commit(commit_id)

    async def rollback(self) -> None:
        await self._inner.rollback()

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        return await self._inner.missing(digests, reach)

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> Upload:
        return await self._inner.stash(size, executable, reach)

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        await self._inner.link(entry, condition, reach)

    def begin_restore(self) -> None:
        self._inner.begin_restore()

    def replica(self) -> Replica:
        return self._inner.replica()

    def express(self) -> Express | None:
        return None


class ExpressWrapper:
    """Passes calls on to another :class:`~netfs.core.store.Express`.

    `check_write` raises for a write that must not be passed on.
    """

    def __init__(
        self, inner: Express, check_write: Callable[[str, Condition], None]
    ) -> None:
        self._inner, self._check_write = inner, check_write

    def put_now(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        condition: Condition,
        mtime_ns: int | None = None,
    ) -> Entry | None:
        self._check_write(name, condition)
        how = attributes, condition, mtime_ns
        return self._inner.put_now(name, content, sha512, *how)

    def put_soon(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        condition: Condition,
        done: Callable[[Entry | NetfsError], None],
    ) -> bool:
        self._check_write(name, condition)
        return self._inner.put_soon(name, content, sha512, attributes, condition, done)

    def read_now(self, name: str, selection: Selection) -> tuple[Entry, bytes] | None:
        return self._inner.read_now(name, selection)

    def commit_soon(
        self, commit_id: str | None, done: Callable[[str | NetfsError], None]
    ) -> bool:
        return self._inner.commit_soon(commit_id, done)
