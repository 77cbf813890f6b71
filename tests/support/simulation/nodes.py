"""Backends and proxies that can be killed and started again."""

import contextlib
import functools
import shutil

import trio

from netfs.core.stamps import Clock
from netfs.core.votes import VOTING
from netfs.frontends.native.frontend import NativeFrontend
from netfs.net.address import Address
from netfs.server.limits import Limits
from netfs.server.server import Server
from netfs.stores.folder.store import open_folder_store
from netfs.stores.folder.workers import Workers
from netfs.stores.replicated.store import open_replicated_store
from support.simulation.network import Runtime

EPOCH = 1_800_000_000
BACKEND_TIMEOUT, IDLE_TIMEOUT = 1, 8
LIMITS = Limits(idle_timeout=IDLE_TIMEOUT, request_timeout=IDLE_TIMEOUT)


class Node:
    def __init__(self, network, name):
        self.network, self.name, self.address = network, name, Address(name, 1)
        self.store, self._life, self._revived = None, None, trio.Event()
        self.stopped = trio.Event()

    async def run(self):
        while True:
            self.runtime = Runtime(self.network, self.name)
            with trio.CancelScope() as life:
                async with self.open() as self.store, trio.open_nursery() as nursery:
                    server = Server(self.store, LIMITS)
                    frontend = NativeFrontend(server, {})
                    nursery.start_soon(frontend.run)
                    self._life = life
                    accept = functools.partial(
                        nursery.start_soon, _serve, server, frontend
                    )
                    self.network.listeners[self.name] = accept
                    await trio.sleep_forever()
            self.stopped.set()
            await self._revived.wait()

    @property
    def is_running(self):
        return self._life is not None

    def kill(self):
        if self._life:
            self.runtime.alive, self._revived = False, trio.Event()
            self.stopped = trio.Event()
            self.network.kill(self.name)
            self._life.cancel()
            self._life = None

    def revive(self):
        self._revived.set()


async def _serve(server, frontend, end):
    with contextlib.closing(end):
        await server.serve(end, Address(end.peer.node, 0), frontend)


class BackendNode(Node):
    def __init__(self, network, name, folder):
        super().__init__(network, name)
        self.folder = folder
        #: Its rows, as {name: entry}, after each change.
        self.states, self._is_filling = [{}], False

    @contextlib.asynccontextmanager
    async def open(self):
        self.store = None
        async with open_folder_store(self.folder, 0, _Inline(self)) as store:
            publish = store.catalog.publish
            store.catalog.publish = lambda *update: publish(*update) or self.look()
            self.store = store
            self.look()
            yield store

    def kill(self):
        if self._life:  # so that it writes nothing more, and starts from its log
            self.store.halt.reason = "it has crashed"
        super().kill()

    def replace_disk(self, backup=None):
        """While it is stopped. What it alone had seen is gone."""
        shutil.rmtree(self.folder)
        if backup:
            shutil.copytree(backup, self.folder)
        self.states, self._is_filling = [{}], False

    def look(self):
        if self.store:
            rows = self.store.catalog.versions("", "", 1000)
            state = {row.entry.name: row.entry for row in rows}
            if state != self.states[-1]:
                # One that is being refilled is read by nobody, and may get the names
                # of a commit apart once the others have forgotten which those were.
                if self._is_filling:
                    self.states.pop()
                self.states.append(state)
                standing = self.store.voter.standing.describe()["standing"]
                self._is_filling = standing not in VOTING


class _Inline(Workers):
    """Takes mock time instead of a thread."""

    def __init__(self, node):
        super().__init__()
        self._node = node

    async def run(self, lane, work, *args):
        node = self._node
        await trio.sleep(node.network.delay())
        await node.network.until_open(node.name, node.name)
        result = work(*args)
        if lane == "writer":
            await trio.sleep(node.network.delay())
        return result

    def dedicated(self):
        return contextlib.nullcontext(functools.partial(self.run, "writer"))


class ProxyNode(Node):
    def __init__(self, network, name, backends, quorum):
        super().__init__(network, name)
        self._addresses, self._quorum = [b.address for b in backends], quorum
        #: Seconds by which its clock is wrong.
        self.skew = 0

    def open(self):
        clock = Clock(lambda: int((EPOCH + trio.current_time() + self.skew) * 10**9))
        return open_replicated_store(
            self._addresses, self._quorum, BACKEND_TIMEOUT, self.runtime, clock
        )
