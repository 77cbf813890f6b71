"""Three members of etcd, and processes that are killed under load."""

import contextlib
import io
import itertools
import random
import signal
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

import netfs
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from support.cluster import content_in, until
from support.data import digest, eventually
from support.fleet import Fleet, ask, healthy, served, store
from support.relay import Relay, once_at
from support.simulation.history import Commit, History, Read
from support.simulation.serial import Violation, require

NAMES = "abcd"
#: With these options, so many names are too much for one request to etcd.
BULK, OPTIONS = [f"bulk/{number}" for number in range(200)], {"k": "x" * 4000}
QUICK = "--etcd-lease=2s", "--grace=2s", "--lost-after=1s", "--etcd-keep-history"


@pytest.fixture
def fleet(spawn, configure, tmp_path):
    fleet = Fleet(spawn, configure, tmp_path)
    for name in "abc":
        fleet.backend(name)
    return fleet


class Load:
    """Clients that write pairs of names, some on a condition, and read them.

    The first writes all of ``BULK`` along with each pair.
    """

    def __init__(self, address):
        self.history, self.over = History(), threading.Event()
        self._address, self._numbers = address, itertools.count()
        #: For each listing of ``BULK``, its length and how many versions it showed.
        self.listings = set()

    def run(self, seed):
        chance = random.Random(seed)
        while not self.over.is_set():
            conn = netfs.connect(self._address)
            with contextlib.suppress(netfs.NetfsError):
                name, other = chance.sample(NAMES, 2)
                seen = self._read(conn, name)
                if seed == 1:
                    listed = [each.sha512 for each in conn.list("bulk")]
                    self.listings.add((len(listed), len(set(listed))))
                self._write(conn, name, other, seen, chance, [] if seed else BULK)
            conn.rollback()
            self.over.wait(0.01)

    def goes_on(self):
        def large():
            return sum(BULK[0] in each.writes for each in self.history.acknowledged)

        count, before = len(self.history.acknowledged), large()
        eventually(lambda: len(self.history.acknowledged) > count + 10)
        eventually(lambda: large() > before)

    def _read(self, conn, name):
        began, data = time.monotonic(), None
        with contextlib.suppress(netfs.NotFound):
            data = conn.read(name)
        # The check turns the content into its stamp.
        self.history.reads.append(Read(name, data, began, time.monotonic()))
        return data

    def _write(self, conn, name, other, seen, chance, bulk):
        number = next(self._numbers)
        writes = {name: b"%d" % number, other: b"%d too" % number}
        if chance.random() < 0.2 and not bulk:
            writes[other] = None
        bases = (
            {name: digest(seen)} if seen and not bulk and chance.random() < 0.5 else {}
        )
        writes |= dict.fromkeys(bulk, b"%d in bulk" % number)
        commit = Commit(writes, time.monotonic(), bases)
        self.history.commits.append(commit)
        conn.upload(name, io.BytesIO(writes[name]), if_digest=bases.get(name))
        if writes[other]:
            conn.upload(other, io.BytesIO(writes[other]))
        else:
            conn.delete(other)
        for each in bulk:
            conn.upload(each, io.BytesIO(writes[each]), options=OPTIONS)
        commit.outcome = "unknown"
        try:
            conn.commit()
            commit.ended, commit.outcome = time.monotonic(), "committed"
        except netfs.CommitUnknown:
            pass
        except netfs.CommitFailed:
            commit.outcome = "failed"


async def states_of(urls):
    """Return the catalog after each revision, up to the commit of the name "end"."""
    seen = []
    etcd = Etcd(EtcdSettings(urls, 60))
    async with contextlib.aclosing(etcd), trio.open_nursery() as nursery:
        nursery.start_soon(etcd.watch, kv.under("/netfs"), 0, seen.extend)
        await until(lambda: any(item.key.endswith("assets/end") for item in seen))
        nursery.cancel_scope.cancel()
    # By name, the stamp of a decided commit whose record is still in its lock.
    states, staged, in_locks = [{}], defaultdict(dict), {}
    for _, items in itertools.groupby(seen, lambda item: item.revision):
        changes = {}
        for item in items:
            kind, _, name = item.key.removeprefix("/netfs/").partition("/")
            if kind in ("assets", "deleted") and name != "end":
                entry = records.load(name, item).entry
                # The keeper may note another copy in the record that the lock hides.
                if entry.stamp >= in_locks.get(name, ""):
                    changes[name] = entry
                    in_locks.pop(name, None)
            elif kind == "locks" and (lock := records.load_lock(item)).staged:
                record = records.load(name, item._replace(value=lock.staged))
                staged[lock.transaction][name] = record
            elif kind == "committed":
                for each, record in staged[name].items():
                    changes[each] = records.stamped(record, item.value).entry
                    in_locks[each] = item.value
        if changes:
            states.append(states[-1] | changes)
    assert any(staged.values())
    return states


