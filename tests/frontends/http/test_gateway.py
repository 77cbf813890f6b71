"""Connections, tokens, health and metrics."""

import contextlib
import io
import logging
import re
import socket
import time

import pytest

from netfs.errors import NoSpace
from netfs.stores.folder.health.space import DiskSpace
from netfs.util.networks import parse_network
from support.data import LARGE, content, eventually, files_in, rot, staged
from support.examples import examples
from support.fleet import ask, store
from support.servers import Process
from support.web import ASSETS, metrics, verbatim

A = f"{ASSETS}/a"


@pytest.fixture
def server(start_server):
    return start_server(http=True)


def head(method="GET", target=A, *headers):
    lines = [f"{method} {target} HTTP/1.1", "Host: h", *headers, "", ""]
    return "\r\n".join(lines).encode()


def statuses(answer):
    return list(map(int, re.findall(rb"HTTP/1.1 (\d+)", answer)))


CHUNKED = "Transfer-Encoding: chunked"
WRONG = b"Content-Digest: sha-512=:" + b"A" * 86 + b"==:\r\n"
BAD = {
    "not HTTP": (b"\x01\x02\r\n\r\n", 400),
    "no host": (b"GET / HTTP/1.1\r\n\r\n", 400),
    "two hosts": (head("GET", A, "Host: i"), 400),
    "coding": (head("PUT", A, "Transfer-Encoding: gzip, chunked"), 400),
    "no route": (head("GET", "/api/v1/assetsx"), 404),
    "method": (head("POST"), 405),
    "stray %": (head("GET", A + "%"), 400),
    "dots": (head("GET", f"{ASSETS}/../x"), 400),
    "long": (head("GET", A, "X: " + "x" * 70_000), 431),
    "two lengths": (head("PUT", A, CHUNKED, "Content-Length: 5") + b"0\r\n\r\n", 400),
    "bad chunk": (head("PUT", A, CHUNKED) + b"1\r\nx\r\nzz\r\n", 400),
    "trailer": (head("PUT", A, CHUNKED) + b"1\r\nx\r\n0\r\n" + WRONG + b"\r\n", 400),
    "cut short": (head("PUT", A, "Content-Length: 200000") + bytes(100_000), 400),
    "no type": (head("PUT", A, "Content-Type: garbage"), 400),
    "partial": (head("PUT", A, "Content-Range: bytes 0-0/2"), 400),
    "gzip": (head("PUT", A, "Content-Encoding: gzip"), 415),
    "bulky option": (head("PUT", A, "X-Netfs-Option-A: " + "x" * 5000), 400),
    "huge": (head("PUT", A, f"Content-Length: {10**19}"), 413),
}


def test_bad_requests_get_json_and_store_nothing(server):
    for name, (request, status) in BAD.items():
        answer = verbatim(server, request)
        assert statuses(answer) == [status], name
        assert b'{"error": ' in answer and b"nosniff" in answer
    assert files_in(server.folder) == {} and staged(server.folder) == []
    assert server.status()["locks"] == 0


def test_pipelined_requests_are_answered_in_order(server):
    put = head("PUT", f"http://h{A}", "Content-Length: 1") + b"x"
    answer = verbatim(server, head("HEAD") + put + head() + head("DELETE") + head())
    assert statuses(answer) == [404, 201, 200, 200, 404]


def test_a_refused_body_is_not_taken_for_a_request(server, conn):
    store(conn, {"a": b"x"})
    inner = head("DELETE")
    outer = head("PUT", A, "If-None-Match: *", f"Content-Length: {len(inner)}")
    assert statuses(verbatim(server, outer + inner)) == [412]
    assert conn.exists("a")


def test_the_allow_list_and_the_connection_limit_apply(
    start_server, web, raw, tmp_path
):
    assert web(start_server(http=True, allow=())).get("/healthz").status_code == 403
    server = start_server(tmp_path / "full", http=True, max_connections=1)
    raw(server).hello()
    assert web(server).get(A).json()["error"] == "busy"


def test_a_full_disk_is_507(server, web, monkeypatch):
    def require(self, size):
        raise NoSpace("the server's disk is full")

    monkeypatch.setattr(DiskSpace, "require", require)
    assert web(server).put(A, content=b"x").status_code == 507


