"""Stop or fail at every step of commit, checkpoint and recovery, in turn."""

import errno
import itertools
import shutil

import pytest

from netfs import errors
from netfs.stores.folder import commit as commit_steps
from netfs.stores.folder import journal
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.util import disk
from support.data import content, files_in, staged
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
SECOND = {"small": content(BIG, 3), "big": b"now small", "dir": None, "dir/x": b"back"}


def applied(state, changes):
    return {name: data for name, data in (state | changes).items() if data is not None}


STATES = list(itertools.accumulate([FIRST, SECOND], applied, initial=BEFORE))


@pytest.fixture(autouse=True)
def no_background_checkpoints(monkeypatch):
    monkeypatch.setattr(journal, "CHECKPOINT_INTERVAL", 1e6)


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


async def crash_images(folder, place, lose_unsynced):
    """Run two commits and a checkpoint; return (image, commits acknowledged)."""
    images, acknowledged = [], 0

    def hook(label):
        lose = steps.unsynced if lose_unsynced else ()
        copy = snapshot(folder, place / f"image-{len(images)}-{label}", lose)
        images.append((copy, acknowledged))

    steps = Steps(hook)
    async with opened(folder) as store:
        with steps.installed():
            for changes in (FIRST, SECOND):
                await commit(store, changes)
                acknowledged += 1
            await store.checkpointer.checkpoint()
            hook("end")
    return images


@pytest.mark.parametrize("journal_bytes", [commit_steps.JOURNAL_BYTES, 0])
@pytest.mark.parametrize("lose_unsynced", [False, True])
async def test_a_stop_at_any_step_of_commit_or_checkpoint(
    before, tmp_path, monkeypatch, lose_unsynced, journal_bytes
):
    monkeypatch.setattr(commit_steps, "JOURNAL_BYTES", journal_bytes)
    reached = []
    for image, acknowledged in await crash_images(before, tmp_path, lose_unsynced):
        found = await recovered(image)
        assert found in STATES[acknowledged : acknowledged + 2], image.name
        reached.append(STATES.index(found))
    assert reached == sorted(reached)
    assert set(reached) == {0, 1, 2}


async def just_past_commit_points(folder, place):
    """Return images in which a commit is decided and its files have not moved."""
    images = await crash_images(folder, place, lose_unsynced=True)
    pairs = itertools.pairwise(image for image, _ in images)
    decided = [after for image, after in pairs if image.name.endswith("commit")]
    return zip(decided[:2], STATES[1:], strict=True)


async def test_a_stop_at_any_step_of_recovery(before, tmp_path):
    copies = []

    def hook(label):
        copy = tmp_path / f"again-{len(copies)}-{label}"
        copies.append((snapshot(image, copy, steps.unsynced), expected))

    for image, expected in await just_past_commit_points(before, tmp_path):
        with Steps(hook).installed() as steps:
            assert await recovered(image) == expected
    assert len(copies) > 40
    for copy, expected in copies:
        assert await recovered(copy) == expected, copy.name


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


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
async def test_a_failure_at_any_step_of_commit_or_checkpoint(before, tmp_path, code):
    results = set()
    for number in itertools.count():
        folder = shutil.copytree(before, tmp_path / f"try-{number}")
        async with opened(folder) as store:
            with FailAt(number, code).installed() as steps:
                try:
                    await commit(store, FIRST)
                    allowed = [1]
                except errors.CommitUnknown:
                    allowed = [0, 1]
                except errors.StorageError:
                    allowed = [0]
                served = await contents(store)
                await store.checkpointer.checkpoint()
            assert served == await contents(store) == STATES[allowed[0]], steps.failed
            assert len(store.locks) == 0
        assert STATES.index(await recovered(folder)) in allowed, steps.failed
        if not steps.failed:
            break
        results.add(tuple(allowed))
    assert {(0,), (1,)} <= results


async def test_a_failure_at_any_step_of_recovery(before, tmp_path):
    for image, expected in await just_past_commit_points(before, tmp_path):
        for number in itertools.count():
            folder = shutil.copytree(image, tmp_path / f"{image.name}-{number}")
            with FailAt(number, errno.EIO).installed() as steps:
                try:
                    async with opened(folder) as store:
                        assert await contents(store) == expected, steps.failed
                except* errors.StorageError:
                    assert steps.failed
            assert await recovered(folder) == expected, steps.failed
            if not steps.failed:
                break
        assert number > 10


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
        with pytest.raises(errors.StorageError, match="until the server is restarted"):
            await commit(store, {"more": b"1"})
    assert await recovered(before) == BEFORE | {"small": b"new"}


async def test_a_commit_in_doubt_is_not_called_a_failure(before, monkeypatch):
    real = CatalogWriter.commit

    def lands_and_fails(self):
        real(self)
        raise errors.StorageError("injected")

    async with opened(before) as store:
        with monkeypatch.context() as patch, pytest.raises(errors.CommitUnknown):
            patch.setattr(CatalogWriter, "commit", lands_and_fails)
            await commit(store, FIRST)
        with pytest.raises(errors.StorageError):
            await commit(store, {"more": b"1"})
    assert await recovered(before) == STATES[1]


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
            patch.setattr(CatalogWriter, "put", lambda *args: 1 / 0)
            await commit(store, FIRST)
        assert await contents(store) == BEFORE
    assert no_internal_errors.pop().exc_info[0] is ZeroDivisionError


async def test_the_journal_and_the_commit_ids_are_bounded(before, monkeypatch):
    monkeypatch.setattr(journal, "MAX_BACKLOG", 5)
    for name, value in {"KEPT_SECONDS": 0, "KEPT_COUNT": 2, "_FORGET_EVERY": 4}.items():
        monkeypatch.setattr(commit_steps, name, value)
    ids = [f"{number:032x}" for number in range(20)]
    async with opened(before) as store:
        for each in ids:
            await commit(store, {"a": b""}, each)
            assert (await store.status())["journal"] <= 5
        assert list(filter(store.catalog.stamp_of, ids)) == ids[-2:]
