"""The express way answers exactly as the ordinary jobs do, only sooner."""

import random
import re
import threading

import pytest

from netfs.frontends.native.express_jobs import ExpressJobs
from netfs.registry.server.service import RegistrySettings
from netfs.util import disk
from support.data import content, digest, eventually, files_in, rot, staged
from support.raw import (
    COMMIT,
    ERROR,
    NOT_FOUND,
    OK,
    REFUSED,
    body,
    download,
    extended,
    upload,
)


@pytest.fixture
def taken(monkeypatch):
    """The job byte of each request that went the express way."""
    jobs, take = [], ExpressJobs._serve

    def watched(self, data):
        jobs.append(data[0])  # before the client can have its reply
        return take(self, data) or not jobs.pop()

    monkeypatch.setattr(ExpressJobs, "_serve", watched)
    return jobs


@pytest.fixture
def held_sync(monkeypatch):
    """Holds each sync of the log until the event that is returned is set."""
    released, sync = threading.Event(), disk.sync_data

    def hold():
        monkeypatch.setattr(disk, "sync_data", lambda fd: released.wait() and sync(fd))
        return released

    yield hold
    released.set()


def put(name, data, **header):
    return extended("put", name=name, body=True, **header) + body(data)


def read(client, **header):
    reply, data = client.call("read", **header), b""
    while reply.get("body") and (piece := client.block()):
        data += piece
    return reply, data, reply.get("body") and client.block()


def test_all_six_jobs_go_that_way(server, raw, taken):
    client = raw(server).hello()
    assert client.ask(upload("a", b"1")) == client.ask(COMMIT) == OK
    assert client.fetch("a") == b"1"
    client.send(put("b", b"2", content_type="a/b"))
    assert client.reply()["entry"]["sha512"] == digest(b"2")
    stamp = client.call("commit", id="0" * 32)["stamp"]
    reply, data, _ = read(client, name="b")
    entry = reply["entry"]
    assert (entry["stamp"], entry["content_type"], data) == (stamp, "a/b", b"2")
    assert taken == [1, 4, 2, 20, 24, 19]
    assert files_in(server.folder) == {"a": b"1", "b": b"2"}


NAMES = ["a", "b", "c", "a/x", "d/e/f", "d", "/b", "../c", "語"]
DATA = [b"", b"1", b"2", bytes(20_000), bytes(200_000)]
PUT = {
    "size": [0, 1, "1"],
    "if_absent": [True, False],
    "if_digest": list(map(digest, DATA)),
    "content_type": ["a/b", "\n"],
    "executable": [True],
}
READ = {
    "offset": [0, 1],
    "unless_digest": list(map(digest, DATA)),
    "verify": [True, False],
    "checks": [True],
}


def random_request(rng, client, top):
    def some(fields):
        return {key: rng.choice(fields[key]) for key in fields if rng.random() < 0.2}

    name, data = f"{top}/{rng.choice(NAMES)}", rng.choice(DATA)
    match job := rng.choice(
        ["upload", "put", "fetch", "read", "base commit", "commit"] * 2
        + ["delete", "withdraw", "prepare", "rollback"]
    ):
        case "upload":
            return client.ask(upload(name, data, rng.choice([None, None, bytes(64)])))
        case "put":
            client.send(put(name, data, **some(PUT)))
            return client.reply()
        case "fetch":
            return client.fetch(name)
        case "read":
            return read(client, name=name, **some(READ))
        case "base commit":
            return client.ask(COMMIT)
    return client.call(job, name=name, id=rng.randbytes(16).hex())


def test_replies_are_those_of_the_ordinary_jobs(start_server, raw, tmp_path, taken):
    express, ordinary = start_server(tmp_path / "1"), start_server(tmp_path / "2")
    begin = ordinary.store.begin

    def without_express():
        transaction = begin()
        transaction.express = lambda: None
        return transaction

    ordinary.store.begin = without_express

    def replies(server, seed):
        rng, clients = random.Random(seed), [raw(server).hello() for _ in range(2)]
        for _ in range(40):
            reply = random_request(rng, clients[rng.random() < 0.25], seed)
            yield re.sub(r"'(stamp|mtime_ns)': '?\w+", "", repr(reply))

    for seed in range(40):
        assert list(replies(express, seed)) == list(replies(ordinary, seed))
    assert files_in(express.folder) == files_in(ordinary.folder)
    assert set(taken) == {1, 4, 2, 20, 24, 19}


@pytest.mark.parametrize("job", [upload, put])
@pytest.mark.parametrize("cut", [3, 12, 100, 99_999, -1])
def test_an_upload_may_pause_anywhere(server, raw, job, cut):
    client, request = raw(server).hello(), job("a", content(150_000))
    client.send(request[:cut])
    if cut not in (3, 12):
        eventually(lambda: server.status()["locks"])  # the ordinary job has it now
    client.send(request[cut:] + COMMIT)
    assert client.take(1) == OK if job is upload else "entry" in client.reply()
    assert client.take(1) == OK
    assert files_in(server.folder) == {"a": content(150_000)}


