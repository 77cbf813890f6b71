"""The registry's frontend for local users, who put request files into a folder."""

import logging
import math
import os
import time
from collections.abc import Sequence

import trio
from trio.to_thread import run_sync as in_thread

from netfs.errors import CommitUnknown, InvalidArgument, NetfsError, Unreachable, reason
from netfs.protocol import fields
from netfs.protocol.wire import Header
from netfs.registry import layout, sources, uploads
from netfs.registry.documents import FileRef
from netfs.registry.server.accounts import LocalAccount
from netfs.registry.server.handler import UPLOAD, RequestHandler
from netfs.registry.server.limits import VersionLimits
from netfs.registry.server.request_files import RESPONSES, RequestFile, RequestFiles
from netfs.registry.sources import SourceFolder
from netfs.registry.uploads import PublishItem
from netfs.server.access_log import OK, AccessLog, further, outcome_of, place_in, who_is

log = logging.getLogger(__name__)

#: Seconds between looks. Polling works on network file systems too.
_POLL = 0.1
#: Seconds before a request is tried again, while the store cannot be reached.
_RETRY = 1.0
#: Seconds for which a request that makes no sense may still be being written.
_SETTLING = 1.0
_TIDY_EVERY = 3600
#: Users that are served at once. Each one's requests are served in order.
_AT_ONCE = 8


