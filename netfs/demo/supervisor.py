"""Starts a demo's processes, stops and starts them on request, and removes it all."""

import contextlib
import io
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import trio

from netfs.client.operations import Operations, make_put
from netfs.client.resources import Resources
from netfs.client.runtimes import nonblocking
from netfs.client.settings import ClientSettings
from netfs.demo import control
from netfs.errors import NetfsError
from netfs.net.address import Address
from netfs.protocol.wire import Job
from netfs.server import listener

HOST = "127.0.0.1"
_BACKENDS = ("backend1", "backend2", "backend3")
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
#: Seconds between looks at a proxy that is getting to know its backends.
_PAUSE = 0.05
_SAMPLES = {
    "notes/hello.txt": "Hello from netfs. Each backend has a copy of this file.\n",
    "reports/q1.csv": "month,visits\nJanuary,120\nFebruary,135\nMarch,160\n",
    "site/index.html": '<!doctype html><title>netfs</title><img src="logo.svg">\n',
    "site/logo.svg": '<svg xmlns="http://www.w3.org/2000/svg" width="96" height="96">'
    '<circle cx="48" cy="48" r="40" fill="teal"/></svg>\n',
}


class RunningDemo(NamedTuple):
    """Where a demo is to be found."""

    folder: Path
    #: The proxy's, by the keys ``port``, ``http`` and ``s3``.
    ports: Mapping[str, int]


def run(
    ports: Mapping[str, int],
    on_ready: Callable[[RunningDemo], None],
    say: Callable[[str], None],
) -> None:
    """Run a demo until a signal. The proxy takes those `ports` that are free."""

    async def until_signal() -> None:
        # Around everything, so that no signal cuts the start or the cleaning short.
        with trio.open_signal_receiver(*_SIGNALS) as received:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_run, ports, on_ready, say)
                await anext(received)
                nursery.cancel_scope.cancel()

    trio.run(until_signal)


async def _run(
    ports: Mapping[str, int],
    on_ready: Callable[[RunningDemo], None],
    say: Callable[[str], None],
) -> None:
    async with contextlib.AsyncExitStack() as cleanup:
        temporary = tempfile.TemporaryDirectory(prefix="netfs-demo-")
        folder = Path(cleanup.enter_context(temporary))
        requests = cleanup.enter_context(control.listening(folder))

        def add(name: str, ports: Mapping[str, int], *command: str) -> _Child:
            child = _Child(folder / f"{name}.log", command)
            cleanup.push_async_callback(child.close)
            child.listen(ports, or_any=True)
            return child

        backends = {
            name: add(name, {"port": 0}, "backend", str(folder / name))
            for name in _BACKENDS
        }
        addresses = [str(backend.address) for backend in backends.values()]
        proxy = add("proxy", ports, "proxy", *addresses)
        async with trio.open_nursery() as nursery:
            for child in [*backends.values(), proxy]:
                nursery.start_soon(child.start)
        await _fill(proxy.address)
        on_ready(RunningDemo(folder, proxy.ports))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_obey, requests, backends, say)
            raise NetfsError(f"the proxy has ended: {await proxy.last_words()}")