@pytest.mark.parametrize("asked", [[], ["Range: bytes=1-"]])
@pytest.mark.parametrize("timeout", [0.2, 600])
def test_a_stalled_reader_is_dropped_and_does_not_block_shutdown(
    start_server, folder, closing, asked, timeout
):
    folder.mkdir()
    (folder / "a").write_bytes(bytes(32 << 20))
    server = start_server(http=True, request_timeout=timeout)
    with server.paused():  # or the time-out could strike before the request is sent
        sock = closing(socket.create_connection(("127.0.0.1", server.http.port), 60))
        sock.sendall(head("GET", A, *asked))
    assert sock.recv(8) == b"HTTP/1.1"
    if timeout < 1:
        eventually(lambda: server.status()["connections"] == 0)
    server.stop()
    with sock.makefile("rb") as rest:
        assert len(rest.read()) < 32 << 20


def test_headers_cannot_trickle_in_for_ever(start_server, closing):
    server = start_server(http=True, request_timeout=0.2)
    sock = closing(socket.create_connection(("127.0.0.1", server.http.port), 60))
    sock.sendall(b"GET /")
    with pytest.raises(OSError):
        while True:
            sock.sendall(b"a")
            time.sleep(0.02)


def test_tokens(start_server, issuer, web, caplog):
    caplog.set_level(logging.DEBUG, "netfs")
    server = start_server(
        http=True, authenticator=issuer.authenticator(public_read=["pub"])
    )
    for name in "a", "b", "pub/c":
        assert web(server, issuer.full()).put(f"{ASSETS}/{name}").status_code == 201
    tokens = {
        "none": None,
        "expired": issuer.full(-1),
        "reader": issuer.token(read=["a"]),
        "writer": issuer.token(write=["a"]),
        "monitor": issuer.token(admin=True),
    }
    clients = [web(server, token) for token in tokens.values()]
    for method, path, *expected in [
        ("GET", A, 401, 401, 200, 403, 403),
        ("GET", f"{ASSETS}/absent", 401, 401, 403, 403, 403),
        ("GET", "/api/v1/meta/a", 401, 401, 200, 403, 403),
        ("GET", f"{ASSETS}/pub/c", 200, 401, 200, 200, 200),
        ("PUT", A, 401, 401, 403, 200, 403),
        ("DELETE", f"{ASSETS}/pub/c", 401, 401, 403, 403, 403),
        ("GET", "/metrics", 401, 401, 403, 403, 200),
        ("GET", "/healthz", 200, 200, 200, 200, 200),
    ]:
        assert [c.request(method, path).status_code for c in clients] == expected, path
    assert clients[0].get(A).headers["www-authenticate"].startswith("Bearer")
    listed = clients[2].get(ASSETS).json()["assets"]
    assert [each["name"] for each in listed] == ["a", "pub/c"]
    broken = verbatim(server, head("GET", A, f"Authorization : {tokens['reader']}"))
    assert statuses(broken) == [400]
    assert "('test'): HTTP get failed: the token may not read" in caplog.text
    assert "eyJ" not in caplog.text + broken.decode()


def test_each_request_on_a_connection_brings_its_own_token(start_server, issuer):
    server = start_server(http=True, authenticator=issuer.authenticator())
    signed = head("GET", ASSETS, f"Authorization: bearer {issuer.full()}")
    answer = verbatim(server, signed + head("GET", ASSETS) + signed)
    assert statuses(answer) == [200, 401]  # and without any rights, it cannot stay


def test_a_forwarded_request_is_not_trusted(start_server, issuer, web):
    authenticator = issuer.authenticator(trust=[parse_network("127.0.0.1")])
    client = web(start_server(http=True, authenticator=authenticator))
    assert client.put(A).status_code == 201
    assert client.get(A, headers={"X-Forwarded-For": "127.0.0.1"}).status_code == 401


def test_metrics_count_both_ports(server, web, conn):
    client = web(server)
    conn.upload("a", io.BytesIO(content(LARGE)))
    conn.commit()
    conn.exists("b")
    client.get(A), client.get(f"{ASSETS}/b"), client.get("/random/path")
    rot(server.folder / "a")
    ask(server, "scrub")
    found = metrics(client)
    assert found["netfs_requests_total", "http", "get"] == 2
    assert found["netfs_request_seconds_count", "tcp", "commit"] == 1
    assert found["netfs_errors_total", "not-found", "tcp", "stat"] == 1
    assert found["netfs_errors_total", "not-found", "http", "get"] == 1
    assert found["netfs_errors_total", "no-route", "http", "other"] == 1
    assert LARGE < found["netfs_network_bytes_total", "received", "tcp"] < 2 * LARGE
    assert LARGE < found["netfs_network_bytes_total", "sent", "http"] < 2 * LARGE
    assert found["netfs_connections", "http"] == 1
    assert found["netfs_damaged_files",] == found["netfs_files",] == 1
    assert 0 < found["netfs_free_bytes",] <= found["netfs_disk_bytes",]
    assert client.get("/api/v1/meta/a").json()["exists"] is False
    with contextlib.closing(web(server)) as other:
        assert other.head(A).status_code == 500


