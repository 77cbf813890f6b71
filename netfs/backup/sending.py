"""Gathers a restore's writes into commits, and makes several of those at once."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import BinaryIO

import trio

from netfs.backup.listings import SHARED_ABOVE, BackupReport
from netfs.client.server_connection import Put, ServerConnection, put_header
from netfs.client.session import Session
from netfs.client.transfers import Progress
from netfs.core.filetree import FileTree
from netfs.core.records import ALWAYS, Entry
from netfs.errors import Damaged, LimitExceeded, NetfsError, NotFound, reason
from netfs.protocol import fields, wire
from netfs.protocol.parser import GENERATED, size_limit
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import limits
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.trees.filestores.server import NetfsFileStore
from netfs.util import tasks

_AT_ONCE = 3
#: A commit ends at this many names, or fewer if the server says so, or bytes.
_NAMES, _BYTES = 1000, 64 << 20
#: Files up to this size are sent without waiting for replies, so many at a time.
_SMALL, _PIPELINED = 64 << 10, 100
_PIECE = 1 << 20


class Sender:
    """Sends files and deletes. The server checks each file against its digest."""

    def __init__(
        self,
        target: NetfsFileStore,
        tree: FileTree,
        catalog: FolderCatalog,
        report: BackupReport,
        progress: Progress,
    ) -> None:
        self._connections, self._tree, self._catalog = target.connections, tree, catalog
        self._report, self._progress = report, progress
        #: A tombstone stands for a delete.
        self._batch: list[Entry] = []
        self._batch_size = self._skipped = 0
        self._most = _NAMES
        self._queue = trio.open_memory_channel[list[Entry]](0)[0]
        self._takes_generated = False

    async def begin_restore(self, connection: ServerConnection) -> None:
        connection.require_ability(Job.LINK)
        if Job.RESTORE.name.lower() in connection.abilities:
            reply = await connection.call(Job.RESTORE, {})
            self._takes_generated = reply.get(GENERATED) is True

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """All that is given within this is committed at its end."""
        self._queue, batches = trio.open_memory_channel[list[Entry]](0)

        async def work() -> None:
            async for batch in batches:
                await self._commit(batch)

        async with tasks.group() as nursery:
            for _ in range(_AT_ONCE):
                nursery.start_soon(work)
            yield
            await self._flush()
            self._queue.close()

    def skip(self, entry: Entry) -> None:
        self._skipped += entry.size

    async def remove(self, name: str) -> None:
        await self.write(Entry(name, 0, "", 0))

    async def write(self, entry: Entry) -> None:
        self._batch.append(entry)
        self._batch_size += entry.size
        if len(self._batch) >= self._most or self._batch_size >= _BYTES:
            await self._flush()

    async def _flush(self) -> None:
        batch, self._batch, self._batch_size = self._batch, [], 0
        if batch:
            await self._queue.send(batch)

    async def _commit(self, entries: list[Entry]) -> None:
        while entries:
            some, session = entries[: self._most], Session(self._connections)
            try:
                await session.run(partial(self._send, entries=some), writes=True)
                await session.commit()
            except LimitExceeded as error:
                if len(some) > 1:
                    self._most = min(self._most, len(some) // 2)
                    continue
                if not some[0].size:
                    raise
                # Too large for a proxy's backends, so the commits were not too long.
                self._leave_out(some[0], str(error))
                self._most = _NAMES
            finally:
                await session.rollback()
            entries = entries[len(some) :]
            done = [e for e in some if e.name not in self._report.left_out]
            self._report.removed += sum(entry.deleted for entry in done)
            self._report.written += sum(not entry.deleted for entry in done)

    async def _send(self, connection: ServerConnection, entries: list[Entry]) -> None:
        try:
            small = []
            for entry in entries:
                exemption = self._exemption(entry)
                if entry.size > size_limit(connection.max_file_size, exemption):
                    self._leave_out(entry, "it is over the server's --max-file-size")
                elif entry.size > _SMALL or self._is_shared(entry):
                    await self._send_alone(connection, entry)
                else:
                    small.append(entry)
            for start in range(0, len(small), _PIPELINED):
                await self._send_small(connection, small[start : start + _PIPELINED])
        except BaseException:
            # The session does not know that it has writes, and would lend it out again.
            if connection.in_step:
                with contextlib.suppress(NetfsError):
                    await connection.rollback()
            raise

    async def _send_small(
        self, connection: ServerConnection, entries: Sequence[Entry]
    ) -> None:
        requests = {e.name: request for e in entries if (request := self._request(e))}
        replies = await connection.pipeline(list(requests.values()))
        sent = (entry for entry in entries if entry.name in requests)
        for entry, reply in zip(sent, replies, strict=True):
            if isinstance(reply, Damaged):
                self._leave_out(entry, "it is corrupt in the backup")
            elif isinstance(reply, NetfsError) and not isinstance(reply, NotFound):
                raise reply
        self._count(sum(entry.size for entry in entries))

    def _request(self, entry: Entry) -> tuple[Job, bytes] | None:
        if entry.deleted:
            return Job.DELETE, wire.envelope(Job.DELETE, {"name": entry.name})
        try:
            with self._open(entry) as file:
                content = file.read(entry.size)
        except (OSError, Damaged) as error:
            self._leave_out(entry, reason(error))
            return None
        header = _put(entry) | self._exemption(entry)
        return Job.PUT, wire.with_body(Job.PUT, header, content, entry.sha512)

    async def _send_alone(self, connection: ServerConnection, entry: Entry) -> None:
        try:
            if not self._is_shared(entry):
                return await self._stream(connection, Job.PUT, _put(entry), entry)
            link = fields.write_link(entry._replace(stamp="", damage=None))
            try:
                await connection.call(Job.LINK, link)
                self.skip(entry)
            except NotFound:
                stash = {"size": entry.size, "executable": entry.attributes.executable}
                await self._stream(connection, Job.STASH, stash, entry)
                await connection.call(Job.LINK, link)
        except (OSError, Damaged) as error:
            self._leave_out(entry, reason(error))

    async def _stream(
        self, connection: ServerConnection, job: Job, header: Header, entry: Entry
    ) -> None:
        with self._open(entry) as file:
            await connection.start_body(job, header | self._exemption(entry))
            try:
                for start in range(0, entry.size, _PIECE):
                    length = min(_PIECE, entry.size - start)
                    data = await trio.to_thread.run_sync(file.read, length)
                    await connection.send_data(data)
                    self._count(len(data))
            except OSError:
                await connection.abandon_body()
                raise
        try:
            await connection.end_body(entry.sha512)
        except Damaged:
            raise Damaged("it is corrupt in the backup") from None

    def _open(self, entry: Entry) -> BinaryIO:
        if (opened := self._tree.open(entry.name)) is None:
            raise Damaged("it is missing from the backup")
        if opened[1].st_size != entry.size:
            os.close(opened[0])
            raise Damaged("it is corrupt in the backup")
        return open(opened[0], "rb")

    def _exemption(self, entry: Entry) -> Header:
        """``--max-file-size`` does not limit the registry's own files."""
        return limits.for_copy(entry.name) if self._takes_generated else {}

    def _is_shared(self, entry: Entry) -> bool:
        """Whether other names have its content, which the server can then share too."""
        if entry.size <= SHARED_ABOVE:
            return False
        first = self._catalog.holder(entry.sha512, "")
        return bool(first and self._catalog.holder(entry.sha512, "", first.name))

    def _leave_out(self, entry: Entry, why: str) -> None:
        self._report.left_out[entry.name] = why

    def _count(self, size: int) -> None:
        report = self._report
        report.transferred += size
        self._progress(report.transferred + self._skipped, report.size)


def _put(entry: Entry) -> Header:
    return put_header(
        Put(entry.name, entry.size, entry.attributes, ALWAYS, entry.mtime_ns)
    )
