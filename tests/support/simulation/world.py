"""One run: clients at work while faults come and go, then calm."""

import contextlib
import itertools
import os
import random
import tempfile
from pathlib import Path
from unittest import mock

import trio
import trio.testing

from netfs import errors
from netfs.client.connection_pool import ConnectionPool
from netfs.client.credentials import NONE
from netfs.client.legacy import LegacyConnection
from netfs.client.server_connection import Put
from netfs.client.session import Session
from netfs.core.records import ALWAYS, PLAIN, WHOLE, Condition
from support.data import digest
from support.simulation.history import Commit, History, Read, require
from support.simulation.network import Network, Runtime
from support.simulation.nodes import BackendNode, ProxyNode

NAMES = ["a", "b", "c", "e", "d", "d/x"]
#: Mock seconds of faults.
STORM = 5


def simulate(seed):
    """Run one seed, raising ``Violation``. Odd seeds have a majority quorum."""
    rng = random.Random(seed)
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with (
        tempfile.TemporaryDirectory(dir=memory) as folder,
        mock.patch("os.urandom", random.Random(seed).randbytes),
        mock.patch("netfs.stores.folder.space.BALLAST", 0),
        # The switch that trio keeps for Hypothesis: the same seed, the same run.
        mock.patch("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True),
        mock.patch("trio._core._run._r", random.Random(seed)),
    ):
        world = World(rng, Path(folder), majority=bool(seed % 2))
        trio.run(world.run, clock=trio.testing.MockClock(autojump_threshold=0))
        world.history.check(world.backends, world.majority)
    return world.history


class WithoutFallback(ConnectionPool):
    """The base jobs tell no stamps, which the history needs."""

    async def _connect(self, kind, address):
        if kind is LegacyConnection:
            raise errors.Unreachable("closed at hello")
        return await super()._connect(kind, address)


class World:
    def __init__(self, rng, folder, majority):
        self.rng, self.majority, self.history = rng, majority, History()
        self.network = network = Network(rng)
        self.backends = [
            BackendNode(network, n, folder / n) for n in ("b1", "b2", "b3")
        ]
        quorum = "majority" if majority else 1
        self.proxies = [
            ProxyNode(network, n, self.backends, quorum) for n in ("p1", "p2")
        ]
        self._cleanup = contextlib.ExitStack()
        self._numbers = itertools.count()
        self._committing = trio.lowlevel.ParkingLot()

    async def run(self):
        with self._cleanup:
            await self._run()

    async def _run(self):
        async with trio.open_nursery() as nodes:
            for node in self.backends + self.proxies:
                nodes.start_soon(node.run)
            await trio.sleep(0.2)
            self.network.flaky = True
            async with trio.open_nursery() as storm:
                self._storm = storm
                for number in range(3):
                    storm.start_soon(self._client, f"c{number}")
                for _ in range(2):
                    storm.start_soon(self._faults)
            self.network.flaky = False
            await self._calm()
            nodes.cancel_scope.cancel()
        for end in list(self.network.ends):
            end.close()

    async def _faults(self):
        rng, network = self.rng, self.network
        while trio.current_time() < STORM:
            await trio.sleep(rng.uniform(0, 0.5))
            if rng.random() < 0.7:  # most are aimed at the moment of a commit
                with trio.move_on_after(0.5):
                    await self._committing.park()
                await trio.sleep(rng.uniform(0, 0.012))
            kind = rng.choice(["kill", "kill", "stall", "part", "part", "skew"])
            node, lasts = rng.choice(self.backends + self.proxies), rng.uniform(0, 2)
            if kind == "skew":
                rng.choice(self.proxies).skew = rng.choice([-3600, -1, 1, 3600])
            elif kind == "kill":
                await self._kill(node, lasts)
            else:
                pair = rng.choice(self.proxies).name, rng.choice(self.backends).name
                fault = node.name if kind == "stall" else frozenset(pair)
                (network.stalled if kind == "stall" else network.parted).add(fault)
                await trio.sleep(lasts)
                network.heal(fault)

    async def _kill(self, node, lasts):
        node.kill()
        await trio.sleep(lasts)
        node.revive()

    def _endanger(self, entries):
        """Kill a backend that alone has a version that somebody has just seen."""
        for entry in entries:
            rows = {b: b.states[-1].get(entry.name) for b in self.backends}
            holders = [b for b, row in rows.items() if row and row.stamp >= entry.stamp]
            if len(holders) == 1 and self.rng.random() < 0.5:
                return self._storm.start_soon(self._kill, holders[0], 0.5)
        return None

    def _session(self, name):
        addresses = self.rng.sample([proxy.address for proxy in self.proxies], 2)
        pool = WithoutFallback(addresses, Runtime(self.network, name), 4, 1, NONE)
        # Left to the garbage collector, its links would close at no fixed time.
        self._cleanup.callback(pool.close)
        return Session(pool)

    async def _client(self, name):
        session = self._session(name)
        while trio.current_time() < STORM:
            await trio.sleep(self.rng.uniform(0, 0.2))
            with contextlib.suppress(errors.NetfsError):
                await self.rng.choice(
                    [self._write, self._write, self._read, self._list]
                )(session)

    async def _write(self, session):
        rng = self.rng
        first, *others = rng.sample(NAMES, rng.choice([1, 2, 2, 3]))
        commit = Commit({}, trio.current_time())
        self.history.commits.append(commit)
        try:
            condition = ALWAYS
            if rng.random() < 0.3 and (entry := await self._read(session, first)):
                condition, commit.base = (
                    Condition(False, entry.sha512),
                    (first, entry.sha512),
                )
            await self._put(session, commit, first, condition)
            for name in others:
                with contextlib.suppress(
                    errors.NotFound, errors.Locked, errors.NameClash
                ):
                    if rng.random() < 0.4:
                        await self._delete(session, commit, name)
                    else:
                        await self._put(session, commit, name, ALWAYS)
            self._committing.unpark_all()
            commit.stamp = await session.commit()
            commit.outcome = "committed"
        except errors.CommitUnknown:
            commit.outcome = "unknown"
        finally:
            commit.ended = trio.current_time()
            await session.rollback()
        return commit

    async def _delete(self, session, commit, name):
        await session.run(lambda link: link.delete(name, ALWAYS), writes=True)
        commit.writes[name] = None

    async def _put(self, session, commit, name, condition):
        data = (
            b"%d " % next(self._numbers) * (100_000 if self.rng.random() < 0.02 else 1)
        )
        put = Put(name, len(data), PLAIN, condition)
        await session.run(
            lambda link: link.put_whole(put, data, digest(data)), writes=True
        )
        commit.writes[name] = data

    async def _read(self, session, name=None):
        name, began = name or self.rng.choice(NAMES), trio.current_time()

        async def fetch(link):
            entry, data = (await link.start_read(name, WHOLE)).entry, b""
            while (piece := await link.next_data()) is not None:
                data += piece
            require(digest(data) == entry.sha512, "wrong content", entry)
            return entry

        try:
            entry = await session.run(fetch)
        except errors.NotFound:
            entry = None
        stamp = entry.stamp if entry else None
        self.history.reads.append(Read(name, stamp, began, trio.current_time()))
        return entry

    async def _list(self, session):
        began = trio.current_time()
        page = await session.run(lambda link: link.page("", ""))
        self._endanger(page.entries)
        found = {entry.name: entry.stamp for entry in page.entries}
        now = trio.current_time()
        self.history.reads += [
            Read(name, found.get(name), began, now) for name in NAMES
        ]

    async def _calm(self):
        """Wait for repair, with no client to prompt it."""
        for _ in range(60):
            await trio.sleep(0.5)
            rows = [
                {name: entry.stamp for name, entry in backend.states[-1].items()}
                for backend in self.backends
            ]
            locks = [b.store is None or len(b.store.locks) for b in self.backends]
            if rows[0] == rows[1] == rows[2] and not any(locks):
                return
        require(not any(locks), "a lock was never released")
