"""Cut the power at, or fail, each call of commit, checkpoint, recycling and recovery.

The promise: a restart serves all that was acknowledged, the commit that was under way
whole or not at all, and nothing that was reported as failed. ``NETFS_POWER_SEEDS``
runs more histories.
"""

import contextlib
import errno
import itertools
import os
import random
import shutil

import pytest
import trio

from netfs import errors
from netfs.core import stamps
from netfs.core.records import ALWAYS, Attributes
from netfs.stores.folder import commit as commit_steps
from netfs.stores.folder import staging
from netfs.stores.folder.commitlog import files
from netfs.stores.folder.commitlog.checkpoint import Checkpointer
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.edits.scan import Scanner
from netfs.stores.folder.health import space
from netfs.stores.folder.health.watch import FolderHealth
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.store import open_folder_store
from netfs.util import disk
from support.data import content, digest, files_in, staged, unpack
from support.power import Disk, Inline, restore
from support.stores import contents, put

SEEDS = range(int(os.environ.get("NETFS_POWER_SEEDS", "3")))
NAMES = ["a", "b", "d", "d/x", "d/y/z", "e/x"]
#: Empty; in memory; in the log by way of staging; and synced by itself.
SIZES = [0, 10, 700, 5000, 7000, 9000]


@pytest.fixture(autouse=True)
def miniature(monkeypatch):
    """Small thresholds, so that small files take every path."""
    for module, name, value in [
        (files, "FILE_BYTES", 32 << 10),
        (files, "_BUSY", 12 << 10),
        (files, "_STEP", 8 << 10),
        (staging, "MEMORY_SIZE", 6000),
        (commit_steps, "LOGGED_BYTES", 15_000),
        (disk, "SYNC_ALL_FROM", 5),
        (space, "BALLAST", 1),
    ]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(Checkpointer, "run", lambda self: trio.sleep_forever())
    monkeypatch.setattr(staging.Staging.upload, "__defaults__", (8000,))
    monkeypatch.setattr(staging, "SMALL", 8000)
    monkeypatch.setattr(FolderHealth, "look", lambda self: trio.lowlevel.checkpoint())
    # A power cut keeps inodes and ctimes, which a folder made from the model has not.
    monkeypatch.setattr(FolderLayout, "home", lambda self: "here")
    monkeypatch.setattr(hand_edits, "changed_since", lambda *args: False)
    # The model decides what lasts, so real syncs would only take time.
    for name in "fsync", "fdatasync":
        monkeypatch.setattr(os, name, lambda fd: None)


@contextlib.asynccontextmanager
async def opened(folder):
    async with open_folder_store(folder, 0, Inline()) as store:
        await store.scanner.caught_up.wait()
        yield store


class History:
    """Random commits and checkpoints, and the states that a restart may show."""

    def __init__(self, seed, steps=14):
        self._rng, self._steps = random.Random(seed), steps
        #: As {name: (content, content type)}. The first has been acknowledged.
        self.allowed = [{}]

    async def run(self, folder, after_step=lambda: None):
        async with opened(folder) as store:
            for number in range(self._steps):
                if number % 4 == 3 or self._rng.random() < 0.15:
                    await store.checkpointer.checkpoint()
                elif not await self._commit(store, number):
                    break
                after_step()
                await self._check_served(store)

    async def _commit(self, store, number):
        """Return False if the store does not know the outcome."""
        rng, transaction = self._rng, store.begin()
        state, express = dict(self.allowed[0]), rng.random() < 0.5
        try:
            for name in rng.sample(NAMES, rng.choice([1, 1, 2, 4])):
                clashes = [n for n in state if _clash(n, name)]
                deletes = name in state and rng.random() < 0.3
                for other in [name] if deletes else clashes:
                    await transaction.delete(other)
                    del state[other]
                if not deletes:
                    state[name] = content(rng.choice(SIZES), number), f"x/{number}"
                    await _put(transaction, name, *state[name], express)
            self.allowed.append(state)
            await _commit(transaction, f"{number:032x}", express)
            self.allowed = [state]
        except errors.CommitUnknown:
            return False
        except errors.StorageError:
            del self.allowed[1:]
        finally:
            await transaction.rollback()
        return True

    async def _check_served(self, store):
        with contextlib.suppress(errors.NetfsError, OSError):  # a read may be failed
            assert await contents(store) == {
                n: v[0] for n, v in self.allowed[0].items()
            }


