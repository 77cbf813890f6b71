"""The locks of one transaction, in etcd.

They count for as long as the key ``open/TRANSACTION`` exists, which is on the proxy's
lease. So one comparison shows that all are still held. Any request that changes a lock
writes that key again, and so no earlier one can still land after it.

A request for each name would be most of the cost of a large commit. So a transaction
may lock a whole folder for the time being. Another that needs a name in there says so,
and waits a moment while that lock is exchanged for those of the names that were used.
"""

import contextlib
import itertools
from collections.abc import Iterable, Sequence

import trio

from netfs.core.names import ancestors, covers
from netfs.errors import Locked, NetfsError, NoSpace, Unreachable
from netfs.stores.cluster.catalog import leftovers, records
from netfs.stores.cluster.catalog.catalog import Catalog, Write
from netfs.stores.cluster.catalog.records import FOLDER, WANTED, Lock
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.errors import LeaseGone
from netfs.stores.cluster.etcd.kv import KeyValue, Message, RangeResult, Span
from netfs.stores.cluster.lease import ProxyLease

#: Folders above a name that are compared one by one. A range stands for the rest.
DEPTH = 16
#: Locks to a request, and so the most that the lock of a folder stands in for.
_AT_ONCE = 1000
#: Seconds between looks at whether a folder is wanted, and until an idle one is let go.
_LOOK, _IDLE = 0.03, 0.25
#: Seconds to wait for a folder. Its holder takes longer only if it is dead or frozen.
_PATIENCE = 3
#: Folders that a transaction remembers.
MAX_FOLDERS = 10_000


def lost() -> Unreachable:
    return Unreachable(
        "the transaction is lost: the proxy was out of touch with etcd, and with "
        "that lost its locks"
    )


