"""The front in a folder: request files, served as their owners."""

import logging
import math
import os
import time
from collections.abc import Sequence

import trio
from trio.to_thread import run_sync as in_thread

from netfs.errors import CommitUnknown, InvalidArgument, NetfsError, Unreachable, reason
from netfs.protocol import fields
from netfs.protocol.parser import too_large
from netfs.protocol.wire import Header
from netfs.registry import layout, sources, uploads
from netfs.registry.documents import Spot
from netfs.registry.server.accounts import Account
from netfs.registry.server.handler import UPLOAD, RequestHandler
from netfs.registry.server.request_files import RESPONSES, Letter, RequestFiles
from netfs.registry.sources import SourceFolder
from netfs.registry.uploads import Item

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
    def __init__(
        self,
        desk: RequestHandler,
        mailbox: RequestFiles,
        on_disk: str | None,
        max_file_size: int,
    ) -> None:
        """`on_disk` is the registry's real path, if it is on this machine."""
        self._desk, self._mailbox = desk, mailbox
        self._on_disk, self._max_file_size = on_disk, max_file_size
        self._busy: set[int] = set()
        #: Answered, but perhaps not the server's to remove.
        self._done: set[Letter] = set()

    async def run(self) -> None:
        tidied = -math.inf
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    if trio.current_time() > tidied + _TIDY_EVERY:
                        tidied = trio.current_time()
                        await in_thread(self._mailbox.tidy)
                    self._start(await in_thread(self._mailbox.letters), nursery)
                except OSError as error:
                    log.error("cannot read the staging folder: %s", reason(error))
                    await trio.sleep(10 * _RETRY)
                await trio.sleep(_POLL)

    def _start(self, letters: Sequence[Letter], nursery: trio.Nursery) -> None:
        self._done.intersection_update(letters)
        by_owner: dict[int, list[Letter]] = {}
        for letter in letters:
            if letter not in self._done and letter.uid not in self._busy:
                by_owner.setdefault(letter.uid, []).append(letter)
        for uid in [*by_owner][: _AT_ONCE - len(self._busy)]:
            self._busy.add(uid)
            nursery.start_soon(self._serve_all, by_owner[uid])

    async def _serve_all(self, letters: Sequence[Letter]) -> None:
        try:
            for letter in letters:
                await self._serve(letter)
        except (NetfsError, OSError) as error:
            log.warning("%r has to wait: %s", letter.name, reason(error))
            await trio.sleep(_RETRY)
        except Exception:
            log.exception("%r is passed over after an internal error", letter.name)
            self._done.add(letter)
        finally:
            self._busy.remove(letter.uid)

    async def _serve(self, letter: Letter) -> None:
        """The receipt covers the time from the commit until the response is safe."""
        desk, mailbox = self._desk, self._mailbox
        if not await in_thread(mailbox.is_answered, letter):
            if (response := await self._respond(letter)) is None:
                return
            await in_thread(mailbox.answer, letter, response)
        async with desk.shelf() as shelf:
            await shelf.remove(layout.RECEIPTS, letter.key)
            await shelf.transaction.commit()
        await in_thread(mailbox.discard, letter)
        self._done.add(letter)

    async def _respond(self, letter: Letter) -> Header | None:
        async with self._desk.shelf() as shelf:
            answer = await self._desk.receipt(shelf, letter.key)
        try:
            if answer is None:
                if (request := await self._read(letter)) is None:
                    return None
                account = await in_thread(Account, letter.uid)
                answer = await self._act(letter, account, request)
        except (Unreachable, CommitUnknown):
            raise
        except NetfsError as error:
            log.info("%r of the user %d failed: %s", letter.name, letter.uid, error)
            return {"type": "FAILED", "reason": str(error)}
        return {"type": "SUCCESS", **answer}

    async def _read(self, letter: Letter) -> Header | None:
        try:
            return await in_thread(self._mailbox.read, letter)
        except InvalidArgument:
            if not abs(time.time() - letter.mtime_ns / 10**9) < _SETTLING:
                raise
        await trio.sleep(_SETTLING)
        return await in_thread(self._mailbox.read, letter)

    async def _act(self, letter: Letter, account: Account, request: Header) -> Header:
        desk, user = self._desk, self._desk.user(account.ids)
        if letter.action != UPLOAD:
            return await desk.act(user, letter.action, request, letter.key)
        source = SourceFolder(self._source_of(request), account.open)
        await desk.admit(user, upload := uploads.read_upload(request, "source"))
        items = await in_thread(self._survey, source)
        await desk.rehearse(user, upload, items)
        await self._stash(source, items)
        return await desk.publish(user, upload, items, letter.key)

    def _source_of(self, request: Header) -> str:
        given, staging = fields.required(request, "source", str), self._mailbox.path
        name = given.rstrip("/").removeprefix(f"{staging}/")
        if name == RESPONSES or "/" in name:
            raise InvalidArgument("'source' names a folder directly in the staging one")
        name = layout.check_segment(name, "source")
        return os.path.join(staging, os.fsdecode(name.encode()))

    def _survey(self, source: SourceFolder) -> list[Item]:
        files = source.scan(self._desk.max_files)
        if any(file.size > self._max_file_size for file in files):
            raise too_large(self._max_file_size)
        return [
            source.describe(file, True)._replace(copy_of=self._spot(file.real_path))
            for file in files
        ]

    def _spot(self, real_path: str) -> Spot | None:
        if self._on_disk and real_path.startswith(self._on_disk + "/"):
            *place, path = real_path[len(self._on_disk) + 1 :].split("/", 3)
            if len(place) == len(layout.Place._fields):
                return Spot(layout.Place(*place), path)
        return None

    async def _stash(self, source: SourceFolder, items: Sequence[Item]) -> None:
        async with self._desk.shelf() as shelf:
            for item in items:
                if not await shelf.transaction.missing([item.sha512]):
                    await trio.lowlevel.checkpoint()
                    continue
                upload = await shelf.transaction.stash(item.size, item.executable)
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
