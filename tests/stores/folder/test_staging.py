"""Small uploads wait in memory until they are prepared, as far as there is room."""

import errno
import os
from unittest import mock

import pytest

from netfs import errors
from netfs.core.records import Attributes
from netfs.stores.folder import staging
from netfs.util import disk
from support.data import files_in, staged
from support.stores import commit, opened, put, read


@pytest.fixture
async def store(folder, monkeypatch):
    monkeypatch.setattr(staging, "_MEMORY_FILES", 2)
    async with opened(folder) as store:
        yield store
        assert (store.staging._in_memory, staged(folder)) == ({}, [])


async def test_what_does_not_fit_goes_to_disk_and_commits_alike(store, folder):
    transaction = store.begin()
    for name in "abc":
        await put(
            transaction, name, name.encode(), attributes=Attributes(executable=True)
        )
    assert len(staged(folder)) == 1
    assert [await read(transaction, name) for name in "abc"] == [b"a", b"b", b"c"]
    await transaction.commit()
    for name in "abc":
        found, entry = os.stat(folder / name), await transaction.stat(name)
        assert (found.st_mtime_ns, found.st_mode & 0o100) == (entry.mtime_ns, 0o100)


@pytest.mark.parametrize("end", ["commit", "rollback"])
async def test_memory_is_given_back_however_a_write_ends(store, folder, end):
    transaction = store.begin()
    for data in (b"1", b"2", b"3"):
        await put(transaction, "a", data)
        await transaction.prepare()
    await put(transaction, "b", b"4")
    await transaction.withdraw("b")
    await getattr(transaction, end)()
    assert files_in(folder) == ({"a": b"3"} if end == "commit" else {})


async def test_a_full_disk_at_prepare_leaves_the_transaction_intact(store, folder):
    transaction = store.begin()
    await put(transaction, "a", b"1")
    full = OSError(errno.ENOSPC, "No space left on device")
    with (
        mock.patch.object(disk, "write_all", side_effect=full),
        pytest.raises(errors.NoSpace),
    ):
        await transaction.prepare()
    await transaction.commit()
    assert files_in(folder) == {"a": b"1"}


async def test_a_folder_that_was_checked_still_refuses_what_is_in_the_way(
    store, folder
):
    await commit(store, {"d/folder/a": b"1", "d/gone/a": b"2"})
    (folder / "d/gone/a").unlink()
    (folder / "d/gone").rmdir()
    (folder / "d/link").symlink_to("nowhere")
    transaction = store.begin()
    await put(transaction, "d/first", b"3")
    for name in ("d/folder", "d/gone", "d/link", "d/first/a", "d"):
        with pytest.raises(errors.NameClash):
            await put(transaction, name, b"4")
    await transaction.delete("d/first")
    await transaction.rollback()
    await put(transaction, "e/a", b"5")
    await transaction.withdraw("e/a")
    await commit(store, {"e": b"6"})
    with pytest.raises(errors.NameClash):
        await put(transaction, "e/b", b"7")


async def test_a_small_upload_to_an_unwritable_folder_is_refused_by_itself(
    store, folder
):
    transaction = store.begin()
    await put(transaction, "good", b"1")
    (folder / "locked").mkdir()
    denied = mock.patch("os.access", return_value=False)  # which root is never told
    with denied, pytest.raises(errors.StorageError, match="permission"):
        await put(transaction, "locked/a", b"2")
    await transaction.commit()
    assert files_in(folder) == {"good": b"1"}


@pytest.mark.parametrize("size", [1, 2 << 20])
async def test_an_upload_fails_plainly_if_the_disk_cannot_be_measured(store, size):
    transaction = store.begin()
    broken = mock.patch("os.statvfs", side_effect=OSError(errno.EIO, "I/O error"))
    store.space._credit = 0
    with broken, pytest.raises(errors.StorageError, match="store 'a': I/O error"):
        await put(transaction, "a", bytes(size))
    assert len(store.locks) == 0
