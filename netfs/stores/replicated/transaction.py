"""A transaction on a ReplicatedStore."""

import logging
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NoReturn, TypeVar

import trio

from netfs.client.server_connection import Put, put_header
from netfs.core import stamps
from netfs.core.pending import Pending
from netfs.core.records import (
    ALWAYS,
    PLAIN,
    WHOLE,
    Attributes,
    Condition,
    Entry,
    Page,
    Reach,
    Selection,
)
from netfs.core.replica import Peek
from netfs.core.stamps import Clock
from netfs.errors import (
    NameClash,
    NetfsError,
    NotFound,
    Unsupported,
)
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import limits
from netfs.stores.backends.answers import Answers
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.backends.download import BackendDownload, BackendRead, DownloadSources
from netfs.stores.backends.express import run_express
from netfs.stores.replicated import pool
from netfs.stores.replicated.claims import Claims, ReplicatedWrite
from netfs.stores.replicated.committing import Commits
from netfs.stores.replicated.participants import NO_OP, Participants
from netfs.stores.replicated.racing import Racing
from netfs.stores.replicated.reader import ReplicatedReader
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.upload import TINY, ReplicatedUpload

log = logging.getLogger("netfs.proxy")

_T = TypeVar("_T")


class ReplicatedTransaction:
    """A :class:`~netfs.core.store.Transaction` that runs on all backends in step.

    Each backend has a transaction of its own, and all commit with the same stamp.
    """

    def __init__(
        self,
        backend_set: BackendSet,
        clock: Clock,
        reader: ReplicatedReader,
        read_repair: ReadRepair,
        racing: Racing,
        commits: Commits,
        nursery: trio.Nursery,
    ) -> None:
        self._commits, self._nursery = commits, nursery
        self._backend_set, self._clock = backend_set, clock
        self._reader, self._read_repair = reader, read_repair
        self._participants = Participants(backend_set, racing)
        #: Exempts its puts from the backends' ``--max-file-size``.
        self.puts_generated = False
        self._reset()

    def _reset(self) -> None:
        self._pending: Pending[ReplicatedWrite] = Pending()
        self._claims = Claims(
            self._backend_set,
            self._reader,
            self._read_repair,
            self._participants,
            self._pending,
        )
        #: The commit's stamp must be above this one.
        self._above = ""
        self._withdrew = False

    @property
    def pending(self) -> int:
        return len(self._pending.writes)

    @property
    def max_file_size(self) -> int | None:
        each = [backend.max_file_size for backend in self._backend_set.voters]
        return limits.shared_by(each, self._backend_set.quorum)

    @property
    def max_operations(self) -> int | None:
        each = [backend.max_operations for backend in self._backend_set.voters]
        return limits.shared_by(each, self._backend_set.quorum)

    def begin_restore(self) -> None:
        """This store protects no names."""

    def replica(self) -> NoReturn:
        raise Unsupported("a proxy cannot be the backend of another")

    def express(self) -> "ReplicatedTransaction":
        return self

    def put_now(self, *request: object) -> None:
        """Everything has to wait for the backends."""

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
        if len(content) > TINY or name in self._pending.writes:
            return False
        entry = Entry(name, len(content), sha512, self._clock.now(), "", attributes)
        work = partial(self._put_whole, entry, content, condition)
        self._nursery.start_soon(run_express, work, done)
        return True

    def commit_soon(
        self, commit_id: str | None, done: Callable[[str | NetfsError], None]
    ) -> bool:
        self._nursery.start_soon(run_express, partial(self.commit, commit_id), done)
        return True

    @property
    def locked(self) -> Collection[str]:
        return self._pending.writes.keys()

    async def stat(self, name: str) -> Entry:
        await self._participants.keep_alive()
        if (write := self._pending.writes.get(name)) is None:
            return await self._reader.stat(name)
        if write.entry.deleted:
            raise NotFound(f"{name!r} does not exist")
        return write.entry

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        await self._participants.keep_alive()
        page = await self._reader.list(prefix, after, limit)
        return self._pending.overlay(page, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> BackendDownload:
        await self._participants.keep_alive()
        if name not in self._pending.writes:
            return await self._reader.read(name, selection)
        entry = await self.stat(name)
        Condition(if_digest=selection.if_digest).check(name, entry)
        self._participants.require_quorum()
        sources = DownloadSources(
            lambda: [*self._participants.connections], self._read, lambda name: None
        )
        download = BackendDownload(entry, selection, sources, None)
        await download.start()
        return download

    async def put(
        self,
        name: str,
        size: int | None,
        attributes: Attributes = PLAIN,
        condition: Condition = ALWAYS,
        mtime_ns: int | None = None,
    ) -> ReplicatedUpload:
        when = self._clock.now() if mtime_ns is None else mtime_ns

        async def finished(answers: Answers[Any], size: int, sha512: str) -> Entry:
            await self._keep_or_undo(name, answers)
            return self._add(
                Entry(name, size, sha512, when, "", upload.final(attributes))
            )

        header = put_header(Put(name, size, attributes, ALWAYS, when))
        header |= limits.generated(self.puts_generated)
        quorum = self._backend_set.quorum
        upload = ReplicatedUpload(
            Job.PUT, header, self._participants, quorum, finished, self._claims.release
        )
        try:
            await self._claim(name, False, condition)
            await upload.start()
        except BaseException:
            await upload.abort()
            raise
        return upload

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        try:
            await self._claim(name, True, condition)
            answers = await self._participants.call(Job.DELETE, {"name": name})
            await self._keep_or_undo(name, answers)
        except BaseException:
            await self._claims.release()
            raise
        self._add(Entry(name, 0, "", self._clock.now()))

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        await self._participants.keep_alive()
        return await pool.missing(self._reader, digests, reach)

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> ReplicatedUpload:
        await self._participants.keep_alive()
        return await pool.stash(
            self._backend_set, size, executable, reach, self._participants
        )

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        try:
            await self._claim(entry.name, False, condition)
            self._participants.require_ability(Job.LINK)
            request = fields.write_link(entry) | fields.write_reach(reach)
            await self._keep_or_undo(
                entry.name, await self._participants.call(Job.LINK, request)
            )
        except BaseException:
            await self._claims.release()
            raise
        self._add(entry)

    async def withdraw(self, name: str) -> None:
        if (write := self._pending.writes.get(name)) is None:
            raise NotFound(f"no write of {name!r} is pending")
        answers = await self._participants.call(Job.WITHDRAW, {"name": name})
        await self._participants.keep_successful(answers, f"withdrawing {name!r}")
        self._pending.record(
            name, write.earlier and ReplicatedWrite(write.earlier, None)
        )
        self._withdrew = True
        if not self.pending:
            await self._participants.dismiss(self._participants.connections, clean=True)

    async def prepare(self) -> None:
        if self.pending:
            await self._prepare(Job.PREPARE, {})

    async def commit(self, commit_id: str | None = None) -> str:
        backend_set, participants = self._backend_set, self._participants
        try:
            key = stamps.key_for(commit_id) if commit_id else None
            stamp = self._clock.stamp(self._above, key)
            if not self.pending:
                if not commit_id:
                    return stamp
                # Its id is recorded all the same, for its outcome.
                backend_set.require(await participants.enlist(NO_OP, {}))
            elif backend_set.quorum > 1 and not self._commits.are_voted_on(
                participants
            ):
                # Should the commit reach too few backends and surface later, the
                # promise keeps it below all the commits that were made meanwhile.
                await self._prepare(Job.PROMISE, {"stamp": stamp})
            elif self._withdrew:
                await self.prepare()
            participants.require_quorum()
            with trio.CancelScope(shield=True):
                await self._commits.commit(participants, commit_id, stamp)
            return stamp
        finally:
            await self.rollback()

    async def rollback(self) -> None:
        self._reset()
        await self._participants.dismiss(self._participants.connections)

    async def _prepare(self, job: Job, header: Header) -> None:
        self._participants.require_quorum()
        answers = await self._participants.call(job, header)
        if self._withdrew and (clash := answers.first(NameClash)):
            raise clash
        answers.require(self._backend_set.quorum)
        await self._participants.keep_successful(answers, "preparing a commit")

    async def _put_whole(
        self, entry: Entry, content: bytes, condition: Condition
    ) -> Entry:
        """Send claim and content together, unless that meets with any trouble."""
        name, size, sha512, mtime_ns, _, attributes, *_ = entry
        backends = self._participants.connections or self._backend_set.voters
        if all("standing" in b.report and b.max_file_size >= size for b in backends):
            header = put_header(Put(name, size, attributes, ALWAYS, mtime_ns))
            request = wire.with_body(Job.WRITE, header, content, sha512)
            above = await self._claims.take_with(entry, request, condition)
            if above is not None:
                self._above = max(self._above, above)
                return self._add(entry)
        upload = await self.put(name, size, attributes, condition, mtime_ns)
        try:
            await upload.write(content)
            return await upload.finish(sha512)
        finally:
            await upload.abort()

    async def _claim(self, name: str, delete: bool, condition: Condition) -> None:
        self._above = max(self._above, await self._claims.take(name, delete, condition))

    async def _keep_or_undo(self, name: str, answers: Answers[_T]) -> None:
        """Keep a write that a quorum took. Otherwise take it back, and raise."""
        participants, quorum = self._participants, self._backend_set.quorum
        if len(answers.ok) >= quorum:
            return await participants.keep_successful(answers, f"writing {name!r}")
        write = self._pending.writes.get(name)
        took = [
            backend for backend in answers.ok if backend in participants.connections
        ]
        # They remember only one earlier write, so after two they would now differ.
        if not (write and write.earlier):
            undone = await participants.call(Job.WITHDRAW, {"name": name}, took)
            took = [
                b for b in took if b in participants.connections and b not in undone.ok
            ]
        await participants.dismiss(took)
        return answers.require(quorum)

    def _add(self, entry: Entry) -> Entry:
        earlier = self._pending.writes.get(entry.name)
        self._pending.record(
            entry.name, ReplicatedWrite(entry, earlier.entry if earlier else None)
        )
        return entry

    async def _read(
        self, backend: Backend, name: str, selection: Selection
    ) -> BackendRead:
        connection = self._participants.connections[backend]
        reading = await connection.start_read(name, selection)
        return BackendRead(backend, connection, Peek(reading.entry, True), pooled=False)
