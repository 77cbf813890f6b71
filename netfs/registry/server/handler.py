"""The request handler that both fronts share. Each action is one transaction."""

import contextlib
import logging
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence

import trio

from netfs.core.records import Reach
from netfs.core.store import Store
from netfs.errors import InvalidArgument, Locked, NetfsError
from netfs.protocol.wire import Header
from netfs.registry import layout, uploads
from netfs.registry.permissions import User
from netfs.registry.server import accounting
from netfs.registry.server.actions import ACTIONS, ActionRequest
from netfs.registry.server.files import RegistryFiles
from netfs.registry.server.publishing import Publication
from netfs.registry.uploads import Item, PublishRequest

log = logging.getLogger(__name__)

UPLOAD = "upload"
#: Seconds that an action waits for those of other proxies, and between its tries.
_PATIENCE, _PAUSE = 600, 0.05
#: Seconds between looks for old logs.
_EXPIRY = 3600


class RequestHandler:
    def __init__(
        self, store: Store, prefix: str, admins: Collection[str], max_files: int
    ) -> None:
        self._store, self.prefix, self._admins = store, prefix, frozenset(admins)
        self.max_files = min(max_files, uploads.MAX_FILES)
        self._turn = trio.StrictFIFOLock()

    def user(
        self, ids: Sequence[str], admin: bool = False, reach: Reach | None = None
    ) -> User:
        return User(tuple(ids), admin or not self._admins.isdisjoint(ids), reach)

    @contextlib.asynccontextmanager
    async def shelf(self) -> AsyncIterator[RegistryFiles]:
        transaction = self._store.begin()
        try:
            yield RegistryFiles(transaction, self.prefix)
        finally:
            await transaction.rollback()

    async def act(
        self, user: User, name: str, request: Header, receipt: str | None = None
    ) -> Header:
        """With a `receipt`, the answer is stored under that name by the same commit."""
        if (action := ACTIONS.get(name)) is None:
            known = ", ".join([UPLOAD, *ACTIONS])
            raise InvalidArgument(f"the action {name[:80]!r} is not one of {known}")
        path = action.read_path(request)
        if action.restricted:
            user.require_admin(action.restricted)
        async with self.shelf() as shelf:
            answer = await self._commit(
                shelf,
                lambda: action.run(ActionRequest(shelf, user, path, request)),
                receipt,
            )
        log.info("%.80r: %s %r", user.ids[0], name, "/".join(path))
        return answer

    async def admit(self, user: User, upload: PublishRequest) -> None:
        """Raise unless `user` may publish that, whatever the files."""
        async with self.shelf() as shelf:
            await Publication(shelf, user, upload).admit()

    async def rehearse(
        self, user: User, upload: PublishRequest, items: Sequence[Item]
    ) -> Header:
        await self._check(items)
        async with self.shelf() as shelf:
            return await Publication(shelf, user, upload).rehearse(items)

    async def publish(
        self,
        user: User,
        upload: PublishRequest,
        items: Sequence[Item],
        receipt: str | None = None,
    ) -> Header:
        """The content of `items` is in the pool."""
        await self._check(items)
        async with self.shelf() as shelf:
            publication = Publication(shelf, user, upload)
            known = await publication.with_md5(items)
            answer = await self._commit(
                shelf, lambda: publication.write(known), receipt
            )
        place = "/".join(answer[key] for key in layout.Place._fields)
        log.info("%.80r: %s %r", user.ids[0], UPLOAD, place)
        return answer

    async def expire_logs(self) -> None:
        while True:
            try:
                async with self.shelf() as shelf:
                    await accounting.expire_logs(shelf)
            except NetfsError as error:  # such as another proxy at the same work
                log.debug("old logs stay for now: %s", error)
            await trio.sleep(_EXPIRY)

    async def _check(self, items: Sequence[Item]) -> None:
        uploads.require_few(len(items), self.max_files)
        await trio.to_thread.run_sync(uploads.check_items, items)

    async def _commit(
        self,
        shelf: RegistryFiles,
        work: Callable[[], Awaitable[Header | None]],
        receipt: str | None,
    ) -> Header:
        """One action at a time, since links reach from any project to any other."""
        async with self._turn:
            try:
                await self._lock(shelf)
                if receipt and (done := await self.receipt(shelf, receipt)) is not None:
                    return done
                answer = await work() or {}
                if receipt:
                    await shelf.save(answer, layout.RECEIPTS, receipt)
                await shelf.transaction.commit()
                return answer
            finally:
                await shelf.transaction.rollback()

    async def receipt(self, shelf: RegistryFiles, receipt: str) -> Header | None:
        return await shelf.load(dict, layout.RECEIPTS, receipt)

    async def _lock(self, shelf: RegistryFiles) -> None:
        """Keep other proxies out: a pending delete holds a name, and leaves no file."""
        deadline = trio.current_time() + _PATIENCE
        while True:
            try:
                await shelf.save({}, layout.LOCK)
                return await shelf.remove(layout.LOCK)
            except Locked:
                if trio.current_time() > deadline:
                    raise Locked(
                        f"the registry has been busy for {_PATIENCE} s; try again"
                    ) from None
            await shelf.transaction.rollback()
            await trio.sleep(random.uniform(0, _PAUSE))
