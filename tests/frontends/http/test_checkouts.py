"""The content pool and checkouts over the gateway."""

import os
import socket
import subprocess

import pytest

from netfs.core.checkouts import MAX_DEFINITION
from netfs.frontends.http import checkouts
from support.data import LARGE, content, digest, files_in, staged
from support.examples import examples
from support.fleet import store
from support.kinds import KINDS
from support.trees import write
from support.web import ASSETS, metrics

MISSING, JOB = "/api/v1/pool/missing", "/api/v1/checkouts/job"
FILES = {"a": b"one", "sub/é b": b"one", "empty": b"", "large": content(LARGE)}


@pytest.fixture
def server(start_server):
    return start_server(http=True)


@pytest.fixture
def client(server, web):
    return web(server)


def definition(files):
    return "".join(f"{digest(d)} {len(d)} {path}\n" for path, d in files.items())


def place(data):
    return f"/api/v1/pool/{digest(data)}/{len(data)}"


def send(client, files):
    for data in files.values():
        client.put(place(data), content=data).raise_for_status()


def lacking(client, files):
    reply = client.post(MISSING, content=definition(files)).raise_for_status()
    return [file["path"] for file in reply.json()["missing"]]


def made(client, prefix="checkouts/job"):
    assets = client.get(ASSETS, params={"prefix": prefix}).json()["assets"]
    names = (asset["name"] for asset in assets)
    return {n[len(prefix) + 1 :]: client.get(f"{ASSETS}/{n}").content for n in names}


def failure(response):
    return response.status_code, response.json()["error"]


