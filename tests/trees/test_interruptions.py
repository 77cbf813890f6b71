"""A copy or a sync dies at each of its steps in turn, and is run again."""

import itertools
import os
from functools import partial

import pytest

from netfs.trees.filestores.local_writer import LocalStage
from netfs.trees.filestores.server_writer import RemoteStage
from netfs.trees.sync_state import SyncState
from support.trees import (
    Killed,
    Remote,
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
def remote(server, conn):
    return Remote(server.address, conn)


def die():
    raise Killed


def test_a_copy_into_a_folder_leaves_whole_files_and_is_finished(remote, tmp_path):
    write(remote, NEW)
    for step in itertools.count():
        dest = write(tmp_path / str(step), OLD)
        if not killed_at(step, partial(copy, remote, dest, delete=True)):
            break
        assert read(dest).items() <= OLD.items() | NEW.items()
        copy(remote, dest, delete=True)
        assert read(dest) == NEW
        assert not (dest / ".netfs").exists()
    assert step > len(NEW)


def test_a_copy_into_netfs_is_all_or_nothing_and_is_finished(remote, tmp_path):
    outcomes = set()
    for step in itertools.count():
        new = NEW | {"fresh": b"%d" % step, "large": b"%d" % step * 300_000}
        source, dest = write(tmp_path / str(step), new), remote.at(str(step))
        if not killed_at(step, partial(copy, source, write(dest, OLD), delete=True)):
            break
        found = read(dest)
        assert found in (OLD, new)
        outcomes.add(found == new)
        copy(source, dest, delete=True)
        assert read(dest) == new
    assert outcomes == {False, True}


@pytest.mark.parametrize("stage", [LocalStage, RemoteStage])
def test_an_interrupted_transfer_keeps_what_it_staged(remote, tmp_path, stage):
    source, dest = tmp_path / "folder", remote
    if stage is LocalStage:
        source, dest = dest, source
    with before(stage, "commit", die), pytest.raises(Killed):
        copy(write(source, NEW), dest)
    assert read(dest) == {}
    assert copy(source, dest).transferred == 0
    assert read(dest) == NEW


def test_a_sync_is_finished_without_a_conflict_of_its_own_making(remote, tmp_path):
    base = dict.fromkeys(["sent", "fetched", "both", "del here", "del there"], b"0")
    expected = {"sent": b"s", "fetched/f": b"f", "both": b"there"}
    expected[aside("both", b"here")] = b"here"
    for step in itertools.count():
        home, far = write(tmp_path / str(step), base), remote.at(str(step))
        sync(home, far)
        write(home, {"sent": b"s", "both": b"here", "del here": None})
        write(
            far,
            {"fetched": None, "fetched/f": b"f", "both": b"there", "del there": None},
        )
        if not killed_at(step, partial(sync, home, far)):
            break
        unfinished = (home / ".netfs/next_sync_state.jsonl").exists()
        conflicts = sync(home, far).done.conflicts.keys()
        assert conflicts == {"both"} if unfinished else conflicts <= {"both"}
        assert read(home) == read(far) == expected
        assert os.listdir(home / ".netfs") == ["sync_state.jsonl"]
    assert step > len(base)


def test_half_done_work_is_not_taken_for_edits_when_the_server_moves_on(
    remote, tmp_path, monkeypatch
):
    sync(home := write(tmp_path / "home", {"sent": b"0", "fetched": b"0"}), remote)
    write(home, {"sent": b"11"})
    write(remote, {"fetched": b"11", "added": b"11"})
    with monkeypatch.context() as patch:
        patch.setattr(SyncState, "save", lambda *_: die())
        with pytest.raises(Killed):
            sync(home, remote)
    assert (home / ".netfs/next_sync_state.jsonl").exists()
    write(remote, {"sent": b"222", "fetched": b"222", "added": None})
    done = sync(home, remote).done
    assert (done.push, done.conflicts) == ([], {})
    assert read(home) == {"sent": b"222", "fetched": b"222"}
