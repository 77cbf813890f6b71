"""``netfs.trees``, as a Python program uses it."""

import os
import random

import pytest

from netfs.errors import InvalidArgument, LimitExceeded
from netfs.trees import Location, checkout, copy, pacing, sync
from netfs.trees.filestores.server import NetfsFileStore
from support.data import content, digest, files_in
from support.fleet import ask
from support.kinds import KINDS
from support.security import FULL, WEB, with_keys
from support.trees import write

TREE = {"a": b"1", "d/b": b"22"}


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "source", TREE)


@pytest.fixture
def url(server):
    return f"netfs://{server.address}/site"


def folders_in(top):
    found = (path.relative_to(top) for path in top.rglob("*") if path.is_dir())
    return sorted(str(path) for path in found if ".netfs" not in path.parts)


def test_a_copy_reports_its_progress_and_what_it_did(source, url):
    (source / "link").symlink_to("a")
    write(source, {"bad\udcff": b""})
    seen = []
    result = copy(source, url, progress=lambda *step: seen.append(step))
    assert (result.copied, result.transferred_bytes) == (["a", "d/b"], 3)
    assert (list(result.skipped), list(result.left_out)) == (["link"], ["bad\udcff"])
    assert not result.ok
    assert seen[-1] == ("transferring", 3, 3)
    assert copy(source, url).unchanged == 2


def test_a_server_that_is_level_is_not_listed(source, url, monkeypatch):
    copy(source, url)
    with monkeypatch.context() as patch:
        patch.delattr(NetfsFileStore, "scan")
        assert copy(source, url, delete=True).unchanged == 2
    (source / "a").chmod(0o755)
    assert copy(source, url).copied == ["a"]
    (source / "a").rename(source / "b")
    assert copy(source, url, delete=True).deleted == ["a"]


def test_only_the_pages_that_differ_are_listed(source, url, folder, monkeypatch):
    monkeypatch.setattr("netfs.frontends.native.pool_jobs.MAX_PAGE", 3)
    rng, there = random.Random(0), {}
    for _ in range(8):
        names = [
            f"{rng.choice(['', 'd/', 'd-'])}{rng.randrange(40)}" for _ in range(30)
        ]
        write(source, {name: rng.choice([b"1", b"2"]) for name in names})
        here = files_in(write(source, {names[0]: None}))
        assert copy(source, url).copied == sorted(dict(here.items() - there.items()))
        assert files_in(folder / "site") == (there := there | here)


def test_sync_and_checkout(source, url, server, tmp_path, folder):
    assert sync(source, url).sent == ["a", "d/b"]
    assert sync(tmp_path / "other", url).fetched == ["a", "d/b"]
    assert sync(write(source, {"a": None})).deleted_there == ["a"]
    made = checkout("one", source, server=server.address)
    assert (made.linked, made.location[-14:]) == (["d/b"], "/checkouts/one")
    lines = f"\ufeff{digest(b'22')} 2 x\r\n{digest(b'new')} 3 y\r\n"
    refused = checkout("two", definition=lines, server=server.address)
    assert [row["path"] for row in refused.missing] == ["y"]
    assert checkout("one", erase=True, server=server.address).deleted == ["d/b"]
    assert files_in(folder) == {"site/d/b": b"22"}


@pytest.mark.parametrize(
    ("dest", "options", "message"),
    [
        ("", {}, "is not a path"),
        (None, {}, "is not a path"),
        ("s3://bucket", {}, "can only be a source"),
        ("./x", {"max_delete": -1}, "max_delete: -1 is not a whole number"),
        ("./x", {"bwlimit": "fast"}, "bwlimit: 'fast'"),
    ],
)
def test_bad_arguments_are_named(source, dest, options, message):
    with pytest.raises(InvalidArgument, match=message):
        copy(source, dest, delete=True, **options)
    with pytest.raises(TypeError, match="'dryrun'"):
        copy(source, dest, dryrun=True)


def test_max_delete_refuses_the_whole_change(source, url, folder, tmp_path):
    sync(source, url)
    sync(other := tmp_path / "other", url)
    write(source, {"a": None, "d/b": None, "new": b"3"})
    for call in (
        lambda most: copy(source, url, delete=True, max_delete=most),
        lambda most: sync(source, max_delete=most),
    ):
        with pytest.raises(LimitExceeded, match="2 files would be deleted in netfs:"):
            call(1)
    assert files_in(folder / "site") == TREE
    sync(source, max_delete=2)
    with pytest.raises(LimitExceeded, match="2 files would be deleted in file:"):
        sync(other, max_delete=0)
    assert files_in(other) == TREE


def test_ignore_rules_count_their_files_and_can_be_turned_off(source, url, tmp_path):
    more = {".gitignore": b"d/", "d/e/c": b"3", ".git/HEAD": b"4", "z.pyc": b"5"}
    write(source, more | {".netfs-0123456789abcdef": b"half a download"})
    assert copy(source, url, global_ignores=["*.pyc"]).ignored_files == 3
    copy(source, url, global_ignores=["*.pyc"], no_ignore=True)
    assert copy(url, tmp_path / "some").ignored_files == 2
    copy(url, tmp_path / "all", no_ignore=True)
    assert files_in(tmp_path / "all") == TREE | more


