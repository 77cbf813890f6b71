"""What a copy does to its destination, and what it reads and sends for that."""

import os

import pytest

from netfs.errors import InvalidArgument, NameClash, NotFound
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.local_writer import LocalWriter
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.filestores.server_writer import NetfsWriter
from support.data import LARGE, content
from support.fleet import ask
from support.trees import ServerTree, before, copy, disguise, read, write

TREE = {"a": b"1", "d/b": b"22", "d/e/語": b"333", "d/twin": b"22", "nothing": b""}


@pytest.fixture
def server_tree(server, conn):
    return ServerTree(server.address, conn)


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "source", TREE)


@pytest.fixture(params=["folder", "netfs"])
def dest(request, tmp_path):
    if request.param == "folder":
        return tmp_path / "dest"
    return request.getfixturevalue("server_tree")


@pytest.mark.parametrize("kind", ["folder", "proxy"])
def test_a_tree_goes_in_as_one_transaction_and_comes_back_the_same(
    start_server, configure, source, tmp_path, kind
):
    server = start_server(kind=kind)
    server_tree = write(
        ServerTree(server.address, configure(server).connect()), {"old": b"0"}
    )
    files = TREE | {"large": content(LARGE)}
    write(source, files)
    (source / "a").chmod(0o755)
    os.utime(source / "a", ns=(0, 1234567890_123456789))
    seen = []
    with before(NetfsWriter, "commit", lambda: seen.append(read(server_tree))):
        copy(source, server_tree, delete=True)
    assert seen == [{"old": b"0"}]
    entries = ask(server, "list", prefix="", after="", limit=100)["entries"]
    assert len({entry["stamp"] for entry in entries}) == 1

    copy(server_tree, back := tmp_path / "back")
    assert read(back) == files
    assert [path for path in files if (back / path).stat().st_mode & 0o111] == ["a"]
    assert (back / "a").stat().st_mtime_ns == 1234567890_123456789
    assert not (back / ".netfs").exists()


def test_a_fetch_is_one_committed_state_while_somebody_commits(server_tree, tmp_path):
    old = {"a": b"1", "gone": b"2", "large": content(LARGE)}
    new = {"a": b"3", "gone": None, "large": b"4", "more": b"5"}
    write(server_tree, old)
    with before(LocalWriter, "missing", lambda: write(server_tree, new)):
        copy(server_tree, tmp_path / "dest")
    assert read(tmp_path / "dest") == old


def test_a_folder_is_untouched_until_everything_is_staged(source, tmp_path):
    dest, seen = write(tmp_path / "dest", {"a": b"old", "extra": b"x"}), []

    def look():
        seen.append((read(dest), sorted(read(dest / ".netfs/stage").values())))

    with before(LocalWriter, "commit", look):
        copy(source, dest, delete=True)
    assert seen == [({"a": b"old", "extra": b"x"}, sorted(TREE.values()))]
    assert read(dest) == TREE


def test_an_unchanged_tree_reads_no_content(source, dest, monkeypatch):
    assert copy(source, dest).transferred == 6  # the twins travel once
    for store in LocalFileStore, NetfsFileStore:
        monkeypatch.delattr(store, "read_small")
        monkeypatch.delattr(store, "stream")
    for run in copy(source, dest), copy(dest, source):
        assert (run.done.unchanged, run.done.plan.changes) == (len(TREE), [])


@pytest.mark.parametrize("batch", [1, 2, 1000])
def test_files_that_a_copy_placed_are_not_read_by_the_next(
    source, tmp_path, monkeypatch, batch
):
    monkeypatch.setattr("netfs.trees.filestores.local_writer._DIGEST_BATCH", batch)
    copy(source, dest := write(tmp_path / "dest", {"a": b"0"}))
    monkeypatch.delattr(LocalFileStore, "read_small")
    assert copy(source, dest).done.unchanged == len(TREE)


def test_content_is_asked_about_in_several_batches(source, server_tree, monkeypatch):
    write(server_tree.at("other"), {"known": b"22"})
    monkeypatch.setattr("netfs.protocol.wire.MAX_NAMES", 2)
    assert copy(source, server_tree).transferred == 4
    assert read(server_tree) == TREE


def test_a_renamed_folder_sends_no_content_in_either_direction(
    source, server_tree, tmp_path
):
    write(source, {"d/large": content(LARGE)})
    copy(source, server_tree)
    copy(server_tree, back := tmp_path / "back")
    (source / "d").rename(source / "renamed")
    assert copy(source, server_tree, delete=True).transferred == 0
    assert copy(server_tree, back, delete=True).transferred == 0
    assert read(back) == read(source)
    assert not (back / "d").exists()


def test_a_copy_between_prefixes_sends_no_content(server_tree):
    assert copy(write(server_tree, TREE), server_tree.at("second")).transferred == 0
    assert read(server_tree.at("second")) == TREE


def test_a_change_is_seen_though_size_and_mtime_were_kept(source, dest):
    copy(source, dest)
    disguise(source / "a", b"9")
    copy(source, dest)
    assert read(dest) == TREE | {"a": b"9"}


def test_such_a_change_in_the_destination_is_put_right(source, tmp_path):
    copy(source, dest := tmp_path / "dest")
    disguise(dest / "a", b"9")
    copy(source, dest)
    assert read(dest) == TREE


def test_a_new_executable_bit_needs_no_content(source, dest, tmp_path):
    copy(source, dest)
    (source / "a").chmod(0o755)
    assert copy(source, dest).transferred == 0
    copy(dest, tmp_path / "back")
    assert (tmp_path / "back/a").stat().st_mode & 0o100


