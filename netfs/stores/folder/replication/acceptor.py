"""A folder's votes on commits: the acceptor of one round of Paxos for each."""

import bisect
import contextlib
import json
from collections.abc import AsyncIterator, Callable, Iterator, Sequence

import trio

from netfs.core.names import ancestors
from netfs.core.votes import (
    ABORT,
    ABORTED,
    COMMIT,
    COMMITTED,
    Vote,
    Written,
)
from netfs.errors import (
    CommitFailed,
    ConditionFailed,
    InvalidArgument,
    Locked,
    NetfsError,
    NotFound,
)
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.writer import TableWriter
from netfs.stores.folder.locks import FolderLocks, LockOwner
from netfs.stores.folder.replication.accepted import AcceptedCommits
from netfs.util.tasks import in_turns


class Reservation(LockOwner):
    """The names of a commit that a folder has voted for without having its content."""

    def __init__(self, stamp: str, names: Sequence[Written]) -> None:
        self.stamp, self.names = stamp, names


class Acceptor:
    """Implements the voting of :class:`~netfs.core.votes.Voter`.

    A vote in the first ballot is an accepted commit. All later ones are rows in SQLite.
    """

    def __init__(
        self,
        catalog: FolderCatalog,
        tables: TableWriter,
        locks: FolderLocks,
        accepted: AcceptedCommits,
    ) -> None:
        self._catalog, self._tables = catalog, tables
        self._locks, self._accepted = locks, accepted
        #: Unlike locks, these let repair through, which is how the content arrives.
        self._reserved = FolderLocks()
        self.reservations: dict[str, Reservation] = {}
        #: The keys on which something is under way.
        self._busy: dict[str, trio.Event] = {}
        for key, vote, text in catalog.stored.ballots_with_names():
            names = [Written(*each) for each in json.loads(text or "[]")]
            self.reservations[key] = reservation = Reservation(vote.stamp, names)
            for each in names:
                self._reserved.acquire(each.name, reservation)

    def require_unreserved(self, name: str) -> None:
        if self.reservations and not self._reserved.is_free(name, _ANYBODY):
            raise Locked(f"a commit that concerns {name!r} is being completed")

    def begin_accept(self, key: str) -> None:
        """Start a vote in the first ballot, unless that is over. Then call ``end``."""
        if key in self._busy or self._catalog.stored.ballot(key):
            raise CommitFailed("another proxy has taken this commit over")
        if key in self._accepted.held or self._catalog.stamp_of(key):
            raise InvalidArgument("this commit id has been used before")
        self._busy[key] = trio.Event()

    def end(self, key: str) -> None:
        self._busy.pop(key).set()

    def apply_soon(self, key: str, done: Callable[[NetfsError | None], None]) -> bool:
        commit = self._accepted.held.get(key)
        if commit is None or key in self._busy or self._catalog.stored.ballot(key):
            return False

        def finish(error: NetfsError | None) -> None:
            self.end(key)
            done(error)

        if started := self._accepted.apply_soon(commit, finish):
            self._busy[key] = trio.Event()
        return started

    async def inquire(self, key: str, ballot: int) -> Vote:
        async with self._turn(key):
            vote = self._vote(key)
            if ballot > vote.promised and vote.value not in (COMMITTED, ABORTED):
                await self._save(key, vote := vote._replace(promised=ballot))
            return vote

    def written(self, key: str, after: str, limit: int) -> list[Written]:
        if (
            commit := self._accepted.held.get(key)
        ) is None or commit.committing is not None:
            raise NotFound("the commit is no longer in doubt here")
        rows = commit.update.rows
        start = bisect.bisect(rows, after, key=lambda row: row.entry.name)
        entries = [row.entry for row in rows[start : start + limit]]
        # The commit's locks have kept these as they were when it was judged.
        old = self._catalog.rows(entry.name for entry in entries)
        bases = {name: row.entry.stamp for name, row in old.items()}
        return [Written(e.name, bases.get(e.name, ""), not e.deleted) for e in entries]

    async def vote(
        self, key: str, ballot: int, stamp: str, names: Sequence[Written] | None
    ) -> None:
        async with self._turn(key):
            vote = self._vote(key)
            if vote.value in (COMMITTED, ABORTED) or ballot < vote.promised:
                raise CommitFailed("the ballot is over")
            value = ABORT if names is None else COMMIT
            vote = Vote(value, ballot, ballot, stamp or vote.stamp)
            if names is None or key in self._accepted.held or key in self.reservations:
                return await self._save(key, vote)
            self.reservations[key] = reservation = Reservation(stamp, names)
            try:
                await self._reserve(reservation)
                return await self._save(key, vote)
            except BaseException:
                await self._release(key)
                raise

    async def decide(self, key: str, ballot: int, commit: bool) -> bool:
        async with self._turn(key):
            vote = self._vote(key)
            if vote.value == ABORTED and commit:
                return False  # it was applied elsewhere, and forgotten; repair has it
            if not commit:
                if vote.value != COMMITTED:
                    await self._abort(key, vote)
                return vote.value == COMMITTED
            if ballot < vote.promised and vote.value != COMMITTED:
                raise CommitFailed("another proxy has taken this commit over")
            if held := self._accepted.held.get(key):
                await self._accepted.apply(held)
                return True
            if (reservation := self.reservations.get(key)) is None:
                return vote.value == COMMITTED
            if has_it := await self._has_arrived(reservation):
                vote = vote._replace(value=COMMITTED)
                await self._tables.write(lambda db: db.save_ballot(key, vote, None))
                await self._release(key)
            return has_it

    def _vote(self, key: str) -> Vote:
        vote = self._catalog.stored.ballot(key) or Vote()
        if stamp := self._catalog.stamp_of(key):
            return vote._replace(value=COMMITTED, stamp=stamp)
        if held := self._accepted.held.get(key):
            value, restarted = vote.value or COMMIT, held.pending is None
            return Vote(value, vote.ballot, vote.promised, held.stamp, True, restarted)
        return vote

    async def _save(self, key: str, vote: Vote) -> None:
        reservation = self.reservations.get(key)
        names = json.dumps(reservation.names) if reservation else None
        await self._tables.write(
            lambda db: db.save_ballot(key, vote, names), frees_space=True
        )

    async def _abort(self, key: str, vote: Vote) -> None:
        if vote.value != ABORTED:
            vote = vote._replace(value=ABORTED)
            await self._tables.write(
                lambda db: db.save_ballot(key, vote, None), frees_space=True
            )
        await self._release(key)
        if held := self._accepted.held.get(key):
            await self._accepted.drop(held)

    async def _reserve(self, reservation: Reservation) -> None:
        """Take the names, if nothing has happened here that the commit did not see."""
        async for each in in_turns(reservation.names):
            self._reserved.acquire(each.name, reservation)
        deletes = {each.name for each in reservation.names if not each.is_file}
        async for name, base, is_file in in_turns(reservation.names):
            if not self._locks.is_free(name, reservation):
                raise Locked(f"{name!r} is being written by another connection")
            row = self._catalog.get(name)
            if row and row.entry.stamp > base:
                raise ConditionFailed(f"{name!r} has been written since")
            if is_file and not deletes.issuperset(self._rivals(name)):
                raise ConditionFailed(f"{name!r} clashes with another file")

    def _rivals(self, name: str) -> Iterator[str]:
        yield from filter(self._catalog.is_live, ancestors(name))
        yield from (row.entry.name for row in self._catalog.live_below(name))

    async def _has_arrived(self, reservation: Reservation) -> bool:
        async for each in in_turns(reservation.names):
            row = self._catalog.get(each.name)
            if row is None or row.entry.stamp < reservation.stamp:
                return False
        return True

    async def _release(self, key: str) -> None:
        if reservation := self.reservations.get(key):
            names = (each.name for each in reservation.names)
            await self._reserved.release_all(
                name for name in names if self._reserved.owner(name) is reservation
            )
            del self.reservations[key]

    @contextlib.asynccontextmanager
    async def _turn(self, key: str) -> AsyncIterator[None]:
        while key in self._busy:
            await self._busy[key].wait()
        self._busy[key] = trio.Event()
        try:
            with trio.CancelScope(shield=True):
                yield
        finally:
            self.end(key)


_ANYBODY = LockOwner()
