"""What the pool and frozen views do on the disk."""

import errno
import os
from unittest import mock

import pytest

from netfs import errors
from netfs.core.records import CORRUPT, Reach
from netfs.stores.folder.commitlog import checkpoint
from netfs.stores.folder.commitlog import files as log_files
from support.data import content, digest, files_in, rot, staged
from support.faults import Steps, snapshot
from support.pool import edit, entry, frozen, lacks, pooled, share, stash
from support.stores import commit, contents, opened, put, read

BIG = content(70_000)


@pytest.fixture(autouse=True)
def no_background_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoint, "CHECKPOINT_INTERVAL", 1e6)
    monkeypatch.setattr(log_files, "FILE_BYTES", 1 << 20)  # quicker to copy


@pytest.fixture
async def store(folder):
    async with opened(folder) as store:
        yield store


def inodes(folder, *names):
    return {(folder / name).stat().st_ino for name in names}


async def link(store, data, *names):
    transaction = store.begin()
    for name in names:
        await transaction.link(entry(name, data))
    await transaction.commit()


@pytest.mark.parametrize("data", [b"small", BIG], ids=len)
async def test_copies_share_a_read_only_inode_and_uploads_never_do(store, folder, data):
    await commit(store, {"before": data})
    await link(store, data, "a", "b/c")
    await share(store, data, "d")
    await share(store, data, "x", "y", executable=True)
    await commit(store, {"after": data})
    assert inodes(folder, "a", "b/c", "d") == {pooled(folder, data).stat().st_ino}
    assert len(inodes(folder, "x", "y")) == 1
    found = {name: (folder / name).stat() for name in ("before", "after", "a", "x")}
    assert [each.st_nlink for each in found.values()] == [1, 1, 4, 3]
    assert [each.st_mode & 0o300 for each in found.values()] == [0o200, 0o200, 0, 0o100]
    assert staged(folder) == []


async def test_linking_a_name_to_what_it_has_leaves_nothing_behind(store, folder):
    await share(store, b"1", "a")
    await link(store, b"1", "a", "a")
    assert (staged(folder), (folder / "a").stat().st_nlink) == ([], 2)


async def test_content_is_copied_where_no_link_can_be_made(store, folder):
    with mock.patch.object(os, "link", side_effect=OSError(errno.EMLINK, "")):
        await share(store, BIG, "a", "b")
    assert files_in(folder) == await contents(store) == {"a": BIG, "b": BIG}
    assert len(inodes(folder, "a", "b")) == 2


async def test_a_stash_and_its_sender_survive_a_restart(folder):
    mine = Reach("me", ())
    async with opened(folder) as store:
        await stash(store.begin(), b"1", reach=mine)
    async with opened(folder) as store:
        assert not await lacks(store.begin(), b"1", reach=mine)
        assert await lacks(store.begin(), b"1", reach=Reach("other", ()))
        await link(store, b"1", "a")
    assert files_in(folder) == {"a": b"1"}


async def test_after_a_power_cut_only_whole_stashes_count(store, folder, tmp_path):
    for data in b"whole", b"torn":
        await stash(store.begin(), data)
    image = snapshot(folder, tmp_path / "image")
    torn = pooled(image, b"torn")
    torn.chmod(0o644)
    rot(torn)
    async with opened(image) as restarted:
        assert not await lacks(restarted.begin(), b"whole")
        assert await lacks(restarted.begin(), b"torn")
        await share(restarted, b"torn", "a")
    assert files_in(image) == {"a": b"torn"}


async def test_an_edit_of_shared_content_is_damage(store, folder):
    await share(store, b"shared", *"abcdef")
    edit(folder / "a", b"edited!")
    transaction = store.begin()
    for name in "ab":
        with pytest.raises(errors.Damaged):
            await read(transaction, name)
    # The pool sets its copy aside here, which must not make the rest look unshared.
    assert await lacks(transaction, b"shared")
    with pytest.raises(errors.NotFound):
        await transaction.link(entry("g", b"shared"))
    await share(store, b"shared", "a")
    await store.collect(0, False)
    assert await read(transaction, "a") == b"shared"
    for name in "bcdef":
        found = await transaction.stat(name)
        assert (found.sha512, found.damage) == (digest(b"shared"), CORRUPT)


