"""The client's operations, written once for both runtimes."""

import contextlib
import io
import logging
import os
import time
import weakref
from collections.abc import Iterator, Mapping

from netfs.client import transfers
from netfs.client.cache import refresh
from netfs.client.cache.pending_copies import Copy, PendingCopies
from netfs.client.info import FileInfo, describe
from netfs.client.resources import Resources
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import Put
from netfs.client.session import Session
from netfs.client.sources import FilePath, Readable, Source
from netfs.client.targets import Writable, open_target
from netfs.client.transfers import Fetch, Progress, unwatched
from netfs.core import names, records
from netfs.core.names import Name
from netfs.core.records import WHOLE, Entry, Selection
from netfs.errors import (
    CommitFailed,
    CommitUnknown,
    DownloadFailed,
    InvalidArgument,
    NetfsError,
    NotFound,
    Unsupported,
    UploadFailed,
    during,
    from_os_error,
)
from netfs.protocol.wire import MAX_PAGE
from netfs.util.units import MAX_SIZE

log = logging.getLogger(__name__)


def make_put(
    path: Name,
    if_absent: bool = False,
    if_digest: str | None = None,
    content_type: str | None = None,
    options: Mapping[str, str] | None = None,
    executable: bool = False,
) -> Put:
    """Validate the arguments that ``put`` and ``upload`` share."""
    with _failing(UploadFailed):
        return Put(
            names.normalise(path),
            None,
            records.make_attributes(content_type, options, executable),
            records.make_condition(if_absent, if_digest),
        )


