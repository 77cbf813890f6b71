"""A transaction on a ReplicatedStore."""

from collections.abc import Sequence
from typing import Any, NoReturn, TypeVar

import trio

from netfs.client.server_connection import Put, put_header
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
from netfs.errors import CommitUnknown, NameClash, NotFound, Unsupported
from netfs.protocol import fields
from netfs.protocol.wire import Job
from netfs.stores.backends import pools
from netfs.stores.backends.answers import Answers
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.download import ReplicatedDownload, Sources, Tap
from netfs.stores.replicated.claims import Claims
from netfs.stores.replicated.participants import Participants
from netfs.stores.replicated.parts import Parts
from netfs.stores.replicated.upload import ReplicatedUpload
from netfs.stores.replicated.writes import ReplicatedWrite

_T = TypeVar("_T")


class ReplicatedTransaction:
    """See :class:`netfs.core.store.Transaction`."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._team = parts, Participants(parts.fleet)
        self._reset()

    def _reset(self) -> None:
        self._pending: Pending[ReplicatedWrite] = Pending()
        self._claims = Claims(self._parts, self._team, self._pending)
        self._above = ""
        #: The stamp of the commit, once it is prepared.
        self._stamp = ""
        self._withdrew = False

    @property
    def pending(self) -> int:
        return len(self._pending.writes)

    def replica(self) -> NoReturn:
        raise Unsupported("a proxy cannot be the backend of another")

    async def stat(self, name: str) -> Entry:
        await self._team.keep_alive()
        if (write := self._pending.writes.get(name)) is None:
            return await self._parts.reader.stat(name)
        if write.entry.deleted:
            raise NotFound(f"{name!r} does not exist")
        return write.entry

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        await self._team.keep_alive()
        page = await self._parts.reader.list(prefix, after, limit)
        return self._pending.overlay(page, prefix, after, limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> ReplicatedDownload:
        await self._team.keep_alive()
        if name not in self._pending.writes:
            return await self._parts.reader.read(name, selection)
        entry = await self.stat(name)
        Condition(if_digest=selection.if_digest).check(name, entry)
        self._team.require_quorum()
        sources = Sources(lambda: [*self._team.links], self._tap, lambda name: None)
        download = ReplicatedDownload(entry, selection, sources, None)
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
        when = self._parts.clock.now() if mtime_ns is None else mtime_ns

        async def finished(answers: Answers[Any], size: int, sha512: str) -> Entry:
            await self._settle(name, answers)
            return self._add(Entry(name, size, sha512, when, "", attributes))

        header = put_header(Put(name, size, attributes, ALWAYS, when))
        quorum = self._parts.fleet.quorum
        upload = ReplicatedUpload(
            Job.PUT, header, self._team, quorum, finished, self._claims.release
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
            answers = await self._team.call(Job.DELETE, {"name": name})
            await self._settle(name, answers)
        except BaseException:
            await self._claims.release()
            raise
        self._add(Entry(name, 0, "", self._parts.clock.now()))

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        await self._team.keep_alive()
        return await pools.missing(self._parts.fleet, digests, reach)

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> ReplicatedUpload:
        await self._team.keep_alive()
        return await pools.stash(self._parts.fleet, size, executable, reach, self._team)

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        try:
            await self._claim(entry.name, False, condition)
            self._team.require_ability(Job.LINK)
            request = fields.write_link(entry) | fields.write_reach(reach)
            await self._settle(entry.name, await self._team.call(Job.LINK, request))
        except BaseException:
            await self._claims.release()
            raise
        self._add(entry)

    async def withdraw(self, name: str) -> None:
        if (write := self._pending.writes.get(name)) is None:
            raise NotFound(f"no write of {name!r} is pending")
        answers = await self._team.call(Job.WITHDRAW, {"name": name})
        await self._team.go_on_with(answers, f"withdrawing {name!r}")
        self._pending.record(
            name, write.earlier and ReplicatedWrite(write.earlier, None)
        )
        self._stamp, self._withdrew = "", True
        if not self.pending:
            await self._team.dismiss(self._team.links, clean=True)

    async def prepare(self) -> None:
        if not self.pending:
            return
        self._team.require_quorum()
        quorum, stamp = self._parts.fleet.quorum, self._parts.clock.stamp(self._above)
        # Should the commit reach too few backends and surface later, the promise
        # keeps it below all the commits that were made meanwhile.
        job, header = (
            (Job.PROMISE, {"stamp": stamp}) if quorum > 1 else (Job.PREPARE, {})
        )
        answers = await self._team.call(job, header)
        if self._withdrew and (clash := answers.first(NameClash)):
            raise clash
        answers.require(quorum)
        await self._team.go_on_with(answers, "preparing a commit")
        self._stamp = stamp

    async def commit(self, commit_id: str | None = None) -> str:
        try:
            if not self._stamp and (self._withdrew or self._parts.fleet.quorum > 1):
                await self.prepare()
            stamp = self._stamp or self._parts.clock.stamp(self._above)
            if self.pending:
                self._team.require_quorum()
                with trio.CancelScope(shield=True):
                    await self._land(commit_id, stamp)
            return stamp
        finally:
            await self.rollback()

    async def rollback(self) -> None:
        self._reset()
        await self._team.dismiss(self._team.links)

    async def _land(self, commit_id: str | None, stamp: str) -> None:
        team, quorum = self._team, self._parts.fleet.quorum
        asked = [*team.links]
        request = {"id": commit_id, "stamp": stamp}
        answers = await team.call(Job.COMMIT, request)
        unsure = answers.first(CommitUnknown) or any(b not in team.links for b in asked)
        for backend in team.links:
            if backend in answers.failed:
                backend.complain(answers.failed[backend], "committing")
        await team.dismiss(team.links, clean=True)
        if len(answers.ok) < quorum and (answers.ok or unsure):
            why = "; ".join(f"{b}: {error}" for b, error in answers.failed.items())
            raise CommitUnknown(
                f"{len(answers.ok)} backends confirmed the commit, for a quorum of "
                f"{quorum}; it may yet appear ({why})"
            )
        answers.require(quorum)

    async def _claim(self, name: str, delete: bool, condition: Condition) -> None:
        self._above = max(self._above, await self._claims.take(name, delete, condition))

    async def _settle(self, name: str, answers: Answers[_T]) -> None:
        """Keep a write that a quorum took. Otherwise take it back, and raise."""
        team, quorum = self._team, self._parts.fleet.quorum
        if len(answers.ok) >= quorum:
            return await team.go_on_with(answers, f"writing {name!r}")
        write = self._pending.writes.get(name)
        took = [backend for backend in answers.ok if backend in team.links]
        # They remember only one earlier write, so after two they would now differ.
        if not (write and write.earlier):
            undone = await team.call(Job.WITHDRAW, {"name": name}, took)
            took = [b for b in took if b in team.links and b not in undone.ok]
        await team.dismiss(took)
        return answers.require(quorum)

    def _add(self, entry: Entry) -> Entry:
        earlier = self._pending.writes.get(entry.name)
        self._pending.record(
            entry.name, ReplicatedWrite(entry, earlier.entry if earlier else None)
        )
        self._stamp = ""
        return entry

    async def _tap(self, backend: Backend, name: str, selection: Selection) -> Tap:
        link = self._team.links[backend]
        reading = await link.start_read(name, selection)
        return Tap(backend, link, Peek(reading.entry, True), pooled=False)