class _Child:
    """A backend or the proxy: a process that can start again on the same ports."""

    def __init__(self, log: Path, command: Sequence[str]) -> None:
        self._log, self._command = log, command
        self.ports: dict[str, int] = {}
        #: Those that the next process inherits. So nobody can take a port in between.
        self._sockets: dict[str, socket.socket] = {}
        self._process: trio.Process | None = None

    @property
    def address(self) -> Address:
        return Address(HOST, self.ports["port"])

    def listen(self, ports: Mapping[str, int], or_any: bool = False) -> None:
        for key, port in ports.items():
            try:
                [sock] = listener.bind(Address(HOST, port))
            except NetfsError:
                if not or_any:
                    raise
                [sock] = listener.bind(Address(HOST, 0))
            self._sockets[key] = sock
            self.ports[key] = listener.bound_address(sock).port

    async def start(self) -> None:
        """Return once it serves."""
        if self._process:
            if self._process.poll() is None:
                return
            await self.close()
            self.listen(self.ports)
        descriptors = {key: sock.fileno() for key, sock in self._sockets.items()}
        role, *arguments = self._command
        program = [sys.executable, "-P", "-m", "netfs.demo.member"]
        with self._log.open("ab") as log:
            self._process = process = await trio.lowlevel.open_process(
                [*program, role, json.dumps(descriptors), *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=_environment(),
                pass_fds=list(descriptors.values()),
                start_new_session=True,  # a terminal's signals are for us alone
            )
        self._close_sockets()
        assert process.stdout
        if not await process.stdout.receive_some():
            why = await self.last_words()
            raise NetfsError(f"{self._log.stem} did not start: {why}")

    async def stop(self) -> None:
        """Let it finish its work, as a service manager would."""
        assert self._process
        self._process.terminate()
        await self._process.wait()
        if not self._sockets:
            # Bound but not listening, it refuses connections and keeps the port ours.
            self._sockets["port"] = sock = socket.socket()
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with contextlib.suppress(OSError):
                sock.bind(self.address)

    async def last_words(self) -> str:
        """Wait for its end, and return what may explain that."""
        assert self._process
        if (status := await self._process.wait()) < 0:
            return signal.strsignal(-status) or "killed"
        return self._log.read_text(errors="replace").strip().rpartition("\n")[2]

    async def close(self) -> None:
        if process := self._process:
            process.kill()
            with trio.CancelScope(shield=True):
                await process.wait()
                assert process.stdio
                await process.stdio.aclose()
        self._close_sockets()

    def _close_sockets(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()


def _environment() -> dict[str, str]:
    """Ours without any settings for netfs, and leading to this very copy of it."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NETFS_") and name != "NOTIFY_SOCKET"
    }
    return kept | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


async def _fill(proxy: Address) -> None:
    """Commit the sample files, and wait until all is well."""
    resources = Resources(ClientSettings((proxy,)))
    operations = Operations(resources, nonblocking.RUNTIME)

    async def until_well() -> None:
        deadline = trio.current_time() + control.PATIENCE
        while True:
            status = await operations.session.run(lambda c: c.call(Job.STATUS, {}))
            if not status["problems"]:
                return
            if trio.current_time() > deadline:
                raise NetfsError(f"the demo did not start: {status['problems'][0]}")
            await trio.sleep(_PAUSE)

    with contextlib.closing(resources.connections(nonblocking.RUNTIME)):
        await until_well()
        for name, text in _SAMPLES.items():
            await operations.upload(make_put(name), io.BytesIO(text.encode()))
        await operations.commit()
        await until_well()


async def _obey(
    requests: socket.socket, backends: Mapping[str, _Child], say: Callable[[str], None]
) -> None:
    """Serve the control socket, one request at a time."""
    with trio.socket.fromfd(requests.fileno(), requests.family, requests.type) as ours:
        while True:
            peer, _ = await ours.accept()
            # A peer may have been interrupted.
            with peer, contextlib.suppress(OSError):
                with trio.move_on_after(control.PATIENCE):
                    request = (await peer.recv(1024)).decode(errors="replace")
                    reply = await _carry_out(request.strip(), backends, say)
                    await peer.send(f"{reply}\n".encode())


async def _carry_out(
    request: str, backends: Mapping[str, _Child], say: Callable[[str], None]
) -> str:
    action, _, name = request.partition(" ")
    if name not in backends:
        return f"the demo has no backend {name!r}, only {', '.join(backends)}"
    backend = backends[name]
    try:
        await (backend.stop() if action == "stop" else backend.start())
    except NetfsError as error:
        return str(error)
    state = "stopped" if action == "stop" else "running"
    say(f"{name} ({backend.address}) is {state}")
    return control.OK
