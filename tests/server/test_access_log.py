"""What the access log says of each frontend, and how its file is kept."""

import errno
import io
import json
import os
import signal
import threading
import time

import httpx
import pytest

import netfs
from netfs.registry.server.service import RegistrySettings
from netfs.server import access_log
from netfs.server.access_log import AccessLog, who_is
from netfs.util.networks import parse_network
from support.data import content, eventually
from support.raw import COMMIT, NOT_FOUND, OK, body, extended, upload
from support.s3_clients import SEALED, s3_client
from support.security import FULL, WEB, with_keys
from support.web import ASSETS, verbatim

BRIEF = "operation", "name", "outcome", "received", "sent"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(access_log, "_INTERVAL", 0.005)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "access.log"


@pytest.fixture
def log(closing, path):
    return closing(AccessLog(str(path)))


@pytest.fixture
def told(log, path):
    """Stops a server, and returns some fields of each line."""

    def told(server, *keys):
        server.stop()
        log.close()
        return [tuple(map(line.get, keys or BRIEF)) for line in lines(path)]

    return told


def lines(path):
    return [json.loads(line) for line in path.read_text("ascii").splitlines()]


def add(log, name):
    log.add(who_is("tcp", "peer"), "read", name, "ok", 0, 0, time.perf_counter())


def names(path):
    return [line["name"] for line in lines(path)]


@pytest.mark.parametrize("way", ["express", "ordinary", "large"])
def test_each_native_request_has_one_line(
    start_server, log, raw, told, monkeypatch, way
):
    if way == "ordinary":
        monkeypatch.setattr(
            "netfs.frontends.native.frontend.ExpressJobs", lambda *_: None
        )
    size = 3 << 20 if way == "large" else 100
    client, data = raw(server := start_server(access_log=log)), content(size)
    assert client.ask(upload("a//b", data)) == client.ask(COMMIT) == OK
    assert (client.fetch("a/b"), client.fetch("gone")) == (data, NOT_FOUND)
    client.hello()
    client.send(b"".join(extended("put", name=n, body=True) + body(data) for n in "cd"))
    assert "entry" in client.reply() and "entry" in client.reply()
    assert "stamp" in client.call("commit", id=32 * "1")
    client.call("read", name="c")
    while client.block():
        pass
    client.block()
    client.call(30, name="e", source="d")
    client.call("stat", name="../x")
    assert told(server) == [
        ("upload", "a/b", "ok", size, 0),
        ("base_commit", None, "ok", 0, 0),
        ("download", "a/b", "ok", 0, size),
        ("download", "gone", "not-found", 0, 0),
        ("hello", None, "ok", 0, 0),
        ("put", "c", "ok", size, 0),
        ("put", "d", "ok", size, 0),
        ("commit", None, "ok", 0, 0),
        ("read", "c", "ok", 0, size),
        ("move", "e", "ok", 0, 0),
        ("stat", "../x", "invalid-name", 0, 0),
        ("rollback", None, "disconnected", 0, 0),
    ]
    assert ("d",) in told(server, "source")
    peer = f"127.0.0.1:{client.sock.getsockname()[1]}"
    assert set(told(server, "frontend", "peer")) == {("tcp", peer)}
    assert all(0 <= seconds < 60 for (seconds,) in told(server, "seconds"))


def test_native_refusals(start_server, log, raw, told, tmp_path):
    keys = with_keys(tmp_path)
    server = start_server(access_log=log, authenticator=keys, max_file_size=10)
    raw(server).fetch("a")
    raw(server).hello(token="web:wrong")
    raw(server).ask(b"\xff")
    raw(server).hello(token=WEB).ask(upload("uploads/big", bytes(11)))
    assert told(server, "subject", "key", *BRIEF[:3]) == [
        (None, None, "download", "a", "access-denied"),
        (None, None, "hello", None, "access-denied"),
        (None, None, "other", None, netfs.errors.ProtocolError.code),
        ("web01", "web", "hello", None, "ok"),
        ("web01", "web", "upload", "uploads/big", "limit-exceeded"),
    ]


