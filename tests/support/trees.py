"""Folders and prefixes, and the copies and syncs between them."""

import contextlib
import contextvars
import os
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import trio

from netfs.client.resources import Resources
from netfs.client.runtimes import nonblocking
from netfs.client.server_connection import ServerConnection
from netfs.client.settings import read_settings
from netfs.trees.copying import copy as copy_stores
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.run import Run
from netfs.trees.two_way.syncing import Sync
from support.data import digest, eventually, files_in
from support.fleet import store

#: Tells the command's tasks and threads from those of a server in this process.
_in_command = contextvars.ContextVar("in_command", default=False)


class ServerTree(NamedTuple):
    """A prefix on a server, and somebody else's connection to it."""

    address: str
    conn: object
    prefix: str = "tree"

    @property
    def url(self):
        return f"netfs://{self.address}/{self.prefix}"

    def at(self, prefix):
        return self._replace(prefix=prefix)


def write(place, files):
    """Apply {path: content, or None to delete} to a folder or a ServerTree."""
    if isinstance(place, ServerTree):
        store(place.conn, {f"{place.prefix}/{p}": data for p, data in files.items()})
        return place
    for name, data in files.items():
        path = place / name
        if data is None:
            path.unlink()
            while (path := path.parent) != place and not os.listdir(path):
                path.rmdir()
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    return place


def read(place):
    if not isinstance(place, ServerTree):
        return files_in(place)
    names = [file.name for file in place.conn.list(place.prefix)]
    return {name[len(place.prefix) + 1 :]: place.conn.read(name) for name in names}


def disguise(path, data):
    """Write other content, and leave the size and the mtime as they were."""
    before = path.stat()
    assert len(data) == before.st_size
    path.write_bytes(data)

    def has_new_ctime():
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        return path.stat().st_ctime_ns != before.st_ctime_ns

    eventually(has_new_ctime)


def aside(path, data):
    """Return the name under which a conflict keeps `data`."""
    stem, extension = os.path.splitext(path)
    return f"{stem}.conflict-{digest(data)[:8]}{extension}"


def copy(source, dest, delete=False, force=False, **settings):
    """Return the Run, with the outcome as its `done`."""
    return _command(
        lambda run, *stores: copy_stores(run, *stores, delete, force),
        [source, dest],
        settings,
    )


def sync(folder, server_tree, **settings):
    return _command(
        lambda run, *stores: Sync(run, *stores, server_tree.url).run(),
        [folder, server_tree],
        settings,
    )


def _command(command, places, settings):
    run = Run(**settings)

    def open_store(place):
        if isinstance(place, Path):
            return LocalFileStore(str(place))
        if not isinstance(place, ServerTree):
            return place
        resources = Resources(read_settings({"server": place.address}))
        return NetfsFileStore(
            resources.connections(nonblocking.RUNTIME), place.prefix, run.pace
        )

    async def main():
        _in_command.set(True)
        with contextlib.ExitStack() as stack:
            stores = [contextlib.closing(open_store(place)) for place in places]
            return await command(run, *map(stack.enter_context, stores))

    run.done = trio.run(main)
    return run


@contextlib.contextmanager
def before(owner, method, act, times=1):
    """Call `act` ahead of the first calls of an async method, which must come."""
    real, calls = getattr(owner, method), []

    async def wrapper(*arguments, **keywords):
        calls.append(None)
        if len(calls) <= times:
            act()
        return await real(*arguments, **keywords)

    with mock.patch.object(owner, method, wrapper):
        yield
    assert calls


class Killed(BaseException):
    """No handler of errors catches it."""


def killed_at(step, command):
    """Let `command` take so many steps, and none to tidy up. False if it got through.

    A step changes the disk, sends a request, or learns that a commit was made.
    """
    left = step

    def take_step():
        nonlocal left
        if _in_command.get() and (left := left - 1) < 0:
            raise Killed

    def on_disk(real):
        def call(*arguments, **keywords):
            take_step()
            return real(*arguments, **keywords)

        return call

    def on_wire(real):
        async def call(*arguments, **keywords):
            take_step()
            result = await real(*arguments, **keywords)
            if real.__name__ == "commit":
                take_step()
            return result

        return call

    with contextlib.ExitStack() as stack:
        for owner, wrap, names in [
            (os, on_disk, "mkdir rmdir unlink rename replace write fchmod"),
            (ServerConnection, on_wire, "pipeline end_body commit"),
        ]:
            for name in names.split():
                wrapper = wrap(getattr(owner, name))
                stack.enter_context(mock.patch.object(owner, name, wrapper))
        with contextlib.suppress(Killed):
            command()
    return left < 0
