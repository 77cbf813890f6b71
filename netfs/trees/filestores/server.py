"""The file store for a prefix on a netfs server."""

import bisect
import contextlib
import logging
import sys
import urllib.parse
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from netfs.client.connection_pool import ConnectionPool
from netfs.client.server_connection import ServerConnection
from netfs.client.session import Session
from netfs.core.chunks import Chunk
from netfs.core.listing import summarise
from netfs.core.names import ancestors
from netfs.core.records import Entry, Page, Selection
from netfs.errors import (
    ConditionFailed,
    Damaged,
    InvalidArgument,
    NetfsError,
    NotFound,
    ProtocolError,
    Unsupported,
)
from netfs.protocol import fields, wire
from netfs.protocol.wire import Header, Job
from netfs.trees.filestores import walk
from netfs.trees.filestores.server_writer import NetfsWriter
from netfs.trees.ignores import IGNORE_FILES, IgnoreRules
from netfs.trees.interface import Changed, File, Listing, Sink, gathering
from netfs.trees.pacing import Pace
from netfs.util import tasks

log = logging.getLogger("netfs.filestores")

_T = TypeVar("_T")
#: For each page of a listing: its last name, if another follows, and its digest.
Summary = list[tuple[str | None, str]]

#: Seconds between keep-alive requests on the connection that keeps the files frozen.
_PING = 1.0
#: Seconds between looks at a server that is still scanning its folder.
_SCAN_PAUSE = 0.2
#: Prefixes beside its own in which it looks for chunks, at a request each.
_NEIGHBOURS = 100


