"""The request handler that both frontends share. Each action is one transaction."""

import contextlib
import logging
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence

import trio

from netfs.core.records import Reach
from netfs.core.store import Transactional
from netfs.errors import InvalidArgument, Locked, NetfsError
from netfs.protocol.wire import Header
from netfs.registry import layout, uploads
from netfs.registry.permissions import User
from netfs.registry.server import accounting
from netfs.registry.server.actions import ACTIONS, ActionRequest
from netfs.registry.server.files import RegistryFiles
from netfs.registry.server.limits import BackedTransaction, VersionLimits
from netfs.registry.server.publishing import Publication
from netfs.registry.uploads import PublishItem, PublishRequest

log = logging.getLogger(__name__)

UPLOAD = "upload"
#: Seconds that an action waits for those of other proxies, and between its tries.
_LOCK_TIMEOUT, _PAUSE = 600, 0.05
#: Seconds between looks for old logs.
_EXPIRY = 3600


class RequestHandler:
    """Carries out the requests that change the registry, one commit at a time."""

    def __init__(
        self,
        store: Transactional,
        prefix: str,
        admins: Collection[str],
        limits: VersionLimits,
    ) -> None:
        self._store, self.prefix, self._admins = store, prefix, frozenset(admins)
        self._limits = limits
        self._one_at_a_time = trio.StrictFIFOLock()

    def user(
        self, ids: Sequence[str], admin: bool = False, reach: Reach | None = None
    ) -> User:
        return User(tuple(ids), admin or not self._admins.isdisjoint(ids), reach)

    @contextlib.asynccontextmanager
    async def begin(self) -> AsyncIterator[RegistryFiles]:
        """Yield the registry's files in a new transaction, rolled back at the end."""
        transaction = self._store.begin()
        if isinstance(transaction, BackedTransaction):
            transaction.puts_generated = True  # published files are only linked
        try:
            yield RegistryFiles(transaction, self.prefix)
        finally:
            await transaction.rollback()

    async def act(
        self, user: User, name: str, request: Header, receipt: str | None = None
    ) -> Header:
        """Run an action. With a `receipt`, its commit stores the answer so named."""
        if (action := ACTIONS.get(name)) is None:
            known = ", ".join([UPLOAD, *ACTIONS])
            raise InvalidArgument(f"the action {name[:80]!r} is not one of {known}")
        path = action.read_path(request)
        if action.restricted:
            user.require_admin(action.restricted)
        async with self.begin() as files:
            answer = await self._commit(
                files,
                lambda: action.run(ActionRequest(files, user, path, request)),
                user.confirm,
                receipt,
            )
        log.info("%.80r: %s %r", user.ids[0], name, "/".join(path))
        return answer

    async def admit(self, user: User, upload: PublishRequest) -> VersionLimits:
        """Raise unless `user` may publish that, and return the limits on its files."""
        async with self.begin() as files:
            await Publication(files, user, upload).admit()
            return self._limits_of(files)

    async def dry_run(
        self, user: User, upload: PublishRequest, items: Sequence[PublishItem]
    ) -> Header:
        """Raise what ``publish`` would, and return where the version would go."""
        async with self.begin() as files:
            await self._check(files, items)
            return await Publication(files, user, upload).dry_run(items)

    async def publish(
        self,
        user: User,
        upload: PublishRequest,
        items: Sequence[PublishItem],
        receipt: str | None = None,
    ) -> Header:
        """Make a version of `items`, whose content is already in the pool."""
        async with self.begin() as files:
            await self._check(files, items)
            publication = Publication(files, user, upload)
            known = await publication.with_md5(items)
            answer = await self._commit(
                files, lambda: publication.write(known), publication.confirm, receipt
            )
        place = "/".join(answer[key] for key in layout.Place._fields)
        log.info("%.80r: %s %r", user.ids[0], UPLOAD, place)
        return answer

    async def expire_logs(self) -> None:
        while True:
            try:
                async with self.begin() as files:
                    await accounting.expire_logs(files)
            except NetfsError as error:  # such as another proxy at the same work
                log.debug("old logs stay for now: %s", error)
            await trio.sleep(_EXPIRY)

    def _limits_of(self, files: RegistryFiles) -> VersionLimits:
        count, size = self._limits
        if isinstance(transaction := files.transaction, BackedTransaction):
            count = min(count, transaction.max_operations or count)
            size = min(size, transaction.max_file_size or size)
        return VersionLimits(count, size)

    async def _check(self, files: RegistryFiles, items: Sequence[PublishItem]) -> None:
        count, size = self._limits_of(files)
        uploads.check_file_count(len(items), count)
        if largest := max(items, key=lambda item: item.size, default=None):
            uploads.check_file_size(largest.path, largest.size, size)
        await trio.to_thread.run_sync(uploads.check_items, items)

    async def _commit(
        self,
        files: RegistryFiles,
        work: Callable[[], Awaitable[Header | None]],
        confirm: Callable[[], None],
        receipt: str | None,
    ) -> Header:
        """Run `work` under the registry's lock, and commit unless `confirm` raises.

        There is one lock for all projects, since links reach from any to any other.
        """
        async with self._one_at_a_time:
            try:
                await self._lock(files)
                if receipt and (done := await self.receipt(files, receipt)) is not None:
                    return done
                answer = await work() or {}
                if receipt:
                    await files.save(answer, layout.RECEIPTS, receipt)
                # Rights can run out during any wait, so this comes after the last.
                await files.transaction.prepare()
                confirm()
                await files.transaction.commit()
                return answer
            finally:
                await files.transaction.rollback()

    async def receipt(self, files: RegistryFiles, receipt: str) -> Header | None:
        """Return the stored answer, if that request has already been committed."""
        return await files.load(dict, layout.RECEIPTS, receipt)

    async def _lock(self, files: RegistryFiles) -> None:
        """Keep other proxies out: a pending delete holds a name, and leaves no file."""
        deadline = trio.current_time() + _LOCK_TIMEOUT
        while True:
            try:
                await files.save({}, layout.LOCK)
                return await files.remove(layout.LOCK)
            except Locked:
                if trio.current_time() > deadline:
                    raise Locked(
                        f"the registry has been busy for {_LOCK_TIMEOUT} s; try again"
                    ) from None
            await files.transaction.rollback()
            await trio.sleep(random.uniform(0, _PAUSE))
