"""What a folder serves and reports while its disk fails in one way or another."""

import errno
import os

import pytest
import trio

from netfs import errors
from netfs.core.records import ALWAYS, PLAIN
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.commitlog import checkpoint, files
from netfs.util import disk
from support.data import content, digest, files_in, staged
from support.faults import Steps, snapshot
from support.stores import commit, contents, opened

BIG = 70_000
BEFORE = {
    "kept": b"k",
    "small": b"old",
    "big": content(BIG),
    "file": b"f",
    "dir/x": b"x",
}
FIRST = {
    "small": b"new",
    "big": content(BIG, 1),
    "file": None,
    "file/in/side": b"now a folder",
    "dir/x": None,
    "dir": content(BIG, 2),
    "empty": b"",
}


AFTER = {name: data for name, data in (BEFORE | FIRST).items() if data is not None}


@pytest.fixture(autouse=True)
def no_background_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoint, "CHECKPOINT_INTERVAL", 1e6)
    monkeypatch.setattr(files, "FILE_BYTES", 1 << 20)  # quicker to copy


@pytest.fixture
async def before(folder):
    async with opened(folder) as store:
        await commit(store, BEFORE)
    return folder


async def recovered(folder):
    """Return what a restart serves, having checked that the folder agrees."""
    async with opened(folder) as store:
        found = await contents(store)
        assert (await store.status())["problems"] == []
    assert files_in(folder) == found
    assert staged(folder) == []
    assert not (folder / ".netfs/conflicts").exists()
    return found


async def test_a_stop_at_any_step_of_the_first_start(folder, tmp_path):
    folder.mkdir()
    (folder / "a").write_bytes(b"1")
    copies = []
    with Steps(
        lambda label: copies.append(
            snapshot(folder, tmp_path / f"{len(copies)}", steps.unsynced)
        )
    ).installed() as steps:
        await recovered(folder)
    assert len(copies) > 5
    for copy in copies:
        assert await recovered(copy) == {"a": b"1"}


class FailAt(Steps):
    def __init__(self, number, code):
        super().__init__(self._count)
        self._left, self._code, self.failed = number, code, None

    def _count(self, label):
        self._left -= 1
        if self._left == -1:
            self.failed = label
            if label != "commit":
                raise OSError(self._code, "injected")
            full = self._code == errno.ENOSPC
            raise (errors.NoSpace if full else errors.StorageError)("injected")


async def test_a_file_that_cannot_be_moved_is_served_and_retried(before):
    def hook(label):
        if label == "rename":
            raise OSError(errno.EIO, "injected")

    changes = {"small": b"new", "big": content(BIG, 1)}
    async with opened(before) as store:
        with Steps(hook).installed():
            await commit(store, changes)
            await store.checkpointer.checkpoint()
            await store.scanner.scan()
            assert await contents(store) == BEFORE | changes
            assert "not in place: injected" in (await store.status())["problems"][0]
            assert files_in(before) == BEFORE
        await store.checkpointer.checkpoint()
        assert (await store.status())["problems"] == []
        assert files_in(before) == BEFORE | changes


async def test_a_failed_sync_is_not_retried(before):
    async with opened(before) as store:
        await commit(store, {"small": b"new"})
        with FailAt(0, errno.EIO).installed() as steps:
            await store.checkpointer.checkpoint()
        assert steps.failed == "fsync"
        await store.checkpointer.checkpoint()
        assert (await store.status())["journal"] == 1
        with pytest.raises(errors.StorageError, match="until the folder is recovered"):
            await commit(store, {"more": b"1"})
    assert await recovered(before) == BEFORE | {"small": b"new"}


def failing(code, times=10**9):
    left = iter(range(times))

    def replace(real):
        def call(*args, **kwargs):
            if next(left, None) is not None:
                raise OSError(code, os.strerror(code))
            return real(*args, **kwargs)

        return call

    return replace


@pytest.mark.parametrize(
    ("call", "code", "error", "cause"),
    [
        ("fdatasync", errno.EIO, errors.StorageError, "Input/output error"),
        ("pwrite", errno.ENOSPC, errors.NoSpace, "No space left"),
    ],
)
async def test_a_failed_append_fails_its_commit_and_no_other(
    before, monkeypatch, call, code, error, cause
):
    async with opened(before) as store:
        monkeypatch.setattr(os, call, failing(code, 1)(getattr(os, call)))
        with pytest.raises(error, match=f"cannot record the commit: {cause}"):
            await commit(store, FIRST, "ab" * 16)
        assert await store.outcome("ab" * 16, 0) is None
        await commit(store, {"more": b"1"})
    assert await recovered(before) == BEFORE | {"more": b"1"}


async def test_a_commit_in_doubt_is_not_called_a_failure(before, monkeypatch):
    async with opened(before) as store:
        with monkeypatch.context() as patch, pytest.raises(errors.CommitUnknown):
            patch.setattr(os, "fdatasync", failing(errno.EIO)(None))
            await commit(store, FIRST)
        with pytest.raises(errors.StorageError, match="until the folder is recovered"):
            await commit(store, {"more": b"1"})
    assert await recovered(before) in (BEFORE, AFTER)