def test_a_client_that_leaves_during_an_upload_leaves_nothing(server, raw):
    for length in 70_000, None:
        client = raw(server)
        client.send(upload("a", content(150_000))[:length])
        client.close()
    assert raw(server).fetch("b") == NOT_FOUND
    eventually(lambda: server.status()["connections"] == 1)
    assert (server.status()["locks"], staged(server.folder)) == (0, [])


def test_a_grant_and_the_registry_hold(start_server, issuer, raw, taken):
    server = start_server(
        authenticator=issuer.authenticator(),
        registry=RegistrySettings("r", [], None, None),
    )
    owner = raw(server).hello(token=issuer.full())
    assert owner.ask(upload("secret", b"1")) == owner.ask(COMMIT) == OK
    assert owner.ask(upload("r/p/a", b"1")) == REFUSED
    guest = raw(server).hello(token=issuer.token(read=["w"], write=["w"]))
    assert guest.fetch("secret") == ERROR
    assert guest.call("read", name="secret")["error"] == "access-denied"
    assert guest.ask(upload("other", b"1")) == REFUSED
    assert guest.ask(upload("w/a", b"1")) == guest.ask(COMMIT) == OK
    assert taken == [1, 4, 1, 4]


def test_the_limits_hold(start_server, raw):
    client = raw(start_server(max_operations=1, max_file_size=10))
    assert client.ask(upload("a", b"1")) == OK
    assert client.ask(upload("b", b"1")) == REFUSED
    assert client.ask(COMMIT) == OK
    assert client.ask(upload("c", bytes(11))) == ERROR


def test_a_client_that_goes_idle_with_a_lock_is_closed(start_server, raw, taken):
    server = start_server(idle_timeout=0.1)
    client = raw(server)
    assert client.ask(upload("a", b"1")) == OK
    assert client.closed()
    eventually(lambda: not server.status()["locks"])
    assert taken == [1]


@pytest.mark.parametrize("size", [100, 100_000, 600_000])
def test_a_base_download_of_a_rotten_file_is_refused(server, raw, size):
    client = raw(server)
    assert client.ask(upload("a", content(size))) == client.ask(COMMIT) == OK
    rot(server.folder / "a", size - 1)
    assert client.fetch("a") == ERROR
    assert server.status()["damaged"] == 1


def test_replies_that_the_socket_cannot_take_keep_their_order(server, raw, taken):
    client, files = raw(server), {name: content(250_000, name) for name in "abc"}
    for name, data in files.items():
        assert client.ask(upload(name, data)) == client.ask(COMMIT) == OK
    asked = list("abc" * 20)  # more than the buffers of loopback hold
    for name in asked:
        client.send(download(name))
        server.status()  # a turn of its loop, so that requests arrive one by one
    for name in asked:
        assert client.take(250_077)[9:-68] == files[name]
    assert 2 in taken


def test_a_slow_commit_sends_heartbeats_and_holds_later_requests(
    server, raw, taken, held_sync
):
    client = raw(server).hello()
    assert client.ask(upload("a", b"1")) == OK
    released = held_sync()
    assert client.ask(extended("commit", id="1" * 32)) == b"\x10"
    client.send(download("absent"))
    assert client.take(2) == b"\x10\x10"
    released.set()
    assert "stamp" in client.reply()
    assert (client.take(1), taken) == (NOT_FOUND, [1, 24])


@pytest.mark.parametrize("who", ["client", "server"])
def test_a_commit_under_way_outlasts_either_end(server, raw, taken, held_sync, who):
    client = raw(server).hello()
    assert client.ask(upload("a", b"1")) == OK
    released = held_sync()
    assert client.ask(extended("commit", id="1" * 32)) == b"\x10"
    stopping = threading.Thread(target=server.stop if who == "server" else client.close)
    stopping.start()
    if who == "server":
        eventually(lambda: server._scope._cancel_called)
    else:
        stopping.join()
    released.set()
    stopping.join()
    if who == "server":
        assert "stamp" in client.reply()
    eventually(lambda: files_in(server.folder) == {"a": b"1"})
    assert (staged(server.folder), taken) == ([], [1, 24])


@pytest.mark.parametrize("piece", [7, 1 << 20])
def test_pipelined_puts_are_answered_in_order_around_those_that_fail(
    server, raw, conn, piece
):
    client, other = raw(server).hello(), raw(server).hello()
    other.call("put", body(b""), name="9", body=True)
    requests = [put(str(n), b"%d" % n, mtime_ns=n * 10**9) for n in range(50)]
    requests[20] = put("../20", b"20")
    requests[30] = put("30", b"30").replace(digest(b"30").encode(), b"0" * 128)
    data = b"".join([*requests, extended("commit")])
    for start in range(0, len(data), piece):
        client.send(data[start : start + piece])
    replies = [client.reply() for _ in requests]
    failed = {n: reply["error"] for n, reply in enumerate(replies) if "error" in reply}
    assert failed == {9: "locked", 20: "invalid-name", 30: "damaged"}
    assert client.reply()["stamp"]
    assert {(each.name, each.mtime, each.sha512) for each in conn.list()} == {
        (str(n), n, digest(b"%d" % n)) for n in set(range(50)) - failed.keys()
    }
