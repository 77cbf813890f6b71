"""The backends of a cluster: the list in etcd, and which of them get new content."""

import contextlib
import json
import random
import urllib.parse
from collections.abc import Callable, Collection
from typing import Any

import trio

from netfs.auth import urls
from netfs.core.records import Entry
from netfs.errors import ConditionFailed, NotFound, Unreachable
from netfs.net.address import Address, parse_address
from netfs.stores.backends import calls
from netfs.stores.backends.answers import naming
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet, require_backend
from netfs.stores.backends.upload import SMALL
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.catalog.records import Record
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.kv import Message, RangeResult
from netfs.stores.cluster.manifests import marks
from netfs.util.tasks import keep_running

#: A drained backend stays listed, so that a proxy's old flags do not bring it back.
ACTIVE, DRAINING, DRAINED = "active", "draining", "drained"
#: Seconds that a request waits for the first answer of a backend that is new here.
_FIRST_CHECK = 2
#: A backend with less than this share of its disk free gives files to emptier ones.
_CROWDED = 0.1
#: The least that a part of a manifest is cut to, for a backend's --max-file-size.
_LEAST_PART = 1024


class Members:
    """The cluster's backends, kept in step with the list in etcd."""

    def __init__(
        self,
        catalog: Catalog,
        copies: int,
        make_backend: Callable[[Address], Backend],
        timeout: float,
        nursery: trio.Nursery,
    ) -> None:
        self._catalog, self.make_backend, self._nursery = catalog, make_backend, nursery
        self.copies = copies
        self._backends: list[Backend] = []
        self.backend_set = BackendSet(self._backends, copies, timeout)
        self.key = catalog.key("backends")
        self.states: dict[str, str] = {}
        #: When the list was last written.
        self.revision = 0
        self.by_address: dict[str, Backend] = {}
        self._watchers: dict[str, trio.CancelScope] = {}

    @property
    def unchanged(self) -> Message:
        """An etcd comparison that holds while the list of backends is unchanged.

        Every write of a record includes it, so that a drain misses no file. Take it
        before choosing backends: the list may change while copies are made.
        """
        return kv.written_at(self.key, self.revision)

    def take(self, found: RangeResult) -> None:
        """Adopt a fresh reading of the list, starting and stopping health checks."""
        self.revision = found.items[0].revision if found.items else 0
        self.states = json.loads(found.value or "{}")
        wanted = [where for where, state in self.states.items() if state != DRAINED]
        for address in self.by_address.keys() - set(wanted):
            backend = self.by_address.pop(address)
            self._watchers.pop(address).cancel()
            self._backends.remove(backend)
            backend.up = False
            backend.connections.close()
        for address in wanted:
            if address not in self.by_address:
                backend = self.make_backend(parse_address(address))
                self.by_address[address], self.backend_set.checks[backend] = backend, 0
                self._backends.append(backend)
                self._watchers[address] = scope = trio.CancelScope()
                self._nursery.start_soon(self._watch, backend, scope)

    async def refresh(self) -> None:
        self.take(*await self._catalog.read(kv.get(self.key)))
        await self.wait_for_first_checks()

    async def wait_for_first_checks(self) -> None:
        with trio.move_on_after(_FIRST_CHECK):
            await self.backend_set.until(
                lambda: all(self.backend_set.checks[b] for b in self._backends)
            )

    async def change(self, edit: Callable[[dict[str, str]], dict[str, str]]) -> None:
        """Set the states that `edit` returns, given the present ones."""
        while True:
            self.take(*await self._catalog.read(kv.get(self.key)))
            if (states := self.states | edit(self.states)) == self.states:
                return await self.wait_for_first_checks()
            write = kv.put(self.key, records.to_json(states))
            await self._catalog.txn([self.unchanged], [write])

    async def add(self, address: Address) -> None:
        """Add a backend, after checking that it is fit and not a member already."""
        with contextlib.closing(
            await self.make_backend(address).connections.lease()
        ) as connection:
            require_backend(connection)
            instance = (await calls.status(connection))["instance"]
            held = await marks.clusters(connection)
        if held and self._catalog.identity.id not in held:
            raise ConditionFailed(
                f"{address} holds the files of cluster {min(held)}, which is not this "
                "one; empty it, or if etcd has lost that cluster, run `netfs cluster "
                "rebuild`"
            )
        for other in self.backend_set.up:
            if other.instance == instance and other.address != address:
                raise ConditionFailed(
                    f"{address} is in the cluster already, as {other}"
                )
        await self.change(lambda states: {str(address): ACTIVE})

    async def drain(self, address: str) -> None:
        """Have the keeper move all files off a backend."""

        def edit(states: dict[str, str]) -> dict[str, str]:
            if address not in states:
                raise NotFound(
                    f"{address} is not in the cluster; see `netfs cluster ls`"
                )
            if states[address] != ACTIVE:
                return {}
            if (left := len(self.active) - 1) < self.copies:
                raise ConditionFailed(
                    f"that would leave {left} backends for {self.copies} copies; "
                    "add another first"
                )
            return {address: DRAINING}

        await self.change(edit)

    def close(self) -> None:
        for backend in self._backends:
            backend.connections.close()

    def knows(self, record: Record) -> bool:
        """Whether a record's backends are all known; if not, the list is stale."""
        return all(address in self.by_address for address in record.backends)

    @property
    def active(self) -> list[str]:
        return list(filter(self.is_active, self.states))

    def is_active(self, address: object) -> bool:
        return self.states.get(str(address)) == ACTIVE

    @property
    def writable(self) -> list[Backend]:
        return [backend for backend in self.backend_set.up if self.is_active(backend)]

    @property
    def part_size(self) -> int:
        """Bytes to a file of a manifest or a snapshot."""
        limits = (backend.max_file_size for backend in self._backends)
        return min([SMALL, *(limit for limit in limits if limit >= _LEAST_PART)])

    async def require_any(self) -> None:
        """Raise if there is no backend to tell a new cluster from a lost one."""
        if not self.states:
            await self.refresh()
        if not self.states:
            raise Unreachable(
                "the cluster has no backends; add one with `netfs cluster add`, or if "
                "etcd has lost its catalog, run `netfs cluster rebuild`"
            )

    async def require_enough(self) -> None:
        """Raise unless a file could get all its copies."""
        if len(self.writable) >= self.copies:
            return
        await self.refresh()
        await self.backend_set.check_again(lambda: len(self.writable) >= self.copies)
        if len(self.writable) < self.copies:
            why = "; ".join(
                naming(b, b.last_error or "down") for b in self.backend_set.down
            )
            raise Unreachable(
                f"too few backends: {len(self.writable)} for {self.copies} copies "
                f"({why or 'add one with `netfs cluster add`'})"
            )

    def ranked(self, without: Collection[object] = ()) -> list[Backend]:
        """Return where to put a file: by chance, in proportion to the free space."""
        taken = set(map(str, without))
        return sorted(
            (backend for backend in self.writable if str(backend) not in taken),
            key=lambda backend: random.expovariate(free_bytes(backend) or 1),
        )

    def holders(self, record: Record) -> list[Backend]:
        return [self.by_address[a] for a in record.backends if a in self.by_address]

    def entry(self, record: Record) -> Entry:
        """Return a record's entry, with the URLs of its copies."""
        path = urllib.parse.quote(self._catalog.paths.of(record))
        found = tuple(f"{self._base(address)}/{path}" for address in record.backends)
        return record.entry._replace(urls=found)

    def direct_url(self, entry: Entry, key: str | None, is_guarded: bool) -> str | None:
        """Return where a backend serves the content, signed if it takes `key`.

        A backend that checks nothing is no place for the callers of a guarded proxy.
        """
        for url in entry.urls:
            if not url.startswith("netfs://"):
                if not is_guarded:
                    return url
                continue
            address, _, path = url.removeprefix("netfs://").partition("/")
            backend = self.by_address.get(address)
            if key and backend and backend.up and backend.report.get("signed_http"):
                base = _gateway(backend, backend.report["signed_http"])
                return urls.signed_url(
                    key, urllib.parse.unquote(path), base, expires=60
                )
        return None

    def _base(self, address: str) -> str:
        backend = self.by_address.get(address)
        if backend and backend.up and (http := backend.report.get("public_http")):
            return _gateway(backend, http) + urls.ASSETS
        return f"netfs://{address}"

    async def _watch(self, backend: Backend, scope: trio.CancelScope) -> None:
        with scope:
            await keep_running(self.backend_set.watch, backend)


def _gateway(backend: Backend, http: dict[str, Any]) -> str:
    where = Address(backend.address.host, http["port"])
    return f"{'https' if http['tls'] else 'http'}://{where}"


def free_bytes(backend: Backend) -> int:
    return int(backend.report.get("free_bytes") or 0)


def is_crowded(backend: Backend) -> bool:
    return free_bytes(backend) < _CROWDED * (backend.report.get("total_bytes") or 0)