@pytest.mark.parametrize("limit", [{"max_operations": 2}, {"max_file_size": 10}])
@pytest.mark.parametrize("command", ["copy", "sync", "checkout"])
def test_a_limit_refuses_before_any_content_is_sent(
    start_server, source, folder, limit, command
):
    address = start_server(**limit).address
    write(source, {"z": content(11)})
    with pytest.raises(LimitExceeded, match=next(iter(limit)).replace("_", "-")):
        if command == "checkout":
            checkout("id", source, server=address)
        else:
            {"copy": copy, "sync": sync}[command](source, f"netfs://{address}/")
    assert not any(files for _, _, files in os.walk(folder / ".netfs/pool"))


def test_each_store_has_limits_of_its_own(source, url, tmp_path, monkeypatch):
    booked, book = [], pacing.RateLimit._book

    def counting(self, amount):
        booked.append((self._own, amount))
        return book(self, amount)

    copy(source, url)
    monkeypatch.setattr(pacing.RateLimit, "_book", counting)
    slow = Location(url, read_bwlimit="1MB", write_bwlimit=2, request_rate=5000)
    copy(slow, tmp_path / "back", bwlimit=10**7)
    totals = {rate: sum(n for r, n in booked if r == rate) for rate, _ in booked}
    assert (totals[10**6], totals[10**7], 2 in totals) == (3, 3, False)
    assert totals[5000] > 2


@pytest.mark.parametrize("kind", KINDS)
def test_empty_folders_survive_a_round_trip(start_server, source, tmp_path, kind):
    server, back = start_server(kind=kind), tmp_path / "back"
    url = f"netfs://{server.address}/site"
    for name in "d/empty", "x/y/z", "gives-way":
        (source / name).mkdir(parents=True)
    assert "x/y/z/" in copy(source, url).copied
    assert copy(source, url, delete=True).copied == []
    copy(url, back)
    assert folders_in(back) == folders_in(source)
    assert [e["name"] for e in ask(server, "list")["entries"]] == ["site/a", "site/d/b"]

    for name in "d/empty", "gives-way":
        (source / name).rmdir()
    copy(write(source, {"gives-way": b"3"}), url)
    assert copy(source, url, delete=True).deleted == ["d/empty/"]
    copy(url, back, delete=True)
    assert (folders_in(back), files_in(back)) == (folders_in(source), files_in(source))


def test_empty_folders_are_synced_both_ways(source, url, tmp_path):
    other = tmp_path / "other"

    def settled():
        sync(source, url), sync(other, url), sync(source)
        assert folders_in(source) == folders_in(other)
        again = sync(other)
        assert not [*again.sent, *again.fetched, *again.deleted_there]
        return folders_in(other)

    (source / "e/f").mkdir(parents=True)
    assert settled() == ["d", "e", "e/f"]
    (other / "d/b").unlink()
    (source / "e/f").rmdir()
    assert settled() == ["d", "e"]
    write(source, {"e/file": b"1"})
    (other / "d").rmdir()
    assert settled() == ["e"]
    write(other, {"e/file": None})
    assert settled() == []


def test_empty_folders_keep_to_the_grants(start_server, source, tmp_path):
    server = start_server(authenticator=with_keys(tmp_path))
    url = f"netfs://{server.address}/"
    for name in "private/secret", "uploads/mine":
        (tmp_path / "tree" / name).mkdir(parents=True)
    for command in copy, sync, sync:
        skipped = command(tmp_path / "tree", url, token=WEB).skipped
        assert "may not write" in skipped["private/secret"]
    copy(tmp_path / "tree", url, token=FULL)
    copy(Location(url, token=WEB), tmp_path / "back")
    assert folders_in(tmp_path / "back") == ["uploads", "uploads/mine"]


@pytest.mark.parametrize("kind", ["folder", "proxy"])
def test_a_tree_may_be_exactly_at_the_limits(start_server, source, kind):
    address = start_server(kind=kind, max_operations=2, max_file_size=2).address
    assert checkout("id", source, server=address).linked == list(TREE)
    assert copy(source, f"netfs://{address}/copied").copied == list(TREE)
    assert checkout("id", erase=True, server=address).deleted == list(TREE)


@pytest.mark.parametrize("third", ["an empty folder", "an edit of the same size"])
@pytest.mark.parametrize("dry_run", [False, True])
def test_every_kind_of_change_counts_before_content_is_sent(
    start_server, source, folder, third, dry_run
):
    url = f"netfs://{start_server(max_operations=2).address}/"
    copy(source, url)
    write(source, {"new": b"3", "newer": b"4"})
    (source / "e").mkdir() if "folder" in third else write(source, {"a": b"5"})
    pool = files_in(folder / ".netfs/pool")
    with pytest.raises(LimitExceeded, match="3 changes"):
        copy(source, url, dry_run=dry_run)
    assert files_in(folder / ".netfs/pool") == pool