@pytest.mark.parametrize("reading", [1, 2], ids=["hashed", "sent"])
def test_a_file_that_changes_while_it_is_read_arrives_whole(
    source, dest, monkeypatch, reading
):
    write(source, {"large": content(LARGE)})
    real, passes = LocalFileStore._part, []

    def part(self, file, fd, offset, size):
        if offset == 1 << 20:
            passes.append(file)
            if len(passes) == reading:
                disguise(source / "large", content(LARGE, 1))
        return real(self, file, fd, offset, size)

    monkeypatch.setattr(LocalFileStore, "_part", part)
    copy(source, dest)
    assert read(dest) == TREE | {"large": content(LARGE, 1)}


def test_a_file_that_never_rests_is_left_out(source, dest):
    def grow():
        write(source, {"a": (source / "a").read_bytes() + b"+"})

    write(dest, {"a": b"old"})
    with before(LocalFileStore, "read_small", grow, times=99):
        assert copy(source, dest, delete=True).left_out == {"a": "it keeps changing"}
    assert read(dest) == TREE | {"a": b"old"}


def test_a_folder_that_holds_the_digest_cache_can_be_copied(source, dest, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(source / ".cache"))
    copy(source, dest)
    assert list(copy(source, dest).skipped) == [".cache/netfs/digests"]
    assert read(dest) == TREE


def test_a_damaged_digest_cache_costs_only_time(source, dest, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    copy(source, dest)
    for path in (tmp_path / "cache/netfs/digests").iterdir():
        data = bytearray(path.read_bytes())
        data[20] ^= 1
        path.write_bytes(data[:-1])
    again = copy(source, dest)
    assert again.hashed
    assert again.done.unchanged == len(TREE)


def test_extra_files_go_only_with_delete(source, dest):
    copy(source, write(dest, {"x/extra": b"x"}))
    assert read(dest) == TREE | {"x/extra": b"x"}
    copy(source, dest, delete=True)
    assert read(dest) == TREE


def test_delete_spares_what_either_side_or_the_settings_ignore(source, dest):
    rules = {".gitignore": b"*.log\n"}
    spared = {"a.log": b"1", "d/.git/HEAD": b"2", "d/.netfs/x": b"3", "b.tmp": b"4"}
    spared |= {"own/.tfsignore": b"*\n", "own/file": b"5"}
    write(source, rules | {"mine.log": b"6", ".git/HEAD": b"7"})
    write(dest, spared | {"extra": b"8"})
    copy(source, dest, delete=True, global_ignores=["*.tmp"])
    assert read(dest) == TREE | rules | spared


def test_delete_keeps_an_ignore_file_that_a_second_run_needs(source, dest):
    spared = {".gitignore": b".env\n", "d/.env": b"secret"}
    write(dest, spared | {"idle/.gitignore": b"*.o\n"})
    for _ in range(2):
        assert list(copy(source, dest, delete=True).skipped) == [".gitignore"]
        assert read(dest) == TREE | spared


def test_delete_spares_the_namesake_of_a_symlink(source, dest):
    (source / "link").symlink_to("d")
    copy(source, write(dest, {"link/b": b"kept"}), delete=True)
    assert read(dest) == TREE | {"link/b": b"kept"}


@pytest.mark.parametrize("files", [{}, {".git/HEAD": b""}], ids=["missing", "empty"])
def test_delete_refuses_a_source_without_files_unless_forced(dest, tmp_path, files):
    source = write(tmp_path / "source", files)
    write(dest, {"a": b"1", ".git/HEAD": b"2"})
    with pytest.raises(InvalidArgument, match="--force"):
        copy(source, dest, delete=True)
    assert len(read(dest)) == 2
    copy(source, dest, delete=True, force=True)
    assert read(dest) == {".git/HEAD": b"2"}


def test_a_missing_source_makes_no_destination(dest, tmp_path):
    with pytest.raises(NotFound, match="does not exist"):
        copy(dest, tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_delete_removes_many_names_of_one_file(source, tmp_path):
    dest = write(tmp_path / "dest", {"x": b"linked"})
    for number in range(9):
        os.link(dest / "x", dest / f"x{number}")
    copy(source, dest, delete=True)
    assert read(dest) == TREE


def test_a_dry_run_tells_the_changes_and_makes_none(source, dest):
    write(dest, old := {"a": b"9", "d/b": b"22", "extra": b"x"})
    planned = copy(source, dest, delete=True, dry_run=True)
    assert (read(dest), planned.transferred) == (old, 0)
    done = copy(source, dest, delete=True)
    assert done.transferred
    assert [c.path for c in planned.done.plan.changes] == [
        c.path for c in done.done.plan.changes
    ]


def test_a_file_in_the_way_of_a_folder_is_replaced(source, dest):
    copy(source, write(dest, {"d": b"file"}))
    assert read(dest) == TREE


def test_a_folder_in_the_way_of_a_file_needs_delete(source, dest):
    write(dest, {"a/b/c": b"inner"})
    with pytest.raises(NameClash, match="--delete"):
        copy(source, dest)
    assert read(dest) == {"a/b/c": b"inner"}
    copy(source, dest, delete=True)
    assert read(dest) == TREE


def test_a_folder_with_an_ignored_file_never_gives_way(source, dest):
    write(dest, old := {"a/.git/HEAD": b"1", "a/b": b"2"})
    with pytest.raises(NameClash):
        copy(source, dest, delete=True)
    assert read(dest) == old


def test_a_tree_is_not_copied_into_or_over_itself(source):
    for pair in (source, source / "d"), (source / "d", source), (source, source):
        with pytest.raises(InvalidArgument, match="overlap"):
            copy(*pair, delete=True)
    assert read(source) == TREE
