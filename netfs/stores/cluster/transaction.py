"""A transaction on a ClusterStore."""

import contextlib
import hashlib
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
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
from netfs.errors import CommitUnknown, NameClash, NetfsError, NotFound, Unsupported
from netfs.protocol.wire import Job
from netfs.stores.backends import limits
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.express import run_express
from netfs.stores.backends.upload import SMALL
from netfs.stores.cluster.catalog import garbage, records
from netfs.stores.cluster.catalog.catalog import PAGE, Catalog
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.claims import ClusterClaim, ClusterClaims
from netfs.stores.cluster.commit import ClusterWrite, Publisher
from netfs.stores.cluster.content.copies import Copies
from netfs.stores.cluster.content.pool import ClusterPool, stash_reach
from netfs.stores.cluster.content.staged_content import StagedContent, not_there
from netfs.stores.cluster.content.upload import ClusterUpload, mismatch
from netfs.stores.cluster.content.writer import BackendWriter
from netfs.stores.cluster.lease import ProxyLease
from netfs.stores.cluster.locks import ClusterLocks
from netfs.stores.cluster.members import Members
from netfs.stores.cluster.outcomes import ClusterOutcomes
from netfs.stores.cluster.reader import ClusterReader
from netfs.util.tasks import in_turns


class ClusterTransaction:
    """A :class:`~netfs.core.store.Transaction` with its locks in etcd.

    Content is committed on the backends first, under ids that nothing refers to until
    etcd publishes them.
    """

    def __init__(
        self,
        catalog: Catalog,
        names: RecordReader,
        members: Members,
        copies: Copies,
        writer: BackendWriter,
        reader: ClusterReader,
        proxy_lease: ProxyLease,
        outcomes: ClusterOutcomes,
        clock: Clock,
    ) -> None:
        self._catalog, self._names, self._members = catalog, names, members
        self._copies, self._writer, self._reader = copies, writer, reader
        self._proxy_lease, self._outcomes, self._clock = proxy_lease, outcomes, clock
        self._claims = ClusterClaims(catalog, names)
        self._pool = ClusterPool(catalog, names, members)
        #: Exempts its puts from the backends' ``--max-file-size``.
        self.puts_generated = False
        self._reset()

    def _reset(self) -> None:
        catalog = self._catalog
        self._pending: Pending[ClusterWrite] = Pending()
        self._locks = locks = ClusterLocks(catalog, self._proxy_lease)
        self._claims.begin(locks)
        self._content = StagedContent(
            catalog, self._members, self._copies, self._writer, locks.id
        )
        self._publisher = Publisher(
            catalog, self._outcomes, locks, self._content, self._pending.writes
        )
        #: The commit's stamp must be above this one.
        self._above = ""
        self._withdrew = False

    @property
    def pending(self) -> int:
        return len(self._pending.writes)

    @property
    def locked(self) -> Collection[str]:
        return self._pending.writes.keys()

    @property
    def max_file_size(self) -> int | None:
        each = [backend.max_file_size for backend in self._members.writable]
        return limits.shared_by(each, self._members.copies)

    @property
    def max_operations(self) -> None:
        """A backend with a low limit gets the files in several commits."""

    async def stat(self, name: str) -> Entry:
        record = await self._own(name) or await self._reader.current(name)
        return self._members.entry(record)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        page = await self._reader.list(prefix, after, limit)
        return self._pending.overlay(page, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        if record := await self._own(name):
            return await self._copies.read(record, selection)
        return await self._reader.read(name, selection)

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

        async def keep(data: bytes, sha512: str) -> None:
            whole = entry._replace(size=len(data), sha512=sha512)
            await self._content.keep(whole, write.id, data, self.puts_generated)

        async def finished(holders: Sequence[Backend], size: int, sha512: str) -> Entry:
            final = upload.final(attributes)
            whole = entry._replace(size=size, sha512=sha512, attributes=final)
            if holders:
                self._content.note(write.id, holders)
                await self._content.fill(Record(whole, write.id))
            self._add(write._replace(entry=whole))
            return whole

        async with self._undoing(name):
            write = await self._claim(entry, condition)
            if size is None or size > SMALL:
                self._content.sent[write.id] = name
            header = self._copies.put_header(entry, write.id) | {"size": size}
            header |= limits.generated(self.puts_generated)
            aborted = partial(self._unlock_if_unused, name)
            upload = ClusterUpload(
                self._members, name, Job.PUT, header, keep, finished, aborted
            )
            return await _started(upload)

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        async with self._undoing(name):
            self._add(await self._claim(Entry(name, 0, "", time.time_ns()), condition))

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        found = await self._pool.find(digests, reach)
        return [digest for digest in digests if digest not in found]

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> Upload:
        async def finished(holders: Sequence[Backend], size: int, sha512: str) -> Entry:
            return Entry(STASHED, size, sha512, 0)

        await self._members.require_enough()
        header = {"size": size, "executable": executable, **stash_reach(reach)}
        nothing = trio.lowlevel.cancel_shielded_checkpoint
        return await _started(
            ClusterUpload(
                self._members, STASHED, Job.STASH, header, None, finished, nothing
            )
        )

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        async with self._undoing(entry.name):
            write = await self._claim(entry, condition)
            if not (found := await self._pool.find([entry.sha512], reach)):
                raise not_there(entry.name)
            await self._content.link(Record(entry, write.id), found[entry.sha512])
            self._add(write)

    async def withdraw(self, name: str) -> None:
        if name not in self._pending.writes:
            raise NotFound(f"no write of {name!r} is pending")
        self._record(name, self._pending.writes[name].earlier)
        self._withdrew = True
        await self._unlock_if_unused(name)

    async def prepare(self) -> None:
        if self._pending.writes:
            await self._locks.confirm()
            await self._complete()
            await self._publisher.prepare()

    async def commit(self, commit_id: str | None = None) -> str:
        writes, content = self._pending.writes, self._content
        stamp, revision, may_be_made = self._clock.stamp(self._above), None, False
        try:
            while revision is None and (writes or commit_id):
                same_members = self._members.unchanged
                if writes:
                    await self._complete()
                with trio.CancelScope(shield=True):
                    revision = await self._publisher.publish(
                        same_members,
                        commit_id or self._locks.id,
                        stamp,
                        content.manifest,
                    )
                    may_be_made = revision is not None
                    if revision is None:
                        await self._members.refresh()
                    elif writes and not await content.seal(stamp, revision):
                        self._proxy_lease.request_audit()
        except CommitUnknown:
            may_be_made = True
            self._proxy_lease.request_audit()  # for its seal, or else for its content
            raise
        finally:
            await self._end(may_be_made)
        return stamp

    async def rollback(self) -> None:
        await self._end(False)

    def begin_restore(self) -> None:
        """This store protects no names."""

    def replica(self) -> Replica:
        raise Unsupported("a cluster cannot be a proxy's backend")

    def express(self) -> "ClusterTransaction":
        return self

    def put_now(self, *request: object) -> None:
        """Everything may have to wait for etcd."""

    read_now = put_now

    def put_soon(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        condition: Condition,
        done: Callable[[Entry | NetfsError], None],
    ) -> bool:
        async def put() -> Entry:
            if hashlib.sha512(content).hexdigest() != sha512:
                raise mismatch(name)
            async with self._undoing(name):
                write = await self._claim(entry, condition)
                await self._content.keep(entry, write.id, content)
                self._add(write)
            return entry

        entry = Entry(name, len(content), sha512, time.time_ns(), "", attributes)
        if is_small := entry.size <= SMALL:
            self._proxy_lease.nursery.start_soon(run_express, put, done)
        return is_small

    def commit_soon(
        self, commit_id: str | None, done: Callable[[str | NetfsError], None]
    ) -> bool:
        commit = partial(self.commit, commit_id)
        self._proxy_lease.nursery.start_soon(run_express, commit, done)
        return True

    async def _own(self, name: str) -> Record | None:
        if (write := self._pending.writes.get(name)) is None:
            return None
        if not write.id:
            raise NotFound(f"{name!r} does not exist")
        if not self._content.holders(write.id):
            await self._content.flush()
        return self._publisher.record(write)

    async def _claim(self, entry: Entry, condition: Condition) -> ClusterWrite:
        """Lock a name, and check that it can be written."""
        name = entry.name
        if not entry.deleted:
            await self._members.require_enough()
        self._publisher.note_change(name)
        claim = await self._claims.take(name, not entry.deleted)
        before = claim.before
        current = self._pending.writes.get(name) or before
        condition.check(name, current.entry if current else None)
        if before:
            self._above = max(self._above, before.entry.stamp)
        replaces = before.id if before else None
        if not entry.deleted:
            content_id = records.new_id(self._catalog.identity.epoch)
            return ClusterWrite(
                entry, content_id, replaces, await self._clashes(name, claim)
            )
        if current is None or current.entry.deleted:
            await self._members.require_any()
            raise NotFound(f"{name!r} does not exist")
        return ClusterWrite(entry, "", replaces)

    async def _clashes(self, name: str, claim: ClusterClaim) -> Sequence[str]:
        """Return the committed files in the way. Raise unless we delete them."""
        _require_no_clash(name, [*claim.files_above, *claim.files_below], self._pending)
        found, after = [*claim.files_above], name if claim.files_below else None
        while after is not None:
            page, after = await self._names.page(name, after, PAGE)
            more = [record.entry.name for record in page]
            _require_no_clash(name, more, self._pending)
            found += more
        return tuple(found)

    def _add(self, write: ClusterWrite) -> None:
        name = write.entry.name
        if earlier := self._pending.writes.get(name):
            write = write._replace(earlier=earlier._replace(earlier=None))
        self._record(name, write)

    def _record(self, name: str, write: ClusterWrite | None) -> None:
        self._pending.record(name, write)
        self._publisher.note_change(name)
        self._content.manifest = ""

    async def _complete(self) -> None:
        """Check the names again, and have the content and the manifest in place."""
        pending = self._pending

        def versions() -> Iterator[Record]:
            writes = pending.writes.values()
            return (Record(w.entry, w.id) for w in writes if not w.is_void)

        if self._withdrew:
            async for name, write in in_turns(pending.writes.items()):
                if write.id:
                    _require_no_clash(name, write.in_the_way, pending)
        await self._content.complete(versions, self._publisher.note_change)

    @contextlib.asynccontextmanager
    async def _undoing(self, name: str) -> AsyncIterator[None]:
        try:
            yield
        except BaseException:
            await self._unlock_if_unused(name)
            raise

    async def _unlock_if_unused(self, name: str) -> None:
        if not self._pending.writes:
            await self._end(False)
        elif name in self._locks.held and name not in self._pending.writes:
            with contextlib.suppress(NetfsError):  # then ``_end`` frees it
                await self._claims.release(name)

    async def _end(self, may_be_made: bool) -> None:
        """Free the locks, and mark the content that is not used as garbage.

        If etcd does not answer now, the keeper cleans up later.
        """
        locks, content, writes = self._locks, self._content, self._pending.writes
        self._reset()
        with trio.CancelScope(shield=True):
            await content.close()
            for write in writes.values() if may_be_made else ():
                content.sent.pop(write.id, None)
            try:
                await locks.close()
                await garbage.mark_all(self._catalog, locks.id, content.sent.items())
            except NetfsError:
                if content.sent:
                    self._proxy_lease.request_audit()


async def _started(upload: ClusterUpload) -> ClusterUpload:
    try:
        await upload.start()
    except BaseException:
        await upload.abort()
        raise
    return upload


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