class ClusterLocks:
    """The names that one transaction has locked.

    A lock on a name also keeps others from the names above and below it.
    """

    def __init__(self, catalog: Catalog, proxy_lease: ProxyLease) -> None:
        self._catalog, self._proxy_lease = catalog, proxy_lease
        self.id = proxy_lease.new_transaction()
        self.key = catalog.key("open", self.id)
        self.held: set[str] = set()
        #: The folder that is locked whole, and the names that only its lock covers.
        self.folder: str | None = None
        self._unwritten: set[str] = set()
        #: Whether somebody has had to wait for a folder.
        self.was_wanted = False
        #: Folders with one of our locks below them, which nobody else can lock.
        self._shielded: set[str] = set()
        #: Held for each request that compares ``key``.
        self.turn = trio.Lock()
        self._steps = itertools.count()
        #: When ``key`` was last written.
        self._revision = 0
        #: Whether a request has failed in a way that may have left something in etcd.
        self._is_untidy = False

    @property
    def intact(self) -> Message:
        """An etcd comparison that holds while all the locks do."""
        return kv.written_at(self.key, self._revision)

    def require_intact(self, found: RangeResult) -> None:
        """Raise unless `found`, a reading of ``key``, shows the locks to be held."""
        if sum(item.revision for item in found.items) != self._revision:
            raise lost()

    def is_in_folder(self, name: str) -> bool:
        return self.folder is not None and name.startswith(self.folder + "/")

    async def acquire_in_folder(self, name: str) -> None:
        """Lock a name that ``is_in_folder``."""
        if name not in self.held:
            self.held.add(name)
            self._unwritten.add(name)
        if len(self._unwritten) >= _AT_ONCE:
            with trio.CancelScope(shield=True):
                async with self.turn:
                    await self._write_out()

    async def acquire(self, name: str, reads: Sequence[Message]) -> list[RangeResult]:
        """Lock `name`, and read in the same step, or raise ``Locked``."""
        if self.folder and covers(name, self.folder):
            await self.release_folder()
        deadline, since = trio.current_time() + _PATIENCE, 0
        if name.count("/") > DEPTH:
            since = await self._clear_way(name, deadline)
        while (found := await self._take(name, "", since, reads)) is None:
            since = await self._clear_way(name, deadline)
        return found

    async def acquire_folder(self, folder: str) -> bool:
        """Lock all names below `folder`, if nobody else has one."""
        await self.release_folder()
        if not self.held.isdisjoint([folder, *ancestors(folder)]):
            return False
        try:
            since = await self._clear_way(folder, None)
        except Locked:
            return False
        if folder in self.held or await self._take(folder, FOLDER, since, []) is None:
            return False
        self._proxy_lease.nursery.start_soon(self._tend, folder)
        return True

    async def release_folder(self) -> None:
        """Exchange the lock of a folder for those of the names that were used."""
        with trio.CancelScope(shield=True):
            async with self.turn:
                if folder := self.folder:
                    self.folder = None
                    try:
                        await self._write_out()
                        await self._change(self._deletes([folder]))
                    except BaseException:
                        self._revision, self._is_untidy = -1, True
                        raise

    async def release(self, names: Iterable[str]) -> None:
        with trio.CancelScope(shield=True):
            async with self.turn:
                self._shielded.clear()
                for part in kv.batches(names, _key_size):
                    if not self._unwritten.issuperset(part):
                        await self._change(self._deletes(part))
                    self.held.difference_update(part)
                    self._unwritten.difference_update(part)

    async def stage(self, locks: Iterable[tuple[str, Lock]]) -> None:
        """Give the locks of held names other values, once no folder is held."""
        puts = (self._put(name, lock) for name, lock in locks)
        for part in kv.batches(puts, len, _AT_ONCE):
            with trio.CancelScope(shield=True):
                async with self.turn:
                    await self._change(kv.packed(part))
            await trio.lowlevel.checkpoint_if_cancelled()

    async def confirm(self) -> None:
        """Raise unless the locks are held, and etcd takes writes."""
        with trio.CancelScope(shield=True):
            async with self.turn:
                await self._change([])

    def in_etcd(self) -> list[str]:
        """Return the names that have a key of ours below ``locks``."""
        return [*(self.held - self._unwritten), *filter(None, [self.folder])]

    def ending(self) -> list[Message]:
        """Return the operations that free all the locks, given ``intact``."""
        return [*self._deletes(self.in_etcd()), kv.delete(self.key)]

    def ended(self) -> None:
        """Say that the operations of ``ending`` have run."""
        self._revision, self.folder = 0, None
        self.held.clear()

    async def close(self) -> None:
        """Free the locks, or leave that to :meth:`ProxyLease.tidy`."""
        is_tidy = not (self._revision or self._is_untidy)
        try:
            if self._revision:
                async with self.turn:
                    is_tidy = await self._end() and not self._is_untidy
        finally:
            names = [] if is_tidy else [*self.held, *filter(None, [self.folder])]
            self.folder = None
            self._proxy_lease.closed(self.id, None if is_tidy else names)

    async def _end(self) -> bool:
        """Return whether the keys of the locks are gone too."""
        catalog, names = self._catalog, self.in_etcd()
        if len(names) > kv.BATCH:
            await catalog.txn([], [kv.delete(self.key)])
            return False
        write = Write([self.intact], self.ending(), [], names)
        try:
            return (await catalog.write(write)).succeeded
        except NoSpace:  # which is due to the company that it had
            return (await catalog.txn(write.compare, write.success)).succeeded

    async def _take(
        self, name: str, kind: str, since: int, reads: Sequence[Message]
    ) -> list[RangeResult] | None:
        """Return None if there is a lock in the way, or one later than `since`."""
        catalog, folders = self._catalog, list(ancestors(name))
        with trio.CancelScope(shield=True):
            async with self.turn:
                if name in self.held:
                    return await self._step([], reads, [], [name], False)
                keys = [
                    catalog.key("locks", folder)
                    for folder in folders
                    if folder not in self._shielded and folder not in self.held
                ]
                own = catalog.key("locks", name)
                compare = [*map(kv.absent, [own, *keys[:DEPTH]])]
                compare.append(kv.unwritten_since(kv.under(own), since))
                if len(keys) > DEPTH:
                    compare.append(kv.unwritten_since(Span(keys[DEPTH], own), since))
                put = self._put(name, Lock(self.id, kind))
                found = await self._step(compare, reads, [put], [name], bool(kind))
                if found is not None:
                    if len(self._shielded) > MAX_FOLDERS:
                        self._shielded.clear()
                    self._shielded.update(folders[:DEPTH])
                    if kind:
                        self.folder = name
                    else:
                        self.held.add(name)
        return found

    async def _clear_way(self, name: str, deadline: float | None) -> int:
        """Return a revision at which all locks at, above and below `name` were ours.

        Wait until `deadline` for the lock of a folder above it.
        """
        catalog = self._catalog
        below = catalog.under("locks", name)
        reads = [kv.get(catalog.key("locks", n)) for n in (name, *ancestors(name))]
        while deadline is None or trio.current_time() < deadline:
            first = await catalog.txn([], [kv.get(below, kv.BATCH), *reads[:DEPTH]])
            inside, *around = first.found + await catalog.read_all(reads[DEPTH:])
            locks = [item for each in around for item in each.items]
            live = await self._others(locks + inside.items)
            if not live and inside.total > len(inside.items):
                async with catalog.scanning(below, size=leftovers.PAGE) as pages:
                    async for page in pages:
                        if live := await self._others(page):
                            break
            if not live:
                # Ours, from a request whose reply was lost.
                ours = (item for item in locks if item.value == self.id)
                self.held.update(catalog.rest(item, "locks") for item in ours)
                return first.revision
            lock, where = records.load_lock(live[0]), catalog.rest(live[0], "locks")
            if not (deadline and lock.kind and name.startswith(where + "/")):
                break
            if lock.kind != WANTED:
                unchanged = kv.written_at(live[0].key, live[0].revision)
                wanted = self._put(where, lock._replace(kind=WANTED))
                await catalog.txn([unchanged], [wanted])
            await trio.sleep(_LOOK / 3)
        raise Locked(
            f"another connection is writing {name!r}, or a name above or below"
        )

    async def _others(self, locks: list[KeyValue]) -> list[KeyValue]:
        theirs = [i for i in locks if records.load_lock(i).transaction != self.id]
        return await leftovers.resolve(self._catalog, theirs)

    async def _tend(self, folder: str) -> None:
        """Release a folder as soon as it is wanted, or no longer used."""
        key, count, idle = self._catalog.key("locks", folder), 0, 0.0
        with contextlib.suppress(NetfsError):  # then the transaction is lost
            while idle < _IDLE and not self.was_wanted:
                await trio.sleep(_LOOK)
                if self.folder is not folder:
                    return
                idle = idle + _LOOK if count == len(self.held) else 0
                count = len(self.held)
                with contextlib.suppress(NetfsError):
                    (found,) = await self._catalog.read(kv.get(key))
                    self.was_wanted = found.value == Lock(self.id, WANTED).dump()
            if self.folder is folder:
                await self.release_folder()

    async def _write_out(self) -> None:
        lock = Lock(self.id)
        for part in kv.batches(list(self._unwritten), _key_size, _AT_ONCE):
            await self._change(kv.packed([self._put(name, lock) for name in part]))
            self._unwritten.difference_update(part)

    def _put(self, name: str, lock: Lock) -> Message:
        return kv.put(self._catalog.key("locks", name), lock.dump())

    def _deletes(self, names: Iterable[str]) -> list[Message]:
        return [kv.delete(self._catalog.key("locks", name)) for name in names]

    async def _change(self, writes: Sequence[Message]) -> None:
        await self._step([], [], writes, None, True)

    async def _step(
        self,
        compare: Sequence[Message],
        reads: Sequence[Message],
        writes: Sequence[Message],
        names: Sequence[str] | None,
        fences: bool,
    ) -> list[RangeResult] | None:
        """Return what was read, or None if `compare` does not hold.

        Without `names`, it gets a request of its own.
        """
        catalog, proxy_lease = self._catalog, self._proxy_lease
        value, lease = str(next(self._steps)), await proxy_lease.lease()
        fences = fences or not self._revision
        proxy_lease.open.add(self.id)

        async def send(lease: int) -> kv.TxnReply:
            fence = [kv.put(self.key, value, lease)] if fences else []
            lists = (
                [self.intact, *compare],
                [*reads, *writes, *fence],
                [kv.get(self.key)],
            )
            if names is None:
                return await catalog.txn(*lists)
            return await catalog.write(Write(*lists, names))

        try:
            try:
                reply = await send(lease)
            except LeaseGone:
                if self._revision:
                    raise lost() from None
                reply = await send(await proxy_lease.lease(expired=lease))
        except BaseException:
            self._is_untidy = True
            raise
        if reply.succeeded:
            self._revision = reply.revision if fences else self._revision
            return reply.found[: len(reads)]
        if fences and reply.found[0].value == value:  # an earlier attempt got through
            self._revision = reply.found[0].items[0].revision
            return await catalog.read(*reads)
        self.require_intact(reply.found[0])
        return None


def _key_size(name: str) -> int:
    return 6 * len(name) + 300
