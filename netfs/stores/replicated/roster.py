"""Who may vote: not a backend that is new, or has gone back, until it is level."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping
from functools import partial

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core.votes import FOUNDER, LEVEL, NEW, VOTING, Mark
from netfs.errors import InvalidArgument, NetfsError, Unreachable
from netfs.protocol import fields
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.repair.feed_repair import FeedRepair

log = logging.getLogger("netfs.proxy")

#: Seconds between looks at a backend that is catching up.
_PAUSE = 0.05


class Roster:
    """Greets the backends at each health check, and gives and takes their votes."""

    def __init__(
        self, backend_set: BackendSet, feed_repairs: Mapping[Backend, FeedRepair]
    ) -> None:
        self._backend_set, self._feed_repairs = backend_set, feed_repairs
        self.id = os.urandom(16).hex()
        #: What this proxy has seen of each store's progress.
        self._marks: dict[str, Mark] = {}
        #: The marks that each backend has found itself to have reached.
        self._checked: dict[Backend, list[Mark]] = {}
        self._founding = trio.Lock()
        backend_set.vet, backend_set.on_checked = self._vet, self._count
        for backend in backend_set.backends:
            backend.votes = False
            backend.await_check = partial(backend_set.await_check, backend)

    @property
    def settings(self) -> Header:
        backend_set = self._backend_set
        return {
            "quorum": backend_set.quorum,
            "majority": backend_set.is_majority,
            "backends": backend_set.size,
            "stores": sorted({backend.store for backend in backend_set.up}),
        }

    async def found(self) -> None:
        """Give a first quorum its votes, if no backend has ever had one."""
        backend_set = self._backend_set
        async with self._founding:
            up = backend_set.up
            if (
                len(up) >= backend_set.quorum
                and all(backend_set.checks.values())
                and all(backend.report.get("standing") == NEW for backend in up)
                and not any(self._known_marks())
            ):
                filled = any(
                    b.report["last_change"] or b.report["scanning"] for b in up
                )
                await gather(up, partial(self._give, FOUNDER if filled else LEVEL))

    async def level(self, backend: Backend) -> None:
        """Give a backend its vote whenever it has caught up."""
        while True:
            await self._backend_set.next_check()
            if backend.up and backend.report.get("standing") == NEW:
                await self.found()
            if backend.up and backend.report.get("standing", LEVEL) != LEVEL:
                with contextlib.suppress(NetfsError):
                    await self._level(backend)

    def waits_for(self, backend: Backend) -> list[Backend]:
        """Return the backends that are down, and that it must catch up with too."""
        backend_set = self._backend_set
        lenient = not backend_set.is_majority and backend_set.voters
        return [] if lenient or backend.votes else backend_set.down

    async def _level(self, backend: Backend) -> None:
        """Wait for the commits that it may have voted for, and then for repair."""
        others = [each for each in self._backend_set.up if each is not backend]
        if self.waits_for(backend) or not all(self._backend_set.checks.values()):
            return
        was = {each: each.instance for each in (backend, *others)}
        epoch = backend.report["mark"][1]

        async def pause() -> None:
            await trio.sleep(_PAUSE)
            if not all(each.up and each.instance == was[each] for each in was):
                raise Unreachable("a backend has gone away")

        numbers = {each: (await self._look(each)).get("number", 0) for each in others}
        for other, number in numbers.items():
            while (report := await self._look(other))["scanning"] or (
                not backend.votes and report.get("oldest", number) < number
            ):
                await pause()
        # Only now: a commit that was open on one backend may since be on another.
        goals = {each: (await self._look(each))["last_change"] for each in others}
        self._backend_set.hurry()
        for other, change in goals.items():
            while not self._feed_repairs[backend].has_reached(other, change):
                await pause()
        await self._give(LEVEL, backend, epoch)
        log.info("backend %s is level, and votes", backend)

    async def _look(self, backend: Backend) -> Header:
        async def look(connection: ServerConnection) -> Header:
            if "greet" not in connection.abilities:
                return await calls.status(connection)
            return await self._greet(connection, {}) | await calls.status(connection)

        return await backend.call(look)

    async def _give(self, standing: str, backend: Backend, epoch: str = "") -> None:
        header = {"standing": standing, "epoch": epoch or backend.report["mark"][1]}
        await backend.call(partial(self._greet, header=header))
        for _ in range(2):  # a check that was under way may not show it yet
            if backend.report.get("standing") != standing:
                await self._backend_set.await_check(backend)

    async def _greet(self, connection: ServerConnection, header: Header) -> Header:
        request = {"proxy": self.id, "settings": self.settings}
        return await connection.call(Job.GREET, request | header)

    def _news_for(self, backend: Backend, report: Header) -> dict[str, Mark]:
        """Return the marks that should replace those that a backend remembers.

        One from another epoch is evidence until its owner has been asked about it.
        """
        if report["instance"] != backend.instance:
            return {}
        asked = {mark for marks in self._checked.values() for mark in marks}
        kept = dict(_marks_in(backend.report))

        def is_news(mark: Mark, old: Mark | None) -> bool:
            if old is None or old.generation < mark.generation:
                return True
            return mark.change > old.change if old.epoch == mark.epoch else old in asked

        return {
            store: mark
            for store, mark in self._marks.items()
            if store != report["store"] and is_news(mark, kept.get(store))
        }

    async def _vet(
        self, backend: Backend, connection: ServerConnection, report: Header
    ) -> Header:
        if "greet" not in connection.abilities:
            return report
        marks = [
            mark for store, mark in self._known_marks() if store == report["store"]
        ]
        report = report | await self._greet(
            connection, {"marks": marks, "others": self._news_for(backend, report)}
        )
        self._checked[backend] = marks
        if why := self._is_on_another_disk(backend, report):
            raise Unreachable(why)
        place = str(backend), report["folder"], report["mount"]
        if report["standing"] != NEW:
            mark = connection.decode(fields.read_mark, [*report["mark"], place])
            self._marks = {
                k: v for k, v in self._marks.items() if v.place[0] != place[0]
            }
            self._marks[report["store"]] = mark
        if report["standing"] not in VOTING and report["instance"] != backend.instance:
            level = logging.WARNING if any(self._known_marks()) else logging.DEBUG
            log.log(level, "backend %s is new or has gone back; filling it", backend)
        return report

    def _count(self) -> None:
        for backend in self._backend_set.up:
            report = backend.report
            if why := self._is_on_another_disk(backend, report):
                backend.mark_down(Unreachable(why))
            if unchecked := self._has_unchecked_marks(backend):
                self._backend_set.hurry()
            fit = report.get("standing", LEVEL) in VOTING and not report.get("stopping")
            backend.votes = fit and not unchecked

    def _has_unchecked_marks(self, backend: Backend) -> bool:
        """Whether anybody remembers a past that it has yet to be asked about."""
        if "mark" not in backend.report:
            return False
        generation, epoch, _ = backend.report["mark"]
        return any(
            mark.epoch != epoch
            and mark.generation >= generation
            and mark not in self._checked.get(backend, ())
            for store, mark in self._known_marks()
            if store == backend.store
        )

    def _is_on_another_disk(self, backend: Backend, report: Header) -> str | None:
        """Say so, if it is new because its disk is not mounted."""
        if report.get("standing") != NEW or report["refill"]:
            return None
        folder, mount = report["folder"], report["mount"]
        for _, (*_, (address, old_folder, old_mount)) in self._known_marks():
            deeper = old_mount != mount and old_mount.startswith(
                mount.rstrip("/") + "/"
            )
            if (address, old_folder) == (str(backend), folder) and deeper:
                return (
                    f"its folder is new, and no longer on the disk at {old_mount!r}; "
                    f"mount that, or create '{folder}/.netfs/refill' to have it filled "
                    "where it is"
                )
        return None

    def _known_marks(self) -> Iterator[tuple[str, Mark]]:
        yield from self._marks.items()
        for backend in self._backend_set.backends:
            yield from _marks_in(backend.report)


def _marks_in(report: Header) -> Iterator[tuple[str, Mark]]:
    for store, mark in report.get("marks", {}).items():
        with contextlib.suppress(InvalidArgument):
            yield store, fields.read_mark(mark)
