"""Reads through a proxy."""

import contextlib
import itertools
from collections.abc import Sequence

from netfs.core.records import Condition, Entry, Page, Selection
from netfs.core.replica import Peek
from netfs.errors import NetfsError, NotFound, Unfinished
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers, gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.backends.download import (
    BackendDownload,
    BackendRead,
    DownloadSources,
    open_read,
)
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.repair.suspects import Suspects
from netfs.stores.replicated.survey import Survey, merge


class ReplicatedReader:
    """Reads committed files: the newest version that any backend has.

    It returns a version only once a quorum has it.
    """

    def __init__(
        self, backend_set: BackendSet, suspects: Suspects, read_repair: ReadRepair
    ) -> None:
        self._backend_set = backend_set
        self._suspects = suspects
        self._read_repair = read_repair
        self._turn = itertools.count()

    async def stat(self, name: str) -> Entry:
        answers = await gather(
            await self._backend_set.enough(),
            lambda backend: backend.call(
                lambda connection: calls.peek(connection, name)
            ),
        )
        await self._require_newest(name, answers)
        peeks = answers.ok
        survey = _survey(peeks)
        return await self._existing(name, survey.newest.get(name), survey, peeks)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        survey, page = await self.versions(prefix, after, limit)
        await self._read_repair.confirm(survey.stamps, survey.held)
        return page.cut_to(limit)

    async def versions(
        self, prefix: str, after: str, limit: int, end: str | None = None
    ) -> tuple[Survey, Page]:
        """Like ``list``, but with what each backend has, and with no repair."""
        pages = await self._backend_set.ask(
            lambda connection: calls.versions(connection, prefix, after, limit)
        )
        return merge(pages.ok, end)

    async def read(self, name: str, selection: Selection) -> BackendDownload:
        if selection.reports_damage:
            self._suspects.add(name)
        await self._suspects.cleared(name)
        backends = await self._backend_set.enough()
        turn = next(self._turn) % len(backends)
        backends = backends[turn:] + backends[:turn]
        opened: BackendRead | None = None

        # One backend starts sending at once, since it most likely has the newest.
        async def ask(backend: Backend) -> Peek:
            nonlocal opened
            if backend is not backends[0]:
                return await backend.call(
                    lambda connection: calls.peek(connection, name)
                )
            opened = await open_read(backend, name, selection)
            return opened.peek

        try:
            peeks = await gather(backends, ask)
            await self._require_newest(name, peeks)
            survey = _survey(peeks.ok)
            entry = survey.newest.get(name)
            if entry and not entry.deleted and not (opened and _serves(opened, entry)):
                outdated, opened = opened, None
                if outdated:
                    outdated.close()
                opened = await self._read_from_a_holder(
                    entry, selection, backends, survey
                )
                entry = opened.peek.entry if opened else entry
            entry = await self._existing(name, entry, survey, peeks.ok)
            Condition(if_digest=selection.if_digest).check(name, entry)
        except BaseException:
            if opened:
                opened.close()
            raise
        sources = DownloadSources(
            lambda: self._backend_set.up, open_read, self._suspects.add
        )
        download = BackendDownload(entry, selection, sources, opened)
        await download.start()
        return download

    async def _require_newest(self, name: str, peeks: Answers[Peek]) -> None:
        """Raise unless `peeks` must include the newest version.

        A backend that cannot open its file may still show that it has no newer one.
        """
        if unsure := peeks.refused:
            peeks.require(self._backend_set.quorum)
            newest = _survey(peeks.ok).stamps.get(name, "")
            held = await gather(
                unsure,
                lambda b: b.call(lambda connection: calls.holdings(connection, [name])),
            )
            for backend, has in held.ok.items():
                if has.stamps.get(name, "") <= newest:
                    backend.note_error(peeks.failed.pop(backend), "reading")
        self._backend_set.require(peeks)

    async def _read_from_a_holder(
        self,
        entry: Entry,
        selection: Selection,
        backends: Sequence[Backend],
        survey: Survey,
    ) -> BackendRead | None:
        for backend in backends:
            held = survey.held.get(backend)
            if held and held.stamps.get(entry.name) == entry.stamp:
                with contextlib.suppress(NetfsError):
                    opened = await open_read(backend, entry.name, selection)
                    if _serves(opened, entry):
                        return opened
                    opened.close()
        return None

    async def _existing(
        self, name: str, entry: Entry | None, survey: Survey, peeks: dict[Backend, Peek]
    ) -> Entry:
        if entry:
            await self._read_repair.confirm({name: entry.stamp}, survey.held)
            if not entry.deleted:
                return entry
        if any(peek.locked for peek in peeks.values()):
            raise Unfinished(f"{name!r} does not exist; its upload is not committed")
        raise NotFound(f"{name!r} does not exist")


def _survey(peeks: dict[Backend, Peek]) -> Survey:
    return Survey({backend: [peek.entry] for backend, peek in peeks.items()})


def _serves(opened: BackendRead, newest: Entry) -> bool:
    """Whether a read has the newest version, or one that has come in since."""
    found = opened.peek.entry
    return found is not None and found.stamp >= newest.stamp and not found.damage
