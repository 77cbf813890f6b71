"""Wires a store, its wrappers and its frontends into a running service.

A request passes through them in this order::

    Server -> frontend -> GuardedStore -> ReadOnlyPrefix -> the store

The guard is there if tokens are checked, and the read-only prefix with a registry.
What needs an optional dependency is imported only when it is used.
"""

import contextlib
import functools
import gc
import logging
import socket
import sys
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import trio

from netfs.core.records import Entry
from netfs.core.store import OpenStore, Recoverable, Redirecting, Store
from netfs.core.unavailable import UnavailableStore
from netfs.errors import StorageError, first_of
from netfs.frontends.native import cluster_jobs
from netfs.frontends.native.context import Handler
from netfs.frontends.native.frontend import NativeFrontend
from netfs.protocol.wire import Job
from netfs.server import listener, signals, systemd
from netfs.server.access_log import AccessLog
from netfs.server.frontend import Frontend
from netfs.server.limits import Limits
from netfs.server.server import Server
from netfs.server.tls import Certificate

if TYPE_CHECKING:
    from netfs.auth.authenticator import Authenticator
    from netfs.registry.server.service import RegistrySettings
    from netfs.server.metrics import Metrics

log = logging.getLogger("netfs.server")

#: Seconds between attempts to open a store again.
_REOPEN_PAUSE = 2


class ServiceSettings(NamedTuple):
    """How a store is served, and on which listening sockets."""

    native: Sequence[socket.socket]
    http: Sequence[socket.socket] = ()
    limits: Limits = Limits()
    #: Without one, every caller may do everything.
    authenticator: "Authenticator | None" = None
    certificate: Certificate | None = None
    registry: "RegistrySettings | None" = None
    #: Whether HTTP downloads from a cluster are sent on to a backend.
    redirect: bool = False
    #: The origins whose pages may use the HTTP ports.
    cors_origins: Sequence[str] = ()
    s3: Sequence[socket.socket] = ()
    #: Hosts below these name a bucket.
    s3_domains: Sequence[str] = ()
    #: Seconds after its last part that a multipart upload is removed.
    s3_upload_expiry: float = 7 * 24 * 3600
    access_log: AccessLog | None = None


class Service(NamedTuple):
    """A server, and the frontend for each of its sockets."""

    server: Server
    ports: Sequence[tuple[socket.socket, Frontend]]

    async def run(self) -> None:
        """Serve until cancelled."""
        await self.server.run(self.ports)


@contextlib.asynccontextmanager
async def open_service(
    store: Store, settings: ServiceSettings
) -> AsyncIterator[Service]:
    """Wrap an open store, and put the frontends before it."""
    limits, authenticator = settings.limits, settings.authenticator
    jobs: dict[Job, Handler] = {}
    if isinstance(store, cluster_jobs.Membership):
        jobs[Job.CLUSTER] = functools.partial(cluster_jobs.handle, store)
    direct_url = None
    if settings.redirect and isinstance(store, Redirecting):
        direct_url = functools.partial(store.direct_url, is_guarded=bool(authenticator))
    async with contextlib.AsyncExitStack() as stack:
        if settings.registry:
            from netfs.registry.server.service import open_registry

            opening = open_registry(
                store, settings.registry, limits, settings.access_log
            )
            store, jobs[Job.REGISTRY] = await stack.enter_async_context(opening)
        metrics = None
        if settings.http:
            from netfs.server.metrics import Metrics

            metrics = Metrics()
        server = Server(store, limits, authenticator, settings.certificate, metrics)
        server.access_log = settings.access_log
        native = NativeFrontend(server, jobs)
        ports: list[tuple[socket.socket, Frontend]] = [
            (sock, native) for sock in settings.native
        ]
        ports += _http_ports(server, settings, metrics, direct_url)
        yield Service(server, ports)


