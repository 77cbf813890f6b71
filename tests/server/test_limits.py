"""Limits, and keeping one connection's trouble from the others."""

import io
import resource
import socket
import threading

import pytest

import netfs
from netfs.net.sockets import tune
from netfs.server.limits import Limits
from netfs.stores.folder.commit import Committer
from netfs.stores.folder.commitlog.files import CommitLog
from netfs.util.networks import is_within, parse_network
from support.data import LARGE, content, eventually, files_in, staged
from support.raw import COMMIT, ERROR, NOT_FOUND, OK, REFUSED, download, upload


@pytest.mark.parametrize(
    ("host", "admitted"),
    [
        *[(h, True) for h in ("127.0.0.1", "::1", "10.1.2.3", "172.31.0.1", "fd00::1")],
        ("::ffff:192.168.1.1", True),
        *[(h, False) for h in ("172.32.0.1", "203.0.113.1", "2001:db8::1")],
        ("::ffff:203.0.113.1", False),
    ],
)
def test_only_private_peers_are_admitted_by_default(host, admitted):
    assert is_within(host, Limits().allow) == admitted


def test_an_allow_list_replaces_the_default(start_server, configure, raw):
    server = start_server(allow=(parse_network("10.0.0.0/8"),))
    with pytest.raises(netfs.AccessDenied, match="--allow"):
        configure(server).connect().exists("a")
    assert raw(server).ask(upload("a", b"1") + COMMIT) == ERROR
    assert files_in(server.folder) == {}


def test_the_file_size_limit(start_server, configure, raw):
    server = start_server(max_file_size=10)
    assert raw(server).ask(upload("a", bytes(11))) == ERROR
    with configure(server).connect() as conn:
        conn.upload("fits", io.BytesIO(bytes(10)))
        with pytest.raises(netfs.LimitExceeded, match="--max-file-size"):
            conn.upload("b", io.BytesIO(bytes(11)))
    assert files_in(server.folder) == {"fits": bytes(10)}


def test_the_operation_limit(start_server, raw):
    client = raw(start_server(max_operations=2))
    client.send(
        b"".join(upload(name, b"") for name in "abc") + COMMIT + upload("c", b"")
    )
    assert client.take(5) == OK + OK + REFUSED + OK + OK


def test_the_connection_limit(start_server, configure, raw):
    server = start_server(max_connections=1)
    first, conn = raw(server).hello(), configure(server).connect()
    with pytest.raises(netfs.Unreachable, match="--max-connections"):
        conn.exists("a")
    first.close()
    eventually(lambda: server.status()["connections"] == 0)
    assert not conn.exists("a")


def test_the_connection_limit_stays_within_the_descriptor_limit(spawn, folder, raw):
    def confine():
        resource.setrlimit(resource.RLIMIT_NOFILE, (78, 78))

    server = spawn("serve", folder, preexec_fn=confine)
    clients = [raw(server) for _ in range(100)]
    answers = [client.ask(download("a")) for client in clients[:21]]
    assert answers == [NOT_FOUND] * 20 + [ERROR]
    assert clients[0].ask(upload("a", content(LARGE))) == clients[0].ask(COMMIT) == OK
    assert "allows only 20 connections" in server.log


def test_a_stalled_upload_is_dropped(start_server, raw):
    server = start_server(request_timeout=0.05)
    client = raw(server)
    client.send(upload("a", b"content")[:-70])
    assert client.closed()
    assert server.status()["locks"] == 0


def test_a_stalled_reader_is_dropped(start_server, raw):
    server = start_server(request_timeout=0.05)
    (server.folder / "a").write_bytes(bytes(40 << 20))
    client = raw(server)
    assert client.ask(download("a")) == OK
    eventually(lambda: server.status()["connections"] == 0)


def test_only_an_idle_connection_that_holds_locks_is_dropped(start_server, raw):
    server = start_server(idle_timeout=0.05)
    idle, holding = raw(server).hello(), raw(server)
    assert holding.ask(upload("a", b"1")) == OK
    assert holding.closed()
    assert idle.ask(upload("a", b"2") + COMMIT) == OK


def test_keepalive_is_on():
    with socket.socket() as sock:
        tune(sock)
        assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_a_bug_costs_only_its_own_connection(
    server, raw, monkeypatch, no_internal_errors
):
    monkeypatch.setattr(Committer, "_prepare", lambda *args, **how: 1 / 0)
    victim, bystander = raw(server), raw(server)
    assert victim.ask(upload("a", b"1")) == OK
    victim.send(COMMIT)
    assert victim.closed()
    assert bystander.ask(upload("a", b"2")) == OK
    assert eventually(lambda: no_internal_errors).pop().exc_info[0] is ZeroDivisionError


@pytest.fixture
def slow_commit(server, monkeypatch):
    """Holds the next commit at its sync, until the second event is set."""
    reached, released, commit = (
        threading.Event(),
        threading.Event(),
        CommitLog.sync,
    )

    def held(self):
        reached.set()
        released.wait()
        commit(self)

    monkeypatch.setattr(CommitLog, "sync", held)
    yield reached, released
    released.set()


def test_a_client_hears_from_a_server_that_is_busy_syncing(server, raw, slow_commit):
    client = raw(server).hello()
    assert client.ask(upload("a", b"1")) == OK
    client.send(b"\x18\x00\x00\x00\x02{}")
    assert client.take(2) == b"\x10\x10"
    assert raw(server).fetch("b") == NOT_FOUND
    slow_commit[1].set()
    assert client.reply()["stamp"]


def test_a_shutdown_finishes_commits_and_drops_the_rest(server, raw, slow_commit):
    committing, pending = raw(server), raw(server)
    assert pending.ask(upload("pending", b"1")) == OK
    assert committing.ask(upload("a", b"1") + COMMIT) == OK
    slow_commit[0].wait()
    stopping = threading.Thread(target=server.stop)
    stopping.start()
    assert pending.closed()
    slow_commit[1].set()
    assert committing.take(2) == OK
    stopping.join()
    assert (files_in(server.folder), staged(server.folder)) == ({"a": b"1"}, [])


def test_aborted_transfers_leave_no_descriptor_lock_or_staged_file(spawn, folder, raw):
    server = spawn("serve", folder)
    watcher = raw(server).hello()
    assert watcher.ask(upload("big", bytes(20 << 20))) == watcher.ask(COMMIT) == OK
    eventually(lambda: not watcher.call("status")["journal"])
    baseline = server.descriptors()
    request = upload("a/b", content(LARGE))
    for end in (1, 3, 8, 16, 1000, 2 << 20, len(request) - 1, len(request)):
        client = raw(server)
        assert client.ask(upload(f"small{end}", b"1")) == OK
        client.send(request[:end])
        client.close()
        reader = raw(server)
        assert reader.ask(download("big")) == OK
        reader.close()
    eventually(lambda: watcher.call("status")["connections"] == 1)
    assert (watcher.call("status")["locks"], staged(folder)) == (0, [])
    assert server.descriptors() <= baseline
    assert "Traceback" not in server.log
