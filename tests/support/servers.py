"""Real servers on loopback: in a thread, or as a process."""

import contextlib
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

import trio

from netfs.app import ServiceSettings, open_service
from netfs.net.address import Address
from netfs.server import listener
from netfs.server.limits import Limits
from support.kinds import store_of_kind
from support.processes import Endpoint, Process

BIN = Path(sys.executable).parent


class ThreadServer(Endpoint):
    """Quick to start, and open to a look inside."""

    def __init__(
        self,
        folder,
        kind="folder",
        authenticator=None,
        certificate=None,
        http=False,
        registry=None,
        cors=(),
        s3=None,
        access_log=None,
        **limits,
    ):
        """`s3` is None for no such port, or else its further settings."""
        super().__init__()
        self._registry, self._cors, self._access_log = registry, cors, access_log
        self._kind, self._security = kind, (authenticator, certificate)
        self.http = Endpoint() if http else None
        self.s3, self._s3_settings = None if s3 is None else Endpoint(), s3 or {}
        self.folder, self.limits = Path(folder), Limits(**limits)
        self._thread = None

    def open_store(self):
        return store_of_kind(self._kind, self.folder)

    def close(self):
        super().close()
        for endpoint in filter(None, [self.http, self.s3]):
            endpoint.close()

    def start(self):
        ready, self._ended = Future(), Future()

        sockets = contextlib.ExitStack()

        def bind(endpoint):
            found = (
                listener.bind(Address("127.0.0.1", endpoint.port)) if endpoint else []
            )
            return list(map(sockets.enter_context, found))

        async def serve():
            async with self.open_store() as self.store:
                settings = ServiceSettings(
                    bind(self),
                    bind(self.http),
                    self.limits,
                    *self._security,
                    self._registry,
                    cors_origins=self._cors,
                    s3=bind(self.s3),
                    access_log=self._access_log,
                    **self._s3_settings,
                )
                async with open_service(self.store, settings) as service:
                    self.server = service.server
                    self._token = trio.lowlevel.current_trio_token()
                    with trio.CancelScope() as self._scope:
                        ready.set_result(None)
                        await service.run()

        def run():
            try:
                with sockets:
                    trio.run(serve)
                self._ended.set_result(None)
            except BaseException as error:
                (self._ended if ready.done() else ready).set_exception(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        ready.result()
        self._thread = thread
        return self

    def stop(self):
        if thread := self._thread:
            self._thread = None
            self._token.run_sync_soon(self._scope.cancel)
            thread.join()
            self._ended.result()

    def restart(self):
        self.stop()
        self.start()

    @contextlib.contextmanager
    def paused(self):
        """Hold its event loop. New connections wait in the kernel meanwhile."""
        held, released = threading.Event(), threading.Event()
        self._token.run_sync_soon(lambda: held.set() or released.wait())
        held.wait()
        try:
            yield
        finally:
            released.set()

    def status(self):
        async def ask():
            return self.server.status(await self.store.status())

        return trio.from_thread.run(ask, trio_token=self._token)


class NetfsProcess(Process):
    def _is_ready(self):
        return "serving " in self.log


def netfs_command(*arguments, program="netfs", **how):
    """Run the installed command, and return the finished process."""
    command = [
        BIN / program,
        *(a if isinstance(a, bytes) else str(a) for a in arguments),
    ]
    how.setdefault("input", b"")
    return subprocess.run(command, capture_output=True, timeout=120, **how)
