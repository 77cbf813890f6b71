"""One suite for every kind of file store, and what only S3 can get wrong."""

import http.server
import os
import threading

import pytest
import trio
import trio.testing

from netfs.client.resources import Resources
from netfs.client.runtimes import nonblocking
from netfs.client.settings import ClientSettings
from netfs.core.records import PLAIN
from netfs.errors import (
    AccessDenied,
    Damaged,
    InvalidArgument,
    LimitExceeded,
    NotFound,
    ProtocolError,
    Unreachable,
)
from netfs.net.address import parse_addresses
from netfs.trees import interface, transfer
from netfs.trees.filestores import s3 as s3_module
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.memory import MemoryFileStore
from netfs.trees.filestores.s3 import S3FileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import EXECUTABLE, Change, Changed, File, Plan
from netfs.trees.pacing import Pace
from support.data import LARGE, content, digest, files_in
from support.s3 import S3Server

MIB = 1 << 20
AWKWARD = ["a b", "a+b", "100%", "%41", "é/語", "q?x=1#f", "a&<b>", "d +%20/x", "a\\b"]


def file_of(data, path="any", attributes=PLAIN):
    return File(path, len(data), 10**18, None, digest(data), attributes)


def producer_of(data):
    async def producer(sink):
        for start in range(0, len(data), MIB):
            await sink(data[start : start + MIB])

    return producer


async def scan(store, *global_ignores):
    return await store.scan(IgnoreRules(global_ignores))


async def read(store, file, *span):
    await store.stream(file, interface.gathering(pieces := []), *span)
    return b"".join(pieces)


async def contents(store):
    files = (await scan(store)).files
    return {path: await read(store, file) for path, file in files.items()}


async def prepare(store, writer, changes, attributes=PLAIN, **how):
    """Prepare {path: content, or None to remove}."""
    listing, planned = await scan(store), []
    for path, data in changes.items():
        new = None if data is None else file_of(data, path, attributes)
        if new and await writer.missing([new]):
            await writer.add(new, producer_of(data))
        planned.append(Change(path, listing.files.get(path), new))
    await writer.prepare(Plan(planned, **how), listing, None)


async def apply(store, changes, **how):
    async with store.writer() as writer:
        await prepare(store, writer, changes, **how)
        await writer.commit()


class Tree:
    """A store, and a way to change it behind its back."""

    def __init__(self, reopen, folder=None):
        self.store, self.reopen, self.folder = reopen(), reopen, folder

    async def write(self, files):
        if not self.folder:
            await apply(self.reopen(), files)
            return
        for path, data in files.items():
            (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / path).write_bytes(data)


@pytest.fixture
def local(closing, tmp_path):
    return Tree(
        lambda: closing(LocalFileStore(str(tmp_path / "tree"))), tmp_path / "tree"
    )


@pytest.fixture
def memory():
    store = MemoryFileStore()
    return Tree(lambda: store)


@pytest.fixture
def netfs(closing, server):
    def reopen():
        resources = Resources(ClientSettings(parse_addresses(server.address)))
        return closing(
            NetfsFileStore(resources.connections(nonblocking.RUNTIME), "top", Pace())
        )

    return Tree(reopen)


@pytest.fixture
def s3_server(closing, tmp_path, monkeypatch):
    return closing(S3Server(tmp_path)).start().admit(monkeypatch)


@pytest.fixture
def open_s3(closing, s3_server):
    def open_s3(bucket, prefix="top", endpoint=s3_server.endpoint):
        return closing(S3FileStore(bucket, prefix, endpoint, None, Pace(), 60))

    return open_s3


@pytest.fixture
def s3(s3_server, open_s3):
    bucket = s3_server.bucket()
    (bucket / "topping").write_bytes(b"starts like the prefix, but is not under it")
    return Tree(lambda: open_s3(bucket.name), bucket / "top")


@pytest.fixture(params=["local", "memory", "netfs", "s3"])
def source(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["local", "memory", "netfs"])
def dest(request):
    return request.getfixturevalue(request.param)


async def test_a_scan_lists_files_in_order_of_path_with_their_sizes(source):
    # "/" sorts between "." and "0", so a folder's place is not that of its name.
    paths = ["é", "a0", "a/z", "a/b/c", "a.b", "a-b/x", "B", ".hidden"]
    await source.write({path: b"x" * size for size, path in enumerate(paths)})
    listing = await scan(source.store)
    assert listing.exists
    assert [(path, file.path, file.size) for path, file in listing.files.items()] == [
        (path, path, paths.index(path)) for path in sorted(paths)
    ]


