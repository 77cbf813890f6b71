"""Tokens on the TCP port."""

import contextlib
import io
import time

import pytest

import netfs
from netfs.server import caller
from netfs.util.networks import parse_network
from support import raw as wire
from support.data import eventually, files_in, staged
from support.fleet import store

LOOPBACK = [parse_network("127.0.0.0/8")]


@pytest.fixture
def later(monkeypatch):
    """Moves the wall clock on."""
    real = time.time
    return lambda seconds: monkeypatch.setattr(time, "time", lambda: real() + seconds)


@pytest.mark.parametrize("kind", ["folder", "proxy"])
def test_a_token_reaches_as_far_as_its_prefixes(start_server, issuer, configure, kind):
    server = start_server(kind=kind, authenticator=issuer.authenticator())
    store(configure(server, token=issuer.full()).connect(), {"a/1": b"1", "b/1": b"2"})
    conn = configure(server, token=issuer.token(read=["a"], write=["a/w"])).connect()
    assert [file.name for file in conn.list()] == ["a/1"]
    with pytest.raises(netfs.AccessDenied, match="may not read 'b/1'"):
        conn.get("b/1")
    conn.upload("a/w/1", io.BytesIO(b"3"))
    with pytest.raises(netfs.AccessDenied, match="may not write 'a/1'"):
        conn.upload("a/1", io.BytesIO(b"4"))
    conn.commit()
    assert (conn.read("a/1"), conn.read("a/w/1")) == (b"1", b"3")


def test_without_a_token_a_peer_gets_nothing(start_server, issuer, configure, raw):
    server = start_server(authenticator=issuer.authenticator())
    with pytest.raises(netfs.AccessDenied, match="needs a token"):
        configure(server).connect().exists("a")
    assert set(raw(server).hello().greeting) == {"error", "message"}
    for request in wire.download("a"), wire.upload("a", b"x"), wire.COMMIT:
        peer = raw(server)
        assert peer.ask(request) == wire.ERROR
        assert peer.closed()


@pytest.mark.parametrize("job", [*list(wire.JOBS)[11:28], "gc", "commit"])
def test_each_administrative_job_takes_the_claim(start_server, issuer, raw, job):
    server = start_server(authenticator=issuer.authenticator())
    peer = raw(server).hello(token=issuer.token(read=[""], write=[""]))
    fields = {"name": "a", "names": [], "stamp": "1" + "0" * 32, "source": "0" * 32}
    assert peer.call(job, **fields)["error"] == "access-denied"


def test_a_second_hello_cannot_change_who_is_calling(start_server, issuer, raw):
    peer = raw(start_server(authenticator=issuer.authenticator())).hello(
        token=issuer.token(read=["a"])
    )
    assert peer.hello(token=issuer.full()).greeting["error"] == "access-denied"


def test_public_prefixes_are_read_without_a_token(start_server, issuer, configure, raw):
    server = start_server(authenticator=issuer.authenticator(public_read=["pub"]))
    files = {"pub/a": b"1", "public": b"2"}
    store(configure(server, token=issuer.full()).connect(), files)
    conn, old = configure(server).connect(), raw(server)
    assert [file.name for file in conn.list()] == ["pub/a"]
    assert (old.fetch("pub/a"), old.fetch("public")) == (b"1", wire.ERROR)
    assert old.ask(wire.upload("pub/b", bytes(100_000))) == wire.REFUSED
    assert staged(server.folder) == []
    assert old.ask(wire.COMMIT) == wire.OK
    assert files_in(server.folder) == files


def test_a_trusted_network_has_the_files_but_no_administration(
    start_server, issuer, raw
):
    server = start_server(authenticator=issuer.authenticator(trust=LOOPBACK))
    old = raw(server)
    assert old.ask(wire.upload("a", b"x")) + old.ask(wire.COMMIT) == 2 * wire.OK
    assert old.fetch("a") == b"x"
    assert old.hello().call("status")["error"] == "access-denied"
    assert "error" in raw(server).hello(token="a.b.c").greeting
    narrow = raw(server).hello(token=issuer.token(read=["b"]))
    assert narrow.call("stat", name="a")["error"] == "access-denied"


def test_another_network_is_not_trusted(start_server, issuer, raw):
    server = start_server(
        authenticator=issuer.authenticator(trust=[parse_network("10.0.0.0/8")])
    )
    assert raw(server).fetch("a") == wire.ERROR