def _http_ports(
    server: Server,
    settings: ServiceSettings,
    metrics: "Metrics | None",
    direct_url: Callable[[Entry], str | None] | None,
) -> Iterator[tuple[socket.socket, Frontend]]:
    if not (metrics or settings.s3):
        return
    from netfs.server.http.cors import Cors

    cors, domains = Cors(settings.cors_origins), settings.s3_domains
    if metrics:
        from netfs.frontends.http.gateway import Gateway

        gateway = Gateway(server, metrics, direct_url, cors, domains)
        server.http_port = listener.bound_address(settings.http[0]).port
        yield from ((sock, gateway) for sock in settings.http)
    if settings.s3:
        from netfs.frontends.s3.frontend import S3Frontend

        s3 = S3Frontend(server, cors, domains, settings.s3_upload_expiry)
        yield from ((sock, s3) for sock in settings.s3)


def run(
    open_store: OpenStore, settings: ServiceSettings, on_ready: Callable[[], None]
) -> None:
    """Serve a store as the work of this whole process, until a signal stops it."""

    _tune_interpreter()
    current: list[Server] = []

    def started(server: Server) -> None:
        if current:
            log.info("the store is recovered")
        else:
            on_ready()
            systemd.notify("READY=1")
        current[:] = [server]

    async def drain() -> None:
        systemd.notify("STOPPING=1")
        for server in current:
            await server.drain()

    work = functools.partial(serve, open_store, settings, started)
    trio.run(signals.run_until_signal, work, drain)


async def serve(
    open_store: OpenStore, settings: ServiceSettings, on_ready: Callable[[Server], None]
) -> None:
    """Serve until cancelled. A store that asks for it is closed and opened again.

    To clients that is like a restart, except that they are told why if it fails.
    """
    async with open_store() as store:
        reopen = await _serve_until_recovery(store, settings, on_ready)
    async with trio.open_nursery() as nursery:
        stand_in = _StandIn(nursery, settings)
        while True:
            try:
                async with reopen() as store:
                    await stand_in.stop()
                    reopen = await _serve_until_recovery(store, settings, on_ready)
                continue
            except (StorageError, ExceptionGroup) as error:
                if not isinstance(failure := first_of(error), StorageError):
                    raise
            stand_in.start(store.id, str(failure))
            await trio.sleep(_REOPEN_PAUSE)


async def _serve_until_recovery(
    store: Store, settings: ServiceSettings, on_ready: Callable[[Server], None]
) -> OpenStore:
    async with open_service(store, settings) as service, trio.open_nursery() as nursery:
        on_ready(service.server)
        nursery.start_soon(service.run)
        if not isinstance(store, Recoverable):
            await trio.sleep_forever()
        reopen = await store.until_recovery_is_due()
        log.warning("closing the store and its connections, to recover it")
        service.server.keeps_sockets = True
        nursery.cancel_scope.cancel()
    return reopen


class _StandIn:
    """Answers on the service's sockets while its store cannot be opened."""

    def __init__(self, nursery: trio.Nursery, settings: ServiceSettings) -> None:
        self._nursery, self._settings = nursery, settings._replace(registry=None)
        self._store: UnavailableStore | None = None
        self._scope, self._stopped = trio.CancelScope(), trio.Event()

    def start(self, store_id: str, why: str) -> None:
        if self._store is None:
            log.error("%s", why)
            self._store = UnavailableStore(store_id, why)
            self._scope, self._stopped = trio.CancelScope(), trio.Event()
            self._nursery.start_soon(self._run, self._store)
        self._store.explain(why)

    async def stop(self) -> None:
        if self._store:
            self._store = None
            self._scope.cancel()
            await self._stopped.wait()

    async def _run(self, store: Store) -> None:
        with self._scope:
            async with open_service(store, self._settings) as service:
                service.server.keeps_sockets = True
                await service.run()
        self._stopped.set()


def _tune_interpreter() -> None:
    """Keep the event loop responsive beside large work."""
    # After each system call, the loop waits this long to get the GIL from a thread.
    sys.setswitchinterval(0.0002)
    # A full collection stops everything while it visits a large transaction's writes.
    gc.freeze()
    gc.set_threshold(*gc.get_threshold()[:2], 200)