def early_status(server, target, length, start="", method="POST", token=None):
    """Return the status that comes although most of the body has not been sent."""
    head = f"{method} {target} HTTP/1.1\r\nHost: h\r\nContent-Length: {length}\r\n"
    head += f"Authorization: Bearer {token}\r\n" if token else ""
    with socket.create_connection(("127.0.0.1", server.http.port), 60) as sock:
        sock.sendall(f"{head}\r\n{start}".encode())
        return int(sock.recv(100).split()[1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkout_is_asked_about_filled_made_and_deleted(start_server, web, kind):
    client = web(start_server(kind=kind, http=True))
    client.put(f"{ASSETS}/checkouts/job-2/known", content=b"one")
    assert lacking(client, FILES) == ["empty", "large"]
    refused = client.post(JOB, content=definition(FILES))
    assert (failure(refused), made(client)) == ((424, "missing-content"), {})
    assert refused.json()["missing"][0] == {
        "sha512": digest(b""),
        "size": 0,
        "path": "empty",
    }
    assert failure(client.put(place(b"two"), content=b"owt")) == (400, "damaged")
    send(client, {path: FILES[path] for path in ("empty", "large")})
    assert lacking(client, FILES | {"b": b"two", "c": b"owt"}) == ["b", "c"]

    done = client.post(JOB, content=definition(FILES))
    assert (done.status_code, made(client)) == (201, FILES)
    assert done.json() == {
        "prefix": "checkouts/job",
        "url": str(client.base_url.join(done.headers["location"])),
        "files": 4,
        "size": LARGE + 6,
    }
    assert len({a["id"] for a in client.get(done.json()["url"]).json()["assets"]}) == 1
    again = client.post(JOB, content=definition({"other": b"one"}))
    assert failure(again) == (409, "condition-failed")

    assert client.delete(JOB).json()["files"] == 4
    assert made(client, "checkouts") == {"job-2/known": b"one"}
    assert failure(client.delete(JOB)) == (404, "not-found")
    assert client.post(JOB, content=definition({"a": b"one"})).status_code == 201


def test_the_manuals_example_makes_a_checkout(server, client, tmp_path):
    write(tmp_path / "site", FILES)
    (script,) = examples("http.rst", "Checkouts", server)
    script = script.replace("localhost:8080", server.http.address)
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, check=True)
    assert made(client, "checkouts/build-17") == FILES


def test_wrong_content_stores_nothing(server, client):
    for body in b"owt", b"tw", b"twoo":
        for sent in body, iter([body]):  # the second is chunked
            assert failure(client.put(place(b"two"), content=sent)) == (400, "damaged")
    for size in 2, 4:
        url = f"/api/v1/pool/{digest(b'two')}/{size}"
        assert client.put(url, content=iter([b"two"])).status_code == 400
    for rest in digest(b"two"), f"{digest(b'two')[:64]}/3", f"{digest(b'two')}/-3":
        assert client.put(f"/api/v1/pool/{rest}", content=b"two").status_code == 400
    assert lacking(client, {"a": b"two", "b": b"owt"}) == ["a", "b"]
    assert staged(server.folder) == []
    assert client.put(place(b"two"), content=iter([b"t", b"wo"])).status_code == 200


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_definition_reads_the_same_however_it_is_saved_and_cut(client, encoding):
    clean = definition({"é": b"1", "語 b": b"2"})
    raw = f"# é\n\n{clean}".replace("\n", " \r\n").rstrip().encode(encoding)
    pieces = (raw[at : at + 3] for at in range(0, len(raw), 3))
    reply = client.post(MISSING, content=pieces, headers={"Accept": "text/plain"})
    assert reply.text == clean


def test_a_bad_definition_is_explained_and_makes_nothing(server, client):
    send(client, {"a": b"one"})
    one = f"{digest(b'one')} 3"
    for text, words in {
        "": "lists no files",
        f"{one} a\n{one} ../b": "line 2: invalid name",
        f"{one} a\n{one} a/b": "both the file",
        f"{one}0 a": "has 3 bytes, not 30",
        f"{one} a{one} b": "--data-binary",
        f"{one} {'a/' * 1020}a": "longer than 2048",
        f"{one} é".encode("latin-1"): "not UTF-8",
        "x" * 100_000: "line 1: it is too long",
    }.items():
        reply = client.post(JOB, content=text)
        assert reply.status_code == 400 and words in reply.json()["message"]
    assert failure(client.post(f"{JOB}/b", content=f"{one} a")) == (400, "invalid-name")
    assert (files_in(server.folder), server.status()["locks"]) == ({}, 0)


def test_limits_refuse_before_the_body_has_come(start_server, web):
    server = start_server(http=True, max_operations=3, max_file_size=10)
    client, three = web(server), dict.fromkeys("abc", b"one")
    for target in MISSING, JOB:
        assert early_status(server, target, MAX_DEFINITION + 1) == 413
        assert (
            early_status(server, target, 10**6, definition(three | {"d": b""})) == 413
        )
        too_large = client.post(target, content=definition({"big": bytes(11)}))
        assert too_large.status_code == 413 and "'big'" in too_large.text
    assert early_status(server, place(bytes(11)), 11, method="PUT") == 413
    assert early_status(server, place(b"one"), 4, method="PUT") == 400
    send(client, three)
    # The definition is longer than --max-file-size, which does not apply to it.
    assert client.post(JOB, content=definition(three)).status_code == 201
    assert early_status(server, JOB, 10**6) == 409
    client.put(f"{ASSETS}/checkouts/job/d")
    assert (client.delete(JOB).status_code, len(made(client))) == (413, 4)


def test_a_chunked_definition_has_the_same_limit(client, monkeypatch):
    monkeypatch.setattr(checkouts, "MAX_DEFINITION", 100)
    assert client.post(MISSING, content=iter([b"\n" * 60] * 2)).status_code == 413


def test_grants_apply_and_a_digest_gives_no_access(start_server, issuer, web):
    server = start_server(http=True, authenticator=issuer.authenticator())
    owner, secret = web(server, issuer.full()), {"a": b"secret"}
    owner.put(f"{ASSETS}/private", content=b"secret")
    send(owner, secret)
    reader = issuer.token(sub="reader", read=[""])
    for method, target in ("POST", MISSING), ("POST", JOB), ("PUT", place(b"secret")):
        assert early_status(server, target, 6, method=method) == 401
        assert early_status(server, target, 6, method=method, token=reader) == 403

    writer = web(server, issuer.token(sub="writer", write=["checkouts/job"]))
    assert lacking(writer, secret) == ["a"]
    assert writer.post(JOB, content=definition(secret)).status_code == 424
    send(writer, secret)
    assert writer.post(f"{JOB}2", content=definition(secret)).status_code == 403
    assert writer.post(JOB, content=definition(secret)).status_code == 201
    # It cannot list the checkout, and is refused all the same.
    assert writer.post(JOB, content=definition({"b": b"secret"})).status_code == 409
    assert writer.delete(JOB).status_code == 403
    assert web(server, reader).delete(JOB).status_code == 403
    assert made(owner) == secret


def test_only_pages_of_listed_origins_can_post(start_server, web):
    client = web(server := start_server(http=True, cors=["https://ours.example"]))
    for origin, status in {
        "https://ours.example": 424,
        f"http://{server.http.address}": 424,
        "https://other.example": 403,
        "null": 403,
    }.items():
        how = {"content": definition({"a": b""}), "headers": {"Origin": origin}}
        assert client.post(JOB, **how).status_code == status


def test_a_writer_below_the_id_or_a_file_in_its_way_is_named(client, conn, tmp_path):
    send(client, files := {"a": b"one"})
    (tmp_path / "x").write_bytes(b"x")
    with (tmp_path / "x").open("rb") as file:
        conn.put("checkouts/job/other", file)
    assert failure(client.post(JOB, content=definition(files))) == (409, "locked")
    conn.rollback()
    store(conn, {"checkouts/job": b"a file"})
    assert failure(client.delete(JOB)) == (409, "name-clash")
    store(conn, {"checkouts/job": None})
    store(conn, {"checkouts": b"a file"})
    assert failure(client.post(JOB, content=definition(files))) == (409, "name-clash")


def test_content_that_is_collected_at_the_last_moment_is_missing(client, monkeypatch):
    async def nothing(call, files):
        return []

    send(client, {"a": b"one"})
    monkeypatch.setattr(checkouts, "_lacking", nothing)
    reply = client.post(JOB, content=definition({"a": b"one", "b": b"gone"}))
    assert [file["path"] for file in reply.json()["missing"]] == ["b"]
    assert (reply.status_code, made(client)) == (424, {})


def test_each_route_is_counted_and_names_its_methods(client):
    send(client, files := {"a": b"one"})
    lacking(client, files)
    client.post(JOB, content=definition(files))
    client.delete(JOB)
    found = metrics(client)
    for operation in "missing", "stash", "checkout", "erase":
        assert found["netfs_requests_total", "http", operation] == 1
    assert client.get(JOB).headers["allow"] == "DELETE, OPTIONS, POST"
