"""A cluster, from the command line and over HTTP."""

import json

import httpx
import pytest

from support import etcd
from support.data import eventually, files_in
from support.etcd import EtcdServers
from support.fleet import Fleet, ask, healthy, served, store
from support.processes import Endpoint
from support.security import FULL, KEYS, WEB
from support.servers import netfs_command
from support.web import ASSETS

pytestmark = etcd.needs_etcd


@pytest.fixture
def fleet(spawn, configure, tmp_path):
    return Fleet(spawn, configure, tmp_path)


@pytest.fixture
def flags(tmp_path):
    return "--etcd", etcd.shared().urls[0], "--etcd-prefix", tmp_path


def run(proxy, *words, code=0):
    done = netfs_command(*words, "-p", proxy.port)
    assert done.returncode == code, done.stderr
    assert done.stderr.count(b"\n") == bool(code)
    return (done.stdout + done.stderr).decode()


def test_backends_are_added_listed_and_drained(fleet, flags, nobody):
    first, second = fleet.backend("a"), fleet.backend("b")
    proxy = fleet.proxy(*flags)
    store(proxy.conn, {"a": b"1"})
    assert "add another first" in run(proxy, "cluster", "drain", first.address, code=1)
    assert "not in the cluster" in run(proxy, "cluster", "drain", "x:1", code=1)
    assert "cannot connect" in run(proxy, "cluster", "add", nobody.address, code=1)
    assert "is a proxy" in run(proxy, "cluster", "add", proxy.address, code=1)
    assert "--etcd" in run(first, "cluster", "ls", code=1)
    third = fleet.backend("c")
    run(proxy, "cluster", "add", third.address)
    assert "is drained" in run(proxy, "cluster", "drain", first.address, "--wait")
    first.stop()
    second.stop()
    assert served(proxy.conn) == {"a": b"1"}
    listed = json.loads(run(proxy, "cluster", "ls", "--json"))
    assert listed["drained"] == [first.address]
    assert {b["address"] for b in listed["backends"]} == {second.address, third.address}
    assert f"{first.address}  drained" in run(proxy, "cluster", "ls")
    second.start()

    def is_well():  # the keeper checks the copies at some point after a return
        done = netfs_command("status", "-p", proxy.port)
        return done.returncode == 0 and b"copies:      2" in done.stdout

    eventually(is_well)


def test_a_servers_files_move_in(fleet, flags, tmp_path):
    files = {f"t/{number % 7}/{number}": b"%d" % (number % 50) for number in range(140)}
    old = fleet.backend("old")
    store(fleet._configure(old).connect(), files)
    backends = [fleet.backend(name) for name in "abc"]
    proxy = fleet.proxy(*flags, "--registry=r", backends=backends)
    there, out = f"netfs://{proxy.address}/t", tmp_path / "out"
    for source, dest in (f"netfs://{old.address}/t", there), (there, out / "t"):
        done = netfs_command("copy", source, dest)
        assert done.returncode == 0, done.stderr
    assert files_in(out) == files


def test_a_lost_catalog_is_rebuilt(fleet, flags, closing, tmp_path):
    def rebuild(*more, given=slice(None), code=0):
        listed = [f"-b{backend.address}" for backend in backends[given]]
        done = netfs_command("cluster", "rebuild", "--etcd", url, *listed, *more)
        assert done.returncode == code, done.stderr
        return (done.stdout + done.stderr).decode()

    backends = [fleet.backend(name) for name in "abc"]
    proxy = fleet.proxy(*flags)
    store(proxy.conn, {"a": b"1", "gone": b"2", "lost": b"3"})
    store(proxy.conn, {"gone": None})
    healthy(proxy)
    proxy.stop()
    for path in tmp_path.glob("?/cluster-*/files/*-lost"):
        path.unlink()
    url = closing(EtcdServers(tmp_path / "etcd")).start().urls[0]
    proxy = fleet.proxy("--etcd", url)
    assert "netfs cluster rebuild" in run(proxy, "ls", code=1)
    (line,) = rebuild(given=slice(2), code=1).splitlines()
    assert backends[2].address in line and "--allow-missing" in line
    report = json.loads(rebuild("--dry-run", "--json", code=1))
    assert (report["files"], report["deleted"], len(report["losses"])) == (2, 1, 1)
    assert "netfs cluster rebuild" in run(proxy, "ls", code=1)
    assert "not recovered: 'lost'" in rebuild(code=1)
    eventually(lambda: ask(proxy)["serving"])
    assert proxy.conn.read("a") == b"1"
    store(proxy.conn, {"lost": None})
    assert "files: 1, names that stay deleted: 2" in rebuild()