def check(history, states):
    stamps = {e.sha512: e.stamp for state in states for e in state.values()}
    for commit in history.acknowledged:
        first = digest(next(iter(commit.writes.values())))
        require(first in stamps, "an acknowledged commit is lost", commit)
        commit.stamp = stamps[first]
    reads = [
        Read(r.name, r.stamp and stamps[digest(r.stamp)], r.began, r.ended)
        for r in history.reads
    ]
    History(history.commits, reads).check_states(states, states[-1], ordered=True)


def test_the_history_holds_while_each_kind_of_process_is_killed(
    fleet, start_etcd, closing
):
    etcd = start_etcd(3)
    flags = [f"--etcd={url}" for url in etcd.urls]
    proxies = [fleet.proxy(*flags, *QUICK) for _ in range(2)]
    doors = [closing(Relay(proxy.port)) for proxy in proxies]
    loads = Load(",".join(door.address for door in doors))
    with ThreadPoolExecutor(3) as pool:
        clients = [pool.submit(loads.run, seed) for seed in range(3)]
        try:
            loads.goes_on()
            leader = eventually(etcd.leader)
            leader.stop()
            loads.goes_on()
            leader.start()
            for door, proxy in zip(doors, proxies, strict=True):
                # The commit job is on its way, and the proxy gets no time to answer.
                def kill(data, at, proxy=proxy):
                    threading.Timer(0.005, proxy.process.kill).start()
                    return data

                door.up = once_at(b'{"id":', kill)
                eventually(lambda proxy=proxy: proxy.process.poll() is not None)
                loads.goes_on()
                if proxy is proxies[0]:
                    proxy.start()
                    assert ask(proxy)["store"]
            proxies[1].start()
            fleet.backends[0].stop()
            loads.goes_on()
            fleet.backends[0].start()
            loads.goes_on()
        finally:
            loads.over.set()
        for client in clients:
            client.result()
    healthy(proxies[0])
    store(proxies[0].conn, {"end": b"end"})
    states = trio.run(states_of, etcd.urls)
    check(loads.history, states)
    assert loads.listings - {(0, 0)} == {(len(BULK), 1)}
    files = served(proxies[1].conn)
    assert {name: digest(data) for name, data in files.items() if name != "end"} == {
        name: entry.sha512 for name, entry in states[-1].items() if not entry.deleted
    }
    twice = sorted([*files.values()] * 2)
    eventually(
        lambda: (
            twice
            == sorted(d for b in fleet.backends for d in content_in(b.folder).values())
        )
    )
    with pytest.raises(Violation):  # the check can fail
        check(loads.history, states[: len(states) // 2])


def test_a_paused_proxy_cannot_publish(fleet, start_etcd):
    flag = f"--etcd={start_etcd().urls[0]}"
    paused, other = fleet.proxy(flag, *QUICK), fleet.proxy(flag)
    paused.conn.upload("a", io.BytesIO(b"late"))
    paused.process.send_signal(signal.SIGSTOP)

    def overwrite():
        with contextlib.suppress(netfs.Locked):
            store(other.conn, {"a": b"in time"})
            return True

    eventually(overwrite)
    paused.process.send_signal(signal.SIGCONT)
    with pytest.raises(netfs.CommitFailed, match="lost its locks"):
        paused.conn.commit()
    assert paused.conn.read("a") == b"in time"


def test_without_a_quorum_requests_fail_and_then_resume(fleet, start_etcd):
    etcd = start_etcd(3)
    flags = [f"--etcd={','.join(etcd.urls)}"]
    proxy = fleet.proxy(*flags)
    store(proxy.conn, {"a": b"1"})
    for member in etcd.members[1:]:
        member.stop()
    eventually(lambda: not ask(proxy)["serving"])
    late = fleet.proxy(*flags, "--etcd-timeout=2s")
    for conn in proxy.conn, late.conn:
        with pytest.raises(netfs.Unreachable, match="etcd is unavailable"):
            conn.read("a")
        with pytest.raises(netfs.Unreachable, match="etcd is unavailable"):
            store(conn, {"a": b"2"})
    etcd.members[1].start()

    def resumed(conn):
        with contextlib.suppress(netfs.Unreachable):
            store(conn, {"b": conn.read("a")})
            return True

    for conn in proxy.conn, late.conn:
        eventually(lambda conn=conn: resumed(conn))
    assert served(proxy.conn) == {"a": b"1", "b": b"1"}
