"""The client's operations, written once for all runtimes."""

import contextlib
import io
import logging
import os
import time
import weakref
from collections.abc import Callable, Mapping

from netfs.client import transfers
from netfs.client.async_sources import AsyncUploadSource, is_async_content
from netfs.client.cache import refresh
from netfs.client.cache.drafts import Draft
from netfs.client.cache.pending_copies import PendingCopies, PendingCopy
from netfs.client.info import FileInfo, describe
from netfs.client.resources import Resources
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import Put, ServerConnection
from netfs.client.session import Session
from netfs.client.settings import Duration, parse_wait
from netfs.client.sources import FilePath, UploadSource
from netfs.client.targets import DownloadTarget, MemoryTarget, Writable, open_target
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

    def __init__(
        self,
        resources: Resources,
        runtime: Runtime,
        lock_timeout: Duration | None = None,
    ) -> None:
        self._resources, self._runtime = resources, runtime
        self._lock_timeout = resources.settings.lock_timeout
        self._lock_timeout = self._wait(lock_timeout)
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

    async def put(
        self, put: Put, file: object, move: bool, lock_timeout: Duration | None = None
    ) -> None:
        with reported_as(UploadFailed, "write to the cache"):
            put = self._waiting(put, lock_timeout)
            cache = self._resources.cache()
            draft = cache.draft()
            source = self._source(file, draft.copy, None)
            self._restore_when_dropped()
            try:
                if self._cache_only and not isinstance(source, AsyncUploadSource):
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
        self,
        put: Put,
        file: object,
        progress: Progress = ignore_progress,
        size: int | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        with reported_as(UploadFailed, "read the file to upload"):
            if isinstance(file, bytes):
                if size is None and len(file) < 1024 and os.path.isfile(file):
                    log.warning("%r is stored as it is; give a path as str", file)
                file = io.BytesIO(file)
            size = None if size is None else whole_number("size", size)
            source = self._source(file, None, size)
            await self._send(self._waiting(put, lock_timeout), source, progress)
            self._pending.add(put.name, None)

    async def delete(
        self,
        path: Name,
        missing_ok: bool,
        if_digest: str | None,
        lock_timeout: Duration | None = None,
    ) -> None:
        with reported_as(UploadFailed):
            name, wait = names.normalise(path), self._wait(lock_timeout)
            condition = records.make_condition(False, if_digest)
            try:
                await self.session.run(
                    lambda connection: connection.delete(name, condition, wait),
                    writes=True,
                    wait=wait,
                )
            except NotFound as error:
                if not missing_ok:
                    raise await self._explained(error, name) from None
            else:
                self._pending.add(name, None, deleted=True)

    async def copy(
        self,
        job: Job,
        source: Name,
        target: Put,
        source_digest: str | None = None,
        lock_timeout: Duration | None = None,
    ) -> None:
        """`job` is ``MOVE`` or ``CLONE``."""
        with reported_as(UploadFailed):
            name, digest = names.normalise(source), records.check_digest(source_digest)
            target = self._waiting(target, lock_timeout)
            is_same = name == target.name
            try:
                await self.session.run(
                    lambda connection: connection.copy(job, name, digest, target),
                    writes=not is_same,
                )
            except NotFound as error:
                raise await self._explained(error, name) from None
            if not is_same:
                if job is Job.MOVE:
                    self._pending.add(name, None, deleted=True)
                self._pending.add(target.name, None)

    async def get(self, path: Name) -> str:
        with reported_as(DownloadFailed, "write to the cache"):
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
            try:
                await refresh.refresh(cache, self._session, self._runtime, name)
            except NotFound as error:
                raise await self._explained(error, name) from None
            return cache.path(name)

    async def download(
        self,
        path: Name,
        file: Writable | FilePath,
        retry: int,
        progress: Progress = ignore_progress,
    ) -> int:
        where = os.fspath(file) if isinstance(file, str | os.PathLike) else None
        with reported_as(
            DownloadFailed, f"write {where!r}" if where else "write the file"
        ):
            name, retry = names.normalise(path), whole_number("retry", retry or 0)
            self.session.require_alive()
            # In a list, since a cancellation may drop what a thread returns.
            opened: list[DownloadTarget] = []
            try:
                await self._runtime.offload(
                    lambda: opened.append(open_target(file, retry))
                )
                entry = await self._fetch(name, WHOLE, opened[0], progress, retry)
            finally:
                for target in opened:
                    await self._runtime.clean_up(target.close)
            return entry.mtime_ns // 10**9

    async def read(
        self, path: Name, offset: int, length: int | None, if_digest: str | None
    ) -> bytes:
        with reported_as(DownloadFailed):
            selection = Selection(
                whole_number("offset", offset),
                None if length is None else whole_number("length", length),
                if_digest=records.check_digest(if_digest),
            )
            return (await self.read_version(names.normalise(path), selection))[1]

    async def read_version(
        self, name: str, selection: Selection
    ) -> tuple[Entry, bytes]:
        self.session.require_alive()
        target = MemoryTarget()
        entry = await self._fetch(name, selection, target, ignore_progress, 1)
        return entry, target.content()

    async def entry(self, path: Name) -> Entry:
        """Like ``stat``, also for a damaged file."""
        name = names.normalise(path)
        return await self.session.run(lambda connection: connection.stat(name))

    async def stat(self, path: Name) -> FileInfo:
        try:
            entry = await self.entry(path)
        except NotFound as error:
            raise await self._explained(error, names.normalise(path)) from None
        entry.require_sound()
        return describe(entry)

    async def exists(self, path: Name) -> bool:
        try:
            (await self.entry(path)).require_sound()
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
        with reported_as(CommitFailed):
            await self._session.prepare()

    async def commit(self) -> None:
        pending, sent_ns = self._pending, time.time_ns()
        with reported_as(CommitFailed):
            try:
                stamp = await self._session.commit()
            except BaseException as error:
                failed = isinstance(error, NetfsError)
                unknown = not failed or isinstance(error, CommitUnknown)
                await self._runtime.clean_up(pending.abandoned, unknown)
                raise
        if pending.writes:
            await self._tidy(pending.committed, stamp, sent_ns)

    async def rollback(self) -> None:
        try:
            await self._session.rollback()
        finally:
            if self._pending.writes:
                await self._tidy(self._pending.abandoned)

    def has_written(self, name: str) -> bool:
        return name in self._pending.writes

    def _wait(self, lock_timeout: Duration | None) -> float:
        if lock_timeout is None:
            return self._lock_timeout
        try:
            return parse_wait(lock_timeout)
        except InvalidArgument as error:
            raise InvalidArgument(f"lock_timeout: {error}") from None

    def _waiting(self, put: Put, lock_timeout: Duration | None) -> Put:
        return put._replace(wait=wait) if (wait := self._wait(lock_timeout)) else put

    def _source(
        self, file: object, tee: Callable[[int, bytes], None] | None, size: int | None
    ) -> UploadSource:
        if not self._runtime.blocks and is_async_content(file):
            return AsyncUploadSource(file, tee, size)
        return UploadSource(file, tee, size)

    async def _tidy(self, work: Callable[..., None], *args: object) -> None:
        """Without a cache, ending a transaction touches no file."""
        if self._resources.has_cache:
            await self._runtime.clean_up(work, *args)
        else:
            work(*args)

    async def _fetch(
        self,
        name: str,
        selection: Selection,
        target: DownloadTarget,
        progress: Progress,
        retry: int,
    ) -> Entry:
        fetch = Fetch(name, selection, target, progress)
        try:
            return (await fetch.run(self._session, self._runtime, retry)).entry
        except NotFound as error:
            raise await self._explained(error, name) from None

    async def _explained(self, error: NotFound, name: str) -> NotFound:
        """Return the error, in other words if the name is a folder."""

        async def is_folder(connection: ServerConnection) -> bool:
            if "list" not in connection.abilities:
                return False
            return bool((await connection.page(name, name, 1)).entries)

        with contextlib.suppress(NetfsError):
            if await self._session.run(is_folder):
                return NotFound(f"{name!r} is a folder, not a file")
        return error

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
            await source.run(runtime, source.open)
            return await session.run(
                request,
                writes=True,
                repeatable=lambda: source.repeatable,
                wait=put.wait,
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


class reported_as:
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


def whole_number(what: str, value: object) -> int:
    if isinstance(value, int) and 0 <= value <= MAX_SIZE:
        return value
    raise InvalidArgument(f"{what} must be a whole number, zero or more: {value!r}")
