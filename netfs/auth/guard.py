"""The Store around a Store that lets one caller do only what it was granted."""

from collections.abc import Sequence
from typing import Any

from netfs.auth.grants import Grant
from netfs.core.names import below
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
from netfs.core.store import Store, Transaction, View
from netfs.core.streams import Download, Upload


class GuardedStore:
    """A refusal never depends on what is stored."""

    def __init__(self, store: Store, grant: Grant) -> None:
        self._store = store
        #: Replaced when the caller signs in.
        self.grant = grant

    @property
    def id(self) -> str:
        return self._store.id

    @property
    def can_replicate(self) -> bool:
        return self._store.can_replicate

    @property
    def serving(self) -> bool:
        return self._store.serving

    def begin(self) -> "GuardedTransaction":
        return GuardedTransaction(self._store.begin(), self)

    async def outcome(self, commit_id: str, age: float) -> str | None:
        self.grant.require(bool(self.grant.write), "ask about a commit")
        return await self._store.outcome(commit_id, age)

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        # A cursor holds a name, so a filtered feed would still show unreadable ones.
        self.grant.require_admin("follow the changes")
        self.grant.require(self.grant.read.everything, "read every name's changes")
        return await self._store.changes(cursor, limit)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        self.grant.require_admin("scrub")
        return await self._store.scrub(prefix, after)

    async def freeze(self, prefix: str, room: int) -> "GuardedView":
        grant = self.grant
        grant.require(bool(grant.read.within(prefix)), f"read {prefix or '/'!r}")
        # A stranger's view must not hold memory or disk.
        view = await self._store.freeze(prefix, 0 if grant.stranger else room)
        return GuardedView(view, self)

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        self.grant.require_admin("collect garbage")
        return await self._store.collect(max_age, dry_run)

    async def status(self) -> dict[str, Any]:
        self.grant.require_admin("see the status")
        return await self._store.status()

    def stalled_for(self) -> float:
        return self._store.stalled_for()


class GuardedTransaction:
    """See :class:`netfs.core.store.Transaction`."""

    def __init__(self, transaction: Transaction, guard: GuardedStore) -> None:
        self._inner, self._guard = transaction, guard

    @property
    def pending(self) -> int:
        return self._inner.pending

    async def stat(self, name: str) -> Entry:
        self._guard.grant.require_read(name)
        return await self._inner.stat(name)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        return await _list(self._inner, self._guard.grant, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        self._guard.grant.require_read(name)
        return await self._inner.read(name, selection)

    async def put(
        self,
        name: str,
        size: int | None,
        attributes: Attributes = PLAIN,
        condition: Condition = ALWAYS,
        mtime_ns: int | None = None,
    ) -> Upload:
        self._require_write(name, condition)
        return await self._inner.put(name, size, attributes, condition, mtime_ns)

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        self._require_write(name, condition)
        await self._inner.delete(name, condition)

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        return await self._inner.missing(digests, self._reach(reach))

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> Upload:
        return await self._inner.stash(size, executable, self._reach(reach))

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        self._require_write(entry.name, condition)
        await self._inner.link(entry, condition, self._reach(reach))

    async def withdraw(self, name: str) -> None:
        self._require_write(name, ALWAYS)
        await self._inner.withdraw(name)

    async def prepare(self) -> None:
        self._guard.grant.require_valid()
        await self._inner.prepare()

    async def commit(self, commit_id: str | None = None) -> str:
        grant = self._guard.grant
        try:
            grant.require_valid()
        except BaseException:
            await self._inner.rollback()
            raise
        # An id is stored even with no writes, and a reader must not cost disk.
        return await self._inner.commit(commit_id if grant.write else None)

    async def rollback(self) -> None:
        await self._inner.rollback()

    def replica(self) -> Replica:
        self._guard.grant.require_proxy()
        return self._inner.replica()

    def _reach(self, asked: Reach | None) -> Reach | None:
        """Only a proxy can say on whose behalf it asks."""
        grant = self._guard.grant
        grant.require(bool(grant.write or grant.publisher), "use the content pool")
        if asked is None:
            return grant.reach
        grant.require_proxy()
        return asked

    def _require_write(self, name: str, condition: Condition) -> None:
        grant = self._guard.grant
        grant.require(grant.write.cover(name), f"write {name!r}")
        if condition.if_digest:  # which would confirm a guess at the content
            self._guard.grant.require_read(name)


class GuardedView:
    """See :class:`netfs.core.store.View`."""

    def __init__(self, view: View, guard: GuardedStore) -> None:
        self._inner, self._guard, self.aclose = view, guard, view.aclose

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        return await _list(self._inner, self._guard.grant, prefix, after, limit)

    async def read(self, name: str, selection: Selection) -> Download:
        self._guard.grant.require_read(name)
        return await self._inner.read(name, selection)


async def _list(
    source: Transaction | View, grant: Grant, prefix: str, after: str, limit: int
) -> Page:
    grant.require_valid()
    entries: list[Entry] = []
    end, scanning = None, False
    for part in grant.read.within(prefix):
        if end is not None and part > end:
            break
        if part and after >= below(part)[1]:
            continue
        page = await source.list(part, after, limit)
        # Parts interleave: "a" < "a-b/x" < "a/x".
        entries = sorted(entries + page.entries, key=lambda entry: entry.name)
        full = entries[limit - 1].name if len(entries) > limit else None
        end = min(filter(None, [end, page.next, full]), default=None)
        entries = [entry for entry in entries if end is None or entry.name <= end]
        scanning |= page.scanning
    return Page(entries, end, scanning)
