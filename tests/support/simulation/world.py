"""One run: clients at work while faults come and go, then calm."""

import contextlib
import itertools
import os
import random
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace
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
from netfs.core.votes import LEVEL
from netfs.protocol.wire import Job
from support.data import digest
from support.simulation.history import ACCOUNTS, TOTAL, Commit, History, Read, balance
from support.simulation.network import End, Network, Runtime
from support.simulation.nodes import BackendNode, ProxyNode
from support.simulation.serial import require

NAMES = ["a", "b", "c", "e", "d", "d/x"]
#: Mock seconds of faults.
STORM = 5


def simulate(seed):
    """Run one seed, raising ``Violation``. Three in four have a majority quorum."""
    rng = random.Random(seed)
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    settings = {
        "os.urandom": random.Random(seed).randbytes,
        "netfs.client.session.time": SimpleNamespace(time_ns=lambda: 0),
        "netfs.stores.folder.health.space.BALLAST": 0,
        "netfs.stores.folder.commitlog.files.FILE_BYTES": 64 << 10,
        "netfs.stores.folder.health.watch.FolderHealth.run": lambda self: (
            trio.sleep_forever()
        ),
        "netfs.stores.folder.health.watch.FolderHealth.refresh": _nothing,
        # So that the express jobs take part.
        "netfs.frontends.native.frontend.Channel": End,
        "netfs.frontends.native.connection.Channel": End,
        # Short enough to run out during the faults.
        "netfs.frontends.native.leases.LEASE": 1.5,
        "netfs.stores.folder.replication.accepted._PATIENCE": rng.choice([0.01, 0.5]),
        # The switch that trio keeps for Hypothesis: the same seed, the same run.
        "trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING": True,
        "trio._core._run._r": random.Random(seed),
    }
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=memory))
        for setting in settings.items():
            stack.enter_context(mock.patch(*setting))
        world = World(rng, Path(folder), majority=bool(seed % 4))
        trio.run(world.run, clock=trio.testing.MockClock(autojump_threshold=0))
        world.history.check(world.backends, world.majority)
    return world.history


async def _watchdog():
    """Ends a run in which something waits for ever, and says where."""
    await trio.sleep(200)
    waiting, tasks = set(), [trio.lowlevel.current_root_task()]
    for task in tasks:
        tasks += [child for each in task.child_nurseries for child in each.child_tasks]
        frames = (frame.f_code.co_name for frame, _ in task.iter_await_frames())
        waiting.add(" > ".join(frames))
    raise SystemExit("\n".join(sorted(waiting)))


