"""The simulation's checker against real processes: killed, frozen and upgraded."""

import contextlib
import io
import itertools
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import netfs
from support.data import digest, eventually
from support.fleet import ask, healthy
from support.released import release
from support.simulation import serial
from support.simulation.history import ACCOUNTS, TOTAL, Commit, Read, balance

FLAGS = "--quorum", "majority", "--backend-timeout", "2s"


TORN = "may still be torn"


class Bank:
    """Clients that move money, and list the accounts."""

    def __init__(self, proxies):
        self._files = netfs.init({"server": " ".join(each.address for each in proxies)})
        self._numbers, self.over = itertools.count(), threading.Event()
        self.commits, self.reads, self.totals, self.errors = [], [], set(), []
        self._contents = {}
        self._commit(self._files.connect(), dict.fromkeys(ACCOUNTS, TOTAL // 3), {})

    def run(self, seed):
        rng, conn = random.Random(seed), self._files.connect()
        while not self.over.wait(0.01):
            try:
                listed = [self._contents[each.sha512] for each in conn.list()]
                self.totals.add(sum(map(balance, listed)))
                seen = {
                    name: self._read(conn, name) for name in rng.sample(ACCOUNTS, 2)
                }
                moved = zip(seen.items(), (7, -7), strict=True)
                self._commit(conn, {n: balance(d) + by for (n, d), by in moved}, seen)
            except (netfs.Locked, netfs.ConditionFailed):
                pass
            except netfs.NetfsError as error:
                self.errors.append(error)
            conn.rollback()

    def goes_on(self):
        def done():
            return sum(each.outcome == "committed" for each in self.commits)

        count = done()
        eventually(lambda: done() > count + 5)

    def check(self):
        """Each commit names the versions that it replaces, which orders them."""
        conn = self._files.connect()
        last = [self._read(conn, name) for name in ACCOUNTS]
        assert self.totals | {sum(map(balance, last))} == {TOTAL}
        seen = {each.stamp for each in self.reads}
        happened = {
            f"{int(next(iter(commit.writes.values())).split()[1]):09}": commit
            for commit in self.commits
            if commit.outcome == "committed"
            or not seen.isdisjoint(commit.writes.values())
        }
        assert "failed" not in {commit.outcome for commit in happened.values()}
        for read in self.reads:
            read.stamp = f"{int(read.stamp.split()[1]):09}"
        serial.check(happened, self.reads)

    def _read(self, conn, name):
        began, data = time.monotonic(), conn.read(name)
        self.reads.append(Read(name, data, began, time.monotonic()))
        return data

    def _commit(self, conn, balances, seen):
        number = next(self._numbers)
        writes = {n: b"%d %d %s" % (b, number, n.encode()) for n, b in balances.items()}
        self._contents.update((digest(data), data) for data in writes.values())
        bases = {name: digest(data) for name, data in seen.items()}
        self.commits.append(commit := Commit(writes, time.monotonic(), bases))
        for name, data in writes.items():
            conn.upload(name, io.BytesIO(data), if_digest=bases.get(name))
        try:
            conn.commit()
        except netfs.CommitUnknown:
            commit.outcome = "unknown"
            raise
        commit.ended, commit.outcome = time.monotonic(), "committed"


@contextlib.contextmanager
def at_work(proxies):
    bank = Bank(proxies)
    with ThreadPoolExecutor(3) as threads:
        clients = [threads.submit(bank.run, seed) for seed in range(3)]
        try:
            yield bank
        finally:
            bank.over.set()
    for client in clients:
        client.result()
    healthy(proxies[0])
    bank.check()


def test_kills_and_freezes(fleet, three):
    proxies = [fleet.proxy(*FLAGS) for _ in range(2)]
    with at_work(proxies) as bank:
        for each in proxies[0], three[0], proxies[1], three[1]:
            bank.goes_on()
            each.stop()
            bank.goes_on()
            healthy(each.start() and proxies[0])
        three[2].process.send_signal(signal.SIGSTOP)
        bank.goes_on()
        three[2].process.send_signal(signal.SIGCONT)


def test_a_rolling_restart_costs_no_errors(fleet, three):
    proxies = [fleet.proxy(*FLAGS) for _ in range(2)]
    with at_work(proxies) as bank:
        for each in proxies + three:
            assert each.stop(signal.SIGTERM) == 0
            bank.goes_on()
            each.start()
            for proxy in proxies:
                healthy(proxy)
    assert bank.errors == []


@pytest.mark.parametrize("first", ["backends", "proxies"])
def test_the_last_release_is_upgraded_a_process_at_a_time(spawn, tmp_path, first):
    def upgrade(each):
        each.stop(signal.SIGTERM)
        bank.goes_on()
        each._popen = {}
        each.start()
        for proxy in proxies:
            eventually(lambda p=proxy: all(TORN in x for x in ask(p)["problems"]))

    old = release(tmp_path / "release")
    backends = [spawn("-m", "netfs", "serve", tmp_path / name, **old) for name in "abc"]
    listed = [f"-b{backend.address}" for backend in backends]
    proxies = [spawn("-m", "netfs", "proxy", *listed, *FLAGS, **old) for _ in range(2)]
    assert ask(backends[0])["format"] == 1
    *earlier, last = backends + proxies if first == "backends" else proxies + backends
    with at_work(proxies) as bank:
        for each in earlier:
            upgrade(each)
        eventually(lambda: TORN in " ".join(ask(proxies[0])["problems"]))
        upgrade(last)
        bank.goes_on()