async def test_a_shared_file_replaced_by_hand_is_adopted(store, folder):
    await share(store, b"shared", "a", "b")
    (folder / "a").unlink()
    (folder / "a").write_bytes(b"its own")
    assert await contents(store) == {"a": b"its own", "b": b"shared"}


async def test_an_edit_between_link_and_commit_fails_the_commit(store, folder):
    await share(store, b"shared", "a")
    transaction = store.begin()
    await transaction.link(entry("b", b"shared"))
    edit(folder / "a", b"edited")
    os.utime(folder / "a", (1, 1))
    with pytest.raises(errors.StorageError, match="was changed"):
        await transaction.commit()
    assert not (folder / "b").exists()


@pytest.mark.parametrize("recorded", [False, True])
async def test_rot_is_not_linked_again_once_its_name_is_mended(store, folder, recorded):
    await share(store, b"shared", "a")
    if recorded:
        await store.pool_files.flush()
    (folder / "a").chmod(0o644)
    rot(folder / "a")
    assert [each.name for each in (await store.scrub("", "")).damaged] == ["a"]
    await commit(store, {"a": b"shared"})
    await link(store, b"shared", "b")
    assert files_in(folder) == {"a": b"shared", "b": b"shared"}


async def test_names_that_lost_their_content_do_not_vouch_for_it(store, folder):
    await commit(store, {"removed": b"1", "edited": b"2"})
    (folder / "removed").unlink()
    (folder / "edited").write_bytes(b"other")
    assert await lacks(store.begin(), b"1")
    assert await lacks(store.begin(), b"2")


async def test_one_sound_name_among_many_rotten_ones_is_enough(store, folder):
    await commit(store, dict.fromkeys("abcdez", BIG))
    for name in "abcde":
        rot(folder / name)
    await link(store, BIG, "copy")
    assert (folder / "copy").read_bytes() == BIG


async def test_a_stop_at_any_step_of_a_commit_with_links(store, folder, tmp_path):
    await commit(store, {"known": b"known", "replaced": b"old"})
    await store.checkpointer.checkpoint()
    before = files_in(folder)
    after = {"moved": b"known", "replaced": b"new", "d/big": BIG, "put": b"put"}
    images, acknowledged = [], False

    def hook(label):
        copy = snapshot(folder, tmp_path / f"{len(images)}-{label}", steps.unsynced)
        images.append((copy, acknowledged))

    steps, transaction = Steps(hook), store.begin()
    with steps.installed():
        for data in b"new", BIG:
            await stash(transaction, data)
        await transaction.delete("known")
        await put(transaction, "put", b"put")
        for name in "moved", "replaced", "d/big":
            await transaction.link(entry(name, after[name]))
        await transaction.commit()
        acknowledged = True
        hook("end")
    for image, acknowledged in images:
        async with opened(image) as restarted:
            found = await contents(restarted)
            assert found in ([after] if acknowledged else [before, after])
            assert (files_in(image), staged(image)) == (found, [])
            if not await lacks(restarted.begin(), b"new"):
                await link(restarted, b"new", "again")
                assert (image / "again").read_bytes() == b"new"


async def test_a_replayed_link_shares_its_inode_and_leaves_nothing_behind(folder):
    async with opened(folder) as store:
        await share(store, b"1", "a")
        tree = type(store.tree)
        stuck = mock.patch.object(tree, "place", side_effect=OSError(errno.EIO, ""))
        with stuck:
            await link(store, b"1", "a", "b")
            assert await contents(store) == {"a": b"1", "b": b"1"}
            store.halt.set("the test says so")
    async with opened(folder):
        assert inodes(folder, "a", "b") == {pooled(folder, b"1").stat().st_ino}
        assert staged(folder) == []


async def test_a_closed_view_lets_go_of_the_old_versions(store, folder):
    await commit(store, {"a": b"1"})
    async with frozen(store):
        await commit(store, {"a": b"2"})
        assert len(staged(folder)) == 1
    await commit(store, {"a": b"3"})
    assert staged(folder) == []


async def test_a_view_never_passes_an_edit_off_as_the_old_version(store, folder):
    await commit(store, {"a": b"1"})
    async with frozen(store) as view:
        (folder / "a").write_bytes(b"edited")
        await commit(store, {"a": b"2"})
        with pytest.raises(errors.ConditionFailed):
            await read(view, "a")