async def test_awkward_names_and_empty_files_are_read_back(source):
    files = {name: name.encode() for name in AWKWARD} | {"empty": b""}
    await source.write(files)
    assert await contents(source.store) == files
    scanned = list((await scan(source.store)).files.values())
    assert await source.store.read_small(scanned) == [files[f.path] for f in scanned]


async def test_a_tree_that_was_never_written_has_no_files(source):
    listing = await scan(source.store)
    assert not listing.files
    assert listing.exists == isinstance(source.store, MemoryFileStore)


async def test_a_scan_honours_ignores_and_an_entry_does_not(source):
    kept = {".gitignore": b"*.o\n", "sub/.tfsignore": b"!b.o\n", "sub/b.o": b"1"}
    await source.write(kept | {"a.o": b"22", "sub/c.o": b"3", "tmp/x": b"4"})
    listing = await scan(source.store, "tmp/")
    assert (listing.files.keys(), listing.ignored) == (kept.keys(), 3)
    assert (await source.store.entry("a.o")).size == 2


async def test_an_entry_describes_a_file_as_the_scan_does_and_nothing_else(source):
    await source.write({"folder/file": b"content"})
    scanned = (await scan(source.store)).files["folder/file"]
    entry = await source.store.entry("folder/file")
    assert entry._replace(mtime_ns=0) == scanned._replace(mtime_ns=0)
    assert abs(entry.mtime_ns - scanned.mtime_ns) <= 10**9  # HTTP dates are coarse
    for path in "absent", "folder", "folder/file/below":
        assert await source.store.entry(path) is None


async def test_any_range_can_be_read(source):
    await source.write({"big": (data := content(LARGE))})
    file = await source.store.entry("big")
    for offset, length in [
        (0, 1),
        (5, 0),
        (MIB - 1, MIB + 2),
        (LARGE - 3, None),
        (LARGE - 3, 100),
        (LARGE, None),
    ]:
        assert await read(source.store, file, offset, length) == data[offset:][:length]


async def test_a_large_file_comes_in_bounded_pieces_in_order(source):
    await source.write({"big": (data := content(5 * MIB))})
    producer = transfer.producer_of(source.store, await source.store.entry("big"))
    await producer(interface.gathering(pieces := []))
    assert digest(b"".join(pieces)) == digest(data)
    assert max(map(len, pieces)) <= 4 * MIB


async def test_reading_ahead_stops_while_the_sink_is_stuck():
    produced = []

    async def producer(sink):
        for number in range(100):
            await sink(b"x")
            produced.append(number)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(
            transfer.read_ahead(producer), lambda data: trio.sleep_forever()
        )
        await trio.testing.wait_all_tasks_blocked()
        nursery.cancel_scope.cancel()
    assert 1 < len(produced) <= 4


async def test_a_fingerprint_changes_with_the_content_and_only_then(source):
    await source.write({"changed": b"before", "kept": b"same"})
    before = (await scan(source.store)).files
    # Reading waits out the clock's grain, as it does before a digest is trusted.
    await source.store.read_small(list(before.values()))
    await source.write({"changed": b"after!"})
    after = (await scan(source.reopen())).files
    assert 0 < len(before["kept"].fingerprint) < 128
    assert after["kept"].fingerprint == before["kept"].fingerprint
    assert after["changed"].fingerprint != before["changed"].fingerprint


async def test_a_digest_is_remembered_until_the_file_changes(source):
    await source.write({"a": b"one"})
    file = (await scan(source.store)).files["a"]
    (data,) = await source.store.read_small([file])
    source.store.remember([file._replace(sha512=digest(data))])
    assert (await scan(source.reopen())).files["a"].sha512 == digest(b"one")
    await source.write({"a": b"two"})
    assert (await scan(source.reopen())).files["a"].sha512 in ("", digest(b"two"))


@pytest.mark.parametrize("later", [b"two", b"longer"])
async def test_other_content_is_never_passed_off_as_what_was_scanned(source, later):
    await source.write({"a": b"one"})
    file = (await scan(source.store)).files["a"]
    assert await read(source.store, file) == b"one"
    await source.write({"a": later})
    with pytest.raises(Changed):
        await source.store.read_small([file])
    with pytest.raises(Changed):
        await read(source.store, file)


async def test_a_frozen_server_goes_on_giving_what_was_scanned(netfs):
    await netfs.write({"a": b"one", "b": b"two"})
    async with netfs.store.freeze():
        files = (await scan(netfs.store)).files
        await netfs.write({"a": b"other", "b": None, "c": b"new"})
        assert await netfs.store.read_small(list(files.values())) == [
            b"one",
            b"two",
        ]
        assert await contents(netfs.store) == {"a": b"one", "b": b"two"}


