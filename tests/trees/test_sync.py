"""Two-way sync: what travels, and what is kept when both sides changed."""

import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from netfs.core.names import covers
from netfs.errors import NameClash, NotFound, StorageError
from netfs.trees.filestores.local_writer import LocalWriter
from netfs.trees.filestores.server_writer import NetfsWriter
from support.data import LONGEST, rot
from support.trees import (
    ServerTree,
    aside,
    before,
    disguise,
    killed_at,
    read,
    sync,
    write,
)

BASE = {"x.txt": b"base", "d/y": b"inner"}
HERE, THERE = b"from here", b"from over there"


@pytest.fixture
def server_tree(server, conn):
    return ServerTree(server.address, conn)


@pytest.fixture
def home(tmp_path, server_tree):
    """A folder that is in step with `server_tree`."""
    sync(folder := write(tmp_path / "home", BASE), server_tree)
    return folder


def assert_settled(home, server_tree, files):
    assert read(home) == read(server_tree) == files
    again = sync(home, server_tree)
    assert (again.done, again.hashed, again.transferred) == (([], [], {}), 0, 0)
    assert os.listdir(home / ".netfs") == ["sync_state.jsonl"]


@pytest.mark.parametrize(
    "edit",
    [
        {"new": b"1", "x.txt": b"2", "d/y": None},
        {"x.txt": None, "x.txt/inner": b"1"},
        {"d/y": None, "d": b"1"},
    ],
    ids=["add, change, delete", "file to folder", "folder to file"],
)
@pytest.mark.parametrize("where", ["here", "there", "both"])
def test_an_edit_reaches_the_other_side(home, server_tree, edit, where):
    for side in {"here": [home], "there": [server_tree], "both": [home, server_tree]}[
        where
    ]:
        write(side, edit)
    assert not sync(home, server_tree).done.conflicts
    assert_settled(
        home, server_tree, {p: data for p, data in (BASE | edit).items() if data}
    )


CONFLICTS = {
    "both change": (
        {"x.txt": HERE},
        {"x.txt": THERE},
        BASE | {"x.txt": THERE, aside("x.txt", HERE): HERE},
    ),
    "both add": (
        {"n": HERE},
        {"n": THERE},
        BASE | {"n": THERE, aside("n", HERE): HERE},
    ),
    "change, delete": ({"x.txt": HERE}, {"x.txt": None}, BASE | {"x.txt": HERE}),
    "delete, change": ({"x.txt": None}, {"x.txt": THERE}, BASE | {"x.txt": THERE}),
    "file, folder": (
        {"n": HERE},
        {"n/f": THERE},
        BASE | {"n/f": THERE, aside("n", HERE): HERE},
    ),
    "folder, file": (
        {"n/f": HERE},
        {"n": THERE},
        BASE | {"n/f": HERE, aside("n", THERE): THERE},
    ),
    "add to a folder that became a file": (
        {"d/z": HERE},
        {"d/y": None, "d": THERE},
        {"x.txt": b"base", "d/z": HERE, aside("d", THERE): THERE},
    ),
    "the copy's name is taken": (
        {"n": HERE, aside("n", HERE): b"other"},
        {"n": THERE},
        BASE | {"n": THERE, aside("n", HERE): b"other", aside("n", HERE) + "-1": HERE},
    ),
    "the longest name": (
        {LONGEST: HERE},
        {LONGEST: THERE},
        BASE | {LONGEST: THERE, aside(LONGEST[:79], HERE): HERE},
    ),
}


@pytest.mark.parametrize("kind", CONFLICTS)
def test_a_conflict_keeps_both_versions_and_says_so(home, server_tree, kind):
    here, there, expected = CONFLICTS[kind]
    write(home, here)
    write(server_tree, there)
    assert len(sync(home, server_tree).done.conflicts) == 1
    assert_settled(home, server_tree, expected)


def test_a_conflict_can_recur_though_its_copies_are_ignored(home, server_tree):
    name = aside("x.txt", HERE)
    for number in range(3):
        write(home, {"x.txt": HERE} | ({name: b"notes"} if number == 2 else {}))
        write(server_tree, {"x.txt": b"%d" % number})
        assert sync(home, server_tree, global_ignores=["*.conflict-*"]).done.conflicts
    assert set(read(home).values()) == {b"inner", b"2", b"notes", HERE}