def test_a_peer_that_is_turned_away(start_server, log, raw, told):
    server = start_server(access_log=log, allow=[parse_network("10.0.0.0/8")])
    raw(server).take(1)
    assert told(server) == [("connect", None, "access-denied", 0, 0)]


def test_http_requests_without_their_secrets(
    start_server, log, web, told, tmp_path, path
):
    server = start_server(access_log=log, http=True, authenticator=with_keys(tmp_path))
    client, url = web(server, WEB), f"{ASSETS}/uploads/%C3%A9"
    signed = netfs.connect(server.address, token=WEB).url(
        "uploads/é", f"http://{server.http.address}"
    )
    client.put(url, content=b"12345", headers={"X-Forwarded-For": "10.1.2.3"})
    client.get("/nowhere?token=hush")
    client.request("COPY", url, headers={"Destination": f"http://u:hush@h{url}2"})
    client.get(ASSETS, params={"prefix": "uploads"})
    anybody = web(server)
    anybody.get(signed)
    anybody.get(signed.replace("Expires=", "Expires=1"))
    anybody.get(signed.replace("?", "%3F"))
    verbatim(server, b"hush hush\r\n\r\n")
    found = told(server, "subject", "operation", "name", "status")
    assert found.pop(6)[2].endswith("X-Amz-Credential=(hidden)")
    assert found == [
        ("web01", "put", "uploads/é", 201),
        (None, "other", "/nowhere", 404),  # not by whoever last used the connection
        ("web01", "copy", "uploads/é2", 201),
        ("web01", "list", "uploads", 200),
        ("web01", "get", "uploads/é", 200),
        (None, "get", "uploads/é", 403),
        (None, "other", None, 400),
    ]
    all_ = lines(path)
    assert (all_[0]["received"], all_[0]["forwarded_for"]) == (5, "10.1.2.3")
    assert (all_[2]["source"], all_[4]["sent"]) == ("uploads/é", 5)
    for secret in "hush", "s3cr3t", httpx.URL(signed).params["X-Amz-Signature"]:
        assert secret not in path.read_text()


def test_s3_requests_and_forms(
    start_server, log, told, tmp_path, path, closing, monkeypatch
):
    for name, value in SEALED.items():
        monkeypatch.setenv(name, value)
    server = start_server(access_log=log, s3={}, authenticator=with_keys(tmp_path))
    client = closing(s3_client(server.s3))
    client.create_bucket(Bucket="box")
    form = client.generate_presigned_post("box", "form")
    httpx.post(form["url"], data=form["fields"], files={"file": b"123"})
    client.copy_object(Bucket="box", Key="copy", CopySource="box/form")
    url = client.generate_presigned_url("get_object", {"Bucket": "box", "Key": "copy"})
    httpx.get(url)
    httpx.get(url.replace("/copy", "/other"))
    assert set(told(server, "key", "operation", "name", "source", "outcome")) == {
        ("full", "CreateBucket", "box", None, "ok"),
        ("full", "PostObject", "box/form", None, "ok"),
        ("full", "PutObject", "box/copy", "box/form", "ok"),
        ("full", "GetObject", "box/copy", None, "ok"),
        (None, "GetObject", "box/other", None, "access-denied"),
    }
    assert "ignature" not in path.read_text()
    assert FULL.partition(":")[2] not in path.read_text()


def test_registry_requests(start_server, log, raw, told, tmp_path):
    me, staging = str(os.geteuid()), tmp_path / "staging"
    registry = RegistrySettings("reg", [me], str(staging))
    server = start_server(access_log=log, registry=registry)
    (staging / "new").mkdir()
    (staging / "new/file").write_text("12345")
    version = {"project": "p", "asset": "a", "version": "1", "source": "new"}
    for action in "upload", "nonsense":
        (staging / "draft").write_text(json.dumps(version))
        request = (staging / "draft").rename(staging / f"request-{action}-1")
        eventually(lambda: not request.exists())  # noqa: B023
    raw(server).hello().call(
        "registry", action="delete_project", request={"project": "p"}
    )
    assert told(server, "frontend", "subject", "action", "name", "outcome") == [
        ("staging", me, "upload", "p/a/1", "ok"),
        ("staging", me, "nonsense", "p/a/1", "invalid-argument"),
        ("tcp", None, None, None, "ok"),
        ("tcp", None, "delete_project", "p", "ok"),
    ]
    assert told(server, "received")[0] == (5,)


