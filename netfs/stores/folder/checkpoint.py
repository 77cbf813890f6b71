"""The background task that syncs the folder and empties the journal."""

import logging

import trio

from netfs.errors import NetfsError, StorageError, reason
from netfs.stores.folder.journal import Journal
from netfs.stores.folder.space import Space
from netfs.stores.folder.workers import Workers
from netfs.stores.folder.writer import Writer
from netfs.stores.folder.writes import in_turns
from netfs.util.disk import SyncFailed

log = logging.getLogger("netfs.folder")

#: Seconds between checkpoints, and between attempts at stuck records.
INTERVAL = 1.0
#: With this many records in the journal, commits wait for a checkpoint. It bounds
#: the journal, and the time a recovery takes.
MAX_BACKLOG = 20_000


class Checkpointer:
    def __init__(
        self, journal: Journal, writer: Writer, space: Space, workers: Workers
    ) -> None:
        self._journal, self._writer = journal, writer
        self._space, self._workers = space, workers
        self._one_at_a_time = trio.Lock()
        #: Why the last checkpoint did not finish, if it did not.
        self.trouble: str | None = None

    async def run(self) -> None:
        while True:
            await trio.sleep(INTERVAL)
            await self.checkpoint()

    async def make_room(self) -> None:
        """Return once the journal has room for another commit."""
        if len(self._journal.stuck) >= MAX_BACKLOG:
            raise StorageError("too many files are not in place; see `netfs status`")
        if len(self._journal.done) >= MAX_BACKLOG:
            await self.checkpoint()
            if self.trouble:
                raise StorageError(f"the journal is full: {self.trouble}")

    async def checkpoint(self) -> None:
        """Retry what is stuck, sync what is done, and drop its records."""
        async with self._one_at_a_time:
            if self._writer.halted:
                return
            try:
                await self._checkpoint()
            except SyncFailed as error:
                self._writer.halt_after(error)
            except (OSError, NetfsError) as error:
                # No sync failed (out of descriptors, say), so trying again is safe.
                if not self.trouble:
                    log.error("cannot finish a checkpoint: %s", reason(error))
                self.trouble = reason(error)
            else:
                self.trouble = None

    async def _checkpoint(self) -> None:
        journal = self._journal
        if journal.stuck:
            await self._writer.submit(lambda catalog: None, journal.retry)
        if not journal.done:
            return
        records = list(journal.done.copy())

        def sync() -> None:
            journal.sync(records)
            self._space.restore_ballast()

        await self._workers.run("checkpoint", sync)
        await self._writer.submit(lambda catalog: catalog.drop_records(records))
        async for _ in in_turns(range(len(records))):
            records.pop()
            journal.done.popleft()
