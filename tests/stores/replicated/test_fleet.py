"""Who may vote, who disagrees, and who is stopping. Every server is a process."""

import io
import shutil
import signal
import time

import pytest

import netfs
from netfs.protocol.wire import Job
from support import mounts
from support.data import eventually, files_in
from support.fleet import ask, conflicts, healthy, served, store
from support.processes import Process
from support.raw import body
from support.relay import Relay, cut
from support.servers import netfs_command

MAJORITY = "--quorum", "majority"


def problems(proxy):
    return " ".join(ask(proxy)["problems"])


def test_a_backend_that_a_snapshot_took_back_is_known_by_the_others(
    fleet, three, tmp_path
):
    a, b, c = three
    healthy(proxy := fleet.proxy(*MAJORITY))
    store(proxy.conn, {"x": b"old"})
    a.stop(signal.SIGTERM)
    shutil.copytree(a.folder, tmp_path / "snapshot")
    healthy(a.start() and proxy)
    epoch = ask(a)["epoch"]
    greeting = {"proxy": "0" * 32, "settings": {}}
    eventually(lambda: epoch in str(ask(c, Job.GREET, **greeting)["marks"]))
    c.stop()
    store(proxy.conn, {"x": b"new"})
    for each in proxy, a, b:
        each.stop()
    (tmp_path / "snapshot/.netfs/lock").unlink()  # so that it does not know itself
    shutil.copytree(tmp_path / "snapshot", a.folder, dirs_exist_ok=True)
    (a.folder / ".netfs/catalog.db-wal").unlink()
    for each in a, c, proxy:
        each.start()
    with pytest.raises(netfs.Unreachable, match="no vote"):
        proxy.conn.read("x")
    assert "gone back in time" in a.log
    healthy(b.start() and proxy)
    fleet.converges({"x": b"new"})


def test_replacing_and_adding_a_backend_as_the_manual_says(fleet, three):
    healthy(proxy := fleet.proxy(*MAJORITY))
    store(proxy.conn, files := {"a": b"1"})
    three[0].stop()
    shutil.rmtree(three[0].folder)
    three[0].start()
    assert served(proxy.conn) == files
    eventually(lambda: "is level, and votes" in proxy.log)
    healthy(proxy)
    fleet.backend("d")
    larger = fleet.proxy(*MAJORITY)
    eventually(lambda: "other backends" in problems(larger))
    proxy.stop()
    healthy(larger)
    three[1].stop()
    assert served(larger.conn) == files


def test_a_bare_mount_point_is_filled_only_when_told(fleet, tmp_path):
    sound = fleet.backend("a")
    with mounts.tmpfs(tmp_path / "disk", 16):
        bare = fleet.backend("disk")
        store((proxy := fleet.proxy()).conn, {"x": b"1"})
        eventually(lambda: ask(sound, Job.GREET, proxy="0" * 32, settings={})["marks"])
        bare.stop()
    proxy.stop()
    bare.start()
    proxy.start()
    eventually(lambda: "no longer on the disk" in problems(proxy))
    assert files_in(bare.folder) == {}
    (bare.folder / ".netfs/refill").touch()
    fleet.converges({"x": b"1"})


def test_proxies_with_other_quorums_say_so(fleet, three):
    proxies = fleet.proxy(*MAJORITY), fleet.proxy()
    for proxy in proxies:
        eventually(
            lambda proxy=proxy: "another proxy has a quorum of" in problems(proxy)
        )
    proxies[1].stop()
    healthy(proxies[0])


def test_the_loser_of_a_split_is_kept_and_a_mere_overwrite_is_not(fleet, two, closing):
    relays = [closing(Relay(backend.port)) for backend in two]
    left = fleet.proxy(backends=[two[0], relays[1]])
    right = fleet.proxy(backends=[relays[0], two[1]])
    healthy(left), healthy(right)
    store(left.conn, {"both": b"0", "one": b"0", "deleted": b"0"})
    for relay in relays:
        relay.up = lambda data: cut(data, 0)
    store(left.conn, {"both": b"left", "deleted": b"left"})
    for data in b"1", b"2":
        store(right.conn, {"both": b"right", "one": data})
    store(right.conn, {"deleted": None})
    for relay in relays:
        relay.up = lambda data: data
    fleet.converges({"both": b"right", "one": b"2"})
    assert [*map(conflicts, two)] == [{"both": b"left", "deleted": b"left"}, {}]
    shown = netfs_command("status", "-h", left.address).stdout.decode()
    assert f"conflicts on {two[0].address}: 2" in shown


@pytest.mark.parametrize("flags", [(), MAJORITY])
def test_an_empty_commit_has_the_outcome_that_it_was_told(fleet, two, flags):
    proxy = fleet.proxy(*flags)
    assert ask(proxy, "commit", id="ab" * 16)["stamp"]
    assert ask(proxy, "outcome", id="ab" * 16, store=ask(proxy)["store"])["committed"]


@pytest.mark.parametrize("stopped", ["server", "proxy", "backend"])
def test_sigterm_lets_an_open_transaction_finish(fleet, configure, stopped):
    backend = fleet.backend("a", "--stop-timeout", "60s")
    front = backend if stopped == "server" else fleet.proxy("--stop-timeout", "60s")
    victim = front if stopped == "proxy" else backend
    with configure(front).connect() as conn:
        conn.upload("a", io.BytesIO(b"1"))
        victim.process.send_signal(signal.SIGTERM)
        eventually(lambda: not Process._is_ready(victim))
        conn.upload("b", io.BytesIO(b"2"))
    assert victim.process.wait() == 0
    assert files_in(backend.folder) == {"a": b"1", "b": b"2"}


def test_sigterm_waits_for_the_decision_on_an_accepted_commit(fleet, raw):
    backend = fleet.backend("a", "--stop-timeout", "60s")
    proxy, idle = raw(backend).hello(), raw(backend).hello()
    assert "store" in proxy.call("join")
    assert "entry" in proxy.call("put", body(b"1"), name="a", body=True)
    stamp = f"1{time.time_ns():016x}{'a' * 16}"
    assert proxy.call("commit", stamp=stamp, accept=True) == {"stamp": stamp}
    backend.process.send_signal(signal.SIGTERM)
    assert idle.closed()
    assert proxy.call(Job.DECIDE, key="a" * 16, ballot=0, commit=True)["applied"]
    assert (backend.process.wait(), files_in(backend.folder)) == (0, {"a": b"1"})


def test_sigterm_waits_no_longer_than_it_is_told(fleet, configure):
    backend = fleet.backend("a", "--stop-timeout", "0.1s")
    configure(backend).connect().upload("a", io.BytesIO(b"1"))
    assert backend.stop(signal.SIGTERM) == 0
    assert files_in(backend.folder) == {}
