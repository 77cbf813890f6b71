"""Enforces a grant: a wrapper that lets one caller do only what it may."""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import trio

from netfs.auth.grants import Grant
from netfs.core.names import below, is_service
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
from netfs.core.store import Express, Reader, Store, Transaction, View
from netfs.core.streams import Download, Upload
from netfs.core.wrappers import ExpressWrapper, StoreWrapper, TransactionWrapper
from netfs.errors import NetfsError

#: How a sentence quotes a name.
QUOTED = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")""")


class GuardedStore(StoreWrapper):
    """A Store as one caller may use it.

    A refusal never depends on what is stored, so it gives nothing away.
    """

    def __init__(self, store: Store, grant: Grant) -> None:
        super().__init__(store)
        #: Replaced when the caller signs in.
        self.grant = grant

    def begin(self) -> "GuardedTransaction":
        return GuardedTransaction(self._inner.begin(), self)

    async def outcome(self, commit_id: str, age: float) -> str | None:
        self.grant.require(bool(self.grant.write), "ask about a commit")
        return await self._inner.outcome(commit_id, age)

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        # A cursor holds a name, so a filtered feed would still show unreadable ones.
        self.grant.require_admin("follow the changes")
        self.grant.require(self.grant.read.everything, "read every name's changes")
        return await self._inner.changes(cursor, limit)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        self.grant.require_admin("scrub")
        return await self._inner.scrub(prefix, after)

    async def freeze(self, prefix: str, room: int) -> "GuardedView":
        grant = self.grant
        grant.require(bool(grant.read.within(prefix)), f"read {prefix or '/'!r}")
        # An anonymous caller's view must not hold memory or disk.
        view = await self._inner.freeze(prefix, 0 if grant.anonymous else room)
        return GuardedView(view, self)

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        self.grant.require_admin("collect garbage")
        return await self._inner.collect(max_age, dry_run)

    async def status(self, recount: bool = True) -> dict[str, Any]:
        grant = self.grant
        grant.require_monitor()
        status = await self._inner.status(recount)
        if grant.admin or grant.read.everything:
            return status
        return {key: _without_names(value, grant) for key, value in status.items()}


class GuardedTransaction(TransactionWrapper):
    """A transaction that checks the caller's grant before each operation."""

    def __init__(self, transaction: Transaction, guard: GuardedStore) -> None:
        super().__init__(transaction)
        self._guard = guard
        #: The prefixes that its first pending write was judged by.
        self._judged_by = guard.grant.write

    async def stat(self, name: str) -> Entry:
        self._guard.grant.require_read(name)
        return await self._inner.stat(name)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        return await list_granted(self._inner, self._guard.grant, prefix, after, limit)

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
        self._require_still_allowed()
        await self._inner.prepare()

    async def commit(self, commit_id: str | None = None) -> str:
        grant = self._guard.grant
        try:
            self._require_still_allowed()
        except BaseException:
            await self._inner.rollback()
            raise
        # A commit's id is stored even if it writes nothing, which would let a caller
        # that may only read fill the disk.
        return await self._inner.commit(commit_id if grant.write else None)

    def begin_restore(self) -> None:
        self._guard.grant.require_proxy("restore a backup")
        self._inner.begin_restore()

    def replica(self) -> Replica:
        self._guard.grant.require_proxy()
        return self._inner.replica()

    def express(self) -> "GuardedExpress | None":
        inner = self._inner.express()
        checks = self._require_write, self._require_still_allowed
        return GuardedExpress(inner, *checks, self._guard) if inner else None

    def _require_still_allowed(self) -> None:
        """An access key may have lost some rights since the writes."""
        grant = self._guard.grant
        grant.require_valid()
        if grant.write is not self._judged_by:
            for name in self._inner.locked:
                allowed = grant.write.cover(name) or is_service(name)
                grant.require(allowed, f"write {name!r}")

    def _reach(self, asked: Reach | None) -> Reach | None:
        """Return the content that the caller may use. A proxy passes its client's."""
        grant = self._guard.grant
        grant.require_pool()
        if asked is None:
            return grant.reach
        grant.require_proxy()
        return asked

    def _require_write(self, name: str, condition: Condition) -> None:
        grant = self._guard.grant
        grant.require(grant.write.cover(name), f"write {name!r}")
        if not self._inner.pending:
            self._judged_by = grant.write
        if condition.if_digest:  # which would confirm a guess at the content
            grant.require_read(name)


