"""A netfs gateway as a source."""

import http.server
import json
import os
import threading
from unittest import mock

import pytest

from netfs.client.credentials import NONE, Credentials
from netfs.core.records import Attributes
from netfs.errors import (
    AccessDenied,
    Damaged,
    InvalidArgument,
    NotFound,
    ProtocolError,
    TimedOut,
    Unreachable,
)
from netfs.frontends.http import listing, reading
from netfs.trees.filestores import http as http_module
from netfs.trees.filestores.http import HttpFileStore
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import Changed, gathering
from netfs.trees.pacing import Pace
from support.data import LARGE, content, rot
from support.fleet import store
from support.relay import Relay, cut, once_after, once_at
from support.trees import ServerTree, copy, read, write
from support.web import ASSETS

BIG = content(LARGE)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(http_module, "_PAUSES", (0, 0))
    monkeypatch.setattr(http_module, "_SCAN_PAUSE", 0)


@pytest.fixture
def server(start_server):
    return start_server(http=True)


@pytest.fixture
def source(closing):
    def source(gateway, credentials=NONE, pace=None, scheme="http", timeout=60):
        url = f"{scheme}://{gateway.address}/top"
        return closing(HttpFileStore(url, credentials, pace or Pace(), timeout))

    return source


@pytest.fixture
def redirect():
    """Has a server send its downloads to `address`, as a cluster's proxy does."""

    def redirect(start, address):
        def init(self, direct_url):
            real(self, lambda entry: f"http://{address}{ASSETS}/{entry.name}")

        real = reading.Downloads.__init__
        with mock.patch.object(reading.Downloads, "__init__", init):
            return start()

    return redirect


async def scan(source):
    return await source.scan(IgnoreRules())


async def fetch(source, path, *span):
    await source.stream(await source.entry(path), gathering(pieces := []), *span)
    return b"".join(pieces)


def test_a_tree_comes_with_its_modes_and_dates(
    server, conn, source, tmp_path, monkeypatch
):
    monkeypatch.setattr(http_module, "_PAGE", 3)
    names = ["a b", "a+b", "100%", "%41", "é/語", "q?x=1#f", "a\\b", "a\nb", "run"]
    files = {name: name.encode() for name in names} | {"empty": b"", "big": BIG}
    files[".gitignore"] = b"*.o\n"
    tree, out = write(tmp_path / "tree", files), tmp_path / "out"
    (tree / "run").chmod(0o755)
    os.utime(tree / "run", ns=(0, 1_234_567_890_123_456_789))
    copy(tree, ServerTree(server.address, conn, "top"))
    store(conn, {"top/x.o": b"ignored", "topping": b"not under the prefix"})
    assert copy(source(server.http), out).ignored == 1
    assert read(out) == files
    assert (out / "run").stat().st_mtime_ns == 1_234_567_890_123_456_789
    assert [name for name in files if os.access(out / name, os.X_OK)] == ["run"]
    assert copy(source(server.http), out).transferred == 0


def test_both_forms_of_a_url_are_one_location(closing):
    def location(url):
        return closing(HttpFileStore(url, NONE, Pace(), 60)).location

    for url, expected in {
        "http://LOCALHOST:80/a%20b/": f"http://localhost{ASSETS}/a%20b",
        f"http://localhost{ASSETS}/a b": f"http://localhost{ASSETS}/a%20b",
        f"https://[::1]:8/base{ASSETS}": f"https://[::1]:8/base{ASSETS}/",
    }.items():
        assert location(url) == expected
    for rest in (
        "",
        "k:hush@localhost",
        "localhost/?hush",
        "localhost:x",
        "localhost/%ff",
    ):
        with pytest.raises(InvalidArgument) as caught:
            location(f"http://{rest}")
        assert "hush" not in str(caught.value)


