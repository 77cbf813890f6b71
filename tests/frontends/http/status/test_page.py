"""The status page in a real browser."""

import contextlib
import io

import pytest
from playwright.sync_api import expect

from netfs.errors import Damaged
from netfs.net.address import parse_address
from netfs.stores.replicated.store import open_replicated_store
from support import etcd
from support.browser import browser_page
from support.data import eventually
from support.fleet import ask, store
from support.security import FULL, with_keys
from support.servers import ThreadServer

MARKUP = "<img src=x onerror=alert(1)> #?%&'\\" + "w" * 150
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with browser_page() as page:
        yield page.context.browser


@contextlib.contextmanager
def status_page(browser, server, login=None):
    """Open it, and in the end see that it kept to its policy and its server."""
    origin, faults = f"http://{server.http.address}", []
    how = login and {"username": login[0], "password": login[1]}
    with browser.new_context(http_credentials=how) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Failed to load" in m.text or faults.append(m))
        page.on("request", lambda r: r.url.startswith(origin) or faults.append(r))
        page.clock.install()
        page.goto(f"{origin}/status")
        yield page
    assert not faults


def shows(page, where, text):
    """Wait for a text, with no wait between refreshes."""

    def is_there():
        page.clock.run_for(2000)
        return text in page.locator(where).inner_text()

    eventually(is_there)


def fits(page):
    for width in 320, 1280:
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(_STICKING_OUT) == []


_STICKING_OUT = """[...document.querySelectorAll("html, .card")]
    .filter(each => each.scrollWidth > each.clientWidth).map(each => each.innerText)"""


def download(page, name):
    with page.expect_download() as started:
        page.get_by_role("link", name=name, exact=True).click()
    return started.value.path().read_bytes()


def test_a_server(browser, start_server, configure, tmp_path, folder):
    server = start_server(authenticator=with_keys(tmp_path), http=True)
    conn = configure(server, token=FULL).connect()
    many = {f"many/{n:03}": b"" for n in range(101)}
    store(conn, many | {f"{MARKUP}/{MARKUP}\u202e": b"text", f"{MARKUP}!": b""})
    conn.upload(f"new {MARKUP}", io.BytesIO(b""))
    with status_page(browser, server, FULL.split(":")) as page:
        shows(page, "h1", "All is well")
        expect(page.locator("#transactions")).to_contain_text(f"new {MARKUP}")
        expect(page.get_by_role("img", name="Latency over the last")).to_be_visible()

        page.get_by_role("link", name="many").click()
        expect(page.locator("tbody tr")).to_have_count(100)
        page.get_by_role("link", name="Next page").click()
        expect(page.locator("tbody a")).to_have_text(["100"])
        page.get_by_role("link", name="All files").click()
        page.get_by_role("link", name=MARKUP, exact=True).click()
        assert download(page, f"{MARKUP}\\u202e") == b"text"

        (folder / f"{MARKUP}!").unlink()
        with pytest.raises(Damaged):
            conn.stat(f"{MARKUP}!")
        shows(page, "#problems", "upload it again")
        expect(page.locator("#problems")).to_contain_text(MARKUP[:30])
        assert page.locator("img").count() == 0
        fits(page)

        with server.paused():
            shows(page, "h1", "not answering")
        shows(page, "h1", "Serving, with 1 problem")
        server.stop()
        shows(page, "h1", "not answering")
        expect(page.locator("body")).to_have_class("stale")


def test_a_proxy_with_backends_down(browser, start_server, closing, web, tmp_path):
    backends = [start_server(tmp_path / name) for name in "abc"]
    addresses = [parse_address(each.address) for each in backends]
    proxy = closing(ThreadServer(tmp_path, http=True))
    proxy.open_store = lambda: open_replicated_store(addresses, "majority", 60)
    with status_page(browser, proxy.start()) as page:
        shows(page, "h1", "All is well")
        ask(proxy, "scrub")
        backends[2].stop()
        shows(page, "#problems", "Start it with netfs serve")
        shows(page, "#upkeep", "Clean")
        expect(page.locator("#backends .pill")).to_have_text(["Up", "Up", "Down"])
        expect(page.locator("#upkeep")).to_contain_text(f"Repair of {addresses[2]}")
        fits(page)
        backends[1].stop()
        shows(page, "h1", "Not serving")

        # Real work of this size is over before the page could show it.
        report = web(proxy).get("/api/v1/status").json() | {"files": 10}
        report["scrub"] |= {"finished": False, "files": 4}
        page.route("**/v1/status?*", lambda route: route.fulfill(json=report))
        for behind in 400, 100:
            report["backends"][0] |= {"catching_up": True, "behind": behind}
            shows(page, "#upkeep", f"{behind} changes to go")
        bars = page.get_by_role("progressbar").all()
        assert [bar.get_attribute("aria-valuenow") for bar in bars] == ["75", "40"]


@etcd.needs_etcd
def test_a_cluster_with_a_token(browser, start_server, configure, issuer):
    checks = issuer.authenticator()
    server = start_server(kind="cluster", authenticator=checks, http=True)
    store(configure(server, token=issuer.full()).connect(), {"a": b"1", "b": b"2"})
    with status_page(
        browser, server, ("me", issuer.token(monitor=True, read=["a"]))
    ) as page:
        shows(page, "#upkeep", "Keeper")
        expect(page.locator("#backends .pill")).to_have_text(["Up"] * 3)
        expect(page.locator("tbody a")).to_have_text(["a"])
        assert download(page, "a") == b"1"
        fits(page)
        expired = {"message": "the token has expired"}
        page.route("**/v1/status?*", lambda r: r.fulfill(status=401, json=expired))
        shows(page, "#verdict", "the token has expired. Sign in again")
