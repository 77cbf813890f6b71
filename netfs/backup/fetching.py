"""Brings content into a backup's transaction, from the backup itself if that has it."""

import contextlib
from collections.abc import AsyncIterator, Callable, Sequence

import trio

from netfs.backup.listings import SHARED_ABOVE, BackupReport
from netfs.client.server_connection import ServerConnection
from netfs.core.read_all import read_all
from netfs.core.records import SUSPECT, Entry
from netfs.core.streams import Upload
from netfs.errors import Damaged, NameClash, NotFound
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.transaction import FolderTransaction
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.interface import File
from netfs.util import tasks

#: Batches under way, so that the server works while the backup writes.
_AT_ONCE = 3


class Fetcher:
    """Writes the versions that a backup lacks, each checked against its digest."""

    def __init__(
        self,
        source: NetfsFileStore,
        transaction: FolderTransaction,
        catalog: FolderCatalog,
        report: BackupReport,
        on_progress: Callable[[], None],
    ) -> None:
        self._on_progress = on_progress
        self._source, self._transaction, self._catalog = source, transaction, catalog
        self._report, self._one_at_a_time = report, trio.Lock()
        #: A name that this run has written, for each digest that is worth sharing.
        self._written: dict[str, str] = {}
        #: Files that must wait for deletes, because a folder is in their way.
        self.blocked: list[File] = []

    async def fetch(self, files: Sequence[File]) -> None:
        first: dict[str | int, File] = {}
        later = []
        for number, file in enumerate(files):
            key = file.sha512 if file.size > SHARED_ABOVE else number
            if key in first or self._local_name(file):
                later.append(file)
            else:
                first[key] = file
        pace = self._source.pace
        small = pace.batches(filter(pace.is_small, first.values()))
        await tasks.each(small, self._fetch_small, _AT_ONCE)
        for file in [f for f in first.values() if not pace.is_small(f)] + later:
            await self._fetch_one(file)

    async def _fetch_small(self, files: Sequence[File]) -> None:
        contents: Sequence[bytes | None] = [None] * len(files)
        with contextlib.suppress(Damaged):
            contents = await self._source.read_small(files)
        async with self._one_at_a_time:
            for file, content in zip(files, contents, strict=True):
                try:
                    if content is None:
                        raise Damaged(file.path)
                    self._report.transferred += len(content)
                    async with self._putting(file) as upload:
                        await upload.write(content)
                except (Damaged, NameClash):
                    await self._fetch_one(file)

    async def _fetch_one(self, file: File) -> None:
        try:
            with contextlib.suppress(Damaged, NotFound):
                if await self._reuse(file):
                    return
            try:
                await self._download(file)
            except Damaged:
                # That has a proxy find its bad copy, and use another.
                await self._source.call(lambda c: _suspect(c, file.path))
                await self._download(file)
        except Damaged:
            self._report.left_out[file.path] = "damaged on the server"
        except NameClash:
            self.blocked.append(file)

    async def _download(self, file: File) -> None:
        async with self._putting(file) as upload:

            async def sink(data: bytes) -> None:
                self._report.transferred += len(data)
                self._on_progress()
                await upload.write(data)

            await self._source.stream(file, sink)

    def _local_name(self, file: File) -> str | None:
        if file.size <= SHARED_ABOVE:
            return None
        held = self._catalog.holder(file.sha512, file.path)
        held = held or self._catalog.holder(file.sha512, "")
        return self._written.get(file.sha512) or (held and held.name)

    async def _reuse(self, file: File) -> bool:
        """Copy a file whose attributes alone have changed; share any other."""
        transaction, name = self._transaction, self._local_name(file)
        if name is None:
            return False
        if name == file.path:
            async with self._putting(file) as upload:
                await read_all(await transaction.read(name), upload.write)
            return True
        if await transaction.missing([file.sha512]):
            upload = await transaction.stash(file.size, file.attributes.executable)
            try:
                await read_all(await transaction.read(name), upload.write)
                await upload.finish(file.sha512)
            finally:
                await upload.abort()
        entry = Entry(file.path, file.size, file.sha512, file.mtime_ns)
        await transaction.link(entry._replace(attributes=file.attributes))
        self._report.written += 1
        return True

    @contextlib.asynccontextmanager
    async def _putting(self, file: File) -> AsyncIterator[Upload]:
        upload = await self._transaction.put(
            file.path, None, file.attributes, mtime_ns=file.mtime_ns
        )
        try:
            yield upload
            await upload.finish(file.sha512)
        finally:
            await upload.abort()
        self._report.written += 1
        if file.size > SHARED_ABOVE:
            self._written[file.sha512] = file.path


async def _suspect(connection: ServerConnection, name: str) -> None:
    with contextlib.suppress(NotFound):
        await connection.start_read(name, SUSPECT)
        while connection.in_body:
            await connection.next_data()