def _clash(one, other):
    return one.startswith(other + "/") or other.startswith(one + "/")


async def _put(transaction, name, data, kind, express):
    how = Attributes(kind)
    if not (express and transaction.put_now(name, data, digest(data), how, ALWAYS)):
        await put(transaction, name, data, attributes=how)


async def _commit(transaction, commit_id, express):
    send, receive = trio.open_memory_channel(1)
    if not (express and transaction.commit_soon(commit_id, send.send_nowait)):
        await transaction.commit(commit_id)
    elif not isinstance(outcome := await receive.receive(), str):
        raise outcome


async def recovered(folder):
    """Return what a restart serves, having checked that all agrees with it."""
    async with opened(folder) as store:
        found, status = await contents(store), await store.status()
        entries = (await store.begin().list("", "", 100)).entries
    assert all(stamps.is_commit(entry.stamp) for entry in entries), "adopted"
    assert files_in(folder) == found
    assert (status["problems"], staged(folder)) == ([], [])
    assert (status["files"], status["bytes"]) == (
        len(found),
        sum(map(len, found.values())),
    )
    assert not (folder / ".netfs/conflicts").exists()
    return {e.name: (found[e.name], e.attributes.content_type) for e in entries}


async def power_cuts(folder, work, allowed, rng):
    """Run `work`, and return the distinct (image, allowed states) at every call."""
    cuts = []

    def cut(label):
        if label not in ("read", "pread"):
            found = model.after_power_cut(rng), list(allowed())
            if found not in cuts[-4:]:
                cuts.append(found)

    with (model := Disk(folder, cut)).installed():
        await work(folder)
        cut("end")
    return cuts


async def check(cuts, place):
    for image, allowed in cuts:
        assert await recovered(restore(image, place)) in allowed
        shutil.rmtree(place)


async def cut_a_history(seed, tmp_path):
    (folder := tmp_path / f"live-{seed}").mkdir()
    history = History(seed)
    cuts = await power_cuts(
        folder, history.run, lambda: history.allowed, random.Random(seed)
    )
    await check(cuts, tmp_path / "after")
    return cuts


@pytest.mark.parametrize("seed", SEEDS)
async def test_a_power_cut_at_any_call_and_another_during_recovery(seed, tmp_path):
    cuts, rng = await cut_a_history(seed, tmp_path), random.Random(seed)
    assert len(cuts) > 50
    undecided = [cut for cut in cuts if len(cut[1]) == 2]
    for number, (image, allowed) in enumerate(rng.sample(undecided, 3)):
        folder = restore(image, tmp_path / f"again-{number}")
        again = await power_cuts(folder, recovered, lambda a=allowed: a, rng)
        await check(again, tmp_path / "after")


async def fail_once(folder, work, allowed, number, code):
    """Fail one call of `work`. Return its name, and power cuts soon after and later."""
    calls, failed, cuts, rng = itertools.count(), [], [], random.Random(number)

    def hook(label):
        if next(calls) == number:
            failed.append(label)
            raise OSError(code, "injected")

    def cut(last=False):
        if last or (failed and not cuts):
            cuts.append((model.after_power_cut(rng), list(allowed())))

    with Disk(folder, hook).installed() as model:
        try:
            await work(folder, cut)
        except* errors.StorageError:  # at start-up
            assert failed
        cut(last=True)
    return failed, cuts


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) * 2 // 3])
async def test_a_failure_of_any_call_and_then_a_power_cut(seed, tmp_path):
    code, seen = [errno.EIO, errno.ENOSPC][seed % 2], set()
    for number in itertools.count():
        (folder := tmp_path / "live").mkdir()
        history = History(seed, steps=6)
        failed, cuts = await fail_once(
            folder, history.run, lambda h=history: h.allowed, number, code
        )
        await check(cuts, tmp_path / "after")
        assert await recovered(folder) in history.allowed, "after a plain restart"
        shutil.rmtree(folder)
        if not failed:
            break
        seen.update(failed)
    assert {"pwrite", "fdatasync", "rename", "fsync", "commit"} <= seen


