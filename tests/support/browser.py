"""A real browser, which can reach only loopback."""

import contextlib
import http.server
import threading

from playwright.sync_api import sync_playwright

from support import programs

_FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"]


@contextlib.contextmanager
def browser_page(**options):
    path = programs.require("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        with contextlib.closing(browser):
            page = browser.new_page(**options)
            page.set_default_timeout(120_000)
            yield page


class _BlankPage(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<!doctype html><body>")

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def other_origin():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _BlankPage) as site:
        threading.Thread(target=site.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{site.server_port}"
        finally:
            site.shutdown()
