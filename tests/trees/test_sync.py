"""Two-way sync: what travels, and what is kept when both sides changed."""

import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from netfs.core.names import covers
from netfs.errors import NameClash, NotFound, StorageError
from netfs.trees.filestores.local_writer import LocalStage
from netfs.trees.filestores.server_writer import RemoteStage
from support.data import LONGEST, rot
from support.trees import Remote, aside, before, disguise, killed_at, read, sync, write

BASE = {"x.txt": b"base", "d/y": b"inner"}
HERE, THERE = b"from here", b"from over there"


@pytest.fixture
def remote(server, conn):
    return Remote(server.address, conn)


@pytest.fixture
def home(tmp_path, remote):
    """A folder that is in step with `remote`."""
    sync(folder := write(tmp_path / "home", BASE), remote)
    return folder


def assert_settled(home, remote, files):
    assert read(home) == read(remote) == files
    again = sync(home, remote)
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
def test_an_edit_reaches_the_other_side(home, remote, edit, where):
    for side in {"here": [home], "there": [remote], "both": [home, remote]}[where]:
        write(side, edit)
    assert not sync(home, remote).done.conflicts
    assert_settled(home, remote, {p: data for p, data in (BASE | edit).items() if data})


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
def test_a_conflict_keeps_both_versions_and_says_so(home, remote, kind):
    here, there, expected = CONFLICTS[kind]
    write(home, here)
    write(remote, there)
    assert len(sync(home, remote).done.conflicts) == 1
    assert_settled(home, remote, expected)


def test_a_conflict_can_recur_though_its_copies_are_ignored(home, remote):
    name = aside("x.txt", HERE)
    for number in range(3):
        write(home, {"x.txt": HERE} | ({name: b"notes"} if number == 2 else {}))
        write(remote, {"x.txt": b"%d" % number})
        assert sync(home, remote, global_ignores=["*.conflict-*"]).done.conflicts
    assert set(read(home).values()) == {b"inner", b"2", b"notes", HERE}


def test_an_edit_here_during_the_sync_is_not_overwritten(home, remote):
    write(remote, {"x.txt": THERE, "d/y": None, "n": THERE})
    late = {"x.txt": HERE, "d/y": HERE, "n": HERE}
    with before(LocalStage, "commit", lambda: write(home, late)):
        assert sync(home, remote).done.conflicts.keys() == late.keys()
    kept = {aside("x.txt", HERE): HERE, aside("n", HERE): HERE}
    assert_settled(home, remote, {"x.txt": THERE, "n": THERE, "d/y": HERE} | kept)


@pytest.mark.parametrize("edit", [{"x.txt": HERE}, {"x.txt": None}, {"n": HERE}])
def test_a_commit_there_during_the_sync_is_not_overwritten(home, remote, edit):
    write(home, edit)
    with before(
        RemoteStage, "prepare", lambda: write(remote, dict.fromkeys(edit, THERE))
    ):
        assert sync(home, remote).done.conflicts.keys() == edit.keys()
    assert read(home) == read(remote)
    assert {THERE, *edit.values()} - {None} <= set(read(home).values())


def test_an_edit_that_kept_size_and_mtime_is_not_overwritten(home, remote):
    disguise(home / "x.txt", b"edit")
    sync(home, write(remote, {"x.txt": THERE}))
    assert read(home)[aside("x.txt", b"edit")] == b"edit"


def test_a_rename_and_an_executable_bit_travel_without_content(home, remote, tmp_path):
    sync(second := tmp_path / "second", remote)
    (home / "d").rename(home / "e")
    (home / "x.txt").chmod(0o755)
    assert sync(home, remote).transferred == sync(second, remote).transferred == 0
    assert read(second) == {"x.txt": b"base", "e/y": b"inner"}
    assert (second / "x.txt").stat().st_mode & 0o100


def test_many_names_of_one_file_can_be_replaced(home, remote):
    names = [f"link{number}" for number in range(9)]
    for name in names:
        os.link(home / "x.txt", home / name)
    sync(home, remote)
    sync(home, write(remote, dict.fromkeys(names, THERE)))
    assert read(home) == BASE | dict.fromkeys(names, THERE)