@pytest.mark.needs("nginx")
def test_the_manuals_nginx_configuration(start_server, issuer, closing, web, tmp_path):
    authenticator = issuer.authenticator(
        public_read=["media"], trust=[parse_network("127.0.0.1")]
    )
    server = start_server(http=True, authenticator=authenticator)
    (block,) = examples("http.rst", "Behind nginx", server)
    conf = tmp_path / "nginx.conf"
    nginx = closing(Process(tmp_path / "log", "nginx", "-e", "stderr", "-c", conf))
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    conf.write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
        "http { access_log off;"
        + "".join(f"{kind}_temp_path {tmp_path}/temp;" for kind in kinds)
        + f"server {{ listen {nginx.address};"
        + block.replace("127.0.0.1:8080", server.http.address)
        + "}}"
    )
    nginx.http = nginx.start()
    client, anybody = web(nginx, issuer.full()), web(nginx)
    name, data = "media/50%25%20%23%3F+", content(LARGE)
    options = {f"X-Netfs-Option-{n}": "x" * 30 for n in range(90)}
    made = client.put(f"{ASSETS}/{name}", content=data, headers=options).json()
    assert made["name"] == "media/50% #?+"
    assert (
        anybody.get(made["urls"][0]).content == anybody.get(f"/{name}").content == data
    )
    assert anybody.put(A).status_code == 401
    assert client.put(f"/{name}").status_code == 403


def test_anonymous_peers_cannot_fill_the_log(
    start_server, issuer, web, caplog, monkeypatch
):
    monkeypatch.setattr("netfs.server.caller._LOG_INTERVAL", 3600)
    caplog.set_level(logging.INFO, "netfs")
    client = web(
        start_server(http=True, authenticator=issuer.authenticator(public_read=["pub"]))
    )
    for _ in range(20):
        assert client.get(f"{ASSETS}/{'long/' * 300}x").status_code == 401
    (line,) = [r.getMessage() for r in caplog.records if r.name.startswith("netfs")]
    assert "needs a token" in line and len(line) <= 300


def test_an_idle_anonymous_peer_gives_way_before_a_download(
    start_server, issuer, folder, closing, raw
):
    folder.mkdir()
    (folder / "a").write_bytes(bytes(32 << 20))
    authenticator = issuer.authenticator(public_read=["a"])
    server = start_server(http=True, authenticator=authenticator, max_connections=2)
    sock = closing(socket.create_connection(("127.0.0.1", server.http.port), 60))
    sock.sendall(head("GET", A, "Connection: close"))
    assert sock.recv(8) == b"HTTP/1.1"
    idle = raw(server).hello()
    raw(server).hello()
    assert idle.closed()
    with sock.makefile("rb") as rest:
        assert len(rest.read()) > 32 << 20


def test_damage_that_a_get_finds_is_on_record(server, conn, web):
    store(conn, {"a": b"content"})
    rot(server.folder / "a")
    assert web(server).get(A).status_code == 500
    assert server.status()["damaged"] == 1


def test_a_refusal_reaches_a_client_that_is_still_sending(
    server, conn, closing, monkeypatch
):
    monkeypatch.setattr("netfs.server.server._LINGER", 0)
    store(conn, {"a": b"x"})
    sock = closing(socket.create_connection(("127.0.0.1", server.http.port), 60))
    sock.sendall(head("PUT", A, "If-None-Match: *", f"Content-Length: {64 << 20}"))
    sock.sendall(bytes(64 << 20))
    assert statuses(sock.recv(100)) == [412]


def test_odd_but_valid_requests(server):
    upgrade = head("PUT", A, "Connection: Upgrade", "Upgrade: h2c", "Content-Length: 1")
    bare = head().replace(b"\r", b"")
    answer = verbatim(server, b"\r\n" + upgrade + b"x" + bare)
    assert statuses(answer) == [201, 200] and answer.endswith(b"x")
    assert verbatim(server, head("HEAD", A, "X: " + "x" * 66_000)).endswith(b"\r\n\r\n")
