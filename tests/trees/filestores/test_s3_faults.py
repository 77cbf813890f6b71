"""S3 as a source, against a server that resets, damages and makes things up."""

import base64
import email.utils
import hashlib
import http.server
import os
import threading
import urllib.parse
from typing import NamedTuple
from unittest import mock

import pytest
from botocore.loaders import create_loader

from netfs.errors import Damaged, ProtocolError, Unreachable
from netfs.trees.filestores import s3
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import Changed, gathering
from netfs.trees.pacing import Pace
from support.data import content, digest
from support.trees import copy, read

LOADER = create_loader()
THEN = 1_700_000_000
#: Four ranges at the tests' pace.
RANGED = content(13_000)
#: The published check values, which are those of b"123456789".
CHECKS = {
    "crc32": "cbf43926",
    "crc32c": "e3069283",
    "crc64nvme": "ae8b14860a799888",
    "sha1": hashlib.sha1(b"123456789").hexdigest(),
    "sha256": hashlib.sha256(b"123456789").hexdigest(),
}


class Stored(NamedTuple):
    data: bytes
    etag: str = "made-up"
    date: int = THEN
    headers: tuple = ()


class Bucket(http.server.ThreadingHTTPServer):
    """Each of `faults` changes the body of one download."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects, self.faults, self.downloads = {}, [], 0
        self.listing_faults = []
        self.now, self.skew, self.has_head, self.has_ranges = THEN + 99, 0, True, True
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        """A client may hang up on a body."""


class Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        if self.server.has_head:
            self.do_GET()
        else:
            self.answer(501, {}, b"")

    def do_GET(self):
        bucket, url = self.server, urllib.parse.urlsplit(self.path)
        if not (key := url.path[len("/bucket/") :]):
            prefix = dict(urllib.parse.parse_qsl(url.query)).get("prefix", "")
            fault = bucket.listing_faults.pop() if bucket.listing_faults else bytes
            return self.answer(200, {}, self.listing(prefix), fault)
        data, etag, date, sums = bucket.objects[key]
        date = email.utils.formatdate(date + bucket.skew, usegmt=True)
        headers = {"ETag": f'"{etag}"', "Last-Modified": date}
        if self.headers["x-amz-checksum-mode"]:
            headers.update(sums)  # even with a range, as some servers do
        if is_part := self.headers["Range"] and bucket.has_ranges:
            first, last = map(int, self.headers["Range"][6:].split("-"))
            headers["Content-Range"] = f"bytes {first}-{last}/{len(data)}"
            data = data[first : last + 1]
        bucket.downloads += 1
        fault = (
            bucket.faults.pop() if bucket.faults and self.command == "GET" else bytes
        )
        return self.answer(206 if is_part else 200, headers, data, fault)

    def listing(self, prefix):
        items = {}
        for key, (data, etag, date, _) in self.server.objects.items():
            name, slash, _ = key[len(prefix) :].partition("/")
            if key.startswith(prefix):
                items[name + slash] = (
                    f"<CommonPrefixes><Prefix>{prefix}{name}/</Prefix></CommonPrefixes>"
                    if slash
                    else f"<Contents><Key>{key}</Key><Size>{len(data)}</Size>"
                    f"<LastModified>{date}</LastModified><ETag>{etag}</ETag></Contents>"
                )
        inside = "".join(items.values())
        return f"<ListBucketResult><Name>b</Name>{inside}</ListBucketResult>".encode()

    def answer(self, status, headers, body, fault=bytes):
        self.send_response_only(status)
        now = email.utils.formatdate(self.server.now, usegmt=True)
        for pair in {**headers, "Date": now, "Content-Length": len(body)}.items():
            self.send_header(*pair)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(fault(body))


@pytest.fixture
def bucket(closing, monkeypatch, tmp_path):
    settings = {
        "AWS_ACCESS_KEY_ID": "key",
        "AWS_SECRET_ACCESS_KEY": "secret",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("botocore.session.create_loader", lambda *_: LOADER)
    monkeypatch.setattr(s3, "_PAUSES", (0, 0, 0))
    return closing(Bucket())


@pytest.fixture
def open_store(bucket, closing):
    def open_store(prefix=""):
        pace, endpoint = Pace(), f"http://127.0.0.1:{bucket.server_port}"
        pace.piece = 1024
        return closing(s3.S3FileStore("bucket", prefix, endpoint, None, pace, 60))

    return open_store


async def scanned(store, path="a"):
    return (await store.scan(IgnoreRules())).files[path]


async def fetch(store, path="a"):
    await store.stream(await scanned(store, path), gathering(pieces := []))
    return b"".join(pieces)


def checksum(name, raw, ending=""):
    return [(f"x-amz-checksum-{name}", base64.b64encode(raw).decode() + ending)]


def halve(body):
    return body[: len(body) // 2]


@pytest.mark.parametrize("data", [b"small", RANGED], ids=["whole", "in ranges"])
async def test_a_body_that_is_cut_is_fetched_again_but_not_forever(
    bucket, open_store, data
):
    bucket.objects["a"], store = Stored(data), open_store()
    bucket.faults = [halve, lambda body: b""]
    assert await fetch(store) == data
    bucket.faults = [halve] * 20
    with pytest.raises(Unreachable, match="s3://bucket/a in 3 attempts"):
        await fetch(store)


async def test_a_listing_that_is_cut_is_fetched_again(bucket, open_store, monkeypatch):
    monkeypatch.setattr("botocore.endpoint.time", mock.Mock())  # its pauses
    bucket.objects["a"], bucket.listing_faults = Stored(b"one"), [halve]
    assert await fetch(open_store()) == b"one"


async def test_each_kind_of_checksum_is_verified(bucket, open_store):
    store = open_store()
    for name, value in CHECKS.items():
        sums = checksum(name, bytes.fromhex(value))
        bucket.objects["a"] = Stored(b"123456789", headers=sums)
        assert await fetch(store) == b"123456789"
        bucket.objects["a"] = Stored(b"123456780", headers=sums)
        with pytest.raises(Damaged, match=name.upper()):
            await fetch(store)


@pytest.mark.parametrize("has_head", [True, False])
async def test_ranges_are_held_against_the_checksum_of_the_whole(
    bucket, open_store, has_head
):
    sums, store = checksum("sha256", hashlib.sha256(RANGED).digest()), open_store()
    bucket.objects["a"], bucket.has_head = Stored(RANGED, headers=sums), has_head
    assert await fetch(store) == RANGED
    bucket.objects["a"] = Stored(RANGED[::-1], headers=sums)
    with pytest.raises(Damaged):
        await store.stream(await scanned(store), gathering(pieces := []))
    assert sum(map(len, pieces)) < len(RANGED)


@pytest.mark.parametrize("name", ["crc32", "crc32c", "crc64nvme"])
def test_a_crc_carries_over_from_range_to_range(name):
    verifier = s3._Verifier(name, bytes.fromhex(CHECKS[name]), "it")
    verifier.update(b"1234")
    verifier.update(b"56789")
    verifier.finish()


async def test_a_checksum_of_parts_is_not_taken_for_one_of_the_whole(
    bucket, open_store
):
    kind, store = [("x-amz-checksum-type", "COMPOSITE")], open_store()
    for sums in checksum("crc32", b"abcd", "-2"), checksum("crc32", b"abcd") + kind:
        bucket.objects["a"] = Stored(b"joined", headers=sums)
        assert await fetch(store) == b"joined"


async def test_an_md5_etag_catches_damage_on_the_way(bucket, open_store):
    bucket.objects["a"] = Stored(b"right", hashlib.md5(b"right").hexdigest())
    bucket.faults, store = [bytes.upper], open_store()
    assert await fetch(store) == b"right"
    bucket.faults = [bytes.upper, bytes.title]
    with pytest.raises(Damaged):
        await fetch(store)


async def test_etags_that_only_look_like_md5s_cost_one_more_read(bucket, open_store):
    bucket.objects = {name: Stored(b"data", "0" * 32) for name in "ab"}
    store = open_store()
    assert [await fetch(store, name) for name in "ab"] == [b"data"] * 2
    assert bucket.downloads == 3


async def test_content_under_a_key_that_ends_in_a_slash_is_listed(bucket, open_store):
    bucket.objects = {key: Stored(b"x") for key in ("t/", "t/b/", "t/b/post", "t/c/")}
    bucket.objects["t/marker/"] = Stored(b"")
    listing = await open_store("t").scan(IgnoreRules())
    assert list(listing.files) == ["b/post"]
    assert listing.unstorable.keys() == {"/", "b/", "c/"}


def test_a_change_under_the_same_etag_is_copied(bucket, open_store, tmp_path):
    for data, date in (b"one", THEN), (b"two", THEN + 1), (b"three", THEN + 1):
        bucket.objects["a"] = Stored(data, date=date)
        copy(open_store(), tmp_path / "out")
        assert read(tmp_path / "out") == {"a": data}
    copy(open_store(), tmp_path / "out")
    assert bucket.downloads == 3


async def test_a_digest_is_not_kept_while_the_date_could_recur(bucket, open_store):
    bucket.objects["a"], store = Stored(b"one"), open_store()
    for bucket.now, known in (THEN, ""), (THEN + 2, digest(b"one")):
        await store.read_small([file := await scanned(store)])
        store.remember([file._replace(sha512=digest(b"one"))])
        assert (await scanned(store)).sha512 == known


async def test_a_change_between_ranges_is_noticed_by_its_date(bucket, open_store):
    async def replace(data):
        bucket.objects["a"] = Stored(RANGED[::-1], date=THEN + 1)

    bucket.objects["a"], store = Stored(RANGED), open_store()
    with pytest.raises(Changed):
        await store.stream(await scanned(store), replace)


async def test_headers_may_have_other_dates_than_the_listing(bucket, open_store):
    bucket.objects["a"], bucket.skew = Stored(RANGED), 1
    assert await fetch(open_store()) == RANGED


async def test_a_server_that_ignores_ranges_is_named(bucket, open_store):
    bucket.objects["a"], bucket.has_ranges = Stored(RANGED), False
    with pytest.raises(ProtocolError, match="ignores ranges"):
        await fetch(open_store())
