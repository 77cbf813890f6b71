"""The routes, on a folder and on a proxy."""

import base64
import email.utils
import hashlib
import io
import urllib.parse

import httpx
import pytest

from support.data import LARGE, content, digest, rot
from support.fleet import store
from support.web import ASSETS, curl

A = f"{ASSETS}/a"
TEN = b"0123456789"


@pytest.fixture(params=["folder", "proxy"])
def server(request, start_server):
    return start_server(kind=request.param, http=True, max_file_size=2 * LARGE)


@pytest.fixture
def client(server, web):
    return web(server)


def content_digest(data):
    return f"sha-512=:{base64.b64encode(hashlib.sha512(data).digest()).decode()}:"


def failure(response):
    return response.status_code, response.json()["error"]


def test_a_file_is_created_replaced_described_and_deleted(client, conn, server):
    headers = {"Content-Type": "text/x-a; v=1", "X-Netfs-Option-VerSion": "3.2"}
    first = client.put(A, content=b"old")
    second = client.put(A, content=TEN, headers=headers)
    assert (first.status_code, second.status_code) == (201, 200)
    file, meta = conn.stat("a"), client.get("/api/v1/meta/a").json()
    assert meta == second.json()
    assert meta.pop("id") > first.json()["id"]
    assert meta.pop("date").endswith("Z")
    assert (meta.pop("mtime_ns"), meta.pop("mtime")) == (file.mtime_ns, file.mtime)
    assert meta == {
        "name": "a",
        "content-type": "text/x-a; v=1",
        "content_type": "text/x-a; v=1",
        "damage": None,
        "executable": False,
        "sha512": digest(TEN),
        "size": 10,
        "urls": [f"http://{server.http.address}{A}"],
        "exists": True,
        "options": {"version": "3.2"},
    }
    got, head = client.get(A), client.head(A)
    assert (got.content, head.content) == (TEN, b"")
    expected = {
        "content-type": "text/x-a; v=1",
        "content-length": "10",
        "etag": f'"{digest(TEN)}"',
        "repr-digest": content_digest(TEN),
        "last-modified": email.utils.formatdate(int(file.mtime), usegmt=True),
        "x-netfs-option-version": "3.2",
        "x-content-type-options": "nosniff",
    }
    assert got.headers["content-security-policy"].startswith(
        "sandbox; default-src 'none'"
    )
    assert expected.items() <= dict(got.headers).items() & dict(head.headers).items()
    assert client.delete(A).status_code == 200
    for response in client.delete(A), client.get(A), client.get("/api/v1/meta/a"):
        assert failure(response) == (404, "not-found")
    assert client.head(A).status_code == 404


def test_ranges(client):
    client.put(A, content=TEN)
    for asked, status, body, where in [
        ("bytes=2-4", 206, b"234", "bytes 2-4/10"),
        ("bytes=9-", 206, b"9", "bytes 9-9/10"),
        ("bytes=0-0", 206, b"0", "bytes 0-0/10"),
        ("bytes=-3", 206, b"789", "bytes 7-9/10"),
        ("bytes=-30", 206, TEN, "bytes 0-9/10"),
        ("bytes=8-" + "9" * 5000, 206, b"89", "bytes 8-9/10"),
        ("bytes=10-", 416, None, "bytes */10"),
        ("bytes=-0", 416, None, "bytes */10"),
        ("bytes=4-2", 200, TEN, None),
        ("bytes=0-1,4-5", 200, TEN, None),
        ("lines=1-2", 200, TEN, None),
        ("bytes=-", 200, TEN, None),
    ]:
        got = client.get(A, headers={"Range": asked})
        assert (got.status_code, got.headers.get("content-range")) == (status, where)
        assert got.content == body if body else failure(got) == (416, "bad-range")
    client.put(A, content=b"")
    assert client.get(A, headers={"Range": "bytes=0-"}).status_code == 416
    assert client.get(A).content == b""


