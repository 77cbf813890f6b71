import datetime
import io
import socket
import ssl

import pytest
import trio

import netfs
import netfs.aio
from netfs.net.channel import Channel
from netfs.net.tls import TlsStream, client_context
from netfs.server import server as server_module
from netfs.server.tls import SecureChannel
from support import raw as wire
from support.data import LARGE, content
from support.fleet import store
from support.security import Authority
from support.web import ASSETS, curl, verbatim


@pytest.fixture
def server(start_server, authority):
    return start_server(certificate=authority.certificate(), http=True)


@pytest.mark.parametrize("size", [0, 100, LARGE])
def test_every_client_works_over_tls(server, authority, configure, web, size):
    conf, data = configure(server, tls_ca=authority.pem), content(size)
    store(conf.connect(), {"a": data})
    assert conf.connect().read("a") == data
    assert trio.run(netfs.aio.AsyncNetfsConnection(conf).read, "a") == data
    client = web(server, ca=authority.pem)
    assert client.put(f"{ASSETS}/b", content=data).json()["urls"][0].startswith("https")
    assert (
        client.get(f"{ASSETS}/b", headers={"Range": "bytes=-2000000"}).content
        == (data[-2000000:])
    )
    url = f"https://{server.http.address}{ASSETS}/a"
    assert curl("--cacert", authority.pem, url).stdout == data
    assert (
        len(conf._resources.connections(netfs.client.runtimes.blocking.RUNTIME)._idle)
        == 1
    )


def test_the_system_roots_are_the_default(server, authority, configure, monkeypatch):
    with pytest.raises(netfs.Unreachable, match="certificate is not trusted"):
        configure(server, tls=True).connect().exists("a")
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.pem))
    assert not configure(server, tls="yes").connect().exists("a")


def test_a_wrong_authority_name_or_date_is_refused(
    server, authority, configure, tmp_path
):
    def refused(why, ca=authority.pem):
        with pytest.raises(netfs.Unreachable, match=f"not trusted: .*{why}"):
            configure(server, tls_ca=ca).connect().exists("a")

    refused("issuer", Authority(tmp_path, "other").pem)
    authority.issue("files.example")
    refused("mismatch")
    authority.issue("127.0.0.1", not_after=datetime.datetime(2001, 1, 1))
    refused("expired")


def test_a_half_renewed_certificate_leaves_the_old_one(server, authority, configure):
    authority.cert.write_text("")
    assert not configure(server, tls_ca=authority.pem).connect().exists("a")


def test_a_client_never_falls_back_to_plain_text(
    start_server, tmp_path, authority, configure, issuer
):
    plain = start_server(tmp_path / "plain")
    conn = configure(plain, tls_ca=authority.pem, token=issuer.full()).connect()
    with pytest.raises(netfs.Unreachable, match="does not speak TLS"):
        conn.upload("a", io.BytesIO(b"x"))


def test_a_plain_client_is_told_to_use_tls(server, configure, raw):
    with pytest.raises(netfs.ProtocolError, match="requires TLS"):
        configure(server).connect().exists("a")
    assert raw(server).ask(wire.download("a")) == wire.ERROR
    answer = verbatim(server, b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 400") and b"requires TLS" in answer


def test_a_refusal_is_readable_over_tls(start_server, authority, configure):
    server = start_server(certificate=authority.certificate(), allow=())
    with pytest.raises(netfs.AccessDenied, match="--allow"):
        configure(server, tls_ca=authority.pem).connect().exists("a")


def test_an_unfinished_handshake_is_dropped(server, raw, monkeypatch):
    monkeypatch.setattr(server_module, "GRACE", 0.05)
    peer = raw(server)
    peer.send(b"\x16\x03")
    assert peer.closed()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_ca_file_is_read_however_it_was_saved(authority, encoding):
    text = "# Zertifikat für uns\n" + authority.pem.read_text().replace("\n", " \r\n")
    authority.pem.write_text(text, encoding)
    context = client_context(str(authority.pem))
    assert len(context.get_ca_certs()) == 1
    assert context.check_hostname and context.verify_mode == ssl.CERT_REQUIRED


async def test_heartbeats_into_a_full_socket_do_not_break_the_stream(authority):
    one, two = socket.socketpair()
    with one, two:
        ours = SecureChannel(Channel(one, 60), authority.certificate().context())
        context = client_context(str(authority.pem))
        theirs = TlsStream(Channel(two, 60), context, "127.0.0.1")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ours.handshake)
            await theirs.handshake()
        for _ in range(20_000):
            ours.offer(b".")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ours.send, b"reply")
            received = b""
            while not received.endswith(b"reply"):
                received += await theirs.receive(1000)
        assert received.lstrip(b".") == b"reply"
        assert 5 < len(received) < 20_000