async def test_an_entry_has_only_the_attributes_that_are_stored(server, web, source):
    headers = {"Content-Type": "text/x", "X-Netfs-Option-V": "1"}
    web(server).put(f"{ASSETS}/top/typed", headers=headers)
    web(server).put(f"{ASSETS}/top/sub/a.css")
    files = (await scan(gateway := source(server.http))).files
    assert files["typed"].attributes == Attributes("text/x", {"v": "1"})
    assert files["sub/a.css"].attributes == Attributes()
    assert await gateway.entry("typed") == files["typed"]
    assert await gateway.entry("sub") is None


def test_a_prefix_that_is_absent_or_a_file_is_named(server, conn, source, tmp_path):
    with pytest.raises(NotFound, match="does not exist"):
        copy(source(server.http), tmp_path / "out")
    store(conn, {"top": b""})
    with pytest.raises(InvalidArgument, match="is a file, not a folder"):
        copy(source(server.http), tmp_path / "out")


async def test_ranges_are_read_of_just_the_scanned_version(server, conn, source):
    store(conn, {"top/big": BIG})
    file = await (gateway := source(server.http)).entry("big")
    for offset, length in (0, 1), (5, 0), (LARGE - 3, None), (LARGE - 3, 9), (LARGE, 1):
        assert await fetch(gateway, "big", offset, length) == BIG[offset:][:length]
    for later in b"other", None:
        store(conn, {"top/big": later})
        for offset in 0, 100:
            with pytest.raises(Changed):
                await gateway.stream(file, gathering([]), offset)


async def test_a_first_scan_is_waited_out(server, conn, source, monkeypatch):
    async def scanning(*arguments):
        page = await real(*arguments)
        return page._replace(entries=[], scanning=True) if next(left, 0) else page

    store(conn, {"top/a": b""})
    real, left = listing.list_visible, iter([1, 1])
    monkeypatch.setattr(listing, "list_visible", scanning)
    assert list((await scan(source(server.http))).files) == ["a"]


async def test_a_commit_between_two_pages_is_seen_whole(
    server, conn, source, closing, monkeypatch
):
    def commit(data, at):
        store(conn, {"top/a": b"new", "top/b": b"new"})
        return data

    monkeypatch.setattr(http_module, "_PAGE", 1)
    store(conn, {"top/a": b"", "top/b": b""})
    relay = closing(Relay(server.http.port))
    relay.up = once_at(b"after=top", commit)
    assert [file.size for file in (await scan(source(relay))).files.values()] == [3, 3]


