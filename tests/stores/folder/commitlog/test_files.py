"""What start-up makes of a log that is torn, damaged, old or somebody else's."""

import os
import shutil

import pytest

from netfs import errors
from netfs.stores.folder.commitlog import checkpoint, files
from support.data import content, files_in, rot
from support.faults import snapshot
from support.stores import commit, contents, opened

FILES = {"a": b"first", "b": b"second", "c": b"third"}


@pytest.fixture(autouse=True)
def small_log_and_no_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoint, "CHECKPOINT_INTERVAL", 1e6)
    monkeypatch.setattr(files, "FILE_BYTES", 256 << 10)


async def crash_after(folder, image, changes):
    """Commit each by itself, and copy the folder with those files only in the log."""
    async with opened(folder) as store:
        for name, data in changes.items():
            await commit(store, {name: data})
        snapshot(folder, image)
    for name in changes:
        (image / name).unlink()
    return image


@pytest.fixture
async def crashed(folder, tmp_path):
    return await crash_after(folder, tmp_path / "crashed", FILES)


async def served(folder):
    async with opened(folder) as store:
        return await contents(store)


async def refusal(folder):
    before = files_in(folder), (folder / ".netfs/log.0").read_bytes()
    with pytest.raises(errors.StorageError, match="cannot be replayed") as caught:
        await served(folder)
    assert (files_in(folder), (folder / ".netfs/log.0").read_bytes()) == before
    return str(caught.value)


def copy_logs(source, target):
    for path in source.glob(".netfs/log.*"):
        shutil.copy(path, target / ".netfs")


@pytest.mark.parametrize("offset", [0, 30, 47, 60, 200])
async def test_a_last_append_without_an_end_mark_may_be_torn(crashed, offset):
    for block, at in (3, offset), (4, 0):
        rot(crashed / ".netfs/log.0", block * files.BLOCK + at)
    assert await served(crashed) == {"a": b"first", "b": b"second"}


@pytest.mark.parametrize("offset", [0, 30, 47, 60, 200])
@pytest.mark.parametrize("append", [1, 2, 3])
async def test_damage_to_a_synced_append_is_reported(crashed, append, offset):
    rot(crashed / ".netfs/log.0", append * files.BLOCK + offset)
    assert f"append {append} is damaged" in await refusal(crashed)


@pytest.mark.parametrize("length", [0, 2 * files.BLOCK, 200 << 10])
async def test_a_log_that_is_cut_short_is_refused_every_time(crashed, length):
    os.truncate(crashed / ".netfs/log.0", length)
    for _ in range(2):
        assert "missing, cut short or damaged" in await refusal(crashed)


async def test_the_log_is_needed_only_after_a_crash(crashed, folder):
    for each in crashed, folder:
        (each / ".netfs/log.1").unlink()
    assert "netfs check" in await refusal(crashed)
    assert await served(folder) == FILES


async def test_the_log_of_an_older_backup_is_not_replayed(crashed, folder):
    async with opened(folder) as store:
        await commit(store, {"a": b"newer", "b": None})
    copy_logs(crashed, folder)
    assert await served(folder) == {"a": b"newer", "c": b"third"}


async def test_a_log_that_is_ahead_of_its_catalog_is_refused(folder, tmp_path):
    await served(folder)
    backup = shutil.copytree(folder, tmp_path / "backup")
    await crash_after(folder, tmp_path / "one", {"a": b"1"})
    copy_logs(await crash_after(folder, tmp_path / "two", {"b": b"2"}), backup)
    assert (
        "append 2, but append 1 is damaged, or the catalog is older"
        in await refusal(backup)
    )


async def test_the_log_of_a_copy_that_went_its_own_way_is_refused(folder, tmp_path):
    await served(folder)
    twin = shutil.copytree(folder, tmp_path / "twin")
    await crash_after(folder, tmp_path / "ours", {"a": b"ours"})
    copy_logs(await crash_after(twin, tmp_path / "theirs", FILES), folder)
    assert "of another copy of the folder" in await refusal(folder)


async def test_the_log_of_another_store_is_refused(crashed, tmp_path):
    await served(other := tmp_path / "other")
    copy_logs(crashed, other)
    assert "belongs to another catalog" in await refusal(other)


async def test_a_stored_file_that_looks_like_a_log_is_just_content(crashed, tmp_path):
    header = (crashed / ".netfs/log.0").read_bytes()[files.BLOCK :][: files._HEADER]
    # It is stored at many shifts, so that some header starts a block.
    decoy = header.ljust(files._HEADER + 1) * 90
    async with opened(other := tmp_path / "other") as store:
        store.log.size = 1 << 30  # no checkpoint is due
        for shift in range(128):
            await commit(store, {f"{shift:03}": bytes(shift) + decoy})
        image = snapshot(other, tmp_path / "image")
    log = (image / ".netfs/log.0").read_bytes()
    assert any(log.startswith(header, at) for at in range(0, len(log), files.BLOCK))
    assert len(await served(image)) == 128


async def test_a_commit_larger_than_the_log_is_replayed_and_its_space_given_back(
    folder, tmp_path
):
    many = {f"{number}": content(1000, number) for number in range(1500)}
    async with opened(folder) as store:
        await commit(store, many)
        image = snapshot(folder, tmp_path / "image")
    assert (image / ".netfs/log.0").stat().st_size > 1_500_000
    for name in many:
        (image / name).unlink()
    assert await served(image) == many
    assert (image / ".netfs/log.0").stat().st_size == files.FILE_BYTES


async def test_content_leaves_the_log_once_the_server_is_idle(folder):
    def in_log():
        return any(b"private" in p.read_bytes() for p in folder.glob(".netfs/log.*"))

    async with opened(folder) as store:
        for name in "ab":
            await commit(store, {name: b"private"})
            assert in_log()
            await store.checkpointer.checkpoint()
        for _ in range(2):
            await store.checkpointer.checkpoint()
        assert not in_log()