async def test_a_huge_ignore_file_is_refused_by_name(memory):
    await memory.write({"sub/.gitignore": bytes(MIB + 1)})
    with pytest.raises(LimitExceeded, match=r"sub/\.gitignore"):
        await scan(memory.store)


async def test_nothing_shows_before_the_commit_and_all_of_it_after(dest):
    await dest.write(before := {"replaced": b"old", "gone/file": b"old"})
    new = {"replaced": content(LARGE), "deep/er/new": b"new", "twin": b"new"}
    async with dest.store.writer() as writer:
        await prepare(dest.store, writer, new | {"gone/file": None})
        assert await contents(dest.reopen()) == before
        await writer.commit()
    assert await contents(dest.reopen()) == new
    assert not (await scan(dest.reopen())).empty_folders


async def test_an_abandoned_writer_changes_nothing_and_keeps_its_content(dest):
    await dest.write({"a": b"old"})
    async with dest.store.writer() as writer:
        await prepare(dest.store, writer, {"a": b"staged"})
    assert await contents(dest.store) == {"a": b"old"}
    async with dest.reopen().writer() as writer:
        unknown = file_of(b"unknown")
        assert await writer.missing([file_of(b"staged"), unknown]) == [unknown]


async def test_content_that_is_wrong_or_cut_short_is_not_staged(dest):
    async def broken(sink):
        await sink(b"rig")
        raise Changed("the source gave up")

    file = file_of(b"right")
    async with dest.store.writer() as writer:
        assert await writer.missing([file]) == [file]
        with pytest.raises(Damaged):
            await writer.add_small([file], [b"wrong"])
        with pytest.raises(Damaged):
            await writer.add(file, producer_of(b"wrong"))
        with pytest.raises(Changed):
            await writer.add(file, broken)
        assert await writer.missing([file]) == [file]
        await writer.add_small([file], [b"right"])
        assert await writer.missing([file]) == []


async def test_a_plan_whose_content_was_never_added_is_refused(dest):
    plan = Plan([Change("a", None, file_of(b"never added"))])
    async with dest.store.writer() as writer:
        with pytest.raises((InvalidArgument, NotFound)):
            await writer.prepare(plan, await scan(dest.store), None)
    assert await contents(dest.store) == {}


async def test_a_file_and_a_folder_can_take_each_others_place(dest):
    await dest.write({"a": b"file", "b/inner": b"inner"})
    await apply(dest.store, {"a/inner": b"1", "b": b"2", "a": None, "b/inner": None})
    assert await contents(dest.store) == {"a/inner": b"1", "b": b"2"}


async def test_the_executable_bit_changes_the_fingerprint_and_not_a_twin(dest):
    await dest.write({"run": b"#!", "twin": b"#!"})
    for attributes in EXECUTABLE, PLAIN:
        before = await dest.store.entry("run")
        assert await read(dest.store, before) == b"#!"
        await apply(dest.store, {"run": b"#!"}, attributes=attributes)
        after = await dest.store.entry("run")
        assert after.attributes.executable == attributes.executable
        assert after.fingerprint != before.fingerprint
        assert not (await dest.store.entry("twin")).attributes.executable


async def test_empty_folders_are_made_and_pruned_where_there_are_folders(dest):
    await apply(dest.store, {"file": b""}, make=["a/b", "c"])
    made = (await scan(dest.store)).empty_folders
    assert made == (["a/b", "c"] if dest.store.has_folders else [])
    await apply(dest.store, {}, prune=["c"])
    assert (await scan(dest.store)).empty_folders == made[:1]


async def test_a_conditional_plan_does_not_replace_what_changed_since_the_scan(dest):
    await dest.write({"a": b"scanned"})
    listing, new = await scan(dest.store), file_of(b"planned")
    plan = Plan([Change("a", listing.files["a"], new)], conditional=True)
    await dest.write({"a": b"someone else's"})

    async def attempt():
        async with dest.store.writer() as writer:
            await writer.add_small(await writer.missing([new]), [b"planned"])
            await writer.prepare(plan, listing, None)
            await writer.commit()

    with pytest.raises(Changed):
        await attempt()
    assert await contents(dest.store) == {"a": b"someone else's"}


async def test_a_prefix_is_a_folder_on_the_server(netfs, server):
    await netfs.write({"a/b": b"1"})
    assert files_in(server.folder) == {"top/a/b": b"1"}


async def test_names_that_would_lead_outside_are_reported_and_not_listed(memory):
    for path in "../up", "a/../../up", "a//b", "a/./c", "/root", "a/fine", "a/fine/x":
        memory.store.write(path, b"")
    listing = await scan(memory.store)
    assert list(listing.files) == ["a/fine/x"]
    assert listing.unstorable.keys() == {"..", "a/..", "a/", "a/.", "/root", "a/fine"}