async def format_1_state(folder):
    """Like ``recovered``, for a folder that has files which nobody committed."""
    async with opened(folder) as store:
        return await contents(store), (await store.changes(None, 100)).entries


async def test_a_power_cut_or_a_failure_at_any_call_of_the_upgrade(
    tmp_path, monkeypatch
):
    unpack("format-1", released := tmp_path / "released")
    expected = await format_1_state(shutil.copytree(released, tmp_path / "plain"))
    assert expected[0]["journalled"] == b"last"
    rng, cuts = random.Random(0), []
    # The scan would rightly take a read that fails for damage.
    monkeypatch.setattr(Scanner, "scan", lambda self: trio.lowlevel.checkpoint())

    async def start(folder, _):
        async with open_folder_store(folder, 0, Inline()):
            pass

    for number in itertools.count():
        folder = shutil.copytree(released, tmp_path / f"try-{number}")
        failed, after = await fail_once(folder, start, list, number, errno.EIO)
        assert await format_1_state(folder) == expected
        cuts += after
        if not failed:
            break
    cuts += await power_cuts(released, format_1_state, list, rng)
    formats = set()
    for number, (image, _) in enumerate(cuts):
        formats.add(image[".netfs/format"].data)
        assert await format_1_state(restore(image, tmp_path / str(number))) == expected
    assert formats == {b"1\n", b"2\n"}


def replay_old_appends(monkeypatch):
    def follow(both, state):
        for file in both:
            appends = [each for each in file.headers() if not each.is_mark]
            yield from ((each, file.read(each)) for each in appends)

    monkeypatch.setattr(files, "follow", follow)


def trust_torn_appends(monkeypatch):
    def read(self, append):
        start = files.BLOCK + append.offset + files._HEADER
        return os.pread(self.fd, append.length, start)

    monkeypatch.setattr(files.LogFile, "read", read)


def recycle_before_the_rows_are_written(monkeypatch):
    switch = files.CommitLog.switch
    monkeypatch.setattr(
        files.CommitLog,
        "switch",
        lambda self: switch(self) or self.recycle(self.position, True),
    )


def never_syncing(self, data, mtime_ns, _=0, complete=staging.StagingFile.complete):
    staged = complete(self, data, mtime_ns, 10**9)
    return staged._replace(synced=len(data) > 8000)


def without(owner, name):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, lambda *args: None)


BUGS = {
    "the log is not synced": without(files.CommitLog, "sync"),
    "the checkpoint syncs no files": without(Journal, "sync"),
    "folders are not synced": without(disk, "sync_path"),
    "large files are not synced": lambda monkeypatch: monkeypatch.setattr(
        staging.StagingFile, "complete", never_syncing
    ),
    "nothing is replayed": without(Journal, "replay"),
    "old appends are replayed": replay_old_appends,
    "torn appends are replayed": trust_torn_appends,
    "the log is recycled too soon": recycle_before_the_rows_are_written,
}


@pytest.mark.parametrize("bug", BUGS)
async def test_a_planted_bug_is_found(bug, tmp_path, monkeypatch, no_internal_errors):
    BUGS[bug](monkeypatch)
    with pytest.raises((AssertionError, errors.NetfsError, ValueError, ExceptionGroup)):
        for seed in range(10):
            await cut_a_history(seed, tmp_path)
    no_internal_errors.clear()


async def test_a_failed_append_that_is_not_taken_back_is_found(tmp_path, monkeypatch):
    without(files.CommitLog, "take_back")(monkeypatch)
    with pytest.raises(AssertionError):
        await test_a_failure_of_any_call_and_then_a_power_cut(0, tmp_path)