class RequestFolder:
    """Polls the ``--staging`` folder, and serves each request as its file's owner."""

    def __init__(
        self,
        handler: RequestHandler,
        request_files: RequestFiles,
        on_disk: str | None,
        access_log: AccessLog | None = None,
    ) -> None:
        """`on_disk` is the registry's real path, if it is on this machine."""
        self._handler, self._request_files = handler, request_files
        self._on_disk, self._access_log = on_disk, access_log
        self._busy: set[int] = set()
        #: Answered, but perhaps not the server's to remove.
        self._done: set[RequestFile] = set()

    async def run(self) -> None:
        tidied = -math.inf
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    if trio.current_time() > tidied + _TIDY_EVERY:
                        tidied = trio.current_time()
                        await in_thread(self._request_files.tidy)
                    waiting = await in_thread(self._request_files.list_requests)
                    self._start(waiting, nursery)
                except OSError as error:
                    log.error("cannot read the staging folder: %s", reason(error))
                    await trio.sleep(10 * _RETRY)
                await trio.sleep(_POLL)

    def _start(self, waiting: Sequence[RequestFile], nursery: trio.Nursery) -> None:
        self._done.intersection_update(waiting)
        by_owner: dict[int, list[RequestFile]] = {}
        for request_file in waiting:
            if request_file not in self._done and request_file.uid not in self._busy:
                by_owner.setdefault(request_file.uid, []).append(request_file)
        for uid in [*by_owner][: _AT_ONCE - len(self._busy)]:
            self._busy.add(uid)
            nursery.start_soon(self._serve_all, by_owner[uid])

    async def _serve_all(self, waiting: Sequence[RequestFile]) -> None:
        try:
            for request_file in waiting:
                await self._serve(request_file)
        except (NetfsError, OSError) as error:
            log.warning("%r has to wait: %s", request_file.name, reason(error))
            await trio.sleep(_RETRY)
        except Exception:
            log.exception(
                "%r is passed over after an internal error", request_file.name
            )
            self._done.add(request_file)
        finally:
            self._busy.remove(request_file.uid)

    async def _serve(self, request_file: RequestFile) -> None:
        """Answer one request exactly once.

        Its receipt prevents a repeat between the commit and the durable response.
        """
        handler, request_files = self._handler, self._request_files
        if not await in_thread(request_files.is_answered, request_file):
            if (response := await self._respond(request_file)) is None:
                return
            await in_thread(request_files.answer, request_file, response)
        async with handler.begin() as files:
            await files.remove(layout.RECEIPTS, request_file.key)
            await files.transaction.commit()
        await in_thread(request_files.discard, request_file)
        self._done.add(request_file)

    async def _respond(self, request_file: RequestFile) -> Header | None:
        async with self._handler.begin() as files:
            answer = await self._handler.receipt(files, request_file.key)
        try:
            if answer is None and (answer := await self._attempt(request_file)) is None:
                return None
        except (Unreachable, CommitUnknown):
            raise
        except NetfsError as error:
            log.info(
                "%r of the user %d failed: %s",
                request_file.name,
                request_file.uid,
                error,
            )
            return {"type": "FAILED", "reason": str(error)}
        return {"type": "SUCCESS", **answer}

    async def _attempt(self, request_file: RequestFile) -> Header | None:
        """Carry out a request and log it. Return None if it has been withdrawn."""
        started, request = time.perf_counter(), None
        try:
            if (request := await self._read(request_file)) is None:
                return None
            account = await in_thread(LocalAccount, request_file.uid)
            answer, size = await self._act(request_file, account, request)
        except BaseException as error:
            self._record(request_file, request, outcome_of(error), 0, started)
            raise
        self._record(request_file, request | answer, OK, size, started)
        return answer

    def _record(
        self,
        request_file: RequestFile,
        request: Header | None,
        outcome: str,
        size: int,
        started: float,
    ) -> None:
        if self._access_log:
            who, name = (
                who_is("staging", None, str(request_file.uid)),
                place_in(request),
            )
            more = further(action=request_file.action)
            self._access_log.add(who, "registry", name, outcome, size, 0, started, more)

    async def _read(self, request_file: RequestFile) -> Header | None:
        try:
            return await in_thread(self._request_files.read, request_file)
        except InvalidArgument:
            if not abs(time.time() - request_file.mtime_ns / 10**9) < _SETTLING:
                raise
        await trio.sleep(_SETTLING)
        return await in_thread(self._request_files.read, request_file)

    async def _act(
        self, request_file: RequestFile, account: LocalAccount, request: Header
    ) -> tuple[Header, int]:
        """Return the answer, and the size of the files that were published."""
        handler, user = self._handler, self._handler.user(account.ids)
        if request_file.action != UPLOAD:
            action = request_file.action
            return await handler.act(user, action, request, request_file.key), 0
        source = SourceFolder(self._source_of(request), account.open)
        upload = uploads.read_upload(request, "source")
        limits = await handler.admit(user, upload)
        items = await in_thread(self._describe_files, source, limits)
        await handler.dry_run(user, upload, items)
        await self._stash(source, items)
        answer = await handler.publish(user, upload, items, request_file.key)
        return answer, sum(item.size for item in items)

    def _source_of(self, request: Header) -> str:
        given = fields.required(request, "source", str)
        folder = self._request_files.path
        name = given.rstrip("/").removeprefix(f"{folder}/")
        if name == RESPONSES or "/" in name:
            raise InvalidArgument("'source' names a folder directly in the staging one")
        name = layout.check_segment(name, "source")
        return os.path.join(folder, os.fsdecode(name.encode()))

    def _describe_files(
        self, source: SourceFolder, limits: VersionLimits
    ) -> list[PublishItem]:
        files = source.scan(*limits)
        return [
            source.describe(file, True)._replace(copy_of=self._file_ref(file.real_path))
            for file in files
        ]

    def _file_ref(self, real_path: str) -> FileRef | None:
        if self._on_disk and real_path.startswith(self._on_disk + "/"):
            *place, path = real_path[len(self._on_disk) + 1 :].split("/", 3)
            if len(place) == len(layout.Place._fields):
                return FileRef(layout.Place(*place), path)
        return None

    async def _stash(self, source: SourceFolder, items: Sequence[PublishItem]) -> None:
        async with self._handler.begin() as files:
            for item in items:
                if not await files.transaction.missing([item.sha512]):
                    await trio.lowlevel.checkpoint()
                    continue
                upload = await files.transaction.stash(item.size, item.executable)
                try:
                    for start in range(0, item.size, sources.STEP):
                        size = min(sources.STEP, item.size - start)
                        await upload.write(
                            await in_thread(source.read, item.path, start, size)
                        )
                    await upload.finish(item.sha512)
                except NetfsError as error:
                    raise type(error)(f"cannot take {item.path!r}: {error}") from None
                finally:
                    await upload.abort()