def test_downloads_are_redirected_to_open_backends_unless_tokens_are_checked(
    fleet, flags, closing, web, issuer
):
    def with_gateway(start, *more):
        http = closing(Endpoint())
        server = start(*more, "--http", http.port)
        server.http = http
        return server

    backends = [with_gateway(fleet.backend, name) for name in "ab"]
    proxy = with_gateway(fleet.proxy, *flags, "--redirect")
    guarded = with_gateway(fleet.proxy, *flags, "--redirect", "--auth-key", issuer.pem)
    client, path = web(proxy), f"{ASSETS}/a%20%23/b%3F.css"
    for headers, kind in ({}, "text/css"), ({"Content-Type": "text/x"}, "text/x"):
        client.put(path, content=b"content", headers=headers).raise_for_status()
        moved = client.get(path)
        assert (moved.status_code, moved.headers["content-type"]) == (302, kind)
        there = httpx.get(moved.headers["location"], trust_env=False)
        assert (there.content, there.headers["content-type"]) == (b"content", kind)
    urls = client.get(path.replace("assets", "meta")).json()["urls"]
    assert moved.headers["location"] in urls
    assert {httpx.URL(url).port for url in urls} == {b.http.port for b in backends}
    assert web(guarded, issuer.full()).get(path).content == b"content"
    assert client.get(f"{ASSETS}/absent").status_code == 404
    assert 'netfs_backend_up{backend="' in client.get("/metrics").text
    backends[0].stop()
    for _ in range(5):
        assert client.get(path, follow_redirects=True).content == b"content"


def test_a_redirect_is_signed_for_backends_with_access_keys(
    fleet, flags, closing, web, tmp_path
):
    (keys := tmp_path / "keys.ini").write_text(KEYS)
    ports = [closing(Endpoint()) for _ in range(3)]
    for name, http in zip("ab", ports, strict=False):
        fleet.backend(name, "--access-keys", keys, "--http", http.port)
    guarded = "--access-keys", keys, "--backend-token", FULL
    proxy = fleet.proxy(*flags, *guarded, "--redirect", "--http", ports[2].port)
    proxy.http, path = ports[2], f"{ASSETS}/uploads/a%20%23"
    web(proxy, WEB).put(path, content=b"content").raise_for_status()
    assert web(proxy).get(path).status_code == 401
    url = web(proxy, WEB).get(path).headers["location"]
    assert web(proxy).get(url).content == b"content"
    assert web(proxy).get(url.partition("?")[0]).status_code == 401


def test_changing_the_backends_takes_a_proxys_rights(fleet, flags, issuer, nobody):
    fleet.backend("a")
    proxy = fleet.proxy(*flags, "--copies=1", "--auth-key", issuer.pem)
    token = "--token", issuer.token(admin=True)
    assert "active" in run(proxy, "cluster", "ls", *token)
    for action in "add", "drain":
        assert "on everything" in run(
            proxy, "cluster", action, nobody.address, *token, code=1
        )


def test_a_config_file_needs_no_backends(fleet, spawn, closing, tmp_path):
    conf, port = tmp_path / "proxy.conf", closing(Endpoint()).port
    conf.write_text(
        f"[proxy]\nhost = 127.0.0.1\nport = {port}\ncopies = 1\n"
        f"etcd =\n  {etcd.shared().urls[0]}/\netcd_prefix = {tmp_path}/\n"
        "[server]\nfolder = data\nport = 1\n"
    )
    proxy = spawn("proxy-conf", conf, where=False)
    proxy.port = port
    assert ask(proxy)["backends"] == []
    assert "0 backends take files" in " ".join(ask(proxy)["problems"])
    run(proxy, "cluster", "add", fleet.backend("a").address)
    eventually(lambda: not ask(proxy)["problems"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-b 127.0.0.1:1 --copies 2", "--copies needs --etcd"),
        ("--etcd 127.0.0.1:1", "not a URL such as"),
        ("--etcd http://me:secret@127.0.0.1:1", "--etcd-user"),
        ("--etcd http://127.0.0.1:1 --quorum 2", "give --copies"),
        ("--etcd http://127.0.0.1:1 --redirect", "needs --http"),
        ("--etcd http://127.0.0.1:1 --etcd-user me", "needs a password"),
        ("--etcd http://127.0.0.1:1 --etcd-user me:secret", "without the password"),
        ("--etcd http://127.0.0.1:1 --etcd-tls-ca ca.pem", "https://"),
        ("--etcd http://127.0.0.1:1 --etcd-prefix /", "--etcd-prefix"),
    ],
)
def test_a_mistake_gets_one_line(words, message):
    done = netfs_command("proxy", "-h", "127.0.0.1", "-p", 0, *words.split())
    assert done.returncode
    (line,) = done.stderr.decode().splitlines()
    assert message in line
    assert "secret" not in line
