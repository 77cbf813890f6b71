"""Lost connections, damaged bytes, silence, threads and forks."""

import io
import itertools
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import netfs
from netfs.client.runtimes import blocking
from support.data import LARGE, Unseekable, content, eventually, files_in, rot
from support.relay import cut, flip, once_after, once_at


@pytest.fixture
def relayed(relay, configure):
    conn = configure(relay).connect()
    assert not conn.exists("a")  # leaves an idle socket
    return conn


@pytest.fixture
def hurried(monkeypatch):
    """The client's clock gains a second at each look. Its sockets keep their time."""
    monkeypatch.setattr(blocking.BlockingRuntime, "now", itertools.count().__next__)


def test_sockets_are_reused(relay, relayed):
    for _ in range(3):
        with relayed.conf.connect() as conn:
            conn.upload("a", io.BytesIO(b"1"))
        conn.upload("a", io.BytesIO(b"2"))
        conn.close()
    assert relay.accepted == 1


def test_with_nothing_pending_a_restart_goes_unnoticed(server, conn):
    for _ in range(2):
        with conn:
            conn.upload("a", Unseekable(content(LARGE)))
        server.restart()
    assert conn.read("a") == content(LARGE)


@pytest.mark.parametrize("after", [0, 2 << 20])
def test_a_first_put_that_is_cut_off_is_sent_again(relay, relayed, other, after):
    relay.up = once_after(after, cut)
    with relayed:
        relayed.put("a", io.BytesIO(content(LARGE)))
    assert other.read("a") == content(LARGE)
    assert files_in(relayed.conf.cachedir) == {"a": content(LARGE)}


@pytest.mark.parametrize("size", [1, LARGE])
def test_a_write_that_is_sent_again_waits_for_the_lock(relay, relayed, other, size):
    def unlock(data, at):
        other.rollback()
        return data

    other.upload("a", io.BytesIO(b"stands for the first attempt"))
    relay.up, relay.down = once_after(0, cut), once_at(b'"locked"', unlock)
    with relayed:
        relayed.put("a", io.BytesIO(content(size)))
    assert other.read("a") == content(size)


def test_a_write_that_is_sent_again_does_not_wait_for_ever(
    relay, relayed, other, hurried
):
    other.upload("a", io.BytesIO(b"1"))
    relay.up = once_after(0, cut)
    with pytest.raises(netfs.Locked):
        relayed.upload("a", io.BytesIO(b"2"))


def test_a_first_attempt_does_not_wait_for_a_lock(relay, relayed, other):
    other.upload("a", io.BytesIO(b"1"))
    replies = []
    relay.down = lambda data: replies.append(data) or data
    with pytest.raises(netfs.Locked):
        relayed.upload("a", io.BytesIO(b"2"))
    assert b"".join(replies).count(b'"locked"') == 1


def test_a_pipe_that_is_half_sent_is_not_sent_again(server, relay, relayed):
    relay.up = once_after(2 << 20, cut)
    with pytest.raises(netfs.Unreachable), relayed:
        relayed.upload("a", Unseekable(content(LARGE)))
    assert files_in(server.folder) == {}


@pytest.mark.parametrize("noticed_by", ["upload", "get", "prepare", "commit"])
def test_commit_never_succeeds_for_lost_uploads(server, conn, noticed_by):
    with conn:
        conn.put("cached", io.BytesIO(b"1"))
    conn.put("lost", io.BytesIO(b"1"))
    server.restart()
    calls = {
        "upload": lambda: conn.upload("later", io.BytesIO(b"1")),
        "get": lambda: conn.get("cached"),
        "prepare": conn.prepare,
        "commit": conn.commit,
    }
    for call in (calls[noticed_by], calls[noticed_by], conn.commit, conn.commit):
        with pytest.raises(netfs.Unreachable) as caught:
            call()
    assert isinstance(caught.value, netfs.CommitFailed)
    assert not isinstance(caught.value, netfs.CommitUnknown)
    with conn:
        conn.upload("fresh", io.BytesIO(b"1"))
    assert sorted(files_in(server.folder)) == ["cached", "fresh"]
    assert sorted(files_in(conn.conf.cachedir)) == ["cached"]


def test_a_commit_whose_reply_is_lost_is_found_to_have_landed(relay, relayed):
    relayed.put("a", io.BytesIO(b"1"))
    relay.down = once_at(b'"stamp"', cut)
    relayed.commit()
    assert relay.accepted == 2
    assert files_in(relayed.conf.cachedir) == {"a": b"1"}


def test_a_commit_that_never_arrives_is_found_to_have_failed(server, relay, relayed):
    relayed.put("a", io.BytesIO(b"1"))
    relay.up = once_at(b'"id"', cut)
    with pytest.raises(netfs.CommitFailed, match="nothing was committed"):
        relayed.commit()
    assert files_in(server.folder) == {}


def test_a_commit_that_nobody_can_tell_about_is_unknown(
    relay, configure, nobody, hurried
):
    conn = configure(relay).connect()
    conn.upload("a", io.BytesIO(b"1"))
    relay.down, relay.target = once_at(b'"stamp"', cut), nobody.port
    for _ in range(2):
        with pytest.raises(netfs.CommitUnknown):
            conn.commit()


def test_an_upload_damaged_on_the_way_is_refused(server, relay, relayed):
    relay.up = once_after(1000, flip)
    with pytest.raises(netfs.Damaged):
        relayed.upload("a", io.BytesIO(content(LARGE)))
    relayed.commit()
    assert files_in(server.folder) == {}


@pytest.fixture
def big(other):
    with other:
        other.upload("a", io.BytesIO(content(LARGE)))
    return content(LARGE)