class NetfsFileStore:
    """A prefix on a netfs server as a ``Source`` and a ``Destination``."""

    is_remote = True

    def __init__(self, connections: ConnectionPool, prefix: str, pace: Pace) -> None:
        self.connections, self.prefix, self.pace = connections, prefix, pace
        servers = ",".join(map(str, connections.addresses))
        self.location = f"netfs://{servers}/{urllib.parse.quote(prefix)}"
        #: Known after a scan: a server of 1.0 keeps no empty folders.
        self.has_folders = False
        self._neighbours: list[str] | None = None
        self._frozen: ServerConnection | None = None
        self._frozen_lock = trio.Lock()
        #: Called with the path and stamp of each delete that a frozen scan finds.
        self.on_deleted: Callable[[str, str], None] = lambda path, stamp: None

    def name(self, path: str) -> str:
        return walk.join(self.prefix, path)

    def root(self) -> "NetfsFileStore":
        """Return the whole server, over the same connections."""
        return NetfsFileStore(self.connections, "", self.pace)

    def writer(self, exclusive: bool = False) -> NetfsWriter:
        """With `exclusive`, the writer fails unless the prefix has no files."""
        return NetfsWriter(
            self.connections, self.prefix, self.location, self.pace, exclusive
        )

    async def call(
        self, request: Callable[[ServerConnection], Awaitable[_T]], count: int = 1
    ) -> _T:
        """Make `count` requests that can be repeated, on any connection."""
        await self.pace.requests.take(count)
        return await Session(self.connections).run(request)

    @contextlib.asynccontextmanager
    async def freeze(self, whole: bool = False) -> AsyncIterator[None]:
        """With `whole`, refuse a token that hides names, and ask for the most room."""
        request: Header = {"prefix": self.prefix}
        if whole:
            request.update(whole=True, room=sys.maxsize)
        await self.await_whole_listing()
        with contextlib.closing(connection := await self.connections.lease()):
            connection.require_ability(Job.FREEZE)
            await connection.call(Job.FREEZE, request)
            self._frozen = connection
            try:
                async with tasks.group() as nursery:
                    nursery.start_soon(self._ping)
                    yield
                    nursery.cancel_scope.cancel()
            finally:
                self._frozen = None

    async def all_files(self) -> list[File]:
        """Return every file under the prefix, ignored or not."""
        return await self._between("", None)

    async def _between(self, after: str | None, end: str | None) -> list[File]:
        files: list[File] = []
        while after is not None and (end is None or after < end):
            page = await self.page(after)
            for entry in page.entries:
                if end is not None and entry.name > end:
                    break
                if not entry.deleted:
                    files.append(self._file(entry))
                elif entry.name != self.prefix:
                    self.on_deleted(self._path(entry.name), entry.stamp)
            after = page.next
        return files

    async def scan(self, rules: IgnoreRules) -> Listing:
        return await self._walk(await self.all_files(), rules)

    async def _walk(self, files: Sequence[File], rules: IgnoreRules) -> Listing:
        def read(file: File) -> bytes:
            return trio.from_thread.run(self.read_small, [file])[0]

        # Fetch the ignore files in batches: a round trip for each would be slow.
        texts: dict[str, bytes] = {}
        names = IGNORE_FILES if rules.is_on else ()
        wanted = (f for f in files if f.path.rpartition("/")[2] in names)
        for batch in self.pace.batches(
            f for f in wanted if f.size < 4096 and not f.damaged
        ):
            paths = (file.path for file in batch)
            texts.update(zip(paths, await self.read_small(batch), strict=True))
        marked = await self.marked_folders()
        taken = {file.path for file in files} if marked else set()
        # A file that was written since then outranks a folder's marker.
        kept = (f for f in marked if f and taken.isdisjoint([f, *ancestors(f)]))
        listing = await trio.to_thread.run_sync(
            walk.walk,
            children := walk.by_folder(files, kept),
            lambda file: texts[file.path] if file.path in texts else read(file),
            rules,
            walk.counting(children),
        )
        listing.exists = bool(files or marked)
        listing.marked = [f for f in marked if f and not rules.covers(f, True)]
        return listing

    async def summary(self) -> Summary:
        """Return nothing if the server cannot summarise."""

        async def ask(connection: ServerConnection) -> Summary:
            connection.require_ability(Job.SUMMARY)
            request = {"prefix": self.prefix, "after": pages[-1][0] if pages else ""}
            reply = await connection.call(Job.SUMMARY, request)
            return connection.decode(fields.read_summary, reply)

        pages: Summary = []
        with contextlib.suppress(Unsupported):
            while not pages or pages[-1][0] is not None:
                pages += await self.call(ask)
            return pages
        return []

    async def scan_like(
        self, other: Listing, summary: Summary, rules: IgnoreRules | None
    ) -> Listing | None:
        """Scan, fetching only the pages in which it differs from `other`.

        Without `rules`, give up if there is any.
        """
        known, files, after = list(other.files.values()), [], ""
        start, is_level = 0, True
        for end, digest in summary:
            stop = len(known)
            if end is not None:
                stop = bisect.bisect(known, end, key=lambda f: self.name(f.path))
            page, start = known[start:stop], stop
            if summarise((self.name(f.path), *f.version) for f in page) != digest:
                if rules is None:
                    return None
                is_level, page = False, await self._between(after, end)
            files += page
            after = end or ""
        if rules and not is_level:
            return await self._walk(files, rules)
        marked = [f for f in await self.marked_folders() if f]
        marked = [f for f in marked if not other.rules.covers(f, True)]
        return Listing(other.rules, dict(other.files), marked, marked=marked)

    async def marked_folders(self) -> list[str]:
        """Return the folders that exist even without files; "" is the prefix."""

        async def ask(connection: ServerConnection) -> bool:
            self.has_folders = "folders" in connection.abilities
            if not self.has_folders:
                return False
            request = {"prefix": self.prefix, "after": names[-1] if names else None}
            reply = await connection.call(Job.FOLDERS, request)
            names.extend(connection.decode(fields.name_list, reply, "folders"))
            return reply.get("more") is True

        names: list[str] = []
        while await self.call(ask):
            pass
        return ["" if name == self.prefix else self._path(name) for name in names]

    async def chunks(self, file: File, offset: int, average: int) -> list[Chunk]:
        """Return the next chunks of a file, as the server cuts them."""

        async def ask(connection: ServerConnection) -> list[Chunk]:
            connection.require_ability(Job.CHUNKS)
            which = {"name": self.name(file.path), "sha512": file.sha512}
            request = which | {"offset": offset, "average": average}
            reply = await connection.call(Job.CHUNKS, request)
            return connection.decode(fields.read_chunks, reply, file.size - offset)

        return await self.call(ask)

    async def namesakes(self, path: str) -> list[File]:
        """Return what the prefixes beside this one have at `path`, the newest first.

        Those are often earlier releases or checkouts. Their paths are whole names.
        """

        async def stat_all(connection: ServerConnection) -> list[Entry]:
            asked = [(Job.STAT, wire.envelope(Job.STAT, {"name": n})) for n in names]
            return [
                connection.decode(fields.read_entry, reply[0].get("entry"))
                for reply in await connection.pipeline(asked)
                if not isinstance(reply, NetfsError)
            ]

        root = self.root()
        if self._neighbours is None:
            self._neighbours = await self._find_neighbours() if self.prefix else []
        if not (names := [f"{each}/{path}" for each in self._neighbours]):
            return []
        found = sorted(await self.call(stat_all, len(names)), key=lambda e: e.stamp)
        return [root._file(entry) for entry in reversed(found) if not entry.damage]

    async def _find_neighbours(self) -> list[str]:
        parent, found = self.prefix.rpartition("/")[0], []
        around = NetfsFileStore(self.connections, parent, self.pace)
        after: str | None = ""
        for _ in range(_NEIGHBOURS):
            if after is None:
                break
            after = (page := await around.page(after, 1)).next
            for entry in page.entries:
                folder, is_one, _ = entry.name[len(parent) :].lstrip("/").partition("/")
                if is_one:
                    found.append(around.name(folder))
                    after = found[-1] + "0"  # which sorts after all that is in it
        return found

    async def page(self, after: str, limit: int = wire.MAX_PAGE) -> Page:
        if self._frozen is None:
            return await self.call(
                lambda connection: connection.page(self.prefix, after, limit)
            )
        async with self._on_frozen() as connection:
            return await connection.page(self.prefix, after, limit, frozen=True)

    async def entry(self, path: str) -> File | None:
        try:
            return self._file(
                await self.call(lambda connection: connection.stat(self.name(path)))
            )
        except NotFound:
            return None

    async def read_small(self, files: Sequence[File]) -> list[bytes]:
        requests = [
            (Job.READ, wire.envelope(Job.READ, header))
            for header in (
                {"name": self.name(f.path), "if_digest": f.sha512} for f in files
            )
        ]
        await self.pace.bytes.take(sum(file.size for file in files))
        replies = await self.call(
            lambda connection: connection.pipeline(requests), len(requests)
        )
        contents = []
        for file, reply in zip(files, replies, strict=True):
            if isinstance(reply, ConditionFailed | NotFound):
                pieces: list[bytes] = []
                await self._stream_frozen(file, Selection(), gathering(pieces))
                contents.append(b"".join(pieces))
            elif isinstance(reply, NetfsError):
                raise reply
            else:
                contents.append(reply[1])
        return contents

    async def stream(
        self, file: File, sink: Sink, offset: int = 0, length: int | None = None
    ) -> None:
        selection = Selection(offset, length, if_digest=file.sha512)
        await self.pace.requests.take()
        connection = await self.connections.lease()
        try:
            try:
                await connection.start_read(self.name(file.path), selection)
            except (ConditionFailed, NotFound):
                return await self._stream_frozen(file, selection, sink)
            await self._send_to_sink(connection, file, sink)
        finally:
            self.connections.release(connection)

    def remember(self, files: Sequence[File]) -> None:
        """The server knows every digest."""

    def close(self) -> None:
        self.connections.close()

    async def await_whole_listing(self) -> None:
        """Wait out the server's first scan, during which files may seem to be gone."""
        told = False
        while (await self.page("", 1)).scanning:
            if not told:
                told = True
                log.warning("waiting for the server to finish scanning its folder")
            await trio.sleep(_SCAN_PAUSE)

    @contextlib.asynccontextmanager
    async def _on_frozen(self) -> AsyncIterator[ServerConnection]:
        await self.pace.requests.take()
        async with self._frozen_lock:
            if self._frozen is None or not self._frozen.in_step:
                raise Changed(f"the files at {self.location} keep changing")
            try:
                yield self._frozen
            except ConditionFailed as error:
                raise Changed(f"{self.location}: {error}") from None

    async def _ping(self) -> None:
        with contextlib.suppress(NetfsError):
            while True:
                await trio.sleep(_PING)
                await self.page("", 1)

    async def _stream_frozen(
        self, file: File, selection: Selection, sink: Sink
    ) -> None:
        """Get a version that has been replaced since the scan."""
        async with self._on_frozen() as connection:
            wanted = selection._replace(if_digest=file.sha512)
            await connection.start_read(self.name(file.path), wanted, frozen=True)
            await self._send_to_sink(connection, file, sink)

    async def _send_to_sink(
        self, connection: ServerConnection, file: File, sink: Sink
    ) -> None:
        gathered, room = bytearray(), file.size
        while connection.in_body and (data := await connection.next_data()) is not None:
            if (room := room - len(data)) < 0:
                raise Damaged(f"{file.path!r} is longer than the server said")
            for start in range(0, len(data), self.pace.piece):
                await self.pace.bytes.take(min(len(data) - start, self.pace.piece))
                gathered += data[start : start + self.pace.piece]
                if len(gathered) >= self.pace.piece:
                    await sink(bytes(gathered))
                    gathered.clear()
        if gathered:
            await sink(bytes(gathered))

    def _path(self, name: str) -> str:
        if name == self.prefix:
            raise InvalidArgument(f"{self.location} is a file, not a folder")
        if self.prefix and not name.startswith(self.prefix + "/"):
            raise ProtocolError(f"the server listed {name!r} under {self.prefix!r}")
        return sys.intern(name[len(self.prefix) + bool(self.prefix) :])

    def _file(self, entry: Entry) -> File:
        return File(
            self._path(entry.name),
            entry.size,
            entry.mtime_ns,
            sys.intern(entry.stamp),  # which all the files of a commit share
            sys.intern(entry.sha512),
            entry.attributes,
            bool(entry.damage),
        )