def requests_of(store, operation):
    """Return a list that gains the parameters of each such request."""
    seen = []
    store._client.meta.events.register(
        f"provide-client-params.s3.{operation}", lambda params, **_: seen.append(params)
    )
    return seen


async def test_s3_follows_pages_and_asks_for_none_in_an_ignored_folder(s3, monkeypatch):
    monkeypatch.setattr(s3_module, "_PAGE", 3)
    # Some versions of rclone cannot page through files and folders together.
    kept = {".gitignore": b"/big\n", "b/1": b"", "b/2": b"", "b/c +%": b"", "b/d": b""}
    await s3.write(kept | {f"big/{number}": b"" for number in range(10)})
    asked = requests_of(s3.store, "ListObjectsV2")
    assert list((await scan(s3.store)).files) == list(kept)
    assert [request["Prefix"] for request in asked] == ["top/"] + 2 * ["top/b/"]


async def test_s3_gives_up_on_a_listing_that_goes_in_circles(s3, monkeypatch):
    page = {"Name": "b", "IsTruncated": True, "NextContinuationToken": "again"}
    monkeypatch.setattr(s3.store._client, "list_objects_v2", lambda **request: page)
    with pytest.raises(ProtocolError, match="repeats its pages"):
        await scan(s3.store)


async def test_s3_gives_fingerprints_without_reading_content(s3):
    await s3.write({"a": b"content"})
    fetched = requests_of(s3.store, "GetObject")
    file = (await scan(s3.store)).files["a"]
    assert file.fingerprint and not fetched


async def test_s3_fetches_only_a_few_ranges_ahead_of_the_sink(s3):
    async def full(data):
        raise LimitExceeded("no more")

    await s3.write({"big": b""})
    os.truncate(s3.folder / "big", 20 * MIB)
    fetched = requests_of(s3.store, "GetObject")
    with pytest.raises(LimitExceeded):
        await s3.store.stream(await s3.store.entry("big"), full)
    assert len(fetched) == 3
    assert f"bytes=0-{4 * MIB - 1}" in [request["Range"] for request in fetched]


async def test_s3_notices_an_object_that_went_away(s3):
    await s3.write({"a": b"content"})
    file = await s3.store.entry("a")
    (s3.folder / "a").unlink()
    with pytest.raises(Changed):
        await read(s3.store, file)


async def test_s3_takes_a_whole_bucket_or_a_folder_but_not_an_object(s3, open_s3):
    await s3.write({"a": b""})
    bucket = s3.folder.parent.name
    assert list((await scan(open_s3(bucket, ""))).files) == ["top/a", "topping"]
    assert list((await scan(open_s3(bucket, "top/"))).files) == ["a"]
    with pytest.raises(InvalidArgument, match="is a file, not a folder"):
        await scan(open_s3(bucket, "top/a"))


async def test_s3_names_a_wrong_bucket_or_endpoint(open_s3, nobody):
    with pytest.raises(NotFound, match=r"^there is no bucket 'absent'$"):
        await scan(open_s3("absent"))
    with pytest.raises(InvalidArgument, match=r"^'a b' is not a bucket's name$"):
        await scan(open_s3("a b"))
    with pytest.raises(Unreachable, match=f"^.*{nobody.address}.*$"):
        await scan(open_s3("any", endpoint=f"http://{nobody.address}"))


@pytest.mark.parametrize(
    ("key", "secret", "kind", "words"),
    [
        ("tester", "hush", AccessDenied, "SignatureDoesNotMatch"),
        ("stranger", "hush", AccessDenied, "InvalidAccessKeyId"),
        ("", "", AccessDenied, "set AWS_ACCESS_KEY_ID"),
        ("hush\r", "hush", InvalidArgument, "line break"),
    ],
)
async def test_s3_explains_bad_credentials_in_one_line_without_them(
    s3_server, open_s3, monkeypatch, key, secret, kind, words
):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", secret)
    with pytest.raises(kind, match=f"^.*{words}.*$") as caught:
        await scan(open_s3(s3_server.bucket().name))
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize("status", [200, 404])
async def test_a_web_page_is_not_taken_for_an_empty_bucket(open_s3, status):
    class Page(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(b"<html></html>")

    with http.server.HTTPServer(("127.0.0.1", 0), Page) as web:
        store = open_s3("any", endpoint=f"http://127.0.0.1:{web.server_port}")
        threading.Thread(target=web.handle_request, daemon=True).start()
        with pytest.raises(ProtocolError, match="check endpoint_url"):
            await scan(store)
