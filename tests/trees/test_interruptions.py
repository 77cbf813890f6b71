"""A copy or a sync dies at each of its steps in turn, and is run again."""

import itertools
import os
from functools import partial

import pytest

from netfs.trees.filestores.local_writer import LocalWriter
from netfs.trees.filestores.server_writer import NetfsWriter
from netfs.trees.two_way.sync_state import SyncState
from support.trees import (
    Killed,
    ServerTree,
    aside,
    before,
    copy,
    killed_at,
    read,
    sync,
    write,
)

OLD = {"changed": b"old", "gone": b"gone", "moved": b"moved", "f": b"f", "d/x": b"x"}
NEW = {"changed": b"new", "twin": b"new", "to": b"moved", "f/y": b"y", "d": b"d"}


@pytest.fixture
def server_tree(server, conn):
    return ServerTree(server.address, conn)


def die():
    raise Killed


def test_a_copy_into_a_folder_leaves_whole_files_and_is_finished(server_tree, tmp_path):
    write(server_tree, NEW)
    for step in itertools.count():
        dest = write(tmp_path / str(step), OLD)
        if not killed_at(step, partial(copy, server_tree, dest, delete=True)):
            break
        assert read(dest).items() <= OLD.items() | NEW.items()
        copy(server_tree, dest, delete=True)
        assert read(dest) == NEW
        assert not (dest / ".netfs").exists()
    assert step > len(NEW)


def test_a_copy_into_netfs_is_all_or_nothing_and_is_finished(server_tree, tmp_path):
    outcomes = set()
    for step in itertools.count():
        new = NEW | {"fresh": b"%d" % step, "large": b"%d" % step * 300_000}
        source, dest = write(tmp_path / str(step), new), server_tree.at(str(step))
        if not killed_at(step, partial(copy, source, write(dest, OLD), delete=True)):
            break
        found = read(dest)
        assert found in (OLD, new)
        outcomes.add(found == new)
        copy(source, dest, delete=True)
        assert read(dest) == new
    assert outcomes == {False, True}


@pytest.mark.parametrize("writer", [LocalWriter, NetfsWriter])
def test_an_interrupted_transfer_keeps_what_it_staged(server_tree, tmp_path, writer):
    source, dest = tmp_path / "folder", server_tree
    if writer is LocalWriter:
        source, dest = dest, source
    with before(writer, "commit", die), pytest.raises(Killed):
        copy(write(source, NEW), dest)
    assert read(dest) == {}
    assert copy(source, dest).transferred == 0
    assert read(dest) == NEW


def test_a_sync_is_finished_without_a_conflict_of_its_own_making(server_tree, tmp_path):
    base = dict.fromkeys(["sent", "fetched", "both", "del here", "del there"], b"0")
    expected = {"sent": b"s", "fetched/f": b"f", "both": b"there"}
    expected[aside("both", b"here")] = b"here"
    for step in itertools.count():
        home, there = write(tmp_path / str(step), base), server_tree.at(str(step))
        sync(home, there)
        write(home, {"sent": b"s", "both": b"here", "del here": None})
        write(
            there,
            {"fetched": None, "fetched/f": b"f", "both": b"there", "del there": None},
        )
        if not killed_at(step, partial(sync, home, there)):
            break
        unfinished = (home / ".netfs/next_sync_state.jsonl").exists()
        conflicts = sync(home, there).done.conflicts.keys()
        assert conflicts == {"both"} if unfinished else conflicts <= {"both"}
        assert read(home) == read(there) == expected
        assert os.listdir(home / ".netfs") == ["sync_state.jsonl"]
    assert step > len(base)


def test_half_done_work_is_not_taken_for_edits_when_the_server_moves_on(
    server_tree, tmp_path, monkeypatch
):
    sync(home := write(tmp_path / "home", {"sent": b"0", "fetched": b"0"}), server_tree)
    write(home, {"sent": b"11"})
    write(server_tree, {"fetched": b"11", "added": b"11"})
    with monkeypatch.context() as patch:
        patch.setattr(SyncState, "save", lambda *_: die())
        with pytest.raises(Killed):
            sync(home, server_tree)
    assert (home / ".netfs/next_sync_state.jsonl").exists()
    write(server_tree, {"sent": b"222", "fetched": b"222", "added": None})
    done = sync(home, server_tree).done
    assert (done.push, done.conflicts) == ([], {})
    assert read(home) == {"sent": b"222", "fetched": b"222"}
