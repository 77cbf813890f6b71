"""A backend's standing in its fleet, and what it remembers of the others."""

import itertools
import logging
import math
import os
import time
from collections.abc import Mapping
from typing import Any

import trio

from netfs.core.store import FileTransaction
from netfs.core.votes import BEHIND, NEW, VOTING, Greeting, Mark
from netfs.errors import NetfsError
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.writer import TableWriter
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.layout import FolderLayout

log = logging.getLogger("netfs.folder")

#: Seconds between saves of the others' marks, each of which costs a sync.
_SAVE = 2
#: Seconds after its last greeting that a proxy is forgotten, and how many are kept.
_FORGOTTEN, _PROXIES = 3, 100


class Standing:
    """Whether the store may vote, which it loses on finding that it has gone back."""

    def __init__(
        self,
        layout: FolderLayout,
        catalog: FolderCatalog,
        tables: TableWriter,
        writer: GroupWriter,
        epoch: str,
    ) -> None:
        self._layout, self._catalog, self._tables = layout, catalog, tables
        self._writer, self._epoch = writer, epoch
        self._standing, self._generation, self._minority = catalog.stored.standing()
        self._marks, self._saved_at = catalog.stored.marks(), -math.inf
        self._mount = _mount_point(layout.root)
        self._proxies: dict[str, tuple[float, Mapping[str, Any]]] = {}
        #: Numbers the transactions of proxies, so that one can wait for all the older.
        self.numbers = itertools.count(1)
        self.open: dict[FileTransaction, int] = {}
        #: The connections on which a proxy has joined and never greeted.
        self.older_proxies: dict[object, float] = {}

    async def greet(self, greeting: Greeting) -> None:
        now = trio.current_time()
        self._proxies = {
            proxy: known
            for proxy, known in list(self._proxies.items())[-_PROXIES:]
            if known[0] > now - _FORGOTTEN
        } | {greeting.proxy: (now, greeting.settings)}
        if lost := [mark for mark in greeting.marks if not self._has_reached(mark)]:
            log.warning("this store has gone back in time, and has no vote until level")
            highest = max(mark.generation for mark in lost)
            await self._take(BEHIND, next_generation(max(highest, self._generation)))
        elif greeting.standing and greeting.standing[1] == self._epoch:
            await self._take(greeting.standing[0], self._generation)
        try:
            await self._remember(greeting, now)
        except NetfsError as error:  # on a full disk it can still be read from
            log.debug("cannot record the other backends' progress: %s", error)

    def describe(self) -> dict[str, Any]:
        since = trio.current_time() - _FORGOTTEN
        return {
            "standing": self._standing,
            "mark": [self._generation, self._epoch, self._writer.logged_change],
            "mount": self._mount,
            "refill": self._standing == NEW and os.path.exists(self._layout.refill),
            "marks": self._marks,
            "proxies": {proxy: known[1] for proxy, known in self._proxies.items()},
            "older_proxies": sum(at < since for at in self.older_proxies.values()),
        }

    def _has_reached(self, mark: Mark) -> bool:
        if mark.generation != self._generation:
            return mark.generation < self._generation
        if mark.epoch == self._epoch:
            return True
        end = self._catalog.epoch_end(mark.epoch)
        return end is not None and end >= mark.change

    async def _take(self, standing: str, generation: int) -> None:
        if standing not in VOTING:
            self._standing = standing  # even if that cannot be recorded
        await self._tables.write(
            lambda db: db.set_standing(standing, generation), frees_space=True
        )
        self._standing, self._generation = standing, generation

    async def _remember(self, greeting: Greeting, now: float) -> None:
        minority = any(not known[1].get("majority") for known in self._proxies.values())
        if minority != self._minority:
            await self._tables.write(lambda db: db.set_minority(minority))
            self._minority = minority
        news = {
            store: mark
            for store, mark in greeting.others.items()
            if list(mark[:3]) != self._marks.get(store, [])[:3]
        }
        restarted = any(
            list(mark[:2]) != self._marks.get(store, [])[:2]
            for store, mark in news.items()
        )
        if news and (restarted or now >= self._saved_at + _SAVE):
            self._saved_at = now
            await self._tables.write(lambda db: db.save_marks(news))
            self._marks = self._catalog.stored.marks()


def next_generation(last: int) -> int:
    """By the clock, so that it also exceeds those that a restore has undone."""
    return max(last + 1, time.time_ns() // 1000)


def _mount_point(path: str) -> str:
    path = os.path.realpath(path)
    while not os.path.ismount(path):
        path = os.path.dirname(path)
    return path
