"""Passes over the whole folder: the background scan, and the scrub."""

import itertools
import logging
import stat
from collections import Counter
from collections.abc import Iterator

import trio

from netfs.core.filetree import FileTree
from netfs.core.names import normalise
from netfs.core.records import Scrubbed
from netfs.errors import InvalidName, NetfsError, reason
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.verifier import CatalogVerifier
from netfs.stores.folder.catalog.writer import TableWriter
from netfs.stores.folder.resolver import Resolver
from netfs.stores.folder.workers import Workers

log = logging.getLogger("netfs.folder")

#: Names at a time: looking up their rows holds the loop for a few milliseconds.
_BATCH = 200
#: A scrub step ends after this much, so that its progress can be shown.
_SCRUB_BYTES = 128 << 20
#: Examples in the log of each kind of thing that the first scan points out.
_EXAMPLES = 5


class Scanner:
    """Walks the folder, to adopt changes made by hand and to verify digests."""

    def __init__(
        self,
        tree: FileTree,
        catalog: FolderCatalog,
        resolver: Resolver,
        verifier: CatalogVerifier,
        tables: TableWriter,
        home: str,
        workers: Workers,
    ) -> None:
        self._verifier, self._tables, self._home = verifier, tables, home
        self._tree, self._catalog = tree, catalog
        self._resolver, self._workers = resolver, workers
        #: Set when the first scan since the start has ended.
        self.caught_up = trio.Event()
        self._noted: Counter[str] = Counter()
        self._activity = self._look_at_clients()

    async def run(self, interval: float) -> None:
        """Scan now, and then `interval` seconds after each scan, unless that is 0."""
        while True:
            try:
                await self.scan()
            except NetfsError as error:
                log.error("the scan stopped early: %s", error)
            self.caught_up.set()
            if not interval:
                return
            await trio.sleep(interval)

    async def scan(self) -> None:
        await self._verifier.verify()
        unrecorded = self._resolver.unrecorded
        adopted = await self._walk("")
        after = ""
        while rows := self._catalog.live("", after, _BATCH):
            await self._refresh([row.entry.name for row in rows])
            after = rows[-1].entry.name
        if adopted:
            log.info("adopted %d files that were found in the folder", adopted)
        for what, count in self._noted.items():
            if count > _EXAMPLES:
                log.warning("%d more: %s", count - _EXAMPLES, what)
        self._noted.clear()
        if self._resolver.is_fresh_copy and unrecorded == self._resolver.unrecorded:
            await self._tables.write(lambda stored: stored.set_home(self._home))
            self._resolver.is_fresh_copy = False

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        """See :meth:`netfs.core.store.Upkeep.scrub`."""
        if not after:
            await self._walk(prefix, hurry=True)
        entries, size = {}, 0
        for row in self._catalog.live(prefix, after, _BATCH):
            entries[row.entry.name] = row.entry
            size += row.entry.size
            if size >= _SCRUB_BYTES:
                break
        found, unreadable = await self._resolver.refresh_rows(entries, verify=True)
        results = [item.after.entry for item in found if item.after] + [
            entries[name]._replace(damage=f"unreadable ({why})")
            for name, why in unreadable.items()
        ]
        last = max(entries, default=None)
        return Scrubbed(
            files=len(results),
            size=sum(entry.size for entry in results),
            damaged=[entry for entry in results if entry.damage],
            next=last if last and self._catalog.live(prefix, last, 1) else None,
        )

    async def _walk(self, top: str, hurry: bool = False) -> int:
        """Look at each file below `top`, and return how many were new."""
        adopted, walk = 0, self._files(top)
        while names := await self._workers.run("scan", _take, walk):
            adopted += await self._refresh(names, hurry)
        return adopted

    async def _refresh(self, names: list[str], hurry: bool = False) -> int:
        started = trio.current_time()
        found, unreadable = await self._resolver.refresh_rows(names)
        for name, why in unreadable.items():
            self._note(f"not served, because it cannot be read ({why})", name)
        new = [item.name for item in found if item.after and not item.before]
        for name in new:
            if name.endswith(".tmp"):
                self._note("served, but may be an upload score.netfs left", name)
        # The first scan rests only for clients, and not while it finds new files.
        seen, self._activity = self._activity, self._look_at_clients()
        urgent = not self.caught_up.is_set() and (new or seen == self._activity)
        if not (hurry or urgent):
            await trio.sleep(min(trio.current_time() - started, 1) * 3)
        return len(new)

    def _look_at_clients(self) -> tuple[int, int]:
        return self._resolver.opened, self._catalog.last_change

    def _files(self, top: str) -> Iterator[str]:
        for name, kind in self._tree.walk(top):
            self._workers.step()
            if isinstance(kind, OSError):
                self._note(f"a folder that cannot be read ({reason(kind)})", name)
            elif kind == stat.S_IFREG:
                try:
                    yield normalise(name)
                except InvalidName:
                    self._note("not served, because of its name", name)
            elif kind != stat.S_IFDIR:
                self._note("not served, being a symlink or a special file", name)

    def _note(self, what: str, name: str) -> None:
        if not self.caught_up.is_set():
            self._noted[what] += 1
            if self._noted[what] <= _EXAMPLES:
                log.warning("%r: %s", name, what)


def _take(names: Iterator[str]) -> list[str]:
    return list(itertools.islice(names, _BATCH))
