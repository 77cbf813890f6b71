"""FolderStore: a :class:`~netfs.core.store.Store` of plain files in one folder."""

import contextlib
import itertools
import os
from collections.abc import AsyncIterator
from typing import Any

import trio

from netfs.core.records import Changes, Collected, Scrubbed
from netfs.errors import NoSpace, from_os_error
from netfs.stores.folder import checkpoint
from netfs.stores.folder.catalog import feed
from netfs.stores.folder.layout import FORMAT, StateFolder
from netfs.stores.folder.parts import Parts
from netfs.stores.folder.pool.collector import CollectionPolicy, Collector
from netfs.stores.folder.transaction import FolderTransaction
from netfs.stores.folder.views import FolderView
from netfs.stores.folder.workers import Workers

#: Seconds between scans for files that were changed by hand.
SCAN_INTERVAL = 600.0
#: Damaged files, and stuck ones, that a status names.
_NAMED = 20


class FolderStore:
    can_replicate = serving = True

    def __init__(self, parts: Parts, policy: CollectionPolicy) -> None:
        self.parts, self.collector = parts, Collector(parts, policy)

    @property
    def id(self) -> str:
        return self.parts.standing.id

    def begin(self) -> FolderTransaction:
        return FolderTransaction(self.parts)

    async def outcome(self, commit_id: str, age: float) -> str | None:
        return await self.parts.outcomes.ask(commit_id, age)

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        return feed.read(self.parts.catalog, self.parts.epoch, cursor, limit)

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        return await self.parts.scanner.scrub(prefix, after)

    async def freeze(self, prefix: str, room: int) -> FolderView:
        view = FolderView(self.parts, prefix, room)
        await view.open()
        return view

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        return await self.collector.collect(max_age, dry_run)

    def stalled_for(self) -> float:
        return self.parts.workers.stalled_for()

    async def status(self) -> dict[str, Any]:
        parts = self.parts
        files, size = parts.catalog.totals()
        examples = parts.catalog.damaged("", "", _NAMED)
        try:
            free, total = parts.space.measure()
        except OSError as error:
            raise from_os_error(error, "measure the disk") from error
        problems = self._problems()
        problems += [f"{row.entry.name!r} is {row.entry.damage}" for row in examples]
        return {
            "kind": "folder",
            "serving": self.serving,
            "store": self.id,
            "folder": parts.layout.root,
            "format": FORMAT,
            "files": files,
            "bytes": size,
            "free_bytes": free,
            "total_bytes": total,
            "locks": len(parts.locks),
            "journal": len(parts.journal.done) + len(parts.journal.stuck),
            "stuck": len(parts.journal.stuck),
            "damaged": parts.catalog.count_damaged(),
            "last_change": parts.catalog.last_change(),
            "replica": parts.standing.is_replica,
            "scanning": not parts.scanner.caught_up.is_set(),
            "problems": problems,
        }

    def _problems(self) -> list[str]:
        parts = self.parts
        problems = [parts.writer.halted] if parts.writer.halted else []
        if parts.checkpointer.trouble:
            problems.append(f"checkpoints fail: {parts.checkpointer.trouble}")
        try:
            parts.space.require(0)
        except NoSpace:
            problems.append("the disk is full, so uploads are refused")
        return problems + [
            f"{name!r} is committed but not in place: {stuck.reason}"
            for name, stuck in itertools.islice(
                parts.journal.stuck.copy().items(), _NAMED
            )
        ]


@contextlib.asynccontextmanager
async def open_folder_store(
    folder: str | os.PathLike[str],
    scan_interval: float = SCAN_INTERVAL,
    workers: Workers | None = None,
    policy: CollectionPolicy | None = None,
) -> AsyncIterator[FolderStore]:
    """Open `folder`, creating or recovering it; leave with an empty journal."""
    workers = workers or Workers()
    with contextlib.ExitStack() as cleanup:
        parts = await workers.run("open", Parts, StateFolder(folder), workers, cleanup)
        async with trio.open_nursery() as outer:
            outer.start_soon(parts.writer.run)
            try:
                await parts.checkpointer.checkpoint()
                async with trio.open_nursery() as background:
                    background.start_soon(parts.checkpointer.run)
                    background.start_soon(parts.scanner.run, scan_interval)
                    background.start_soon(_guard, parts.layout)
                    store = FolderStore(parts, policy or CollectionPolicy())
                    background.start_soon(parts.pool.run, checkpoint.INTERVAL)
                    background.start_soon(store.collector.run)
                    yield store
                    background.cancel_scope.cancel()
            finally:
                with trio.CancelScope(shield=True), contextlib.closing(parts.writer):
                    await parts.pool.flush_quietly()
                    await parts.checkpointer.checkpoint()


async def _guard(layout: StateFolder) -> None:
    while True:
        await trio.sleep(1)
        layout.require_present()
