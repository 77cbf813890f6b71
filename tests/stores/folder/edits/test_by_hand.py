"""People touch the served folder too."""

import os
import shutil
import stat

import pytest

from netfs import errors
from netfs.core.records import Attributes, Condition
from netfs.stores.folder.store import open_folder_store
from support import mounts
from support.data import LARGE, content, digest, files_in, rot
from support.faults import snapshot
from support.stores import commit, contents, names, opened, put, read


@pytest.fixture
async def store(folder):
    async with opened(folder) as store:
        await commit(store, {"a": b"committed"})
        yield store


async def test_an_existing_folder_is_served_in_place(folder, caplog):
    existing = {"a/b": content(LARGE), "c.tmp": b"half", "empty": b""}
    (folder / "a").mkdir(parents=True)
    for name, data in existing.items():
        (folder / name).write_bytes(data)
    before = (folder / "a/b").stat()
    async with open_folder_store(folder) as store:
        assert await read(store.begin(), "a/b") == existing["a/b"]
        await store.scanner.caught_up.wait()
        assert await contents(store) == existing
    after = (folder / "a/b").stat()
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert "'c.tmp': served, but may be an upload score.netfs left" in caplog.text


async def test_a_new_file_is_read_at_once_and_listed_after_a_scan(store, folder):
    (folder / "read").write_bytes(b"1")
    (folder / "listed").write_bytes(b"2")
    assert await read(store.begin(), "read") == b"1"
    await store.scanner.scan()
    assert await names(store.begin()) == ["a", "listed", "read"]


async def test_conditions_and_clashes_see_files_that_no_scan_has(store, folder):
    (folder / "x").write_bytes(b"1")
    (folder / "y").mkdir()
    (folder / "y/z").write_bytes(b"1")
    for name in ("x/below", "y"):
        with pytest.raises(errors.NameClash):
            await commit(store, {name: b"2"})
    with pytest.raises(errors.ConditionFailed):
        await put(store.begin(), "x", b"2", condition=Condition(if_absent=True))


async def test_an_empty_folder_gives_way_to_a_file(store, folder):
    (folder / "x/y/z").mkdir(parents=True)
    await commit(store, {"x": b"1"})
    assert (folder / "x").read_bytes() == b"1"


async def test_a_touched_file_keeps_its_row(store, folder):
    before = await store.begin().stat("a")
    os.utime(folder / "a", (5, 5))
    assert await store.begin().stat("a") == before


@pytest.mark.parametrize("deleted", [False, True])
async def test_an_edit_is_adopted_just_above_the_row(store, folder, caplog, deleted):
    stamp = await commit(store, {"a": None if deleted else b"again"})
    (folder / "a").write_bytes(b"edited by hand")
    entry = await store.begin().stat("a")
    assert entry.sha512 == digest(b"edited by hand")
    assert stamp < entry.stamp < await commit(store, {"a": b"later"})
    assert "'a' was changed by hand" in caplog.text


async def test_a_removed_file_is_missing_and_not_deleted(store, folder, tmp_path):
    (folder / "a").rename(tmp_path / "saved")
    with pytest.raises(errors.Damaged, match="missing"):
        await read(store.begin(), "a")
    assert (await store.status())["problems"] == ["'a' is missing"]
    (tmp_path / "saved").rename(folder / "a")
    assert await read(store.begin(), "a") == b"committed"
    (folder / "a").unlink()
    await commit(store, {"a": None})
    assert (await store.status())["problems"] == []


async def test_scrub_finds_rot_and_a_new_upload_mends_it(store, folder):
    rot(folder / "a")
    (found,) = (await store.scrub("", "")).damaged
    assert (found.name, found.damage) == ("a", "corrupt")
    await store.scanner.scan()
    with pytest.raises(errors.Damaged, match="corrupt"):
        await read(store.begin(), "a")
    await commit(store, {"a": b"committed"})
    assert (await store.scrub("", "")).damaged == []


async def test_no_symlink_is_followed(store, folder, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "secret").write_bytes(b"secret")
    (folder / "dir").symlink_to(outside)
    (folder / "file").symlink_to(outside / "secret")
    os.mkfifo(folder / "fifo")
    await store.scanner.scan()
    assert await names(store.begin()) == ["a"]
    for name in ("dir/secret", "file", "fifo"):
        with pytest.raises(errors.NotFound):
            await read(store.begin(), name)
        with pytest.raises(errors.NotFound):
            await commit(store, {name: None})
        with pytest.raises(errors.NameClash, match="symlink"):
            await commit(store, {name: b"overwritten"})
    assert files_in(outside) == {"secret": b"secret"}