class GuardedExpress(ExpressWrapper):
    """The express way of a guarded transaction."""

    def __init__(
        self,
        inner: Express,
        check_write: Callable[[str, Condition], None],
        check_commit: Callable[[], None],
        guard: GuardedStore,
    ) -> None:
        super().__init__(inner, check_write)
        self._check_commit, self._guard = check_commit, guard

    def read_now(self, name: str, selection: Selection) -> tuple[Entry, bytes] | None:
        self._guard.grant.require_read(name)
        return self._inner.read_now(name, selection)

    def commit_soon(
        self, commit_id: str | None, done: Callable[[str | NetfsError], None]
    ) -> bool:
        self._guard.grant.require(bool(self._guard.grant.write), "commit")
        self._check_commit()
        return self._inner.commit_soon(commit_id, done)


class GuardedView:
    """A frozen view that shows only what the caller may read."""

    def __init__(self, view: View, guard: GuardedStore) -> None:
        self._inner, self._guard, self.aclose = view, guard, view.aclose

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        return await list_granted(self._inner, self._guard.grant, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        self._guard.grant.require_read(name)
        return await self._inner.read(name, selection)


def unguarded(transaction: Transaction) -> Transaction:
    """Return the same transaction, for a frontend that makes the checks itself."""
    if isinstance(transaction, GuardedTransaction):
        return transaction._inner
    return transaction


def _without_names(value: Any, grant: Grant) -> Any:
    """Take out of a status the names that the caller may not read."""

    def hide(quoted: re.Match[str]) -> str:
        try:
            is_shown = grant.read.cover(ast.literal_eval(quoted[0]))
        except (ValueError, SyntaxError):
            is_shown = False
        return quoted[0] if is_shown else "'...'"

    if isinstance(value, dict):
        return {key: _without_names(each, grant) for key, each in value.items()}
    if isinstance(value, list):
        return [_without_names(each, grant) for each in value]
    return QUOTED.sub(hide, value) if isinstance(value, str) else value


async def list_granted(
    source: Reader, grant: Grant, prefix: str, after: str, limit: int
) -> Page:
    """List what the grant shows. Even the page's ``next`` names nothing else."""
    while True:
        page = await _list_covered(source, grant, prefix, after, limit)
        if grant.deleted.everything:
            return page
        shown = [e for e in page.entries if e.sha512 or grant.deleted.cover(e.name)]
        if page.next is None or grant.deleted.cover(page.next):
            return page._replace(entries=shown)
        if shown:
            return Page(shown, shown[-1].name, page.scanning)
        after = page.next
        await trio.lowlevel.checkpoint()


async def _list_covered(
    source: Reader, grant: Grant, prefix: str, after: str, limit: int
) -> Page:
    """List the parts of `prefix` that the grant covers, merged into one page."""
    grant.require_valid()
    entries: list[Entry] = []
    end, scanning = None, False
    for number, part in enumerate(grant.read.within(prefix)):
        if end is not None and part > end:
            break
        if part and after >= below(part)[1]:
            continue
        if number:  # a grant can have thousands
            await trio.lowlevel.checkpoint()
        page = await source.list(part, after, limit)
        # Parts interleave: "a" < "a-b/x" < "a/x".
        entries = sorted(entries + page.entries, key=lambda entry: entry.name)
        full = entries[limit - 1].name if len(entries) > limit else None
        end = min(filter(None, [end, page.next, full]), default=None)
        entries = [entry for entry in entries if end is None or entry.name <= end]
        scanning |= page.scanning
    return Page(entries, end, scanning)
