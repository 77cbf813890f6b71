"""Committed files, as the newest answer of all the backends has them."""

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
from netfs.stores.backends.download import ReplicatedDownload, Sources, Tap, open_tap
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.repair.suspects import Suspects
from netfs.stores.replicated.survey import Survey, merge


class ReplicatedReader:
    def __init__(
        self, fleet: BackendSet, suspects: Suspects, leveller: ReadRepair
    ) -> None:
        self._fleet, self._suspects, self._leveller = fleet, suspects, leveller
        self._turn = itertools.count()

    async def stat(self, name: str) -> Entry:
        answers = await gather(
            await self._fleet.enough(),
            lambda backend: backend.call(lambda link: calls.peek(link, name)),
        )
        await self._require_newest(name, answers)
        peeks = answers.ok
        survey = _survey(peeks)
        return await self._existing(name, survey.newest.get(name), survey, peeks)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        survey, page = await self.versions(prefix, after, limit)
        await self._leveller.confirm(survey.stamps, survey.held)
        return page.cut_to(limit)

    async def versions(
        self, prefix: str, after: str, limit: int, end: str | None = None
    ) -> tuple[Survey, Page]:
        """Like ``list``, but with what each backend has, and with no repair."""
        pages = await self._fleet.ask(
            lambda link: calls.versions(link, prefix, after, limit)
        )
        return merge(pages.ok, end)

    async def read(self, name: str, selection: Selection) -> ReplicatedDownload:
        await self._suspects.cleared(name)
        backends = await self._fleet.enough()
        turn = next(self._turn) % len(backends)
        backends = backends[turn:] + backends[:turn]
        tap: Tap | None = None

        # One backend starts sending at once, since it most likely has the newest.
        async def ask(backend: Backend) -> Peek:
            nonlocal tap
            if backend is not backends[0]:
                return await backend.call(lambda link: calls.peek(link, name))
            tap = await open_tap(backend, name, selection)
            return tap.peek

        try:
            peeks = await gather(backends, ask)
            await self._require_newest(name, peeks)
            survey = _survey(peeks.ok)
            entry = survey.newest.get(name)
            if entry and not entry.deleted and not (tap and _serves(tap, entry)):
                outdated, tap = tap, None
                if outdated:
                    outdated.close()
                tap = await self._tap_a_holder(entry, selection, backends, survey)
                entry = tap.peek.entry if tap else entry
            entry = await self._existing(name, entry, survey, peeks.ok)
            Condition(if_digest=selection.if_digest).check(name, entry)
        except BaseException:
            if tap:
                tap.close()
            raise
        sources = Sources(lambda: self._fleet.up, open_tap, self._suspects.add)
        download = ReplicatedDownload(entry, selection, sources, tap)
        await download.start()
        return download

    async def _require_newest(self, name: str, peeks: Answers[Peek]) -> None:
        """A backend that cannot open its file may still show that it has no newer."""
        if unsure := peeks.refused:
            peeks.require(self._fleet.quorum)
            newest = _survey(peeks.ok).stamps.get(name, "")
            held = await gather(
                unsure, lambda b: b.call(lambda link: calls.holdings(link, [name]))
            )
            for backend, has in held.ok.items():
                if has.stamps.get(name, "") <= newest:
                    backend.complain(peeks.failed.pop(backend), "reading")
        self._fleet.require(peeks)

    async def _tap_a_holder(
        self,
        entry: Entry,
        selection: Selection,
        backends: Sequence[Backend],
        survey: Survey,
    ) -> Tap | None:
        for backend in backends:
            held = survey.held.get(backend)
            if held and held.stamps.get(entry.name) == entry.stamp:
                with contextlib.suppress(NetfsError):
                    tap = await open_tap(backend, entry.name, selection)
                    if _serves(tap, entry):
                        return tap
                    tap.close()
        return None

    async def _existing(
        self, name: str, entry: Entry | None, survey: Survey, peeks: dict[Backend, Peek]
    ) -> Entry:
        if entry:
            await self._leveller.confirm({name: entry.stamp}, survey.held)
            if not entry.deleted:
                return entry
        if any(peek.locked for peek in peeks.values()):
            raise Unfinished(f"{name!r} does not exist; its upload is not committed")
        raise NotFound(f"{name!r} does not exist")


def _survey(peeks: dict[Backend, Peek]) -> Survey:
    return Survey({backend: [peek.entry] for backend, peek in peeks.items()})


def _serves(tap: Tap, newest: Entry) -> bool:
    """A version that has come in since will do too."""
    found = tap.peek.entry
    return found is not None and found.stamp >= newest.stamp and not found.damage
