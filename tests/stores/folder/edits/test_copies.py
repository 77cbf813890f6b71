"""Folders that went through other tools, and files that people put back."""

import os
import shutil
import subprocess

import pytest

from netfs import errors
from netfs.stores.folder.commitlog import checkpoint, files
from support import programs
from support.data import files_in, rot
from support.faults import snapshot
from support.stores import commit, contents, opened, read

TOOLS = {
    "rsync": "rsync -a {0}/ {1}",
    "rsync, to the nanosecond": "rsync -aH --modify-window=-1 {0}/ {1}",
    "tar": "mkdir -p {1} && tar -C {0} -c . | tar -C {1} -x",
    "cp -a": "cp -aT {0} {1}",
    "cp -r": "cp -rT {0} {1}",
}


@pytest.fixture(autouse=True)
def small_log_and_no_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoint, "CHECKPOINT_INTERVAL", 1e6)
    monkeypatch.setattr(files, "FILE_BYTES", 64 << 10)


@pytest.fixture(params=TOOLS)
def copy(request, tmp_path):
    def copy(folder):
        if "rsync" in request.param:
            programs.require("rsync")
        command = TOOLS[request.param].format(folder, tmp_path / "copy")
        subprocess.run(command, shell=True, check=True)
        return tmp_path / "copy"

    return copy


def set_aside(folder):
    return sorted(files_in(folder / ".netfs/conflicts").values())


def age(folder):
    """Make all of a copy a day old, which a test cannot wait for."""
    for path in folder.rglob("*"):
        os.utime(path, (then := path.stat().st_mtime - 86400, then))


@pytest.mark.parametrize("first_crashed", [False, True])
@pytest.mark.parametrize("last_crashed", [False, True])
async def test_a_copy_over_an_older_one_opens_as_the_last_state(
    folder, copy, first_crashed, last_crashed
):
    async with opened(folder) as store:
        await commit(store, {"same": b"1", "changed": b"monday", "d/deleted": b"old"})
        await store.checkpointer.checkpoint()
        await commit(store, {"logged": b"monday"})
        first_crashed and copy(folder)
    age(folder.with_name("copy") if first_crashed else copy(folder))
    async with opened(folder) as store:
        await commit(store, {"changed": b"friday", "logged": b"!", "d/deleted": None})
        last_crashed and copy(folder)
    target = folder.with_name("copy") if last_crashed else copy(folder)
    for _ in range(2):
        async with opened(target) as store:
            assert await contents(store) == files_in(target) == files_in(folder)
            assert (await store.status())["problems"] == []
    assert set_aside(target) == ([] if last_crashed else [b"old"])  # or replayed


async def test_a_file_that_the_tool_took_for_unchanged_is_not_served(folder, tmp_path):
    async with opened(folder) as store:
        await commit(store, {"a": b"monday"})
    age(older := shutil.copytree(folder, tmp_path / "older"))
    async with opened(folder) as store:
        await commit(store, {"a": b"friday"})
    shutil.copytree(folder / ".netfs", older / ".netfs", dirs_exist_ok=True)
    async with opened(older) as store:
        with pytest.raises(errors.Damaged):
            await read(store.begin(), "a")


async def test_a_catalog_that_the_tool_took_for_unchanged_is_refused(folder, tmp_path):
    async with opened(folder) as store:
        await commit(store, {"a": b"monday"})
    old = (folder / ".netfs/catalog.db").read_bytes()
    async with opened(folder) as store:
        await commit(store, {"a": b"friday"})
    (folder / ".netfs/catalog.db").write_bytes(old)
    with pytest.raises(errors.StorageError, match=r"older than the log.*netfs check"):
        async with opened(folder):
            pass


async def test_a_corrupt_file_stays_corrupt_in_a_copy(folder, copy):
    async with opened(folder) as store:
        await commit(store, {"a": b"good", "fine": b"good"})
        rot(folder / "a")
        await store.scrub("", "")
    target = copy(folder)
    for _ in range(2):
        async with opened(target) as store:
            assert (await store.status())["problems"] == ["'a' is corrupt"]
            assert await read(store.begin(), "fine") == b"good"
    (target / "a").write_bytes(b"good")
    async with opened(target) as store:
        assert (await store.status())["problems"] == []


@pytest.mark.parametrize("unit", [100, 10**3, 10**9, 2 * 10**9])
async def test_a_rounded_time_does_not_make_rot_a_hand_edit(folder, unit):
    async with opened(folder) as store:
        await commit(store, {"a": b"good"})
    rot(path := folder / "a")
    os.utime(path, ns=(0, path.stat().st_mtime_ns // unit * unit))
    async with opened(folder) as store:
        assert len((await store.scrub("", "")).damaged) == 1


async def test_once_a_copy_has_been_scanned_old_files_can_be_put_back(folder, tmp_path):
    async with opened(folder) as store:
        await commit(store, {"a": b"1"})
        await commit(store, {"a": None})
    async with opened(target := shutil.copytree(folder, tmp_path / "copy")):
        pass
    (target / "a").write_bytes(b"from an archive")
    os.utime(target / "a", (1e9, 1e9))
    async with opened(target) as store:
        assert await contents(store) == {"a": b"from an archive"}


@pytest.mark.parametrize("whole_folder", [False, True])
async def test_recovery_keeps_what_was_put_back_with_its_old_time(
    folder, tmp_path, whole_folder
):
    (mine := tmp_path / "mine").mkdir()
    for name in "deleted", "replaced":
        (mine / name).write_bytes(f"the only {name}".encode())
        os.utime(mine / name, (1e9, 1e9))
    async with opened(folder) as store:
        await commit(store, {"d/deleted": b"old"})
        await store.checkpointer.checkpoint()
        await commit(store, {"d/deleted": None, "d/replaced": b"bad deploy"})
        image = snapshot(folder, tmp_path / "image")
    if whole_folder:
        shutil.rmtree(image / "d")
        mine.rename(image / "d")
    else:
        shutil.copytree(mine, image / "d", dirs_exist_ok=True)
    async with opened(image) as store:
        assert await contents(store) == {"d/replaced": b"bad deploy"}
    assert set_aside(image) == [b"the only deleted", b"the only replaced"]
