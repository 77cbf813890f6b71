"""Signed URLs and CORS, for programs and in a browser."""

import time
from pathlib import Path

import botocore.auth
import botocore.awsrequest
import botocore.credentials
import fsspec
import pytest

import netfs
from support.browser import browser_page, other_origin
from support.data import eventually, files_in
from support.security import FULL, WEB, with_keys
from support.servers import netfs_command
from support.web import ASSETS

NAME = "uploads/é +%?#~*.txt"


@pytest.fixture
def origin():
    with other_origin() as origin:
        yield origin


@pytest.fixture
def server(start_server, tmp_path, origin):
    return start_server(http=True, authenticator=with_keys(tmp_path), cors=[origin])


@pytest.fixture
def sign(server, nobody):
    conn = netfs.connect(nobody.address, token=WEB)
    return lambda name=NAME, **how: conn.url(
        name, f"http://{server.http.address}", **how
    )


def refusal(response):
    assert response.status_code == 403
    return response.json()["message"]


def test_every_way_of_signing(server, web, sign, nobody):
    client, base = web(server), f"http://{server.http.address}"
    assert client.put(sign(method="PUT"), content=b"1").status_code == 201
    printed = netfs_command("url", NAME, "--base", base + "/", "--token", WEB).stdout
    fs = fsspec.filesystem(
        "netfs", host=nobody.address, token=WEB, signed_url_base=base
    )
    theirs = botocore.awsrequest.AWSRequest("GET", sign().partition("?")[0])
    key = botocore.credentials.Credentials(*WEB.split(":"))
    botocore.auth.S3SigV4QueryAuth(key, "s3", "eu-west-1").add_auth(theirs)
    for url in sign(), printed.decode().strip(), fs.sign(NAME), theirs.url:
        assert client.get(url).content == b"1"
    assert client.get(sign(filename='é".txt')).headers["content-disposition"] == (
        "attachment; filename=\"__.txt\"; filename*=UTF-8''%C3%A9%22.txt"
    )


def test_it_allows_one_method_on_one_name_for_a_while(server, web, sign, monkeypatch):
    client, url = web(server), sign("uploads/a")
    for method, changed in [
        ("DELETE", url),
        ("GET", url.replace("uploads/a", "uploads/b")),
        ("GET", url.replace("assets", "meta")),
        ("GET", url.replace("Expires=600", "Expires=601")),
        ("GET", url + "&response-content-disposition=inline"),
        ("GET", url[:-1]),
    ]:
        assert "does not match" in refusal(client.request(method, changed))
    assert "lacks" in refusal(client.get(url.rpartition("&")[0]))
    assert "no such access key" in refusal(client.get(url.replace("=web", "=x")))
    assert "may not read" in refusal(client.get(sign("private")))
    earlier = time.gmtime(time.time() - 601)
    with monkeypatch.context() as patch:
        patch.setattr(time, "gmtime", lambda *_: earlier)
        old = sign()
    assert "expired" in refusal(client.get(old))
    assert client.get(url).status_code == 404
    assert client.get(f"{ASSETS}/uploads/a").status_code == 401


def test_an_upload_can_be_limited(server, web, sign):
    client, url = web(server), sign(method="PUT", content_type="a/b", max_size="1KiB")
    kind = {"Content-Type": "a/b"}
    for headers in {}, {"Content-Type": "a/c"}, kind | {"X-Netfs-Option-A": "1"}:
        assert client.put(url, headers=headers).status_code == 403
    for body in bytes(1025), iter([bytes(1000), bytes(25)]):
        assert client.put(url, headers=kind, content=body).status_code == 413
    assert files_in(server.folder) == {}
    assert client.put(url, headers=kind, content=bytes(1024)).status_code == 201


@pytest.mark.parametrize(
    "how",
    [{"expires": "8d"}, {"method": "COPY"}, {"max_size": 1}, {"filename": "a\r\nb"}],
)
def test_what_cannot_be_signed_is_refused(sign, how):
    with pytest.raises(netfs.InvalidArgument):
        sign(**how)