@pytest.mark.parametrize("fault", [flip, cut])
@pytest.mark.parametrize("kind", ["at end", "in the middle", "append", "pipe", "path"])
def test_a_retry_leaves_no_bytes_of_the_failed_attempt(
    relay, relayed, big, tmp_path, fault, kind
):
    path = tmp_path / "target"
    path.write_bytes(b"before")
    relay.down = once_after(5 << 19, fault)
    with path.open("ab" if kind == "append" else "r+b") as file:
        file.seek(3 if kind == "in the middle" else 6)
        targets = {"pipe": SimpleNamespace(write=file.write), "path": path}
        relayed.download("a", targets.get(kind, file))
    kept = {"in the middle": b"bef", "path": b""}.get(kind, b"before")
    assert path.read_bytes() == kept + big


def test_a_failed_download_leaves_the_file_as_it_was(server, conn, big, tmp_path):
    rot(server.folder / "a")
    (tmp_path / "out").mkdir()
    (path := tmp_path / "out/target").write_bytes(b"before")
    with path.open("ab") as file:
        for target in (file, path, SimpleNamespace(write=file.write)):
            with pytest.raises(netfs.Damaged):
                conn.download("a", target)
    assert files_in(tmp_path / "out") == {"target": b"before"}


def test_without_retries_a_pipe_never_gets_all_of_a_damaged_file(relay, relayed, big):
    relay.down, file = once_after(1000, flip), io.BytesIO()
    with pytest.raises(netfs.Damaged):
        relayed.download("a", SimpleNamespace(write=file.write), retry=0)
    assert 0 < file.tell() < LARGE


def test_a_server_that_never_answers_times_out(configure):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(netfs.TimedOut):
            configure(address, connect_timeout="50ms").connect().exists("a")


@pytest.mark.parametrize("size", [1, 64 << 20])
def test_a_server_that_falls_silent_times_out(relay, configure, size):
    conn, released = configure(relay, timeout=0.2).connect(), threading.Event()

    def fall_silent(data, at):
        relay.down = lambda heartbeat: b""
        return released.wait() and data

    relay.up = once_at(b"payload", fall_silent)
    try:
        with pytest.raises(netfs.TimedOut, match=r"no progress for 0\.2 s"):
            conn.upload("a", io.BytesIO(b"payload" + bytes(size)))
    finally:
        released.set()


def test_a_name_server_that_never_answers_times_out(configure, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *a, **k: released.wait() and [])
    with pytest.raises(netfs.TimedOut):
        configure("files.invalid", connect_timeout="50ms").connect().exists("a")
    released.set()


def test_something_that_is_not_netfs_is_named_so(relay, configure):
    relay.down = lambda data: b"HTTP/1.1 400 Bad Request\r\n\r\n"
    with pytest.raises(netfs.ProtocolError, match="is this a netfs server"):
        configure(relay).connect().exists("a")


def test_a_balancer_with_nothing_behind_it_is_unreachable(relay, configure, nobody):
    relay.target = nobody.port
    with pytest.raises(netfs.Unreachable):
        configure(relay).connect().exists("a")


def test_addresses_are_tried_in_turn(server, relay, nobody, configure):
    conn = configure(f"{nobody.address}, {relay.address} {server.address}").connect()
    with conn:
        conn.upload("a", io.BytesIO(b"1"))
    relay.up = lambda data: cut(data, 0)
    assert conn.exists("a")
    assert relay.accepted == 1
    server.stop()
    with pytest.raises(netfs.Unreachable) as caught:
        conn.exists("a")
    assert all(each.address in str(caught.value) for each in (server, relay, nobody))


def test_threads_share_a_module_and_even_a_connection(server, conn):
    def work(number):
        with conn.conf.connect() as own:
            own.put(f"own/{number}", io.BytesIO(content(number)))
        conn.put(f"shared/{number}", io.BytesIO(content(number)))
        return conn.read(f"own/{number}")

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(work, range(50))) == list(map(content, range(50)))
    conn.commit()
    assert len(files_in(server.folder)) == len(files_in(conn.conf.cachedir)) == 100


FORKING = """
import io, os, sys, netfs
conf = netfs.init({"server": sys.argv[1]})
conn, idle = conf.connect(), conf.connect()
conn.put("parent", sys.argv[2])
idle.exists("a")
children = []
for number in range(3):
    if not (pid := os.fork()):
        try:
            conn.commit()
            sys.exit("the child committed its parent's transaction")
        except netfs.CommitFailed:
            conn.rollback()
        for each in (conn, idle) * 10:
            with each:
                each.put(str(number), io.BytesIO(b"%d" % number))
            assert each.read(str(number)) == b"%d" % number
        sys.exit()
    children.append(pid)
assert [os.waitpid(pid, 0)[1] for pid in children] == [0, 0, 0]
assert open(conn.get("parent")).read() == "moved"
conn.commit()
"""


def test_a_forked_child_leaves_its_parents_sockets_and_files_alone(server, tmp_path):
    (tmp_path / "source").write_text("moved")
    command = [sys.executable, "-c", FORKING, server.address, tmp_path / "source"]
    subprocess.run(command, check=True)
    expected = {"parent": b"moved", "0": b"0", "1": b"1", "2": b"2"}
    assert files_in(server.folder) == expected
    assert not os.path.exists(tmp_path / "source")


def test_a_connection_that_is_dropped_frees_its_locks(server, configure):
    conf = configure(server)
    conf.connect().upload("a", io.BytesIO(b"1"))
    eventually(lambda: server.status()["connections"] == 0)
    assert server.status()["locks"] == 0