def test_expiry_ends_an_open_connection(start_server, issuer, configure, later):
    server = start_server(authenticator=issuer.authenticator())
    conn = configure(server, token=issuer.full(600)).connect()
    conn.upload("a", io.BytesIO(b"x"))
    later(601)
    with pytest.raises(netfs.AccessDenied, match="expired") as caught:
        conn.commit()
    assert not isinstance(caught.value, netfs.CommitUnknown)
    eventually(lambda: server.status()["locks"] == 0)
    assert files_in(server.folder) == {}


def test_an_idle_connection_loses_its_locks_with_its_token(
    start_server, issuer, raw, monkeypatch
):
    server = start_server(authenticator=issuer.authenticator())
    peer = raw(server).hello(token=issuer.full(600))
    peer.call("put", wire.body(b"x"), name="a", body=True)
    monkeypatch.setattr(caller, "GRACE", -600)
    peer.send(wire.extended("stat", name="a"))
    eventually(peer.closed)
    eventually(lambda: server.status()["locks"] == 0)


def test_a_token_file_can_be_renewed(start_server, issuer, configure, later, tmp_path):
    server, file = (
        start_server(authenticator=issuer.authenticator()),
        tmp_path / "token",
    )
    file.write_text(issuer.full(600))
    conn = configure(server, token_file=file).connect()
    store(conn, {"a": b"x"})
    file.write_text(f" {issuer.full(6000)}\r\n", "utf-16")
    later(601)
    assert conn.read("a") == b"x"


@pytest.mark.parametrize(
    "start", [b"", b"\x10\0\0\x10\0", wire.upload("pub/a", bytes(10**5))[:100]]
)
def test_an_anonymous_peer_cannot_stay_by_trickling(
    start_server, issuer, raw, monkeypatch, start
):
    monkeypatch.setattr(caller, "GRACE", 0.1)
    server = start_server(
        authenticator=issuer.authenticator(public_read=["pub"]), request_timeout=600
    )
    peer = raw(server)
    peer.send(start)
    with contextlib.suppress(OSError):
        while start:
            peer.send(b" ")
            time.sleep(0.02)
    assert peer.closed()


def test_anonymous_peers_give_way_when_the_server_is_full(
    start_server, issuer, raw, monkeypatch
):
    monkeypatch.setattr(caller, "GRACE", 600)
    server = start_server(
        authenticator=issuer.authenticator(public_read=["pub"]), max_connections=2
    )
    peers = [raw(server).hello(), raw(server).hello()]
    members = []
    for peer in peers:
        members.append(raw(server).hello(token=issuer.full()))
        assert peer.closed()
    assert raw(server).hello(token=issuer.full()).greeting["error"] == "busy"
    assert all("files" in member.call("status") for member in members)


def test_a_client_with_a_token_does_not_fall_back(spawn_old, folder, issuer, configure):
    folder.mkdir()
    conn = configure(spawn_old("serve", folder), token=issuer.full()).connect()
    with pytest.raises(netfs.Unreachable, match="neither a token nor TLS"):
        conn.get("a")


def test_the_token_comes_from_the_environment(start_server, issuer, monkeypatch):
    server = start_server(authenticator=issuer.authenticator())
    monkeypatch.setenv("NETFS_TOKEN", issuer.token(read=["a"]) + "\n")
    assert not netfs.connect(server.address).exists("a")
    assert not netfs.connect(server.address, token=issuer.full()).exists("b")


def test_no_message_repeats_a_token(issuer):
    token = issuer.full()
    assert token not in repr(netfs.init({"token": token})._resources.settings)
    for keys in {"token": f"Bearer {token}"}, {"token_file": token}:
        with pytest.raises(netfs.InvalidArgument) as caught:
            netfs.init(keys)
        assert token[:20] not in str(caught.value)


def test_django_and_fsspec_take_a_token(start_server, issuer, authority):
    import fsspec

    from netfs.contrib.django import NetfsStorage

    server = start_server(
        authenticator=issuer.authenticator(), certificate=authority.certificate()
    )
    keys = {"token": issuer.full(), "tls_ca": str(authority.pem)}
    with fsspec.open(f"netfs://{server.address}/a", "wb", **keys) as file:
        file.write(b"xy")
    assert NetfsStorage(server.address, **keys).size("a") == 2