def test_an_edit_here_during_the_sync_is_not_overwritten(home, server_tree):
    write(server_tree, {"x.txt": THERE, "d/y": None, "n": THERE})
    late = {"x.txt": HERE, "d/y": HERE, "n": HERE}
    with before(LocalWriter, "commit", lambda: write(home, late)):
        assert sync(home, server_tree).done.conflicts.keys() == late.keys()
    kept = {aside("x.txt", HERE): HERE, aside("n", HERE): HERE}
    assert_settled(home, server_tree, {"x.txt": THERE, "n": THERE, "d/y": HERE} | kept)


@pytest.mark.parametrize("edit", [{"x.txt": HERE}, {"x.txt": None}, {"n": HERE}])
def test_a_commit_there_during_the_sync_is_not_overwritten(home, server_tree, edit):
    write(home, edit)
    with before(
        NetfsWriter, "prepare", lambda: write(server_tree, dict.fromkeys(edit, THERE))
    ):
        assert sync(home, server_tree).done.conflicts.keys() == edit.keys()
    assert read(home) == read(server_tree)
    assert {THERE, *edit.values()} - {None} <= set(read(home).values())


def test_an_edit_that_kept_size_and_mtime_is_not_overwritten(home, server_tree):
    disguise(home / "x.txt", b"edit")
    sync(home, write(server_tree, {"x.txt": THERE}))
    assert read(home)[aside("x.txt", b"edit")] == b"edit"


def test_a_rename_and_an_executable_bit_travel_without_content(
    home, server_tree, tmp_path
):
    sync(second := tmp_path / "second", server_tree)
    (home / "d").rename(home / "e")
    (home / "x.txt").chmod(0o755)
    assert (
        sync(home, server_tree).transferred
        == sync(second, server_tree).transferred
        == 0
    )
    assert read(second) == {"x.txt": b"base", "e/y": b"inner"}
    assert (second / "x.txt").stat().st_mode & 0o100


def test_many_names_of_one_file_can_be_replaced(home, server_tree):
    names = [f"link{number}" for number in range(9)]
    for name in names:
        os.link(home / "x.txt", home / name)
    sync(home, server_tree)
    sync(home, write(server_tree, dict.fromkeys(names, THERE)))
    assert read(home) == BASE | dict.fromkeys(names, THERE)


def test_a_file_that_becomes_ignored_is_deleted_on_neither_side(home, server_tree):
    rules = {".gitignore": b"*.txt\n"}
    sync(write(home, rules), server_tree)
    assert_settled(home, server_tree, BASE | rules)
    sync(home, write(server_tree, {"x.txt": None}))
    assert read(home) == BASE | rules
    sync(write(home, {".gitignore": None}), server_tree)
    assert_settled(home, server_tree, BASE)


def test_a_folder_with_an_ignored_file_does_not_give_way(home, server_tree):
    write(home, {"d/.git/HEAD": b"1"})
    with pytest.raises(NameClash, match="has to stay"):
        sync(home, write(server_tree, {"d/y": None, "d": THERE}))
    assert read(home) == BASE | {"d/.git/HEAD": b"1"}


def test_a_symlink_neither_deletes_files_nor_lets_them_through(
    home, server_tree, tmp_path
):
    (home / "d").rename(outside := tmp_path / "outside")
    (home / "d").symlink_to(outside)
    run = sync(home, write(server_tree, {"d/new": THERE}))
    assert run.left_out.keys() == {"d/y", "d/new"}
    assert (read(outside), read(server_tree)) == (
        {"y": b"inner"},
        BASE | {"d/new": THERE},
    )


def test_a_server_that_lost_everything_is_filled_again(server, home, server_tree):
    server.stop()
    shutil.rmtree(server.folder)
    server.start()
    sync(home, server_tree)
    assert_settled(home, server_tree, BASE)


