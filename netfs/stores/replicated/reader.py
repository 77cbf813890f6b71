"""Reads through a proxy."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TypeVar

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Condition, Entry, Page, Selection
from netfs.core.replica import Peek
from netfs.errors import NetfsError, NotFound, Unfinished, Unreachable
from netfs.protocol import fields
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import Answers, gather
from netfs.stores.backends.backend import Backend, Request
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.backends.download import (
    BackendDownload,
    BackendRead,
    DownloadSources,
    open_read,
)
from netfs.stores.replicated.racing import Racing
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.repair.suspects import Suspects
from netfs.stores.replicated.survey import Survey, merge

_T = TypeVar("_T")

#: Rounds that a listing makes while repairs keep getting in between, and their pause.
_ROUNDS, _PAUSE = 50, 0.01


class ReplicatedReader:
    """Reads committed files: the newest version that any backend has.

    It returns a version only once a quorum has it.
    """

    def __init__(
        self,
        backend_set: BackendSet,
        racing: Racing,
        suspects: Suspects,
        read_repair: ReadRepair,
    ) -> None:
        self._backend_set, self._racing = backend_set, racing
        self._suspects = suspects
        self._read_repair = read_repair
        self._turn = itertools.count()

    async def ask(self, request: Request[_T]) -> Answers[_T]:
        """Like ``BackendSet.ask``, without waiting long for a minority."""
        answers = await self._racing.read(lambda backend: backend.call(request))
        self._backend_set.require(answers)
        return answers

    async def stat(self, name: str) -> Entry:
        answers = await self._racing.read(
            lambda backend: backend.call(partial(calls.peek, name=name)),
            lambda answers: self._agree(answers.ok.values()),
        )
        await self._require_newest(name, answers)
        peeks = answers.ok
        survey = _survey(peeks)
        return await self._existing(name, survey.newest.get(name), survey, peeks)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        pages = await self._whole_pages(
            {"prefix": prefix, "after": after, "limit": limit}
        )
        survey, page = merge(pages)
        await self._read_repair.confirm(survey.stamps, survey.held)
        return page.cut_to(limit)

    async def _whole_pages(self, request: Header) -> dict[Backend, Page]:
        """Get pages that show no commit without those that it builds on.

        Repair can bring a backend a commit before an earlier one. If that happened
        during the request, the other pages may be from before both.
        """
        quorum, before = self._backend_set.quorum, dict[Backend, object]()

        async def fetch(connection: ServerConnection) -> tuple[Page, object]:
            reply = await connection.call(Job.VERSIONS, request)
            return connection.decode(fields.read_page, reply), reply.get("repairs")

        for number in range(_ROUNDS):
            found = (await self.ask(fetch)).ok
            pages = {backend: page for backend, (page, _) in found.items()}
            first = next(iter(pages.values()))
            if not self._backend_set.is_majority or all(
                p == first for p in pages.values()
            ):
                return pages
            steady = [b for b in found if b in before and before[b] == found[b][1]]
            if len(steady) >= (quorum if self._racing.is_on else len(pages)):
                return {backend: pages[backend] for backend in steady}
            before = {backend: repairs for backend, (_, repairs) in found.items()}
            await trio.sleep(_PAUSE if number else 0)
        raise Unreachable("repair keeps changing the backends that must agree")

    async def versions(
        self,
        prefix: str,
        after: str,
        limit: int,
        end: str | None = None,
        everybody: bool = False,
    ) -> tuple[Survey, Page]:
        """Like ``list``, but with what each backend has, and with no repair."""
        ask = self._backend_set.ask if everybody else self.ask
        pages = await ask(
            lambda connection: calls.versions(connection, prefix, after, limit)
        )
        return merge(pages.ok, end)

    async def read(self, name: str, selection: Selection) -> BackendDownload:
        if selection.reports_damage:
            self._suspects.add(name)
        await self._suspects.cleared(name)
        voters = await self._backend_set.enough()
        quick = self._racing.quick(voters)
        turn = next(self._turn) % len(quick)
        backends = quick[turn:] + quick[:turn] + [b for b in voters if b not in quick]
        opened: BackendRead | None = None

        # One backend starts sending at once, since it most likely has the newest.
        async def ask(backend: Backend) -> tuple[Peek, BackendRead | None]:
            if backend is not backends[0]:
                return await backend.call(partial(calls.peek, name=name)), None
            read = await open_read(backend, name, selection)
            return read.peek, read

        def is_enough(answers: Answers[tuple[Peek, BackendRead | None]]) -> bool:
            agree = self._agree(peek for peek, _ in answers.ok.values())
            return agree and backends[0] in answers.ok

        def abandon(reply: tuple[Peek, BackendRead | None]) -> None:
            if reply[1]:
                reply[1].close()

        try:
            answers = await self._racing.read(ask, is_enough, abandon, backends)
            opened = answers.ok[backends[0]][1] if backends[0] in answers.ok else None
            peeks = answers.decoded(lambda reply: reply[0])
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
            lambda: sorted(self._backend_set.up, key=self._racing.is_slow),
            open_read,
            self._suspects.add,
        )
        download = BackendDownload(entry, selection, sources, opened)
        await download.start()
        return download

    def _agree(self, peeks: Iterable[Peek]) -> bool:
        """Whether a quorum has the newest version among these."""
        counts = Counter(peek.entry.stamp if peek.entry else "" for peek in peeks)
        return counts[max(counts, default="")] >= self._backend_set.quorum

    async def _require_newest(self, name: str, peeks: Answers[Peek]) -> None:
        """Raise unless `peeks` must include the newest version.

        A backend that cannot open its file may still show that it has no newer one.
        """
        if (unsure := peeks.refused) and not self._backend_set.is_majority:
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
