"""A FolderStore as one of a proxy's copies."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import trio

from netfs.core import stamps
from netfs.core.records import ALWAYS, WHOLE, Entry, Page, Reach, Selection
from netfs.core.replica import Claim, Feed, Holdings, Peek
from netfs.errors import NetfsError
from netfs.stores.folder.catalog import feed
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import page_of
from netfs.stores.folder.catalog.writer import TableWriter
from netfs.stores.folder.edits.scan import Scanner
from netfs.stores.folder.locks import FolderLocks
from netfs.stores.folder.replication.accepted import AcceptedCommit
from netfs.stores.folder.replication.identity import Identity
from netfs.stores.folder.replication.repair import IncomingRepair
from netfs.stores.folder.replication.voter import FolderVoter
from netfs.stores.folder.resolver import FolderDownload, Resolver
from netfs.stores.folder.staging import FolderUpload, Writes
from netfs.stores.folder.transaction import FolderTransaction


class FolderReplica:
    """A folder's :class:`~netfs.core.replica.Replica`, for one proxy connection."""

    def __init__(
        self,
        transaction: FolderTransaction,
        repair: IncomingRepair,
        identity: Identity,
        catalog: FolderCatalog,
        tables: TableWriter,
        locks: FolderLocks,
        resolver: Resolver,
        scanner: Scanner,
        voter: FolderVoter,
        epoch: str,
    ) -> None:
        self.voter = voter
        self._last_accepted: AcceptedCommit | None = None
        self._transaction, self._repair, self._identity = transaction, repair, identity
        self._catalog, self._tables, self._locks = catalog, tables, locks
        self._resolver, self._scanner, self._epoch = resolver, scanner, epoch

    async def join(self, renew: bool, greets: bool = True) -> str:
        identity = self._identity
        await identity.join()
        if not greets:
            self.voter.standing.older_proxies[self] = trio.current_time()
        if renew:
            await identity.renew()
        return identity.id

    async def peek(
        self, name: str, selection: Selection | None, siblings: bool
    ) -> tuple[Peek, FolderDownload | None]:
        version = await self._resolver.open(name, selection or WHOLE)
        entry = version.entry
        try:
            if siblings := bool(siblings and entry and stamps.is_commit(entry.stamp)):
                assert entry
                # Also true if it has just been replaced, and its names are forgotten.
                siblings = self.members(entry.stamp, "", 2) != [name]
        except BaseException:
            version.close()
            raise
        peek = Peek(entry, self._locked(name), siblings)
        if selection and entry and not (entry.deleted or entry.damage):
            return peek, FolderDownload(version, selection)
        version.close()
        return peek, None

    def versions(self, prefix: str, after: str, limit: int, damaged: bool) -> Page:
        catalog = self._catalog
        fetch = catalog.damaged if damaged else catalog.versions
        scanning = not self._scanner.caught_up.is_set()
        return page_of(fetch(prefix, after, limit + 1), limit, scanning)

    def holdings(self, names: Sequence[str]) -> Holdings:
        held = Holdings({}, set(filter(self._locked, names)), set())
        for name, row in self._catalog.rows(names).items():
            held.stamps[name] = row.entry.stamp
            if row.entry.damage:
                held.damaged.add(name)
        return held

    async def holders(
        self, digests: Sequence[str], root: str, reach: Reach | None
    ) -> tuple[list[str], dict[str, list[str]]]:
        return await self._transaction.pool.holders(digests, root, reach)

    def members(self, stamp: str, after: str, limit: int) -> list[str] | None:
        return self._catalog.members(stamp, after, limit)

    def feed(self, cursor: str | None, limit: int) -> Feed:
        return feed.read_stamps(self._catalog, self._epoch, cursor, limit)

    def backlog(self, cursor: str | None) -> int:
        return feed.backlog(self._catalog, cursor)

    async def cursor(self, source: str, save: str | None) -> str | None:
        if save is not None:
            await self._tables.write(lambda db: db.save_cursor(source, save))
        return self._catalog.stored.cursor(source)

    async def settle(self, cursor: str) -> None:
        # The cursor may be in the middle of its change.
        change = feed.position(self._catalog, cursor)[0] - 1
        if change > self._catalog.stored.settled():
            await self._tables.write(lambda db: db.settle(change), frees_space=True)

    async def claim(self, name: str, delete: bool) -> Claim:
        self._note_open()
        return self._claim(*await self._transaction.claim(name, delete))

    def write_now(self, entry: Entry, content: bytes) -> Claim | None:
        name, _, sha512, mtime_ns, _, attributes, *_ = entry
        self._note_open()
        if self._transaction.put_now(
            name, content, sha512, attributes, ALWAYS, mtime_ns
        ):
            return self._claim(self._transaction.replaced(name), None)
        return None

    def release(self) -> None:
        self._transaction.release()

    async def promise(self, stamp: str) -> None:
        await self._transaction.prepare()
        await self._identity.promise(stamp)

    async def commit(self, commit_id: str | None, stamp: str) -> str:
        self.voter.standing.open.pop(self._transaction, None)
        return await self._transaction.commit(commit_id, stamp)

    async def accept(self, stamp: str) -> None:
        key = stamps.key_of(stamp)
        try:
            self.voter.acceptor.begin_accept(key)
        except NetfsError:
            await self._transaction.rollback()
            raise
        try:
            await self._transaction.accept(stamp, partial(self._hold, key))
        finally:
            self.voter.acceptor.end(key)
            self.voter.standing.open.pop(self._transaction, None)

    def commit_soon(
        self,
        commit_id: str | None,
        stamp: str,
        accept: bool,
        done: Callable[[str | NetfsError], None],
    ) -> bool:
        key, acceptor = stamps.key_of(stamp), self.voter.acceptor

        def finish(outcome: str | NetfsError) -> None:
            self.voter.standing.open.pop(self._transaction, None)
            if accept:
                acceptor.end(key)
            done(outcome)

        if not accept:
            return self._transaction.commit_soon(commit_id, finish, stamp)
        acceptor.begin_accept(key)
        started = False
        try:
            hold = partial(self._hold, key)
            return (started := self._transaction.commit_soon(None, finish, stamp, hold))
        finally:
            if not started:
                acceptor.end(key)

    def apply_soon(self, key: str, done: Callable[[NetfsError | None], None]) -> bool:
        self._last_accepted = None
        return self.voter.acceptor.apply_soon(key, done)

    @property
    def repairs(self) -> str:
        return f"{self._epoch}:{self._repair.count}"

    def lease(self, wanted: bool) -> bool:
        return self._repair.lease(wanted)

    def copy(self, entry: Entry, content: bool, rival: str = "") -> FolderUpload | None:
        if rival:
            self._repair.rivals[entry.name] = rival
        return self._repair.stage(entry, content)

    def note(self, stamp: str, names: Sequence[str]) -> None:
        self._repair.note(stamp, names)

    async def repair(self) -> list[str]:
        return await self._repair.commit()

    async def rollback(self) -> None:
        self.voter.standing.open.pop(self._transaction, None)
        self.voter.standing.older_proxies.pop(self, None)
        if self._last_accepted:  # its proxy will not decide it here
            self._last_accepted.quiet_at, self._last_accepted = -math.inf, None
        await self._repair.rollback()

    @property
    def awaits_decision(self) -> bool:
        last = self._last_accepted
        return last is not None and last.key in self.voter.accepted.held

    @property
    def staged(self) -> int:
        return len(self._repair.writes) + self._repair.noted

    def _claim(self, entry: Entry | None, clash: str | None) -> Claim:
        # Not just above this name: a clash with another is also decided by stamps.
        return Claim(
            entry, max(self._identity.floor, self._catalog.highest_stamp), clash
        )

    def _note_open(self) -> None:
        standing = self.voter.standing
        if not self._transaction.pending:
            standing.open[self._transaction] = next(standing.numbers)

    def _hold(self, key: str, pending: Writes) -> None:
        number = self.voter.standing.open.get(self._transaction, 0)
        self._last_accepted = self.voter.accepted.hold(key, pending, number)

    def _locked(self, name: str) -> bool:
        owner = self._locks.owner(name)
        return owner is not None and not owner.brief