def test_only_listed_origins_are_allowed(server, start_server, web, origin, tmp_path):
    def allowed(server, origin, method):
        headers = {"Origin": origin, "Access-Control-Request-Method": "PUT"}
        answer = web(server).request(method, f"{ASSETS}/a", headers=headers)
        return answer.headers.get("access-control-allow-origin")

    plain = start_server(tmp_path / "plain", http=True)
    for method in "OPTIONS", "GET":
        assert allowed(server, origin, method) == origin
        assert allowed(server, origin + "0", method) is None
        assert allowed(plain, origin, method) is None


UPLOAD = """url => new Promise(done => {
    const request = new XMLHttpRequest(); let sent = 0;
    request.upload.onprogress = event => sent = event.loaded;
    request.onloadend = () =>
        done([request.status, sent, !!request.getResponseHeader("ETag")]);
    request.open("PUT", url);
    request.send(new Blob([new Uint8Array(4e6)], {type: "a/b"}));
})"""
IMAGE = """async url => {
    const image = new Image(); image.src = url; await image.decode(); return image.width
}"""
ADD_VIDEO = (
    "url => document.body.appendChild(document.createElement('video')).src = url"
)
SCRIPT = "<script>document.documentElement.setAttribute('id', 'ran')</script>"
SVG = f"""<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7">{SCRIPT}
<style>rect {{ fill: rgb(1, 2, 3) }}</style><rect width="7" height="7"/></svg>"""
PDF = b"""%PDF-1.1
1 0 obj<</Type/Catalog/Pages 2 0 R>>endobj
2 0 obj<</Type/Pages/Kids[3 0 R]/Count 1>>endobj
3 0 obj<</Type/Page/Parent 2 0 R/MediaBox[0 0 99 99]>>endobj
trailer<</Root 1 0 R>>"""


def seek(page):
    """By asking, since no handler of an event runs in a page without scripts."""

    def video(code):
        return page.evaluate(f"(v => {code})(document.querySelector('video'))")

    eventually(lambda: video("v.readyState || v.error"))
    video("{ v.pause(); v.currentTime = 15 }")
    eventually(lambda: not video("v.seeking"))
    return video("v.error ? v.error.message : v.currentTime")


def test_in_a_browser(server, sign, origin):
    with netfs.connect(server.address, token=FULL) as conn, browser_page() as page:
        conn.upload("uploads/a.webm", Path(__file__).with_name("clip.webm"))
        conn.upload(
            "uploads/a.png",
            page.screenshot(clip={"x": 0, "y": 0, "width": 9, "height": 9}),
        )
        conn.upload("uploads/a.svg", SVG.encode())
        conn.upload("uploads/a.html", f"<p>text{SCRIPT}".encode())
        conn.upload("uploads/a.pdf", PDF)
        conn.commit()
        page.goto(origin)
        url = sign(method="PUT", content_type="a/b")
        assert page.evaluate(UPLOAD, url) == [201, 4_000_000, True]
        assert page.evaluate(UPLOAD, sign(method="PUT", max_size=9))[0] == 413
        assert page.evaluate(IMAGE, sign("uploads/a.png")) == 9
        assert page.evaluate(IMAGE, sign("uploads/a.svg")) == 7
        page.evaluate(ADD_VIDEO, sign("uploads/a.webm"))
        assert seek(page) == 15
        for name in "a.html", "a.svg":
            page.goto(sign(f"uploads/{name}"))
            assert page.evaluate("document.documentElement.id") == ""
        fill = "getComputedStyle(document.querySelector('rect')).fill"
        assert page.evaluate(fill) == "rgb(1, 2, 3)"
        page.goto(sign("uploads/a.webm"))
        assert seek(page) == 15
        page.goto(sign("uploads/a.pdf"))
        # The viewer puts the document, once it has loaded it, into a frame of its own.
        while sum("uploads/a.pdf" in frame.url for frame in page.frames) < 2:
            page.wait_for_timeout(20)