def test_a_file_that_becomes_ignored_is_deleted_on_neither_side(home, remote):
    rules = {".gitignore": b"*.txt\n"}
    sync(write(home, rules), remote)
    assert_settled(home, remote, BASE | rules)
    sync(home, write(remote, {"x.txt": None}))
    assert read(home) == BASE | rules
    sync(write(home, {".gitignore": None}), remote)
    assert_settled(home, remote, BASE)


def test_a_folder_with_an_ignored_file_does_not_give_way(home, remote):
    write(home, {"d/.git/HEAD": b"1"})
    with pytest.raises(NameClash, match="has to stay"):
        sync(home, write(remote, {"d/y": None, "d": THERE}))
    assert read(home) == BASE | {"d/.git/HEAD": b"1"}


def test_a_symlink_neither_deletes_files_nor_lets_them_through(home, remote, tmp_path):
    (home / "d").rename(outside := tmp_path / "outside")
    (home / "d").symlink_to(outside)
    run = sync(home, write(remote, {"d/new": THERE}))
    assert run.left_out.keys() == {"d/y", "d/new"}
    assert (read(outside), read(remote)) == ({"y": b"inner"}, BASE | {"d/new": THERE})


def test_a_server_that_lost_everything_is_filled_again(server, home, remote):
    server.stop()
    shutil.rmtree(server.folder)
    server.start()
    sync(home, remote)
    assert_settled(home, remote, BASE)


def test_a_server_restored_from_a_backup_undoes_no_edit(server, home, remote, tmp_path):
    write(home, {"edited": b"old", "back": b"old"})
    sync(home, remote)
    write(home, {"back": None})
    sync(home, remote)
    server.stop()
    shutil.copytree(server.folder, tmp_path / "backup")
    server.start()
    sync(write(home, {"edited": b"new", "back": b"new"}), remote)
    server.stop()
    shutil.rmtree(server.folder)
    (tmp_path / "backup").rename(server.folder)
    server.start()
    sync(home, remote)
    assert read(home) == read(remote)
    assert read(home)[aside("edited", b"new")] == read(home)["back"] == b"new"


def test_a_file_that_the_server_found_damaged_is_sent_again(server, home, remote, raw):
    rot(server.folder / "tree/x.txt")
    raw(server).hello().fetch("tree/x.txt")
    sync(home, remote)
    assert_settled(home, remote, BASE)


def test_the_base_of_one_remote_deletes_nothing_with_another(home, remote):
    second = write(remote.at("second"), {"x.txt": THERE, "d/y": b"inner"})
    sync(home, write(second, {"d/y": None}))
    kept = {"x.txt": THERE, aside("x.txt", b"base"): b"base"}
    assert_settled(home, second, BASE | kept)


def test_a_damaged_base_stops_the_sync_until_it_is_removed(home, remote):
    state = home / ".netfs/sync_state.jsonl"
    state.write_bytes(state.read_bytes()[:-9])
    write(home, {"x.txt": None})
    with pytest.raises(StorageError, match="is damaged; remove it"):
        sync(home, remote)
    state.unlink()
    sync(home, remote)
    assert_settled(home, remote, BASE)


def test_a_dry_run_changes_neither_side_nor_the_base(home, remote):
    def state():
        return read(home), read(home / ".netfs"), read(remote)

    write(home, {"x.txt": HERE, "d/y": None})
    write(remote, {"x.txt": THERE})
    old = state()
    planned = sync(home, remote, dry_run=True).done
    assert state() == old
    assert planned == sync(home, remote).done


def test_two_missing_sides_are_a_mistake(remote, tmp_path):
    with pytest.raises(NotFound, match="neither"):
        sync(tmp_path / "typo", remote)
    assert not (tmp_path / "typo").exists()


def test_one_folder_takes_one_sync_at_a_time(home, remote):
    def second():
        with ThreadPoolExecutor() as pool:
            errors.append(pool.submit(sync, home, remote).exception())

    errors = []
    with before(LocalStage, "commit", second):
        sync(home, remote)
    assert "another copy or sync" in str(errors[0])


@pytest.mark.parametrize("number", range(2))
def test_two_folders_converge_and_no_edit_is_lost(remote, tmp_path, number):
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
            killed_at(chance.randrange(25), partial(sync, folder, remote))
        else:
            sync(folder, remote)
            assert read(folder) == read(remote)
    for folder in *folders, folders[0]:
        sync(folder, remote)
    assert read(folders[0]) == read(folders[1]) == read(remote)
    assert alive <= set(read(remote).values())
