"""The status as JSON, and who may have it."""

import configparser
import fnmatch
import io
from pathlib import Path

import pytest
import trio

from netfs.core.records import Scrubbed
from netfs.frontends.http import status as package
from netfs.frontends.http.status.history import INTERVAL, RateHistory
from netfs.server.metrics import Metrics
from netfs.server.scrubs import Scrubs
from netfs.stores.cluster.etcd import kv
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.util import counting
from netfs.util.networks import parse_network
from support.fleet import ask, store
from support.kinds import KINDS
from support.security import FULL, WATCH, WEB, with_keys

STATUS = "/api/v1/status"


def test_it_takes_monitor_or_admin(start_server, web, tmp_path):
    server = start_server(authenticator=with_keys(tmp_path), http=True)
    for token, code in {None: 401, WEB: 403, WATCH: 200, FULL: 200}.items():
        http = web(server, token)
        assert [http.get(path).status_code for path in ("/status", STATUS)] == [
            code
        ] * 2
        assert http.get("/status.css").status_code == 200


def test_a_browser_is_asked_again_until_its_login_will_do(start_server, web, issuer):
    trusted = [parse_network("127.0.0.1")]
    server = start_server(authenticator=issuer.authenticator(trust=trusted), http=True)
    http = web(server)
    for login in None, ("a", "b"), ("", issuer.token()), ("", issuer.full(-100)):
        refusal = http.get("/status", auth=login)
        assert refusal.status_code == 401
        assert refusal.headers["www-authenticate"] == 'Basic realm="netfs"'
        assert "the token as the password" in refusal.text
    page = http.get("/status", auth=("me", issuer.token(monitor=True)))
    assert page.status_code == 200
    assert "default-src 'none'" in page.headers["content-security-policy"]
    assert "unsafe" not in page.headers["content-security-policy"]


def test_locks_are_bounded_and_named_within_the_grant(
    start_server, configure, web, issuer
):
    server = start_server(authenticator=issuer.authenticator(), http=True)
    conn = configure(server, token=issuer.full()).connect()
    for name in ["secret", *(f"open/{n}" for n in range(9))]:
        conn.upload(name, io.BytesIO(b""))
    http = web(server, issuer.token(monitor=True, read=["open"]))
    (found,) = http.get(STATUS).json()["transactions"]["open"]
    assert (found["subject"], found["front"], found["locks"]) == ("test", "tcp", 10)
    assert found["names"] == [f"open/{n}" for n in range(5)]
    conn.rollback()
    assert http.get(STATUS).json()["transactions"] == {"count": 0, "open": []}


def test_a_scrub_and_what_it_found(start_server, configure, web, folder):
    server = start_server(http=True)
    store(configure(server).connect(), {"a": b"1", "b": b"22"})
    http = web(server)
    assert http.get(STATUS).json()["scrub"] is None
    (folder / "a").unlink()
    ask(server, "scrub")
    report = http.get(STATUS).json()
    assert (report["scrub"]["finished"], report["scrub"]["damaged"]) == (True, 1)
    assert report["problems"] == ["'a' is missing"]
    assert "upload it again" in report["cures"][0]
    assert http.get(STATUS, params={"since": "x"}).status_code == 400


def test_the_steps_of_an_older_scrub_are_not_added():
    scrubs = Scrubs()
    for after, end in ("", "m"), ("", "c"), ("m", None), ("c", "f"):
        scrubs.note("", after, Scrubbed(1, 1, [], end))
    assert (scrubs.latest.files, scrubs.latest.next) == (2, "f")


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[3]])
def test_a_refresh_counts_no_files(start_server, web, monkeypatch, kind):
    monkeypatch.setattr(counting, "_SHORTEST", 3600)
    http, counts = web(start_server(kind=kind, http=True)), []
    http.get(STATUS)
    if kind == "folder":
        monkeypatch.setattr(FolderCatalog, "count_below", lambda *a: counts.append(a))
    else:
        count = kv.count
        monkeypatch.setattr(kv, "count", lambda at: counts.append(at) or count(at))
    assert [http.get(STATUS).json()["files"] for _ in range(3)] == [0] * 3
    assert [each for each in counts if kind == "folder" or "assets" in str(each)] == []


async def test_a_large_count_lasts_longer(mock_clock):
    count = counting.RecentCount()
    count.set(10**6)
    mock_clock.jump(99)
    assert not count.is_old
    mock_clock.jump(1)
    assert count.is_old


async def test_the_history_has_rates_and_is_bounded(autojump_clock):
    meter, history = Metrics(), RateHistory()
    history.add(meter.totals())
    for code in [None] * 8 + ["not-found", "storage"]:
        meter.answered("tcp", "read", 0.01, code)
    meter.answered("http", "status", 9, "access-denied")
    for _ in range(300):
        await trio.sleep(INTERVAL)
        history.add(meter.totals())
    assert history.samples[0][1:] == (5, 0.5, 0, 0, 0.01, 0.01925)
    await trio.sleep(INTERVAL)
    history.add(meter.totals())
    assert [sample[1:] for sample in history.samples] == [
        (0, 0, 0, 0, None, None)
    ] * 300


def test_the_wheel_gets_the_files_of_the_page():
    (setup := configparser.ConfigParser()).read(Path(__file__).parents[4] / "setup.cfg")
    patterns = [*setup["options.package_data"][package.__name__].split(", "), "*.py"]
    for path in Path(package.__file__).parent.glob("*.*"):
        assert any(fnmatch.fnmatch(path.name, each) for each in patterns)
