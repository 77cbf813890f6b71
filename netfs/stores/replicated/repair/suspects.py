"""Files of which some copy failed its digest on the way through the proxy."""

import logging

import trio

from netfs.protocol.wire import Job
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet

log = logging.getLogger("netfs.proxy")


class Suspects:
    """Has all backends verify such a file, so that repair replaces the bad copy."""

    def __init__(self, backend_set: BackendSet, nursery: trio.Nursery) -> None:
        self._backend_set, self._nursery = backend_set, nursery
        self._checking: dict[str, trio.Event] = {}

    def add(self, name: str) -> None:
        if name not in self._checking:
            log.warning("a copy of %r fails its digest; checking them all", name)
            self._checking[name] = trio.Event()
            self._nursery.start_soon(self._check, name)

    async def cleared(self, name: str) -> None:
        """Wait until the backends know which of their copies are good."""
        if name in self._checking:
            await self._checking[name].wait()

    async def _check(self, name: str) -> None:
        async def scrub(backend: Backend) -> None:
            await backend.call(
                lambda connection: connection.call(Job.SCRUB, {"prefix": name})
            )

        try:
            await gather(self._backend_set.up, scrub)
        finally:
            self._checking.pop(name).set()
