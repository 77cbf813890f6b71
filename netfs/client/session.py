"""A connection's transaction: which link it is on, and what a lost link means."""

import contextlib
import os
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from netfs.client.connection_pool import ConnectionPool
from netfs.client.legacy import LegacyConnection
from netfs.client.server_connection import ServerConnection
from netfs.errors import (
    CommitFailed,
    CommitUnknown,
    NetfsError,
    TimedOut,
    Unreachable,
    Unsupported,
)

_T = TypeVar("_T")

#: Seconds between attempts to ask what became of a commit.
_OUTCOME_PAUSE = 0.1


class Session:
    """Holds a link only during a request, and while writes are pending on it."""

    def __init__(self, pool: ConnectionPool) -> None:
        self._pool = pool
        #: The link that has pending writes.
        self._link: ServerConnection | None = None
        #: Why the last commit failed, until there is a new write or a rollback.
        self._failure: NetfsError | None = None

    @property
    def lost(self) -> bool:
        """Whether the link went, and took pending writes with it."""
        return self._link is not None and not self._link.in_step

    def require_alive(self) -> None:
        if self.lost:
            raise Unreachable(
                "the connection was lost, and the uncommitted writes with it; "
                "roll back and start again"
            )

    async def run(
        self,
        request: Callable[[ServerConnection], Awaitable[_T]],
        *,
        writes: bool = False,
        repeatable: Callable[[], bool] = lambda: True,
    ) -> _T:
        """Make a request; with nothing pending, again if the link turns out dead."""
        if self._link:
            return await self._run_pending(self._link, request)
        may_repeat = True
        while True:
            link = await self._pool.lease()
            try:
                result = await request(link)
                if writes:
                    self._link, self._failure = link, None
                return result
            except (Unreachable, Unsupported) as error:
                if not (self._move_on(link, error) and may_repeat and repeatable()):
                    raise
                may_repeat = False
            finally:
                if link is not self._link:
                    self._pool.release(link)

    async def prepare(self) -> None:
        self._require_no_failure()
        if self._link:
            await self._run_pending(self._link, lambda link: link.prepare())

    async def commit(self) -> str:
        """Return the stamp. Whatever happens, nothing is pending afterwards."""
        self._require_no_failure()
        link, self._link = self._link, None
        if link is None:
            return ""
        try:
            return await self._commit(link)
        except NetfsError as error:
            self._failure = type(error)(str(error))
            raise
        except BaseException:
            self._failure = CommitUnknown("the commit was interrupted")
            raise
        finally:
            self._pool.release(link)

    async def rollback(self) -> None:
        link, self._link, self._failure = self._link, None, None
        if link:
            try:
                with contextlib.suppress(NetfsError):
                    if link.usable():
                        await link.rollback()
                        return
                link.close()  # which rolls back too
            finally:
                self._pool.release(link)

    async def _run_pending(
        self,
        link: ServerConnection,
        request: Callable[[ServerConnection], Awaitable[_T]],
    ) -> _T:
        self.require_alive()
        try:
            return await request(link)
        except Exception as error:
            # The reader failed, not the link: the transaction can be saved.
            with contextlib.suppress(NetfsError):
                while link.in_body:
                    await link.next_data()
            if isinstance(error, Unreachable) and not link.in_step:
                self._pool.avoid(link.address)
                message = f"{error}; the uncommitted writes are lost"
                raise type(error)(message) from error.__cause__
            raise
        finally:
            if not link.in_step:
                link.close()

    def _move_on(self, link: ServerConnection, error: NetfsError) -> bool:
        """Give up on a link that is at fault. Return whether another may do better."""
        if isinstance(error, Unsupported):
            if not (isinstance(link, LegacyConnection) and link.reused):
                return False
        elif link.in_step and len(self._pool.addresses) == 1:
            return False  # the server answered that it cannot reach something
        link.close()
        self._pool.avoid(link.address)
        return len(self._pool.addresses) > 1 or not isinstance(error, TimedOut)

    def _require_no_failure(self) -> None:
        if self._failure:
            raise type(self._failure)(f"the last commit failed: {self._failure}")

    async def _commit(self, link: ServerConnection) -> str:
        if not link.usable():
            link.close()
            raise Unreachable(
                f"the connection to {link.address} was lost before the commit, "
                "so nothing was committed"
            )
        # The time comes first, so that the server's index grows at one end.
        commit_id = f"{time.time_ns() // 10**6:012x}{os.urandom(10).hex()}"
        sent = self._pool.runtime.now()
        try:
            return await link.commit(commit_id)
        except NetfsError as error:
            if link.in_step or isinstance(error, CommitFailed):
                raise
            lost = error
        self._pool.avoid(link.address)
        stamp = await self._outcome(commit_id, link.store, sent, lost)
        if stamp is None:
            raise type(lost)(f"{lost}; nothing was committed")
        return stamp

    async def _outcome(
        self, commit_id: str, store: str, sent: float, lost: NetfsError
    ) -> str | None:
        runtime = self._pool.runtime
        deadline = runtime.now() + self._pool.connect_timeout
        while True:
            try:
                return await self.run(
                    lambda link: link.outcome(commit_id, store, runtime.now() - sent)
                )
            except NetfsError as error:
                if not isinstance(error, Unreachable) or runtime.now() >= deadline:
                    raise CommitUnknown(
                        f"the commit may or may not have taken place: {lost}; {error}"
                    ) from error
            await runtime.sleep(_OUTCOME_PAUSE)