async def test_a_symlink_that_appears_after_prepare_is_not_followed(
    store, folder, tmp_path
):
    (tmp_path / "outside").mkdir()
    transaction = store.begin()
    await put(transaction, "dir/x", b"1")
    await transaction.prepare()
    (folder / "dir").symlink_to(tmp_path / "outside")
    await transaction.commit()
    assert await read(transaction, "dir/x") == b"1"
    assert files_in(tmp_path / "outside") == {}


async def test_replay_saves_an_edit_made_while_the_server_was_down(
    store, folder, tmp_path, monkeypatch
):
    async with store.checkpointer._one_at_a_time:
        await commit(store, {"b": b"committed"})
        crashed = snapshot(folder, tmp_path / "crashed")
    (crashed / "b").write_bytes(b"edited")
    os.utime(crashed / "b", (2**32, 2**32))
    async with opened(crashed) as again:
        assert await read(again.begin(), "b") == b"committed"
    assert list(files_in(crashed / ".netfs/conflicts").values()) == [b"edited"]


async def test_modes_follow_the_umask(store, folder):
    umask = os.umask(0o027)
    try:
        transaction = store.begin()
        await put(transaction, "d/plain", b"")
        await put(transaction, "d/run", b"", attributes=Attributes(executable=True))
        await transaction.commit()
    finally:
        os.umask(umask)
    modes = [(folder / name).stat().st_mode for name in ("d", "d/plain", "d/run")]
    assert list(map(stat.S_IMODE, modes)) == [0o750, 0o640, 0o750]


async def test_a_second_server_is_refused(store, folder):
    with pytest.raises(errors.StorageError, match="already serving"):
        async with opened(folder):
            pass
    await commit(store, {"b": b"1"})


async def test_a_newer_format_is_refused_untouched(folder):
    (folder / ".netfs").mkdir(parents=True)
    (folder / ".netfs/format").write_text("99\n")
    with pytest.raises(errors.StorageError, match="upgrade netfs"):
        async with opened(folder):
            pass
    assert os.listdir(folder / ".netfs") == ["format"]


async def test_a_cursor_from_after_a_backup_starts_again(folder, tmp_path):
    async with opened(folder) as store:
        await commit(store, {"a": b"1"})
    backup = shutil.copytree(folder, tmp_path / "backup")
    async with opened(folder) as store:
        await commit(store, {"lost": b"1"})
        cursor = (await store.changes(None, 10)).cursor
    async with opened(folder) as store:
        assert (await store.changes(cursor, 10)).entries == []
    async with opened(backup) as store:
        await commit(store, {"b": b"1"})
        changes = await store.changes(cursor, 10)
        assert [entry.name for entry in changes.entries] == ["a", "b"]


async def test_a_file_from_the_far_future_is_served(store, folder):
    (folder / "x").write_bytes(b"1")
    os.utime(folder / "x", (1e10, 1e10))
    await store.scanner.scan()
    assert await contents(store) == {"a": b"committed", "x": b"1"}


async def test_rot_is_hashed_again_only_when_the_file_changes(
    store, folder, monkeypatch
):
    rot(folder / "a")
    await store.scrub("", "")
    with monkeypatch.context() as patch:
        patch.delattr("netfs.stores.folder.edits.hand_edits.digest_of")
        assert (await store.begin().stat("a")).damage == "corrupt"
    rot(shutil.copy2(folder / "a", folder / "b"))
    os.rename(folder / "b", folder / "a")
    assert await read(store.begin(), "a") == b"committed"


async def test_a_bind_mount_inside_the_folder_is_refused_up_front(
    store, folder, tmp_path
):
    (tmp_path / "volume").mkdir()
    with (
        mounts.mounted(folder / "m", "--bind", tmp_path / "volume"),
        pytest.raises(errors.StorageError, match="another mount"),
    ):
        await commit(store, {"m/a": b"1"})


async def test_the_deepest_name_comes_and_goes(store, folder):
    name = "d/" * 1023 + "x"
    await commit(store, {name: b"1"})
    assert await read(store.begin(), name) == b"1"
    await commit(store, {name: None})
    assert sorted(os.listdir(folder)) == [".netfs", "a"]
