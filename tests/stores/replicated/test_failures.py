"""Clients of a proxy whose backends fail. Every server is a process."""

import hashlib
import io
import os
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import netfs
from support import mounts
from support.data import LARGE, Unseekable, content, eventually, files_in, rot, staged
from support.fleet import ask, healthy, served, states, store
from support.raw import COMMIT, ERROR, OK, download, extended, upload
from support.relay import Relay, cut, once_after, once_at


def test_everything_works_while_one_backend_lives(fleet, three):
    conn = fleet.proxy().conn
    store(conn, {"a": b"1", "b": b"1"})
    conn.upload("big", Unseekable(content(LARGE)))
    three[0].stop()
    conn.delete("a")
    three[1].stop()
    assert conn.read("big") == content(LARGE)
    conn.commit()
    store(conn, {"b": b"2"})
    assert served(conn) == {"b": b"2", "big": content(LARGE)}


def test_it_starts_without_backends_and_never_mistakes_that_for_absence(
    fleet, two, raw
):
    for backend in two:
        backend.stop()
    proxy = fleet.proxy()
    for call in (
        proxy.conn.exists,
        proxy.conn.read,
        proxy.conn.list,
        proxy.conn.delete,
    ):
        with pytest.raises(netfs.Unreachable, match="too few backends: 0 for a quorum"):
            call("a")
    assert raw(proxy).fetch("a") == ERROR
    two[1].start()
    eventually(lambda: "up" in states(proxy))
    store(proxy.conn, {"a": b"1"})
    assert served(proxy.conn) == {"a": b"1"}


def test_a_majority_refuses_when_it_is_gone(fleet, three):
    conn = fleet.proxy("--quorum", "majority").conn
    three[0].stop()
    store(conn, {"a": b"1"})
    conn.upload("a", io.BytesIO(b"2"))
    three[1].stop()
    for call in (conn.commit, lambda: conn.read("a")):
        with pytest.raises(netfs.Unreachable, match="for a quorum of 2") as caught:
            call()
        assert not isinstance(caught.value, netfs.CommitUnknown)
    assert files_in(three[2].folder) == {"a": b"1"}


def test_a_transaction_is_lost_with_its_last_backend(fleet, two, raw):
    two[1].stop()
    proxy = fleet.proxy()
    client = raw(proxy)
    assert client.ask(upload("a", b"1")) == OK
    two[0].stop()
    two[1].start()
    eventually(lambda: states(proxy) == ["down", "up"])
    assert client.ask(upload("b", b"1")) != OK
    assert client.ask(COMMIT) == ERROR
    assert files_in(two[1].folder) == {}


def test_a_backend_that_is_stopped_during_an_upload(fleet, two, closing):
    relay = closing(Relay(two[0].port))
    proxy = fleet.proxy(backends=[relay, two[1]])

    def freeze(data, at):
        two[0].process.send_signal(signal.SIGSTOP)
        return data

    relay.up = once_after(1 << 20, freeze)
    expected = {"big": content(100 << 20)}
    store(proxy.conn, expected)
    assert states(proxy) == ["down", "up"]
    assert "no progress for 5 s" in proxy.log
    assert served(proxy.conn) == expected
    assert proxy.peak_memory() < 100 << 20
    two[0].process.send_signal(signal.SIGCONT)
    fleet.converges(expected)


SLOW_DISK = """
import sys, time
from netfs.cli.main import main
from netfs.stores.folder.commitlog.files import CommitLog
sync = CommitLog.sync
CommitLog.sync = lambda self: time.sleep(5) or sync(self)
main(sys.argv[1:])
"""


def test_a_backend_that_is_busy_syncing_is_not_taken_for_dead(fleet, spawn, folder):
    slow = spawn("-c", SLOW_DISK, "serve", folder, program=sys.executable)
    proxy = fleet.proxy("--backend-timeout", "2s", backends=[slow])
    store(proxy.conn, {"a": b"1"})
    assert "is down" not in proxy.log


@pytest.fixture
def relayed(fleet, two, closing):
    relays = [closing(Relay(backend.port)) for backend in two]
    return fleet.proxy(backends=relays), relays


def counting(relays):
    counts = [0] * len(relays)
    for index, relay in enumerate(relays):

        def count(data, index=index):
            counts[index] += len(data)
            return data

        relay.down = count
    return counts


