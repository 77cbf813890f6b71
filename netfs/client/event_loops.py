"""What an async connection needs of asyncio and of trio, besides a ``Runtime``."""

import asyncio
from typing import Any, Protocol

from netfs.client.connection import ConfiguredNetfsModule, in_use
from netfs.client.operations import Operations
from netfs.client.runtimes import on_asyncio
from netfs.client.runtimes.interface import Runtime
from netfs.client.settings import Duration


class Bound(Protocol):
    """A connection's operations under one library, and the lock for taking turns."""

    runtime: Runtime
    operations: Operations

    async def acquire(self) -> None: ...

    async def acquire_regardless(self) -> None:
        """Like ``acquire``, for a rollback, which a cancellation must not prevent."""

    def release(self) -> None: ...


class BoundToAsyncio:
    """A ``Bound`` under asyncio."""

    def __init__(self, conf: ConfiguredNetfsModule, wait: Duration | None) -> None:
        self.runtime: Runtime = on_asyncio.RUNTIME
        self.operations = Operations(conf._resources, self.runtime, wait)
        self._lock, self._owner = asyncio.Lock(), None
        self._owes_rollback = False

    async def acquire(self) -> None:
        task: Any = asyncio.current_task()
        if task is self._owner:
            raise in_use()
        await self._lock.acquire()
        self._owner = task

    async def acquire_regardless(self) -> None:
        try:
            await self.acquire()
        except asyncio.CancelledError:
            self._owes_rollback = self._lock.locked()
            if not self._owes_rollback:
                self.operations.session.lose()
            raise

    def release(self) -> None:
        if self._owes_rollback:
            self.operations.session.lose()
        self._owner, self._owes_rollback = None, False
        self._lock.release()


class BoundToTrio:
    """A ``Bound`` under trio, which is imported only if it is used."""

    def __init__(self, conf: ConfiguredNetfsModule, wait: Duration | None) -> None:
        import trio

        from netfs.client.runtimes import nonblocking

        self.runtime: Runtime = nonblocking.RUNTIME
        self.operations = Operations(conf._resources, self.runtime, wait)
        self._trio, self._lock = trio, trio.Lock()

    async def acquire(self) -> None:
        await self._trio.lowlevel.checkpoint_if_cancelled()
        try:
            self._lock.acquire_nowait()
        except self._trio.WouldBlock:
            await self._lock.acquire()
        except RuntimeError:
            raise in_use() from None

    async def acquire_regardless(self) -> None:
        with self._trio.CancelScope(shield=True):
            await self.acquire()

    def release(self) -> None:
        self._lock.release()