def test_a_server_restored_from_a_backup_undoes_no_edit(
    server, home, server_tree, tmp_path
):
    write(home, {"edited": b"old", "back": b"old"})
    sync(home, server_tree)
    write(home, {"back": None})
    sync(home, server_tree)
    server.stop()
    shutil.copytree(server.folder, tmp_path / "backup")
    server.start()
    sync(write(home, {"edited": b"new", "back": b"new"}), server_tree)
    server.stop()
    shutil.rmtree(server.folder)
    (tmp_path / "backup").rename(server.folder)
    server.start()
    sync(home, server_tree)
    assert read(home) == read(server_tree)
    assert read(home)[aside("edited", b"new")] == read(home)["back"] == b"new"


def test_a_file_that_the_server_found_damaged_is_sent_again(
    server, home, server_tree, raw
):
    rot(server.folder / "tree/x.txt")
    raw(server).hello().fetch("tree/x.txt")
    sync(home, server_tree)
    assert_settled(home, server_tree, BASE)


def test_the_base_of_one_prefix_deletes_nothing_with_another(home, server_tree):
    second = write(server_tree.at("second"), {"x.txt": THERE, "d/y": b"inner"})
    sync(home, write(second, {"d/y": None}))
    kept = {"x.txt": THERE, aside("x.txt", b"base"): b"base"}
    assert_settled(home, second, BASE | kept)


def test_a_damaged_base_stops_the_sync_until_it_is_removed(home, server_tree):
    state = home / ".netfs/sync_state.jsonl"
    state.write_bytes(state.read_bytes()[:-9])
    write(home, {"x.txt": None})
    with pytest.raises(StorageError, match="is damaged; remove it"):
        sync(home, server_tree)
    state.unlink()
    sync(home, server_tree)
    assert_settled(home, server_tree, BASE)


def test_a_dry_run_changes_neither_side_nor_the_base(home, server_tree):
    def state():
        return read(home), read(home / ".netfs"), read(server_tree)

    write(home, {"x.txt": HERE, "d/y": None})
    write(server_tree, {"x.txt": THERE})
    old = state()
    planned = sync(home, server_tree, dry_run=True).done
    assert state() == old
    assert planned == sync(home, server_tree).done


def test_two_missing_sides_are_a_mistake(server_tree, tmp_path):
    with pytest.raises(NotFound, match="neither"):
        sync(tmp_path / "typo", server_tree)
    assert not (tmp_path / "typo").exists()


def test_one_folder_takes_one_sync_at_a_time(home, server_tree):
    def second():
        with ThreadPoolExecutor() as threads:
            errors.append(threads.submit(sync, home, server_tree).exception())

    errors = []
    with before(LocalWriter, "commit", second):
        sync(home, server_tree)
    assert "another copy or sync" in str(errors[0])


@pytest.mark.parametrize("number", range(2))
def test_two_folders_converge_and_no_edit_is_lost(server_tree, tmp_path, number):
    """Content may go only where somebody who had it overwrote or deleted it."""
    chance, alive = random.Random(number), set()
    folders = [write(tmp_path / name, {"start": b"start"}) for name in "ab"]
    for turn in range(25):
        folder = chance.choice(folders)
        for edit in range(chance.randrange(4)):
            files = read(folder)
            path = chance.choice(["p", "q", "p/r", "p/r/s", "q/t", *sorted(files)[:2]])
            gone = [p for p in files if covers(p, path) or covers(path, p)]
            alive -= {files[p] for p in gone}
            write(folder, dict.fromkeys(gone))
            # A killed sync may leave empty folders.
            shutil.rmtree(folder / path, ignore_errors=True)
            if chance.random() < 0.75:
                alive.add(data := f"{turn}.{edit}".encode())
                write(folder, {path: data})
        if chance.random() < 0.3:
            killed_at(chance.randrange(25), partial(sync, folder, server_tree))
        else:
            sync(folder, server_tree)
            assert read(folder) == read(server_tree)
    for folder in *folders, folders[0]:
        sync(folder, server_tree)
    assert read(folders[0]) == read(folders[1]) == read(server_tree)
    assert alive <= set(read(server_tree).values())
