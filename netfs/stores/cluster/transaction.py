"""A transaction on a ClusterStore."""

import contextlib
import os
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial

import trio

from netfs.core.names import ancestors
from netfs.core.pending import Pending
from netfs.core.records import (
    ALWAYS,
    PLAIN,
    STASHED,
    WHOLE,
    Attributes,
    Condition,
    Entry,
    Page,
    Reach,
    Selection,
)
from netfs.core.replica import Replica
from netfs.core.stamps import Clock
from netfs.core.streams import Download, Upload
from netfs.errors import (
    CommitUnknown,
    NameClash,
    NetfsError,
    NotFound,
    Unfinished,
    Unsupported,
)
from netfs.protocol.wire import Job
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster import garbage
from netfs.stores.cluster.catalog import Catalog, batches
from netfs.stores.cluster.commit import ClusterOutcomes, ClusterWrite, publish
from netfs.stores.cluster.copies import Copies
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import Message, RangeResult
from netfs.stores.cluster.garbage import Garbage
from netfs.stores.cluster.lease import ProxyLease
from netfs.stores.cluster.locks import ClusterLocks
from netfs.stores.cluster.members import Members
from netfs.stores.cluster.records import Record
from netfs.stores.cluster.staged_content import StagedContent
from netfs.stores.cluster.upload import ClusterUpload