class Operations:
    """One connection. Its callers take turns; see ``NetfsConnection`` for meanings."""

    def __init__(self, resources: Resources, runtime: Runtime) -> None:
        self._resources, self._runtime = resources, runtime
        self._local = not resources.settings.server
        self._session = Session(resources.pool(runtime))
        self._held = PendingCopies(resources.existing_cache)
        self._guarded = False

    @property
    def session(self) -> Session:
        """The way to the server."""
        if self._local:
            raise Unsupported("no server is configured, only a cache")
        return self._session

    @property
    def has_pending(self) -> bool:
        return bool(self._held.writes)

    def write_count(self) -> int:
        """Return how many writes there have been, in all transactions so far."""
        return self._held.added

    async def put(self, put: Put, file: Readable | FilePath, move: bool) -> None:
        with _failing(UploadFailed, "write to the cache"):
            cache = self._resources.cache()
            draft = cache.draft()
            source = Source(file, draft.copy)
            self._guard()
            try:
                if self._local:
                    await self._runtime.offload(
                        refresh.keep, cache, put, source, draft, move
                    )
                    return
                entry = await self._send(put, source, unwatched)
            except BaseException:
                await self._runtime.clean_up(draft.close)
                raise
            moved = source.path if move else None
            await self._runtime.clean_up(self._hold, Copy(draft, entry), moved)

    async def upload(
        self, put: Put, file: Readable | FilePath, progress: Progress = unwatched
    ) -> None:
        with _failing(UploadFailed, "read the file to upload"):
            await self._send(put, Source(file), progress)
            self._held.add(put.name, None)

    async def delete(self, path: Name, missing_ok: bool, if_digest: str | None) -> None:
        with _failing(UploadFailed):
            name = names.normalise(path)
            condition = records.make_condition(False, if_digest)
            try:
                await self.session.run(
                    lambda link: link.delete(name, condition), writes=True
                )
            except NotFound:
                if not missing_ok:
                    raise
            else:
                self._held.add(name, None, deleted=True)

    async def get(self, path: Name) -> str:
        with _failing(DownloadFailed, "write to the cache"):
            name, cache = names.normalise(path), self._resources.cache()
            if self._local:
                if not await self._runtime.offload(cache.has, name):
                    raise NotFound(
                        f"{name!r} is not in the cache, and no server is set"
                    )
                return cache.path(name)
            self._session.require_alive()
            if name in self._held.writes:
                return await self._get_pending(name)
            await refresh.refresh(cache, self._session, self._runtime, name)
            return cache.path(name)

    async def download(
        self,
        path: Name,
        file: Writable | FilePath,
        retry: int,
        selection: Selection = WHOLE,
        progress: Progress = unwatched,
    ) -> int:
        where = os.fspath(file) if isinstance(file, str | os.PathLike) else None
        with _failing(
            DownloadFailed, f"write {where!r}" if where else "write the file"
        ):
            name, retry = names.normalise(path), _count("retry", retry or 0)
            self.session.require_alive()
            target = await self._runtime.offload(open_target, file, retry)
            try:
                fetch = Fetch(name, selection, target, progress)
                reading = await fetch.run(self._session, self._runtime, retry)
            finally:
                await self._runtime.clean_up(target.close)
            return reading.entry.mtime_ns // 10**9

    async def read(
        self, path: Name, offset: int, length: int | None, if_digest: str | None
    ) -> bytes:
        with _failing(DownloadFailed):
            selection = Selection(
                _count("offset", offset),
                None if length is None else _count("length", length),
                if_digest=records.check_digest(if_digest),
            )
        buffer = io.BytesIO()
        await self.download(path, buffer, 1, selection)
        return buffer.getvalue()

    async def entry(self, path: Name) -> Entry:
        """Like ``stat``, also for a damaged file."""
        name = names.normalise(path)
        return await self.session.run(lambda link: link.stat(name))

    async def stat(self, path: Name) -> FileInfo:
        entry = await self.entry(path)
        entry.require_sound()
        return describe(entry)

    async def exists(self, path: Name) -> bool:
        try:
            await self.stat(path)
        except NotFound:
            return False
        return True

    async def page(
        self, prefix: str, after: str, limit: int = MAX_PAGE
    ) -> tuple[list[FileInfo], str | None]:
        """Return part of a listing, and where the next part starts."""
        page = await self.session.run(lambda link: link.page(prefix, after, limit))
        if page.scanning and not after:
            log.warning(
                "the server is still scanning; files added by hand may be absent"
            )
        return list(map(describe, page.entries)), page.next

    async def prepare(self) -> None:
        with _failing(CommitFailed):
            await self._session.prepare()

    async def commit(self) -> None:
        held, sent_ns = self._held, time.time_ns()
        with _failing(CommitFailed):
            try:
                stamp = await self._session.commit()
            except BaseException as error:
                failed = isinstance(error, NetfsError)
                unknown = not failed or isinstance(error, CommitUnknown)
                await self._runtime.clean_up(held.abandoned, unknown)
                raise
        if held.writes:
            await self._runtime.clean_up(held.committed, stamp, sent_ns)

    async def rollback(self) -> None:
        try:
            await self._session.rollback()
        finally:
            if self._held.writes:
                await self._runtime.clean_up(self._held.abandoned)

    async def _send(self, put: Put, source: Source, progress: Progress) -> Entry:
        runtime, session = self._runtime, self.session
        session.require_alive()
        with contextlib.closing(source):
            await runtime.offload(source.open)
            return await session.run(
                lambda link: transfers.send(link, runtime, put, source, progress),
                writes=True,
                repeatable=lambda: source.repeatable,
            )

    def _guard(self) -> None:
        """Have a connection that is dropped give moved files back.

        Only once there is a cache: at exit, the newest finalizer runs first.
        """
        if not self._guarded:
            self._guarded = True
            weakref.finalize(self, self._held.abandoned)

    def _hold(self, copy: Copy, moved: str | None) -> None:
        self._held.add(copy.entry.name, copy)
        if moved is not None:
            self._held.move(moved, copy)
        copy.draft.finish()

    async def _get_pending(self, name: str) -> str:
        """The cache must not show this connection's own write yet."""
        copy = self._held.writes[name]
        if not (copy and os.path.exists(copy.draft.path)):
            draft = self._resources.cache().draft()
            self._guard()
            try:
                fetch = Fetch(name, WHOLE, draft, unwatched)
                reading = await fetch.run(self._session, self._runtime, 1)
                copy = Copy(draft, reading.entry)
            except BaseException:
                await self._runtime.clean_up(draft.close)
                raise
            self._held.writes[name] = copy
        return await self._runtime.offload(copy.draft.show, name)


@contextlib.contextmanager
def _failing(operation: type[NetfsError], doing: str = "do that") -> Iterator[None]:
    """Make every error an instance of `operation` too."""
    try:
        yield
    except NetfsError as error:
        raise during(operation, error) from error.__cause__
    except OSError as error:
        raise during(operation, from_os_error(error, doing)) from error


def _count(what: str, value: object) -> int:
    if isinstance(value, int) and 0 <= value <= MAX_SIZE:
        return value
    raise InvalidArgument(f"{what} must be a whole number, zero or more: {value!r}")
