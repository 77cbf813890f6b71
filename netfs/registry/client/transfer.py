"""A client's side of publishing and fetching."""

import contextlib
import os
from collections.abc import Sequence

from trio.to_thread import run_sync as in_thread

from netfs.client.server_connection import ServerConnection
from netfs.core import chunks
from netfs.core.records import PLAIN
from netfs.errors import Damaged, NetfsError, NotFound
from netfs.protocol.wire import Header
from netfs.registry import documents, layout, sources, uploads
from netfs.registry.client import calls
from netfs.registry.sources import ScannedFile, SourceFolder
from netfs.registry.uploads import PublishItem
from netfs.trees import transfer
from netfs.trees.copying import CopyResult, copy
from netfs.trees.delta import Similar
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import EXECUTABLE, File, Listing, Sink, gathering
from netfs.trees.run import Run


async def publish(
    run: Run, server: NetfsFileStore, folder: str, request: Header
) -> tuple[Header, list[PublishItem]]:
    """Publish a folder. `server` must have its own connections, none open yet."""
    connections, header = server.connections, {"action": "upload", "request": request}
    uploads.read_upload(request)

    limits: Header = {}

    async def admit(connection: ServerConnection) -> None:
        reply = await calls.send(connection, header)
        header.setdefault("started", reply["started"])
        # An older server does not name these.
        limits["limit"] = reply.get("max_files", uploads.MAX_FILES)
        limits["max_file_size"] = reply.get("max_file_size", connection.max_file_size)

    # An admitted connection may use the content pool, whatever its token may write.
    connections.on_greeted = admit
    connections.release(await connections.lease())
    source = SourceFolder(os.path.realpath(folder))
    files = await in_thread(lambda: source.scan(**limits))
    items = await _describe_files(run, source, files)
    answer = await calls.ask(connections, header | {"dry_run": True}, items)
    if run.dry_run:
        return answer, items
    has_large = any(item.size >= chunks.LARGE for item in items)
    similar = await _latest(server, request) if has_large else None
    async with server.writer() as writer:
        new = map(_as_file, items)
        await transfer.add_missing(run, _FolderContent(source), writer, new, similar)
    return await calls.change(connections, header, items), items


async def fetch(
    run: Run, server: NetfsFileStore, request: Header, folder: str, delete: bool
) -> tuple[Header, CopyResult]:
    found = await calls.ask(
        server.connections, {"action": "version", "request": request}
    )
    source = _VersionFileStore(server.connections, found["name"], server.pace)
    dest = LocalFileStore(folder)
    try:
        return found, await copy(run, source, dest, delete)
    finally:
        dest.close()


async def _latest(server: NetfsFileStore, request: Header) -> Similar | None:
    """Return the files of the asset's latest version, if the caller may read one."""
    asset = {key: request.get(key) for key in ("project", "asset")}
    with contextlib.suppress(NetfsError):
        found = await calls.ask(
            server.connections, {"action": "version", "request": asset}
        )
        latest = NetfsFileStore(server.connections, found["name"], server.pace)
        return Similar(latest, await latest.all_files())
    return None


async def _describe_files(
    run: Run, source: SourceFolder, files: Sequence[ScannedFile]
) -> list[PublishItem]:
    items: list[PublishItem] = []
    total = sum(file.size for file in files)
    with run.progress("reading") as progress:

        def describe() -> None:
            for file in files:
                items.append(source.describe(file, with_md5=False))
                run.hashed += file.size
                progress(run.hashed, total)

        await in_thread(describe)
    uploads.check_items(items)
    return items


def _as_file(item: PublishItem) -> File:
    attributes = EXECUTABLE if item.executable else PLAIN
    return File(item.path, item.size, item.mtime_ns, None, item.sha512, attributes)


class _FolderContent:
    """The folder that is being published, as a ``ContentSource``."""

    def __init__(self, source: SourceFolder) -> None:
        self._read = source.read

    async def read_small(self, files: Sequence[File]) -> list[bytes]:
        return await in_thread(lambda: [self._read(f.path, 0, f.size) for f in files])

    async def stream(
        self, file: File, sink: Sink, offset: int = 0, length: int | None = None
    ) -> None:
        end = file.size if length is None else min(file.size, offset + length)
        for start in range(offset, end, sources.STEP):
            size = min(sources.STEP, end - start)
            await sink(await in_thread(self._read, file.path, start, size))

    def remember(self, files: Sequence[File]) -> None:
        """Every publication reads its files anew."""


class _VersionFileStore(NetfsFileStore):
    """A published version as a ``Source``: the files of its manifest, and no others."""

    async def scan(self, rules: IgnoreRules) -> Listing:
        """List the whole version, whatever the user's settings ignore."""
        return await super().scan(IgnoreRules())

    async def marked_folders(self) -> list[str]:
        return []

    async def all_files(self) -> list[File]:
        there = {file.path: file for file in await super().all_files()}
        if layout.MANIFEST not in there:
            raise NotFound(f"{self.location} has been deleted")
        pieces: list[bytes] = []
        await self.stream(there[layout.MANIFEST], gathering(pieces))
        manifest = documents.read_stored(
            documents.read_manifest, self.name(layout.MANIFEST), b"".join(pieces)
        )
        for path, entry in manifest.items():
            if path not in there or there[path].sha512 != entry.sha512:
                raise Damaged(f"{self.name(path)!r} is not as its manifest says")
        return [there[path] for path in manifest]