class ClusterTransaction:
    """A :class:`~netfs.core.store.Transaction` with its locks in etcd.

    Content is committed on the backends as it arrives, under ids that nothing refers
    to until etcd publishes them.
    """

    def __init__(
        self,
        catalog: Catalog,
        members: Members,
        copies: Copies,
        proxy_lease: ProxyLease,
        outcomes: ClusterOutcomes,
        clock: Clock,
    ) -> None:
        self._catalog, self._members, self._copies = catalog, members, copies
        self._proxy_lease, self._outcomes, self._clock = proxy_lease, outcomes, clock
        self._reset()

    def _reset(self) -> None:
        self._pending: Pending[ClusterWrite] = Pending()
        self._locks = ClusterLocks(self._catalog, self._proxy_lease)
        self._content = StagedContent(
            self._catalog, self._members, self._copies, self._locks.id
        )

    @property
    def pending(self) -> int:
        return len(self._pending.writes)

    async def stat(self, name: str) -> Entry:
        return self._members.entry(await self._current(name))

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        found, end = await self._catalog.page(prefix, after, limit)
        page = Page([self._members.entry(record) for record in found], end)
        return self._pending.overlay(page, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        return await self._copies.read(await self._current(name), selection)

    async def put(
        self,
        name: str,
        size: int | None,
        attributes: Attributes = PLAIN,
        condition: Condition = ALWAYS,
        mtime_ns: int | None = None,
    ) -> Upload:
        mtime_ns = time.time_ns() if mtime_ns is None else mtime_ns
        # The digest is not known yet, and an empty one would mean a delete.
        entry = Entry(name, size or 0, "unknown", mtime_ns, "", attributes)

        async def finished(holders: Sequence[Backend], size: int, sha512: str) -> Entry:
            whole = record._replace(entry=entry._replace(size=size, sha512=sha512))
            self._add(write, await self._content.fill(whole, holders))
            return whole.entry

        async with self._undoing(name):
            write = await self._claim(entry, condition)
            record = write.record
            header = self._copies.put_header(entry, record.id) | {"size": size}
            follow_ups = partial(self._content.follow_ups, record)
            aborted = partial(self._unlock_if_unused, name)
            return await _started(
                ClusterUpload(
                    self._members, name, Job.PUT, header, follow_ups, finished, aborted
                )
            )

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        async with self._undoing(name):
            write = await self._claim(Entry(name, 0, "", time.time_ns()), condition)
            self._add(write, write.record)

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        lacking = (await self._content.ask_missing(digests, reach)).ok.values()
        return [digest for digest in digests if all(digest in s for s in lacking)]

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> Upload:
        async def finished(holders: Sequence[Backend], size: int, sha512: str) -> Entry:
            return Entry(STASHED, size, sha512, 0)

        await self._members.require_enough()
        header = self._content.stash_header(size, executable, reach)
        nothing = trio.lowlevel.cancel_shielded_checkpoint
        return await _started(
            ClusterUpload(
                self._members,
                STASHED,
                Job.STASH,
                header,
                lambda _: [],
                finished,
                nothing,
            )
        )

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        async with self._undoing(entry.name):
            write = await self._claim(entry, condition)
            holders = await self._content.link(write.record, reach)
            self._add(write, await self._content.fill(write.record, holders))

    async def withdraw(self, name: str) -> None:
        if name not in self._pending.writes:
            raise NotFound(f"no write of {name!r} is pending")
        self._pending.record(name, self._pending.writes[name].earlier)
        await self._unlock_if_unused(name)

    async def prepare(self) -> None:
        if self._pending.writes:
            self._locks.require_intact(
                *await self._catalog.read(kv.get(self._locks.key))
            )
            await self._complete()

    async def commit(self, commit_id: str | None = None) -> str:
        writes = self._pending.writes
        stamps = (w.before.entry.stamp for w in writes.values() if w.before)
        stamp = self._clock.stamp(above=max(stamps, default=""))
        unpublished = True
        try:
            while unpublished and (writes or commit_id):
                same_members = self._members.unchanged
                await self._complete()
                with trio.CancelScope(shield=True):
                    identity = commit_id or self._locks.id
                    if await publish(
                        self._catalog,
                        self._outcomes,
                        self._locks,
                        self._content,
                        writes,
                        same_members,
                        identity,
                        stamp,
                    ):
                        unpublished = False
                        await self._content.unmark()
                    else:
                        await self._members.refresh()
        except CommitUnknown:
            unpublished = False  # if it failed, the keeper finds its intents
            raise
        finally:
            await self._end(discard=unpublished)
        return stamp

    async def rollback(self) -> None:
        await self._end(discard=True)

    def begin_restore(self) -> None:
        """This store protects no names."""

    def replica(self) -> Replica:
        raise Unsupported("a cluster cannot be a proxy's backend")

    def express(self) -> None:
        return None

    async def _current(self, name: str) -> Record:
        catalog = self._catalog
        if write := self._pending.writes.get(name):
            if write.entry.deleted:
                raise NotFound(f"{name!r} does not exist")
            return write.record
        asset, lock = await catalog.read(
            kv.get(catalog.key("assets", name)), kv.get(catalog.key("locks", name))
        )
        if record := catalog.record(asset, name):
            if not self._members.knows(record):
                await self._members.refresh()
            return record
        if lock.value not in (None, self._locks.id):
            raise Unfinished(f"{name!r} does not exist; its upload is not committed")
        raise NotFound(f"{name!r} does not exist")

    async def _claim(self, entry: Entry, condition: Condition) -> ClusterWrite:
        """Lock a name and check that it can be written, recording the intent."""
        catalog, name = self._catalog, entry.name
        record, intents = Record(entry), []
        reads = catalog.version_reads(name)
        if not entry.deleted:
            await self._members.require_enough()
            record = Record(entry, os.urandom(16).hex())
            intents.append(self._content.intent(record.id, name))
            reads += _clash_reads(catalog, name)
        asset, tombstone, *around = await self._locks.acquire(name, intents, reads)
        before = catalog.version_from(name, asset, tombstone)
        current = self._pending.writes.get(name) or before
        condition.check(name, current.entry if current else None)
        if not entry.deleted:
            in_the_way = await _find_clashes(catalog, name, around, self._pending)
            return ClusterWrite(record, before, in_the_way)
        if current is None or current.entry.deleted:
            raise NotFound(f"{name!r} does not exist")
        return ClusterWrite(record, before)

    def _add(self, write: ClusterWrite, record: Record) -> None:
        name = record.entry.name
        if earlier := self._pending.writes.get(name):
            earlier = earlier._replace(earlier=None)
        self._pending.record(name, write._replace(record=record, earlier=earlier))

    async def _complete(self) -> None:
        """Check the names again, and replace the copies on backends that have gone."""
        writes = self._pending.writes
        for name, write in writes.items():
            if not write.entry.deleted:
                _require_no_clash(name, write.in_the_way, self._pending)
                record = await self._content.fill(write.record)
                writes[name] = write._replace(record=record)

    @contextlib.asynccontextmanager
    async def _undoing(self, name: str) -> AsyncIterator[None]:
        try:
            yield
        except BaseException:
            await self._unlock_if_unused(name)
            raise

    async def _unlock_if_unused(self, name: str) -> None:
        if not self._pending.writes:
            await self._end(discard=True)
        elif name in self._locks.held and name not in self._pending.writes:
            with contextlib.suppress(NetfsError):  # then ``_end`` frees it
                await self._locks.release([name])

    async def _end(self, discard: bool) -> None:
        """Free the locks and, if `discard`, mark the staged content as garbage.

        If etcd does not answer now, the keeper cleans up later.
        """
        catalog, locks, content = self._catalog, self._locks, self._content
        self._reset()
        with trio.CancelScope(shield=True), contextlib.suppress(NetfsError):
            last = []
            try:
                if discard:
                    for part in batches(list(content.sent.items())):
                        mark = garbage.mark(catalog, Garbage(locks.id, dict(part)))
                        await catalog.txn([], [mark])
                    last.append(kv.delete(content.intents))
            finally:
                await locks.close(last)


async def _started(upload: ClusterUpload) -> ClusterUpload:
    try:
        await upload.start()
    except BaseException:
        await upload.abort()
        raise
    return upload


def _clash_reads(catalog: Catalog, name: str) -> list[Message]:
    """Return what ``_find_clashes`` needs to have been read under the name's lock."""
    above = (catalog.key("assets", folder) for folder in ancestors(name))
    return [kv.get(catalog.under("assets", name), 1), *map(kv.get, above)]


async def _find_clashes(
    catalog: Catalog,
    name: str,
    found: Sequence[RangeResult],
    pending: Pending[ClusterWrite],
) -> list[str]:
    """Return the committed files in the way. Raise unless `pending` deletes them."""
    names = [catalog.rest(item, "assets") for each in found for item in each.items]
    _require_no_clash(name, names, pending)
    if found[0].total > 1:
        async with catalog.scanning(catalog.under("assets", name)) as pages:
            async for page in pages:
                more = [catalog.rest(item, "assets") for item in page]
                _require_no_clash(name, more, pending)
                names += more
    return names


def _require_no_clash(
    name: str, committed: Sequence[str], pending: Pending[ClusterWrite]
) -> None:
    """Raise if `name` would be a file and a folder at once."""
    others = [other for other in committed if not pending.deletes(other)]
    others += filter(pending.puts, ancestors(name))
    if pending.puts_below(name) or any(len(other) > len(name) for other in others):
        raise NameClash(f"{name!r} is a folder")
    if others:
        raise NameClash(f"{others[0]!r} is a file, so it cannot hold {name!r}")
