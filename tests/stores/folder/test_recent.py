"""Files that are kept in memory must never be stale."""

import os

import pytest

from netfs import errors
from netfs.core.records import Attributes, Selection
from netfs.stores.folder import recent
from support.data import content, eventually, rot
from support.stores import commit, opened, put


@pytest.fixture
async def store(folder):
    async with opened(folder) as store:
        await commit(store, {"d/a": b"first"})
        assert await verified(store) == b"first"
        assert store.recent.get("d/a")
        yield store


async def verified(store, name="d/a"):
    download = await store.begin().read(name, Selection(verify=True))
    try:
        return await download.next_piece()
    finally:
        await download.aclose()


async def test_a_commit_replaces_the_kept_file(store):
    transaction = store.begin()
    await put(transaction, "d/a", b"other", attributes=Attributes("text/plain"))
    assert await verified(store) == b"first"
    await transaction.commit()
    assert await verified(store) == b"other"
    assert (await transaction.stat("d/a")).attributes.content_type == "text/plain"
    await transaction.delete("d/a")
    await transaction.commit()
    with pytest.raises(errors.NotFound):
        await verified(store)


async def test_a_commit_that_is_not_in_place_replaces_it_too(store, monkeypatch):
    def refuse(*arguments):
        raise PermissionError("refused")

    monkeypatch.setattr(store.tree, "place", refuse)
    await commit(store, {"d/a": b"other"})
    assert await verified(store) == b"other"


async def test_changes_by_hand_are_seen_at_once(store, folder):
    (folder / "d/a").write_bytes(b"by hand")
    assert await verified(store) == b"by hand"
    (folder / "d/a").unlink()
    with pytest.raises(errors.Damaged, match="missing"):
        await verified(store)


async def test_a_scrub_looks_at_the_disk_and_its_finding_counts(store, folder):
    path = folder / "d/a"
    ctime = os.stat(path).st_ctime_ns
    rot(path)
    eventually(lambda: os.chmod(path, 0o644) or os.stat(path).st_ctime_ns != ctime)
    # As with real rot, which leaves the ctime alone.
    kept = store.recent._files["d/a"]
    store.recent.keep(*kept[:2], recent.fingerprint(os.stat(path)))
    assert await verified(store) == b"first"
    assert (await store.scrub("", "")).damaged
    with pytest.raises(errors.Damaged, match="corrupt"):
        await verified(store)


async def test_the_least_recently_read_files_make_room(store, monkeypatch):
    monkeypatch.setattr(recent, "CAPACITY", 100_000)
    files = {name: content(40_000, name) for name in "abc"}
    await commit(store, files)
    for name in "abac":
        assert await verified(store, name) == files[name]
    assert [name for name in files if store.recent.get(name)] == ["a", "c"]


async def test_a_folder_swapped_for_a_symlink_is_not_followed(store, folder, tmp_path):
    (folder / "d").symlink_to((folder / "d").rename(tmp_path / "outside"))
    with pytest.raises(errors.Damaged, match="missing"):
        await verified(store)