async def test_a_reset_is_outlived_and_a_download_resumes(
    server, conn, source, closing
):
    store(conn, {"top/big": BIG})
    relay, pace, sent = closing(Relay(server.http.port)), Pace(), []
    pace.piece = 4096
    relay.up = lambda data: sent.append(data) or data
    relay.down = once_at(b"assets", cut)
    gateway = source(relay, pace=pace)
    assert list((await scan(gateway)).files) == ["big"]
    relay.down = once_after(LARGE // 2, cut)
    assert await fetch(gateway, "big") == BIG
    assert b"Range: bytes=" in sent[-1]
    relay.down = lambda data: cut(data, 0)
    with pytest.raises(Unreachable):
        await scan(gateway)


async def test_a_sink_that_fails_is_not_tried_again(server, conn, source):
    store(conn, {"top/a": b"one"})
    sink, gateway = mock.AsyncMock(side_effect=Unreachable("ours")), source(server.http)
    with pytest.raises(Unreachable, match="ours"):
        await gateway.stream(await gateway.entry("a"), sink)
    assert sink.call_count == 1


@pytest.mark.parametrize("size", [10, LARGE])
def test_a_damaged_file_is_not_copied(server, conn, source, tmp_path, size):
    store(conn, {"top/a": content(size)})
    rot(server.folder / "top/a")
    with pytest.raises(Damaged):
        copy(source(server.http), tmp_path / "out")
    assert not (tmp_path / "out/a").exists()


def test_each_request_and_byte_is_charged(server, conn, source, tmp_path):
    store(conn, {"top/a": b"one", "top/big": BIG})
    pace = Pace()
    pace.bytes, pace.requests = mock.AsyncMock(), mock.AsyncMock()
    copy(source(server.http, pace=pace), tmp_path / "out")
    assert sum(call.args[0] for call in pace.bytes.take.call_args_list) == LARGE + 3
    assert pace.requests.take.call_count == 3


async def test_tokens_and_tls_are_used(start_server, issuer, authority, web, source):
    security = {"authenticator": issuer.authenticator()}
    server = start_server(http=True, certificate=authority.certificate(), **security)
    ca, token = str(authority.pem), issuer.full()
    web(server, token, ca=ca).put(f"{ASSETS}/top/a", content=b"one")
    full = Credentials(token, None, True, ca)
    assert await fetch(source(server.http, full, scheme="https"), "a") == b"one"
    with pytest.raises(AccessDenied, match="needs a token"):
        await scan(source(server.http, Credentials(tls_ca=ca), scheme="https"))
    with pytest.raises(Unreachable, match="certificate"):
        await scan(source(server.http, Credentials(token), scheme="https"))
    with pytest.raises(InvalidArgument, match="use https://"):
        source(server.http, full)


async def test_a_redirect_is_followed_without_the_token_or_else_relayed(
    start_server, redirect, issuer, web, source, closing, tmp_path
):
    backend, token, sent = start_server(http=True), issuer.full(), []
    relay = closing(Relay(backend.http.port))
    relay.up = lambda data: sent.append(data) or data
    how = {"http": True, "authenticator": issuer.authenticator()}
    proxy = redirect(lambda: start_server(tmp_path / "proxy", **how), relay.address)
    for server in backend, proxy:
        web(server, token).put(f"{ASSETS}/top/a", content=b"content")
    gateway = source(proxy.http, Credentials(token))
    assert await fetch(gateway, "a", 3) == b"tent"
    assert b"If-Match" in sent[0] and token.encode() not in b"".join(sent)
    backend.stop()
    assert [await fetch(gateway, "a") for _ in range(2)] == [b"content"] * 2


def page(following=None, **changes):
    file = {"name": "top/a", "id": "1", "sha512": "0" * 128, "size": 1, "options": {}}
    file |= {"date": "2001-09-09T01:46:40Z", "exists": True} | changes
    return json.dumps({"assets": [file], "next": following, "scanning": False})


@pytest.fixture
def site():
    """A web server that gives every request its `answer`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response_only(site.answer[0])
            self.send_header("Location", "/login?secret")
            self.end_headers()
            self.wfile.write(site.answer[1].encode())

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as site:
        site.address = f"127.0.0.1:{site.server_port}"
        threading.Thread(target=site.serve_forever, args=[0.01]).start()
        yield site
        site.shutdown()


async def test_another_web_server_is_not_taken_for_a_gateway(site, source):
    gateway = source(site)
    for site.answer in [
        *((200, body) for body in ("<html>", "{}", "[]", "[" * 10**5, page("top/a"))),
        *((200, page(**odd)) for odd in ({"name": "a"}, {"size": -1}, {"sha512": ""})),
        (404, "<html>"),
        (404, '{"error": "no-route", "message": ""}'),
        (302, ""),
    ]:
        with pytest.raises(ProtocolError, match="like a netfs gateway") as caught:
            await scan(gateway)
        assert "secret" not in str(caught.value)


async def test_an_older_gateway_gives_whole_seconds(site, source):
    site.answer = 200, page()
    assert (await scan(source(site))).files["a"].mtime_ns == 10**18


async def test_a_wrong_or_silent_port_is_named(server, source, nobody):
    with pytest.raises(Unreachable, match=nobody.address):
        await scan(source(nobody))
    with pytest.raises(Unreachable, match="--http port"):
        await scan(source(server))
    with server.paused(), pytest.raises(TimedOut):
        await scan(source(server.http, timeout=0.01))