def test_conditional_reads(client):
    tag = client.put(A, content=TEN).headers["etag"]
    date = client.get(A).headers["last-modified"]
    for headers, status in [
        ({"If-None-Match": tag}, 304),
        ({"If-None-Match": f'"x", W/{tag}'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"x"'}, 200),
        ({"If-Match": tag}, 200),
        ({"If-Match": f"W/{tag}"}, 412),
        ({"If-Range": tag, "Range": "bytes=1-2"}, 206),
        ({"If-Range": '"x"', "Range": "bytes=10-"}, 200),
        ({"If-Range": f"W/{tag}", "Range": "bytes=1-2"}, 200),
        ({"If-Range": date, "Range": "bytes=1-2"}, 200),
    ]:
        assert client.get(A, headers=headers).status_code == status, headers


def test_conditional_writes(client):
    one, two = f'"{digest(b"1")}"', f'"{digest(b"2")}"'
    for method, body, headers, status in [
        ("PUT", b"1", {"If-Match": "*"}, 412),
        ("PUT", b"1", {"If-None-Match": "*"}, 201),
        ("PUT", b"2", {"If-None-Match": "*"}, 412),
        ("PUT", b"2", {"If-None-Match": one}, 412),
        ("PUT", b"2", {"If-Match": two}, 412),
        ("PUT", b"2", {"If-Match": "junk"}, 412),
        ("PUT", b"2", {"If-Match": f'"x", {one}'}, 200),
        ("PUT", b"2", {"If-Match": "*"}, 200),
        ("DELETE", None, {"If-Match": one}, 412),
        ("DELETE", None, {"If-Match": two}, 200),
    ]:
        got = client.request(method, A, content=body, headers=headers)
        assert got.status_code == status, (method, headers)


def test_large_and_chunked_bodies_with_their_digest(client, conn):
    data = content(LARGE)
    good, bad = ({"Content-Digest": content_digest(each)} for each in (data, b""))
    chunks = iter([data[:7], data[7:]])
    assert client.put(A, content=chunks, headers=good).status_code == 201
    assert failure(client.put(A, content=data[1:], headers=bad)) == (400, "damaged")
    other = {"Content-Digest": "sha-256=:AAAA:"}
    assert client.put(A, content=b"", headers=other).status_code == 400
    assert failure(client.put(A, content=iter(3 * [data])))[0] == 413
    assert failure(client.put(A, content=3 * data)) == (413, "limit-exceeded")
    assert client.get(A).content == conn.read("a") == data
    assert client.get(A, headers={"Range": "bytes=5-"}).content == data[5:]


def test_names_are_decoded_exactly_once(client, conn):
    names = ["50%", "%41", "%2F", "a#b", "a?b=c", "a+b", "a b", "語/é", "a\\b", "a\nb"]
    for name in names:
        made = client.put(f"{ASSETS}/{urllib.parse.quote(name)}", content=name).json()
        assert client.get(made["urls"][0]).text == conn.read(name).decode() == name
        found = client.get(ASSETS, params={"prefix": name}).json()["assets"]
        assert [each["name"] for each in found] == [name]
    assert client.get(f"{ASSETS}/a+b").text == "a+b"
    for bad in "%2e%2e/x", ".netfs/format", "a%00", "%ff", "a/", "", "x" * 256:
        assert client.get(f"{ASSETS}/{bad}").status_code == 400, bad


def test_a_listing_comes_in_pages(client, conn):
    store(conn, dict.fromkeys(["d/1", "d/2 +", "d/3", "d/4", "d/5", "da"], b""))
    pages, after = [], ""
    while after is not None:
        query = {"prefix": "d/", "limit": 2, "after": after}
        page = client.get(ASSETS, params=query).json()
        pages.append([each["name"] for each in page["assets"]])
        after = page["next"]
    assert pages == [["d/1", "d/2 +"], ["d/3", "d/4"], ["d/5"]]
    for query in "limit=0", "limit=x", "prefix=..", "after=%00":
        assert client.get(f"{ASSETS}?{query}").status_code == 400


def test_conflicts(client, conn):
    store(conn, {"a": b""})
    conn.upload("b", io.BytesIO())
    assert failure(client.put(f"{A}/x")) == (409, "name-clash")
    assert failure(client.put(f"{ASSETS}/b")) == (409, "locked")


def test_stored_text_cannot_break_a_header(client, conn):
    options = {"a": "1\r\nSet-Cookie: x", "b\r\nc": "2", "d": " é", "e": "z" * 3000}
    conn.upload("a", io.BytesIO(), content_type="no type", options=options)
    conn.upload("b.PNG", io.BytesIO())
    conn.commit()
    headers = client.get(A).headers
    sent = {key: value for key, value in headers.items() if "option" in key[:15]}
    assert sent == {
        "x-netfs-option-a": "UTF-8''1%0D%0ASet-Cookie%3A%20x",
        "x-netfs-option-d": "UTF-8''%20%C3%A9",
    }
    assert headers["content-type"] == "application/octet-stream"
    assert client.get("/api/v1/meta/a").json()["options"] == options
    copy = client.put(f"{ASSETS}/copy", headers=sent).json()
    assert copy["options"] == {"a": options["a"], "d": options["d"]}
    assert client.get(f"{ASSETS}/b.PNG").headers["content-type"] == "image/png"


@pytest.mark.parametrize("headers", [{}, {"Range": "bytes=0-"}])
def test_rotten_content_is_never_completed(client, conn, folder, headers):
    store(conn, {"large": content(LARGE), "small": TEN})
    for path in [*folder.rglob("large"), *folder.rglob("small")]:
        rot(path)
    assert failure(client.get(f"{ASSETS}/small", headers=headers)) == (500, "damaged")
    with pytest.raises(httpx.RemoteProtocolError, match="complete message body"):
        client.get(f"{ASSETS}/large", headers=headers)


def test_curl(server, tmp_path):
    url, file = f"http://{server.http.address}{ASSETS}/a%20b", tmp_path / "file"
    file.write_bytes(data := content(LARGE))
    expect = ["-v", "-H", "Expect: 100-continue", "--expect100-timeout", "60"]
    done = curl(*expect, "-T", file, url)
    assert b"100 Continue" in done.stderr and b"201 Created" in done.stderr
    done = curl(*expect, "-H", "If-None-Match: *", "-T", file, url)
    assert b"100 Continue" not in done.stderr and b" 412 " in done.stderr
    assert b"200 OK" in curl("-i", "-T", "-", url, input=data[::-1]).stdout
    file.write_bytes(data[::-1][:1000])
    assert curl("-f", "-C", "-", "-o", file, url).returncode == 0
    assert file.read_bytes() == data[::-1]
    assert curl("-f", "--http1.0", url).stdout == data[::-1]


def test_copy_and_move(client):
    def ask(method, source, target, **headers):
        headers["Destination"] = f"http://elsewhere{ASSETS}/{target}"
        return client.request(method, f"{ASSETS}/{source}", headers=headers).status_code

    client.put(f"{ASSETS}/a", content=b"1")
    assert ask("COPY", "a", "b%20c") == 201
    assert ask("MOVE", "a", "b%20c", Overwrite="F") == 412
    assert ask("MOVE", "a", "d", **{"If-Match": '"other"'}) == 412
    assert ask("MOVE", "a", "b%20c") == 200
    assert ask("MOVE", "a", "d") == 404
    assert [a["name"] for a in client.get(ASSETS).json()["assets"]] == ["b c"]


PAST, FUTURE = "Mon, 01 Jan 2001 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"
#: Headers, and the status for a read and for a write. "=" is the file's own value.
PRECONDITIONS = [
    ({"If-Unmodified-Since": PAST}, 412, 412),
    ({"If-Unmodified-Since": "Monday, 01-Jan-01 00:00:00 GMT"}, 412, 412),
    ({"If-Unmodified-Since": "Mon Jan  1 00:00:00 2001"}, 412, 412),
    ({"If-Unmodified-Since": FUTURE}, 200, 200),
    ({"If-Unmodified-Since": "="}, 200, 200),
    ({"If-Unmodified-Since": "2001-01-01"}, 200, 200),
    ({"If-Unmodified-Since": f"{PAST}, {PAST}"}, 200, 200),
    ({"If-Unmodified-Since": PAST, "If-Match": "="}, 200, 200),
    ({"If-Unmodified-Since": PAST, "If-None-Match": "="}, 412, 412),
    ({"If-Modified-Since": PAST}, 200, 200),
    ({"If-Modified-Since": FUTURE}, 304, 200),
    ({"If-Modified-Since": "="}, 304, 200),
    ({"If-Modified-Since": FUTURE, "If-None-Match": '"x"'}, 200, 200),
    ({"If-Modified-Since": PAST, "If-None-Match": "="}, 304, 412),
    ({"If-Match": '"x"', "If-None-Match": "="}, 412, 412),
    ({"If-None-Match": "*", "Range": "bytes=99-"}, 304, 412),
]


@pytest.mark.parametrize("method", ["GET", "HEAD", "PUT", "DELETE", "COPY", "MOVE"])
def test_every_precondition_in_its_order(client, method):
    for asked, read, write in PRECONDITIONS:
        for name in A, f"{ASSETS}/b":
            client.put(name, content=TEN)
        own, headers = client.head(A).headers, {"Destination": f"{ASSETS}/b"}
        for name, value in asked.items():
            ours = own["last-modified" if "Since" in name else "etag"]
            headers[name] = ours if value == "=" else value
        got = client.request(method, A, headers=headers)
        assert got.status_code == (read if method in ("GET", "HEAD") else write), asked


def test_a_date_does_not_hide_a_newer_version(client):
    for number in range(5):
        client.put(A, content=b"%d" % number)
        since = {"If-Modified-Since": client.get(A).headers["last-modified"]}
        client.put(A, content=b"newer")
        assert client.get(A, headers=since).content == b"newer"


def test_other_rules_of_http(client):
    assert client.delete(A, headers={"If-Match": '"x"'}).status_code == 404
    client.put(A, content=TEN)
    assert client.head(A, headers={"Range": "bytes=1-2"}).status_code == 200
    assert client.get(A, headers={"Range": "bytes=,1-2,"}).content == b"12"
    assert "PUT" in client.options(A).headers["allow"]
    for route in ASSETS, "/api/v1/meta/a":
        assert client.get(route, headers={"If-Match": '"x"'}).status_code == 412
        assert client.get(route, headers={"If-None-Match": "*"}).status_code == 304