def test_downloads_spread_over_the_backends(relayed):
    proxy, relays = relayed
    store(proxy.conn, {"a": content(LARGE)})
    counts = counting(relays)
    for _ in range(4):
        assert proxy.conn.read("a") == content(LARGE)
    assert [count // LARGE for count in counts] == [2, 2]


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_download_resumes_elsewhere_at_the_same_offset(relayed, two, offset):
    proxy, relays = relayed
    store(proxy.conn, {"a": content(LARGE)})
    counts = counting(relays)

    def die(data, at):
        two[0].stop()
        cut(data, at)

    relays[0].down = once_after(2 << 20, die)
    for _ in two:
        counts[1], file = 0, io.BytesIO()
        if offset:
            assert proxy.conn.read("a", offset) == content(LARGE)[offset:]
        else:
            proxy.conn.download("a", file, retry=0)
            assert file.getvalue() == content(LARGE)
        if two[0].process.poll() is not None:
            break
    assert 1 << 19 < counts[1] < 2 << 20


def test_many_downloads_at_once(fleet, three):
    proxy = fleet.proxy()
    files = {str(number): content(700_000, number) for number in range(8)}
    store(proxy.conn, files)
    names, start = [*files] * 8, threading.Barrier(64)

    def read(name):
        start.wait()
        return proxy.conn.conf.connect().read(name)

    with ThreadPoolExecutor(64) as threads:
        assert list(threads.map(read, names)) == [files[name] for name in names]
    assert states(proxy) == ["up"] * 3


@pytest.mark.parametrize("size", [100, LARGE])
def test_rotten_copies_are_never_served_and_are_replaced(fleet, three, size):
    proxy = fleet.proxy()
    store(proxy.conn, {"a": content(size)})
    for backend in three[:2]:
        rot(backend.folder / "a")
    for _ in range(3):
        assert proxy.conn.read("a") == content(size)
    fleet.converges({"a": content(size)})
    for backend in three:
        rot(backend.folder / "a")
    with pytest.raises(netfs.Damaged):
        proxy.conn.read("a")


@pytest.mark.parametrize("size", [100, LARGE])
def test_a_proxy_hashes_only_for_a_reader_that_cannot_try_again(
    start_server, configure, monkeypatch, size
):
    conn, hashes = configure(start_server(kind="proxy")).connect(), []
    store(conn, {"a": content(size)})
    counting = SimpleNamespace(sha512=lambda: hashes.append(1) or hashlib.sha512())
    monkeypatch.setattr("netfs.stores.backends.download.hashlib", counting)
    assert (conn.read("a"), hashes) == (content(size), [])
    conn.download("a", target := io.BytesIO(), retry=0)
    assert (target.getvalue(), hashes) == (content(size), [1])


def test_one_backends_disk_is_full(fleet, tmp_path):
    with mounts.tmpfs(tmp_path / "small", 16):
        small, _ = fleet.backend("small/data"), fleet.backend("roomy")
        proxy = fleet.proxy()
        files = {"with it": b"1", "big": content(20 << 20)}
        store(proxy.conn, files)
        store(proxy.conn, {"after": b"2"})
        assert served(proxy.conn) == files | {"after": b"2"}
        eventually(lambda: "repair: not enough space" in proxy.log)
        assert "not enough space" in ask(proxy)["backends"][0]["last_error"]
        assert files_in(small.folder) == {"after": b"2"}
        store(proxy.conn, {"big": None})
        fleet.converges({"with it": b"1", "after": b"2"})
        healthy(proxy)


def test_a_file_that_no_backend_takes_spares_the_transaction(fleet):
    limits = {"a": "1M", "b": "2M"}
    backends = [
        fleet.backend(name, "--max-file-size", size) for name, size in limits.items()
    ]
    with fleet.proxy().conn as conn:
        conn.upload("kept", io.BytesIO(b"1"))
        for wrap in (io.BytesIO, Unseekable):
            with pytest.raises(netfs.LimitExceeded):
                conn.upload("big", wrap(content(LARGE)))
    for backend in backends:
        assert (files_in(backend.folder), staged(backend.folder)) == (
            {"kept": b"1"},
            [],
        )


@pytest.mark.parametrize("quorum", ["1", "majority"])
def test_the_proxy_is_killed_between_two_backends_commits(
    fleet, three, closing, configure, quorum
):
    relays = [closing(Relay(backend.port)) for backend in three]
    doomed, spare = (fleet.proxy("--quorum", quorum, backends=relays) for _ in range(2))
    conn = configure(f"{doomed.address} {spare.address}").connect()
    store(conn, {"a": b"old", "b": b"old"})

    def kill(data, at):
        eventually(lambda: (three[0].folder / "a").read_bytes() == b"new")
        doomed.stop()
        cut(data, 0)

    for relay in relays[1:]:
        relay.up = once_at(b'"id":' if quorum == "1" else b'"ballot":0', kill)
    store(conn, {"a": b"new", "b": b"new"})
    assert served(conn) == {"a": b"new", "b": b"new"}
    fleet.converges({"a": b"new", "b": b"new"})


def test_two_proxies_race_for_one_name(fleet, three):
    proxies = [fleet.proxy(), fleet.proxy(backends=three[::-1])]
    together = threading.Barrier(2)

    def race(proxy):
        won = {}
        for name in map(str, range(30)):
            data = proxy.address.encode()
            together.wait()
            try:
                with proxy.conn:
                    proxy.conn.upload(name, io.BytesIO(data), if_absent=True)
                won[name] = data
            except (netfs.Locked, netfs.ConditionFailed):
                pass
        return won

    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(race, proxies)
    assert not first.keys() & second.keys()
    assert first | second
    fleet.converges(first | second)


def test_of_two_proxies_with_some_locks_each_the_lowest_stores_wins(
    fleet, two, raw, closing
):
    lowest, other = sorted(two, key=lambda backend: ask(backend)["store"])
    relay = closing(Relay(other.port))
    conn = fleet.proxy(backends=[lowest, relay]).conn
    rival = raw(other).hello()
    rival.call("claim", name="a")
    relay.down = once_at(
        b'"locked","message"', lambda data, at: rival.call("rollback") or data
    )
    store(conn, {"a": b"1"})
    assert files_in(other.folder) == {"a": b"1"}


AN_HOUR_BEHIND = """
import sys, time
now = time.time_ns
time.time_ns = lambda: now() - 3600 * 10**9
from netfs.cli.main import main
main(sys.argv[1:])
"""


def test_a_proxy_whose_clock_is_an_hour_behind(fleet, two, spawn, configure):
    punctual = fleet.proxy()
    store(punctual.conn, {"a": b"first", "b": b"first"})
    flags = [f"-b{backend.address}" for backend in two]
    late = spawn("-c", AN_HOUR_BEHIND, "proxy", *flags, program=sys.executable)
    first = punctual.conn.stat("a")
    two[1].stop()
    store(configure(late).connect(), {"a": b"second", "b": None})
    assert punctual.conn.stat("a").mtime < first.mtime - 3000
    two[1].start()
    fleet.converges({"a": b"second"})


def test_one_store_under_two_addresses_counts_once(fleet, two):
    again = f"localhost:{two[0].port}"
    proxy = fleet.proxy("--quorum", "2", backends=[two[0], again, two[1]])
    eventually(lambda: sorted(states(proxy)) == ["duplicate", "up", "up"])
    store(proxy.conn, {"a": b"1"})
    identity = ask(two[0])["store"]
    two[0].stop()
    two[0].start()
    eventually(lambda: sorted(states(proxy)) == ["duplicate", "up", "up"])
    two[1].stop()
    with pytest.raises(netfs.Unreachable, match="quorum of 2"):
        store(proxy.conn, {"a": b"2"})
    assert ask(two[0])["store"] == identity


def test_ipv6(fleet, spawn, folder):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 loopback")
    backend = spawn("serve", folder, "-h", "::1", "-p", "{port}", where=False)
    store(fleet.proxy(backends=[f"[::1]:{backend.port}"]).conn, {"a": b"1"})
    assert files_in(folder) == {"a": b"1"}


def test_aborted_requests_leave_nothing_on_the_backends(fleet, two, raw):
    proxy = fleet.proxy()
    request = upload("a", content(LARGE))
    for end in (20, 1 << 20, len(request)):
        client = raw(proxy)
        assert client.ask(upload(f"small{end}", b"1")) == OK
        client.send(request[:end])
        client.close()
    eventually(lambda: ask(proxy)["connections"] == 1)
    for backend in two:
        assert (ask(backend)["locks"], staged(backend.folder)) == (0, [])
        assert os.listdir(backend.folder) == [".netfs"]
    assert proxy.stop(signal.SIGTERM) == 0
    assert "Traceback" not in proxy.log


def test_a_burst_of_connections_takes_no_backend_down(fleet, raw):
    backend = fleet.backend("a", "--max-connections", "8")
    proxy = fleet.proxy()
    store(proxy.conn, {"big": bytes(40 << 20)})
    proxy.conn.upload("pending", io.BytesIO(b"1"))
    readers = [raw(proxy) for _ in range(10)]
    assert {reader.ask(download("big")) for reader in readers} == {OK, ERROR}
    proxy.conn.commit()
    assert (backend.folder / "pending").exists()


def test_a_file_that_one_backend_cannot_open(fleet, two, closing, configure):
    relay = closing(Relay(two[0].port))
    proxy = fleet.proxy(backends=[relay, two[1]])
    store(proxy.conn, {"everywhere": b"1"})
    failing = extended("peek")
    relay.up = lambda data: failing if data[:1] == failing[:1] else data
    store(configure(two[0]).connect(), {"only there": b"1"})
    assert proxy.conn.read("everywhere") == b"1"
    with pytest.raises(netfs.NetfsError) as caught:
        proxy.conn.exists("only there")
    assert relay.address in str(caught.value)


def test_a_backend_with_a_broken_catalog_is_left_out(fleet, two):
    proxy = fleet.proxy()
    store(proxy.conn, {"a": b"1"})
    two[0].stop(signal.SIGTERM)
    catalog = two[0].folder / ".netfs/catalog.db"
    rot(catalog, catalog.read_bytes().rindex(hashlib.sha512(b"1").digest()[:8]))
    two[0].start()
    eventually(lambda: "netfs check" in " ".join(ask(proxy)["problems"]))
    assert states(proxy) == ["down", "up"]
    assert served(proxy.conn) == {"a": b"1"}
