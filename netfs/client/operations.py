"""The client's operations, written once for both runtimes."""

import io
import logging
import os
import time
import weakref
from collections.abc import Mapping

from netfs.client import transfers
from netfs.client.cache import refresh
from netfs.client.cache.drafts import Draft
from netfs.client.cache.pending_copies import PendingCopies, PendingCopy
from netfs.client.info import FileInfo, describe
from netfs.client.resources import Resources
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import Put, ServerConnection
from netfs.client.session import Session
from netfs.client.sources import FilePath, Readable, UploadSource
from netfs.client.targets import Writable, open_target
from netfs.client.transfers import Fetch, Progress, ignore_progress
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
from netfs.protocol.wire import MAX_PAGE, Job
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
    try:
        return Put(
            names.normalise(path),
            None,
            records.make_attributes(content_type, options, executable),
            records.make_condition(if_absent, if_digest),
        )
    except NetfsError as error:
        raise during(UploadFailed, error) from error.__cause__


class Operations:
    """The logic behind one ``NetfsConnection`` or ``AsyncNetfsConnection``.

    The former documents the methods. Only one call may run at a time.
    """

    def __init__(self, resources: Resources, runtime: Runtime) -> None:
        self._resources, self._runtime = resources, runtime
        self._cache_only = not resources.settings.server
        self._session = Session(resources.connections(runtime))
        self._pending = PendingCopies(resources.existing_cache)
        self._has_finalizer = False

    @property
    def session(self) -> Session:
        """The transaction on the server. Raises if there is only a cache."""
        if self._cache_only:
            raise Unsupported("no server is configured, only a cache")
        return self._session

    @property
    def has_pending(self) -> bool:
        return bool(self._pending.writes)

    @property
    def is_idle(self) -> bool:
        return self._session.is_idle and not self._pending.writes

    def write_count(self) -> int:
        """Return how many writes there have been, in all transactions so far."""
        return self._pending.added

    async def put(self, put: Put, file: Readable | FilePath, move: bool) -> None:
        with _reported_as(UploadFailed, "write to the cache"):
            cache = self._resources.cache()
            draft = cache.draft()
            source = UploadSource(file, draft.copy)
            self._restore_when_dropped()
            try:
                if self._cache_only:
                    await self._runtime.offload(
                        refresh.put_without_server, cache, put, source, draft, move
                    )
                    return
                entry = await self._send(put, source, ignore_progress, draft)
            except BaseException:
                await self._runtime.clean_up(draft.close)
                raise
            moved = source.path if move else None
            await self._runtime.clean_up(
                self._add_copy, PendingCopy(draft, entry), moved
            )

    async def upload(
        self, put: Put, file: Readable | FilePath, progress: Progress = ignore_progress
    ) -> None:
        with _reported_as(UploadFailed, "read the file to upload"):
            await self._send(put, UploadSource(file), progress)
            self._pending.add(put.name, None)

    async def delete(self, path: Name, missing_ok: bool, if_digest: str | None) -> None:
        with _reported_as(UploadFailed):
            name = names.normalise(path)
            condition = records.make_condition(False, if_digest)
            try:
                await self.session.run(
                    lambda connection: connection.delete(name, condition), writes=True
                )
            except NotFound:
                if not missing_ok:
                    raise
            else:
                self._pending.add(name, None, deleted=True)

    async def get(self, path: Name) -> str:
        with _reported_as(DownloadFailed, "write to the cache"):
            name, cache = names.normalise(path), self._resources.cache()
            if self._cache_only:
                if not await self._runtime.offload(cache.has, name):
                    raise NotFound(
                        f"{name!r} is not in the cache, and no server is set"
                    )
                return cache.path(name)
            self._session.require_alive()
            if name in self._pending.writes:
                return await self._get_pending(name)
            await refresh.refresh(cache, self._session, self._runtime, name)
            return cache.path(name)

    async def download(
        self,
        path: Name,
        file: Writable | FilePath,
        retry: int,
        selection: Selection = WHOLE,
        progress: Progress = ignore_progress,
    ) -> int:
        where = os.fspath(file) if isinstance(file, str | os.PathLike) else None
        with _reported_as(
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
        with _reported_as(DownloadFailed):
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
        return await self.session.run(lambda connection: connection.stat(name))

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
        page = await self.session.run(
            lambda connection: connection.page(prefix, after, limit)
        )
        if page.scanning and not after:
            log.warning(
                "the server is still scanning; files added by hand may be absent"
            )
        return list(map(describe, page.entries)), page.next

    async def prepare(self) -> None:
        with _reported_as(CommitFailed):
            await self._session.prepare()

    async def commit(self) -> None:
        pending, sent_ns = self._pending, time.time_ns()
        with _reported_as(CommitFailed):
            try:
                stamp = await self._session.commit()
            except BaseException as error:
                failed = isinstance(error, NetfsError)
                unknown = not failed or isinstance(error, CommitUnknown)
                await self._runtime.clean_up(pending.abandoned, unknown)
                raise
        if pending.writes:
            await self._runtime.clean_up(pending.committed, stamp, sent_ns)

    async def rollback(self) -> None:
        try:
            await self._session.rollback()
        finally:
            if self._pending.writes:
                await self._runtime.clean_up(self._pending.abandoned)

    async def _send(
        self,
        put: Put,
        source: UploadSource,
        progress: Progress,
        draft: Draft | None = None,
    ) -> Entry:
        """Upload `source`, which copies what it reads to any `draft`."""
        runtime, session = self._runtime, self.session
        session.require_alive()
        overlaps = draft is not None and runtime.blocks and source.path is None

        async def request(connection: ServerConnection) -> Entry:
            if draft and overlaps:
                if "withdraw" in connection.abilities and source.whole is not None:
                    connection.meanwhile = draft.try_to_flush
                else:
                    draft.flush()
            try:
                entry = await transfers.send(connection, runtime, put, source, progress)
            finally:
                connection.meanwhile = None
            if draft and overlaps:
                try:
                    draft.flush()
                except (OSError, NetfsError):
                    await connection.call(Job.WITHDRAW, {"name": put.name})
                    raise
            return entry

        try:
            if draft and overlaps:
                draft.hold_back()
            await runtime.offload(source.open)
            return await session.run(
                request, writes=True, repeatable=lambda: source.repeatable
            )
        finally:
            source.close()

    def _restore_when_dropped(self) -> None:
        """Have moved files restored if this is dropped without a commit or rollback.

        Call it only once there is a cache: at exit, the newest finalizer runs first.
        """
        if not self._has_finalizer:
            self._has_finalizer = True
            weakref.finalize(self, self._pending.abandoned)

    def _add_copy(self, copy: PendingCopy, moved: str | None) -> None:
        self._pending.add(copy.entry.name, copy)
        if moved is not None:
            self._pending.move(moved, copy)
        copy.draft.finish()

    async def _get_pending(self, name: str) -> str:
        """Return a private path to an uncommitted write, which the cache must hide."""
        copy = self._pending.writes[name]
        if not (copy and os.path.exists(copy.draft.path)):
            draft = self._resources.cache().draft()
            self._restore_when_dropped()
            try:
                fetch = Fetch(name, WHOLE, draft, ignore_progress)
                reading = await fetch.run(self._session, self._runtime, 1)
                copy = PendingCopy(draft, reading.entry)
            except BaseException:
                await self._runtime.clean_up(draft.close)
                raise
            self._pending.writes[name] = copy
        return await self._runtime.offload(copy.draft.named_path, name)


class _reported_as:
    """A block that makes every error an instance of `operation` too."""

    def __init__(self, operation: type[NetfsError], doing: str = "do that") -> None:
        self._operation, self._doing = operation, doing

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if isinstance(error, NetfsError):
            raise during(self._operation, error) from error.__cause__
        if isinstance(error, OSError):
            raise during(self._operation, from_os_error(error, self._doing)) from error


def _count(what: str, value: object) -> int:
    if isinstance(value, int) and 0 <= value <= MAX_SIZE:
        return value
    raise InvalidArgument(f"{what} must be a whole number, zero or more: {value!r}")