def test_names_stay_text(log, path, issuer):
    plain = ['a"}\n{"b":"\\', "\x1b[2J\u2028é🙂", "surveyJanuary2024.csv", "a=%41"]
    for name in [*plain, "\udc80", f"é{issuer.full()}"]:
        add(log, name)
    log.close()
    assert names(path) == [*plain, "\\udc80", "é(a token)"]


def test_it_follows_rotation(log, path):
    add(log, "first")
    eventually(lambda: names(path))
    old = path.rename(path.with_suffix(".1"))
    eventually(path.exists)
    add(log, "second")
    assert eventually(lambda: names(path)) == ["second"]
    os.truncate(path, 0)
    add(log, "third")
    log.close()
    assert (names(old), names(path)) == (["first"], ["third"])


def test_a_file_that_cannot_be_opened_is_an_error_at_the_start(tmp_path):
    with pytest.raises(netfs.InvalidArgument, match="cannot open the --access-log"):
        AccessLog(str(tmp_path / "absent/access.log"))


def test_a_line_that_a_crash_tore_spoils_no_other(path):
    path.write_text('{"time":')
    add(log := AccessLog(str(path)), "a")
    log.close()
    assert json.loads(path.read_text().splitlines()[1])["name"] == "a"


def test_a_full_disk_costs_only_whole_lines(
    start_server, log, path, web, monkeypatch, caplog
):
    write = os.write

    def nearly_full(fd, data):
        if threading.current_thread().name != "access log":
            return write(fd, data)
        if (room := 300 - os.fstat(fd).st_size) <= 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(fd, data[:room])

    server = start_server(access_log=log, http=True)
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", nearly_full)
        for name in "abc":
            add(log, name)
        eventually(lambda: log.dropped == 2 and log.problems)
        (problem,) = server.status()["problems"]
        assert "No space left on device; 2 lines" in problem
        assert web(server).get("/healthz").status_code == 200
        eventually(lambda: log.dropped == 3)
    add(log, "d")
    eventually(lambda: not server.status()["problems"])
    log.close()
    assert names(path) == ["a", "d"]
    assert "dropped 3 lines" in caplog.text


def test_a_stalled_disk_holds_up_neither_requests_nor_the_exit(
    start_server, path, closing, raw, monkeypatch, caplog
):
    monkeypatch.setattr(access_log, "_ROOM", 100_000)
    monkeypatch.setattr(access_log, "_STALL", 0.05)
    os.mkfifo(path)
    reader = closing(io.FileIO(os.open(path, os.O_RDONLY | os.O_NONBLOCK)))
    log = AccessLog(str(path))
    client = raw(server := start_server(access_log=log))
    name, count = "/".join(8 * [200 * "x"]), 500
    for _ in range(count):
        assert client.fetch(name) == NOT_FOUND
    eventually(lambda: "no progress" in "".join(server.status()["problems"]))
    assert server.status()["ready"] and log.dropped
    server.stop()
    log.close()
    assert "stalled" in caplog.text
    os.set_blocking(reader.fileno(), True)
    kept = [json.loads(line) for line in reader.readall().splitlines()]
    assert len(kept) + log.dropped == count


def test_a_process_survives_sighup_and_writes_all_at_its_exit(spawn, folder, path, raw):
    server = spawn("serve", folder, "--access-log", path)
    server.process.send_signal(signal.SIGHUP)
    assert raw(server).fetch("a") == NOT_FOUND
    assert server.stop(signal.SIGTERM) == 0
    assert names(path) == ["a"]
