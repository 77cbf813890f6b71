"""Real servers on loopback: in a thread, or as a process."""

import contextlib
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

import trio

from netfs.frontends.http.gateway import Gateway
from netfs.frontends.http.metrics import Metrics
from netfs.net.address import Address
from netfs.registry.server.service import open_registry
from netfs.server import listener
from netfs.server.limits import Limits
from netfs.server.server import Server
from support.kinds import store_of_kind
from support.processes import Endpoint, Process

BIN = Path(sys.executable).parent


class ThreadServer(Endpoint):
    """Quick to start, and open to a look inside."""

    def __init__(
        self,
        folder,
        kind="folder",
        gate=None,
        certificate=None,
        http=False,
        registry=None,
        **limits,
    ):
        super().__init__()
        self._registry = registry
        self._kind, self._security = kind, (gate, certificate)
        self.http = Endpoint() if http else None
        self.folder, self.limits = Path(folder), Limits(**limits)
        self._thread = None

    def open_store(self):
        return store_of_kind(self._kind, self.folder)

    def close(self):
        super().close()
        if self.http:
            self.http.close()

    def start(self):
        ready, self._ended = Future(), Future()

        async def serve():
            async with contextlib.AsyncExitStack() as stack:
                self.store = store = await stack.enter_async_context(self.open_store())
                meter, job, others = Metrics() if self.http else None, None, []
                if self._registry:
                    opening = open_registry(store, self._registry, self.limits)
                    store, job = await stack.enter_async_context(opening)
                self.server = Server(store, self.limits, *self._security, meter, job)
                if self.http:
                    (sock,) = listener.bind(Address("127.0.0.1", self.http.port))
                    others = [(sock, Gateway(self.server, meter).front)]
                sockets = listener.bind(Address("127.0.0.1", self.port))
                self._token = trio.lowlevel.current_trio_token()
                with trio.CancelScope() as self._scope:
                    ready.set_result(None)
                    await self.server.run(sockets, others)

        def run():
            try:
                self._ended.set_result(trio.run(serve))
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
