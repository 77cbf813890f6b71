"""Ties a transaction to a server connection, and handles the loss of that."""

import contextlib
import functools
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
    Locked,
    NetfsError,
    TimedOut,
    Unreachable,
    Unsupported,
)

_T = TypeVar("_T")

#: Seconds between attempts to ask what became of a commit.
_OUTCOME_PAUSE = 0.1
#: Seconds between attempts at a write whose name is locked.
_UNLOCK_PAUSE = 0.02


class Session:
    """Runs requests and commits on connections that it leases from a pool.

    It keeps a connection only during a request, and while writes are pending on it.
    """

    def __init__(self, connections: ConnectionPool) -> None:
        self._connections = connections
        #: The connection that has pending writes.
        self._connection: ServerConnection | None = None
        #: Why the last commit failed, until there is a new write or a rollback.
        self._failure: NetfsError | None = None

    @property
    def lost(self) -> bool:
        """Whether the connection has failed, and the pending writes with it."""
        return self._connection is not None and not self._connection.in_step

    @property
    def is_idle(self) -> bool:
        """Whether a commit or a rollback would have nothing to do or to report."""
        return self._connection is None and self._failure is None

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
        wait: float = 0,
    ) -> _T:
        """Make a request. With no pending writes, retry once on another connection.

        `wait` is how long the request asks the server to wait for a lock.
        """
        if wait:
            request = functools.partial(self._waiting, wait, request, repeatable)
        if self._connection:
            return await self._run_pending(self._connection, request)
        may_repeat = True
        while True:
            connection = await self._connections.lease()
            try:
                if writes and not may_repeat:
                    # The first attempt keeps its lock until the server has read all
                    # that arrived of it, and noticed the loss.
                    patience = self._connections.connect_timeout
                    result = await self._poll(patience, request, repeatable, connection)
                else:
                    result = await request(connection)
                if writes:
                    self._connection, self._failure = connection, None
                return result
            except (Unreachable, Unsupported) as error:
                if not (
                    self._fail_over(connection, error) and may_repeat and repeatable()
                ):
                    raise
                may_repeat = False
            finally:
                if connection is not self._connection:
                    self._connections.release(connection)

    async def prepare(self) -> None:
        self._require_no_failure()
        if self._connection:
            await self._run_pending(
                self._connection, lambda connection: connection.prepare()
            )

    async def commit(self) -> str:
        """Return the stamp. Whatever happens, nothing is pending afterwards."""
        self._require_no_failure()
        connection, self._connection = self._connection, None
        if connection is None:
            return ""
        try:
            return await self._commit(connection)
        except NetfsError as error:
            self._failure = type(error)(str(error))
            raise
        except BaseException:
            self._failure = CommitUnknown("the commit was interrupted")
            raise
        finally:
            self._connections.release(connection)

    async def rollback(self) -> None:
        connection, self._connection, self._failure = self._connection, None, None
        if connection:
            try:
                with contextlib.suppress(NetfsError):
                    if connection.usable():
                        await connection.rollback()
                        return
                connection.close()  # which rolls back too
            finally:
                self._connections.release(connection)

    def lose(self) -> None:
        """Drop the pending writes, so that the next commit fails."""
        if self._connection:
            self._connection.close()

    async def _waiting(
        self,
        seconds: float,
        write: Callable[[ServerConnection], Awaitable[_T]],
        repeatable: Callable[[], bool],
        connection: ServerConnection,
    ) -> _T:
        if connection.can_wait:
            return await write(connection)
        return await self._poll(seconds, write, repeatable, connection)

    async def _poll(
        self,
        seconds: float,
        write: Callable[[ServerConnection], Awaitable[_T]],
        repeatable: Callable[[], bool],
        connection: ServerConnection,
    ) -> _T:
        """Send a write again and again while its name is locked."""
        runtime = self._connections.runtime
        deadline = runtime.now() + seconds
        while True:
            try:
                return await write(connection)
            except Locked:
                if runtime.now() >= deadline or not repeatable():
                    raise
            await runtime.sleep(_UNLOCK_PAUSE)

    async def _run_pending(
        self,
        connection: ServerConnection,
        request: Callable[[ServerConnection], Awaitable[_T]],
    ) -> _T:
        self.require_alive()
        try:
            return await request(connection)
        except Exception as error:
            # If only the caller failed, skipping the body saves the transaction.
            with contextlib.suppress(NetfsError):
                while connection.in_body:
                    await connection.next_data()
            if isinstance(error, Unreachable) and not connection.in_step:
                self._connections.avoid(connection.address)
                message = f"{error}; the uncommitted writes are lost"
                raise type(error)(message) from error.__cause__
            raise
        finally:
            if not connection.in_step:
                connection.close()

    def _fail_over(self, connection: ServerConnection, error: NetfsError) -> bool:
        """Drop the connection if it is at fault. Return whether to try another."""
        if isinstance(error, Unsupported):
            if not (isinstance(connection, LegacyConnection) and connection.reused):
                return False
        elif connection.in_step and len(self._connections.addresses) == 1:
            return False  # the server answered that it cannot reach something
        connection.close()
        self._connections.avoid(connection.address)
        return len(self._connections.addresses) > 1 or not isinstance(error, TimedOut)

    def _require_no_failure(self) -> None:
        if self._failure:
            raise type(self._failure)(f"the last commit failed: {self._failure}")

    async def _commit(self, connection: ServerConnection) -> str:
        if not connection.usable():
            connection.close()
            raise Unreachable(
                f"the connection to {connection.address} was lost before the commit, "
                "so nothing was committed"
            )
        # The time comes first, so that the server's index grows at one end.
        commit_id = f"{time.time_ns() // 10**6:012x}{os.urandom(10).hex()}"
        sent = self._connections.runtime.now()
        try:
            return await connection.commit(commit_id)
        except NetfsError as error:
            if connection.in_step or isinstance(error, CommitFailed):
                raise
            lost = error
        self._connections.avoid(connection.address)
        stamp = await self._outcome(commit_id, connection.store, sent, lost)
        if stamp is None:
            raise type(lost)(f"{lost}; nothing was committed")
        return stamp

    async def _outcome(
        self, commit_id: str, store: str, sent: float, lost: NetfsError
    ) -> str | None:
        """Ask what became of a commit whose reply was lost: its stamp, or None."""
        runtime = self._connections.runtime
        deadline = runtime.now() + self._connections.connect_timeout
        while True:
            try:
                return await self.run(
                    lambda connection: connection.outcome(
                        commit_id, store, runtime.now() - sent
                    )
                )
            except NetfsError as error:
                if not isinstance(error, Unreachable) or runtime.now() >= deadline:
                    raise CommitUnknown(
                        f"the commit may or may not have taken place: {lost}; {error}"
                    ) from error
            await runtime.sleep(_OUTCOME_PAUSE)
