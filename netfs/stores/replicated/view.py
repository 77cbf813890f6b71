"""A frozen view through a proxy: the newest of the backends' own views.

Each of those has a commit whole or not at all, and so does their merger.
"""

import trio

from netfs.core.records import WHOLE, Condition, Entry, Page, Selection
from netfs.core.replica import Peek
from netfs.errors import ConditionFailed, InvalidArgument, NotFound, Unreachable
from netfs.protocol import fields
from netfs.protocol.wire import Job
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.backends.download import BackendDownload, BackendRead, DownloadSources
from netfs.stores.replicated.participants import NO_OP, Participants
from netfs.stores.replicated.racing import Racing
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.survey import Survey, merge

#: Tries at freezing while no repair arrives, and the pause between them.
_ATTEMPTS, _PAUSE = 50, 0.01


class ReplicatedView:
    """A :class:`~netfs.core.store.View` that merges one view on each backend.

    Call ``open`` first.
    """

    def __init__(
        self, backend_set: BackendSet, racing: Racing, read_repair: ReadRepair
    ) -> None:
        self._backend_set, self._read_repair = backend_set, read_repair
        self._participants = Participants(backend_set, racing)
        self._frozen_on: set[Backend] = set()

    async def open(self, prefix: str, room: int) -> None:
        try:
            for _ in range(_ATTEMPTS):
                if await self._freeze(prefix, room):
                    break
                await self.aclose()
                await trio.sleep(_PAUSE)
            else:
                raise Unreachable("repair keeps changing the backends that must agree")
        except BaseException:
            await self.aclose()
            raise
        self._participants.racing = None  # from now on, each page needs them all
        self._frozen_on = set(self._participants.connections)

    async def _freeze(self, prefix: str, room: int) -> bool:
        """Return False if repairs got in between; see ``ReplicatedReader.list``."""
        backend_set, participants = self._backend_set, self._participants
        backend_set.require(before := await participants.enlist(NO_OP, {}))
        participants.require_ability(Job.FREEZE)
        request = {"prefix": prefix, "room": room, "whole": True}
        answers = await participants.call(Job.FREEZE, request)
        backend_set.require(answers)
        await participants.keep_successful(answers, "freezing")
        if backend_set.is_majority:
            backend_set.require(after := await participants.call(NO_OP, {}))
            moved = [
                b
                for b in participants.connections
                if after.ok.get(b) != before.ok.get(b)
            ]
            await participants.dismiss(moved)
        return len(participants.connections) >= backend_set.quorum

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        survey, page = await self._survey(prefix, after, limit)
        versions = [entry for _, entry in sorted(survey.newest.items())]
        return page._replace(entries=versions).cut_to(limit)

    async def read(self, name: str, selection: Selection = WHOLE) -> BackendDownload:
        survey, _ = await self._survey(name, "", 1)
        entry = survey.newest.get(name)
        if entry is None or entry.deleted:
            raise NotFound(f"{name!r} does not exist")
        Condition(if_digest=selection.if_digest).check(name, entry)
        # Only backends with this version: leaving a download unread would close
        # its connection, and with it that backend's view.
        stale = survey.lacking(name)
        sources = DownloadSources(
            lambda: [
                backend
                for backend in self._participants.connections
                if backend not in stale
            ],
            self._read,
            lambda name: None,
        )
        download = _ViewDownload(entry, selection, sources, self._participants)
        if selection.unless_digest != entry.sha512:
            await download.start()
        return download

    async def aclose(self) -> None:
        await self._participants.dismiss(self._participants.connections)

    async def _survey(self, prefix: str, after: str, limit: int) -> tuple[Survey, Page]:
        request = {"prefix": prefix, "after": after, "limit": limit, "frozen": True}
        pages = (await self._participants.call(Job.LIST, request)).decoded(
            fields.read_page
        )
        # Pages from different sets of backends might each show half of a commit.
        if pages.ok.keys() != self._frozen_on:
            raise (
                pages.first(InvalidArgument)
                or pages.first(ConditionFailed)
                or ConditionFailed("a backend has lost the frozen files")
            )
        survey, page = merge(pages.ok)
        await self._read_repair.confirm(survey.stamps, survey.held)
        return survey, page

    async def _read(
        self, backend: Backend, name: str, selection: Selection
    ) -> BackendRead:
        connection = self._participants.connections[backend]
        reading = await connection.start_read(name, selection, frozen=True)
        return BackendRead(
            backend, connection, Peek(reading.entry, False), pooled=False
        )


class _ViewDownload(BackendDownload):
    """A download from one backend that keeps the views on the others alive."""

    def __init__(
        self,
        entry: Entry,
        selection: Selection,
        sources: DownloadSources,
        participants: Participants,
    ) -> None:
        super().__init__(entry, selection, sources, None)
        self._participants = participants

    async def next_piece(self) -> bytes | None:
        await self._participants.keep_alive()
        return await super().next_piece()