async def test_a_file_that_cannot_be_created_during_the_sync_fails_alone(
    before, monkeypatch
):
    async with opened(before) as store:
        await commit(store, {"first": b"shows that the disk keeps exact times"})
        create, (send, outcomes) = store.staging.create, trio.open_memory_channel(2)
        no_inode = failing(errno.ENOSPC)(None)
        store.staging.create = lambda token, x: (no_inode if x else create)(token, x)
        for name, how in ("bad", PLAIN._replace(executable=True)), ("good", PLAIN):
            express = store.begin().express()
            assert express.put_now(name, b"1", digest(b"1"), how, ALWAYS)
            assert express.commit_soon(None, send.send_nowait)
        assert isinstance(await outcomes.receive(), errors.NoSpace)
        assert isinstance(await outcomes.receive(), str)
        image = snapshot(before, before.with_name("image"))
    assert (await recovered(image)).keys() == {*BEFORE, "first", "good"}


async def test_a_file_that_stays_stuck_outlasts_the_log(before, monkeypatch):
    changes = {"small": b"new", "big": content(BIG, 1)}
    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", failing(errno.EIO)(None))
        async with opened(before) as store:
            await commit(store, changes)
    assert files_in(before) == BEFORE
    assert b"netfslog" not in (before / ".netfs/log.0").read_bytes()
    assert await recovered(before) == BEFORE | changes


async def test_a_failed_sync_of_the_file_system_concerns_every_commit(
    before, monkeypatch
):
    results = iter([-1])  # the kernel reports it once, to whoever asks first
    async with opened(before) as store:
        await commit(store, {"small": b"new"})
        monkeypatch.setattr(disk, "_syncfs", lambda fd: next(results, 0))
        with pytest.raises(errors.StorageError, match="prepare"):
            await commit(store, {str(number): bytes(60_000) for number in range(80)})
        await store.checkpointer.checkpoint()
        assert (await store.status())["journal"] == 1
    assert await recovered(before) == BEFORE | {"small": b"new"}


async def test_staging_that_cannot_be_seen_is_not_taken_for_empty(before, monkeypatch):
    def fail(*args, **kwargs):
        raise OSError(errno.EIO, "injected")

    async with opened(before) as store:
        with monkeypatch.context() as patch:
            patch.setattr("os.rename", fail)
            await commit(store, {"big": content(BIG, 1)})
            patch.setattr("os.stat", fail)
            patch.setattr("os.lstat", fail)
            await store.checkpointer.checkpoint()
    assert await recovered(before) == BEFORE | {"big": content(BIG, 1)}


async def test_an_unexpected_error_in_the_writer_halts_and_does_not_hang(
    before, monkeypatch, no_internal_errors
):
    async with opened(before) as store:
        with monkeypatch.context() as patch, pytest.raises(errors.CommitUnknown):
            patch.setattr(FolderCatalog, "rows", lambda *args: 1 / 0)
            await commit(store, FIRST)
        assert await contents(store) == BEFORE
    assert no_internal_errors.pop().exc_info[0] is ZeroDivisionError


@pytest.mark.parametrize(("bound", "value"), [("MAX_ROWS", 5), ("MAX_BYTES", 20_000)])
async def test_commits_wait_for_a_checkpoint_at_a_bound(
    before, monkeypatch, bound, value
):
    monkeypatch.setattr(checkpoint.Checkpointer, "run", lambda _: trio.sleep_forever())
    monkeypatch.setattr(files, "FILE_BYTES", 8192)
    for name, setting in {bound: value, "KEPT_SECONDS": -9, "KEPT_COUNT": 2}.items():
        monkeypatch.setattr(checkpoint, name, setting)
    ids, waiting = [f"{number:032x}" for number in range(20)], set()
    async with opened(before) as store:
        for each in ids:
            await commit(store, {"a": b""}, each)
            waiting.add(store.catalog.load)
        await store.checkpointer.checkpoint()
        assert list(filter(store.catalog.stamp_of, ids)) == ids[-2:]
    assert waiting == {1, 2, 3, 4, 5}


async def test_while_checkpoints_lack_space_only_deletes_pass_the_bound(
    before, monkeypatch
):
    def full(self):
        raise errors.NoSpace("the server's disk is full")

    monkeypatch.setattr(checkpoint, "MAX_ROWS", 2)
    async with opened(before) as store:
        with monkeypatch.context() as patch:
            patch.setattr(CatalogWriter, "commit", full)
            await commit(store, {"a": b"1", "b": b"2"})
            with pytest.raises(errors.StorageError, match="log is full: the server's"):
                await commit(store, {"c": b"3"})
            await commit(store, {"big": None})
        await commit(store, {"c": b"3"})
    assert (await recovered(before)).keys() == {*BEFORE, *"abc"} - {"big"}
