"""A frozen view through a proxy: the newest of the backends' own views.

Each of those has a commit whole or not at all, and so does their merger.
"""

from netfs.errors import ConditionFailed, InvalidArgument, NotFound
from netfs.protocol import fields
from netfs.protocol.wire import Job
from netfs.proxy.backend import Backend
from netfs.proxy.download import ReplicatedDownload, Sources, Tap
from netfs.proxy.parts import Parts
from netfs.proxy.survey import merge
from netfs.proxy.team import Team
from netfs.records import Page, Selection
from netfs.replica import Peek


class ReplicatedView:
    """See :class:`netfs.store.View`. Call ``open`` first."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._team = parts, Team(parts.fleet)
        self._members: set[Backend] = set()

    async def open(self, prefix: str, room: int) -> None:
        fleet, team = self._parts.fleet, self._team
        try:
            fleet.require(await team.form(Job.RELEASE, {}))
            team.require_ability(Job.FREEZE)
            answers = await team.call(Job.FREEZE, {"prefix": prefix, "room": room})
            fleet.require(answers)
            await team.go_on_with(answers, "freezing")
        except BaseException:
            await self.aclose()
            raise
        self._members = set(team.links)

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        request = {"prefix": prefix, "after": after, "limit": limit, "frozen": True}
        pages = (await self._team.call(Job.LIST, request)).decoded(fields.read_page)
        # Pages from different sets of backends might each show half of a commit.
        if pages.ok.keys() != self._members:
            raise pages.first(InvalidArgument) or ConditionFailed(
                "a backend has lost the frozen files"
            )
        survey, page = merge(pages.ok)
        await self._parts.leveller.confirm(survey.stamps, survey.held)
        versions = [entry for _, entry in sorted(survey.newest.items())]
        return page._replace(entries=versions).cut_to(limit)

    async def read(self, name: str, selection: Selection) -> ReplicatedDownload:
        entries = (await self.list(name, "", 1)).entries
        if not entries or entries[0].name != name or entries[0].deleted:
            raise NotFound(f"{name!r} does not exist")
        if selection.if_digest not in (None, entries[0].sha512):
            raise ConditionFailed(f"{name!r} has other content")
        sources = Sources(lambda: [*self._team.links], self._tap, lambda name: None)
        download = ReplicatedDownload(entries[0], selection, sources, None)
        await download.start()
        return download

    async def aclose(self) -> None:
        await self._team.dismiss(self._team.links)

    async def _tap(self, backend: Backend, name: str, selection: Selection) -> Tap:
        link = self._team.links[backend]
        reading = await link.start_read(name, selection, frozen=True)
        return Tap(backend, link, Peek(reading.entry, False), pooled=False)