async def _nothing(*args):
    pass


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
        self._backups, self._replacing, self._contents = {}, False, {}

    async def run(self):
        with self._cleanup:
            trio.lowlevel.spawn_system_task(_watchdog)
            await self._run()

    async def _run(self):
        async with trio.open_nursery() as nodes:
            for node in self.backends + self.proxies:
                nodes.start_soon(node.run)
            await trio.sleep(0.2)
            if self.majority:
                await self._open_the_bank()
            self.network.flaky, self._end = True, trio.current_time() + STORM
            async with trio.open_nursery() as storm:
                self._storm = storm
                for number in range(3):
                    storm.start_soon(self._client, f"c{number}")
                for _ in range(2):
                    storm.start_soon(self._faults)
            self.network.flaky = False
            trouble = await self._calm()
            self.network.listeners.clear()
            nodes.cancel_scope.cancel()
        for end in list(self.network.ends):
            end.close()
        require(not trouble, trouble)

    async def _faults(self):
        rng = self.rng
        while trio.current_time() < self._end:
            await trio.sleep(rng.uniform(0, 0.5))
            if rng.random() < 0.7:  # most are aimed at the moment of a commit
                with trio.move_on_after(0.5):
                    await self._committing.park()
                await trio.sleep(rng.uniform(0, 0.012))
            faults = [self._crash, self._crash, self._stall, self._split, self._split]
            faults += [self._cut_off, self._cut_off, self._skew, self._repeat]
            faults += [self._lose_a_disk] * self.majority
            await rng.choice(faults)(rng.uniform(0, 2))

    async def _crash(self, lasts):
        await self._kill(self.rng.choice(self.backends + self.proxies), lasts)

    async def _stall(self, lasts):
        name = self.rng.choice(self.backends + self.proxies).name
        self.network.stalled.add(name)
        await trio.sleep(lasts)
        self.network.heal(name)

    async def _split(self, lasts):
        pair = self.rng.choice(self.proxies).name, self.rng.choice(self.backends).name
        await self._part(
            self.rng.choice([[pair], [pair[::-1]], [pair, pair[::-1]]]), lasts
        )

    async def _cut_off(self, lasts):
        """One proxy keeps one backend, and the other proxy the rest."""
        near, far = (each.name for each in self.rng.sample(self.proxies, 2))
        lone, *rest = (each.name for each in self.rng.sample(self.backends, 3))
        pairs = [(far, lone), *((near, each) for each in rest)]
        await self._part(pairs + [pair[::-1] for pair in pairs], lasts)

    async def _part(self, ways, lasts):
        """What was sent meanwhile arrives late, or never."""
        self.network.parted.update(ways)
        await trio.sleep(lasts)
        for way in ways:
            if self.rng.random() < 0.5:
                self.network.lose_messages(*way)
            self.network.heal(way)

    async def _skew(self, lasts):
        self.rng.choice(self.proxies).skew = self.rng.choice([-3600, -1, 1, 3600])

    async def _repeat(self, lasts):
        """Deliver again some of the requests by which commits were decided."""
        sent = self.network.sent[-20:]
        for node, data in self.rng.sample(sent, min(len(sent), 3)):
            address = next(b.address for b in self.backends if b.name == node)
            pool = WithoutFallback([address], Runtime(self.network, "echo"), 1, 1, NONE)
            with contextlib.suppress(errors.NetfsError), contextlib.closing(pool):
                await Session(pool).run(
                    lambda link, d=data: link.pipeline([(Job(d[0]), d)])
                )

    async def _lose_a_disk(self, lasts):
        """One at a time: two lost disks of three may lose a commit."""
        node = self.rng.choice(self.backends)
        if self._replacing or not all(map(_is_level, self.backends)):
            return
        self._replacing = True
        node.kill()
        await node.stopped.wait()
        node.replace_disk(self._backups.get(node))
        self.network.sent.clear()  # no network holds a message over a restore
        await trio.sleep(lasts / 4)
        node.revive()
        self._replacing = False

    async def _kill(self, node, lasts):
        if node.is_running:
            node.kill()
            await node.stopped.wait()
            if node in self.backends and node not in self._backups:
                backup = node.folder.with_suffix(".backup")
                self._backups[node] = shutil.copytree(node.folder, backup)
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
        while trio.current_time() < self._end:
            await trio.sleep(self.rng.uniform(0, 0.2))
            with contextlib.suppress(errors.NetfsError):
                works = [self._write, self._write, self._read, self._list]
                works += [self._transfer, self._transfer, self._freeze] * self.majority
                await self.rng.choice(works)(session)

    @contextlib.asynccontextmanager
    async def _committed(self, session):
        commit = Commit({}, trio.current_time())
        self.history.commits.append(commit)
        try:
            yield commit
            self._committing.unpark_all()
            commit.stamp = await session.commit()
            commit.outcome = "committed"
        except errors.CommitUnknown:
            commit.outcome = "unknown"
        finally:
            commit.ended = trio.current_time()
            await session.rollback()

    async def _write(self, session):
        rng = self.rng
        first, *others = rng.sample(NAMES, rng.choice([1, 2, 2, 3]))
        async with self._committed(session) as commit:
            condition = ALWAYS
            if rng.random() < 0.4:
                entry = await self._read(session, first)
                commit.bases[first] = sha512 = entry and entry.sha512
                condition = Condition(not entry, sha512)
            await self._put(session, commit, first, condition)
            for name in others:
                with contextlib.suppress(
                    errors.NotFound, errors.Locked, errors.NameClash
                ):
                    if rng.random() < 0.4:
                        await self._delete(session, commit, name)
                    else:
                        await self._put(session, commit, name, ALWAYS)

    async def _open_the_bank(self):
        session = self._session("banker")
        while not self.history.acknowledged:
            await trio.sleep(0.1)
            with contextlib.suppress(errors.NetfsError):
                async with self._committed(session) as commit:
                    for name in ACCOUNTS:
                        await self._put(session, commit, name, ALWAYS, TOTAL // 3)

    async def _transfer(self, session):
        amount = self.rng.randint(1, 50)
        async with self._committed(session) as commit:
            for name, sign in zip(self.rng.sample(ACCOUNTS, 2), (1, -1), strict=True):
                entry = await self._read(session, name)
                require(entry, "a stale read", name)
                commit.bases[name] = entry.sha512
                now = balance(self._contents[entry.sha512]) + sign * amount
                await self._put(
                    session, commit, name, Condition(False, entry.sha512), now
                )

    async def _delete(self, session, commit, name):
        await session.run(lambda link: link.delete(name, ALWAYS), writes=True)
        commit.writes[name] = None

    async def _put(self, session, commit, name, condition, amount=0):
        data = b"%d %d " % (amount, next(self._numbers))
        data *= 50_000 if self.rng.random() < 0.02 else 1
        self._contents[digest(data)] = data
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
        await self._snapshot(session, lambda link: link.page("", ""))

    async def _freeze(self, session):
        async def look(link):
            try:
                await link.call(Job.FREEZE, {})
                return await link.page("", "", frozen=True)
            finally:
                link.close()

        await self._snapshot(session, look)

    async def _snapshot(self, session, look):
        began = trio.current_time()
        entries = [
            each for each in (await session.run(look)).entries if not each.deleted
        ]
        self._endanger(entries)
        self.history.snapshots.append(found := {each.name: each for each in entries})
        for name in NAMES + ACCOUNTS:
            stamp = found[name].stamp if name in found else None
            self.history.reads.append(Read(name, stamp, began, trio.current_time()))

    async def _calm(self):
        """Wait for repair, with no client to prompt it. Return what is left wrong."""
        for _ in range(60):
            await trio.sleep(0.5)
            rows = [
                {name: entry.stamp for name, entry in backend.states[-1].items()}
                for backend in self.backends
            ]
            locks = [b.store is None or len(b.store.locks) for b in self.backends]
            level = all(map(_is_level, self.backends))
            calm = level and not any(b.store.voter.in_doubt() for b in self.backends)
            if rows[0] == rows[1] == rows[2] and calm and not any(locks):
                return None
        if not rows[0] == rows[1] == rows[2]:
            return "no convergence"
        return "a lock was never released" if level else "a backend never got its vote"


def _is_level(node):
    return node.is_running and node.store.voter.standing.describe()["standing"] == LEVEL
