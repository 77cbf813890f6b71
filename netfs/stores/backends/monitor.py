"""Watches a backend, and takes it in whenever it answers."""

import contextlib

import trio

from netfs.client.legacy import LegacyConnection
from netfs.client.server_connection import ServerConnection
from netfs.errors import NetfsError, TimedOut, Unreachable, Unsupported
from netfs.protocol.wire import Job
from netfs.stores.backends import calls
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet

#: Seconds between looks. Repair starts within about this long of a return.
INTERVAL = 0.5
#: The least, however many requests are waiting for a backend.
_MIN_INTERVAL = 0.05
#: More for a server that is no backend: score.netfs logs an error at each look.
_UNFIT_PAUSE = 5


async def watch(backend_set: BackendSet, backend: Backend) -> None:
    while True:
        answered = False
        try:
            with contextlib.closing(await backend.connections.lease()) as connection:
                require_backend(connection)
                await connection.call(Job.JOIN, {})
                while not (answered and connection.is_old):
                    await _look(backend_set, backend, connection)
                    answered = True
                    await _pause(backend_set, backend)
        except NetfsError as error:
            # A link that merely closed says little; the next attempt will tell.
            if not (answered and type(error) is Unreachable and connection.closed):
                backend.mark_down(error)
                await _pause(backend_set, backend)
                if isinstance(error, Unsupported):
                    await trio.sleep(_UNFIT_PAUSE)


def require_backend(connection: ServerConnection) -> None:
    if isinstance(connection, LegacyConnection):
        raise Unsupported("it runs score.netfs, which is too old; upgrade it to netfs")
    if "join" not in connection.abilities:
        raise Unsupported("it is a proxy, and a backend must serve a folder")


async def _look(
    backend_set: BackendSet, backend: Backend, connection: ServerConnection
) -> None:
    while True:
        report = await calls.status(connection)
        if report["stalled"]:
            raise TimedOut("its disk makes no progress")
        others = (other for other in backend_set.up if other is not backend)
        twin = next((other for other in others if other.store == report["store"]), None)
        if twin is None:
            return backend.mark_up(report)
        if twin.instance == report["instance"]:
            return backend.mark_duplicate(report, twin)
        # A restart looks the same as a copied folder, unless both answer at once.
        try:
            theirs = await twin.call(calls.status)
        except NetfsError as error:
            twin.mark_down(error)
            continue
        if theirs["instance"] == report["instance"]:
            return backend.mark_duplicate(report, twin)
        if theirs["store"] != report["store"]:
            twin.mark_down(Unreachable("it now serves another store"))
        else:
            await connection.call(Job.JOIN, {"renew": True})


async def _pause(backend_set: BackendSet, backend: Backend) -> None:
    hurry = backend_set.hurry
    backend_set.checked(backend)
    await trio.sleep(_MIN_INTERVAL)
    with trio.move_on_after(INTERVAL - _MIN_INTERVAL):
        await hurry.wait()
