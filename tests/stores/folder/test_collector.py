"""Garbage collection of the pool."""

import os
import time

import pytest
import trio

from netfs import errors
from netfs.core.records import Collected, Reach
from netfs.stores.folder.pool import collector
from netfs.stores.folder.pool import files as pool
from netfs.stores.folder.pool.collector import CollectionPolicy, Collector
from support.data import files_in, staged
from support.pool import edit, entry, lacks, pool_files, pooled, share, stash
from support.stores import commit, opened

DAY = 86400


def collector_of(store, policy):
    uses = store.layout, store.pool_files, store.staging, store.tables, store.workers
    return Collector(*uses, policy)


@pytest.fixture
async def store(folder):
    async with opened(folder) as store:
        yield store


async def a_moment_after(path):
    """Return a time past the ctime of `path` that the disk's clock has reached too."""
    probe, since = path.parents[2] / "probe", path.stat().st_ctime
    probe.touch()
    while probe.stat().st_ctime < since + 0.001:
        await trio.lowlevel.checkpoint()
        probe.touch()
    return since + 0.0005


async def test_content_is_kept_for_31_days(store, monkeypatch):
    await stash(store.begin(), b"123")
    now = time.time()
    for days, expected in (30, Collected(0, 0)), (32, Collected(1, 3)):
        monkeypatch.setattr(time, "time", lambda days=days: now + days * DAY)
        assert await store.collect(None, False) == expected


@pytest.mark.parametrize("use", ["delete", "stash", "missing"])
async def test_the_age_counts_from_the_last_use(store, folder, monkeypatch, use):
    await share(store, b"used", *(["a"] if use == "delete" else []))
    await stash(store.begin(), b"idle")
    await store.pool_files.flush()
    moment = await a_moment_after(pooled(folder, b"idle"))
    if use == "delete":
        await commit(store, {"a": None})
    elif use == "stash":
        await stash(store.begin(), b"used")
    else:
        monkeypatch.setattr(pool, "_TRUSTED_FOR", 0)  # it counts once a day
        assert not await lacks(store.begin(), b"used")
    monkeypatch.setattr(time, "time", lambda: moment + DAY)
    await store.collect(DAY, False)
    assert pool_files(folder) == [pooled(folder, b"used")]


async def test_a_hard_link_from_outside_keeps_content(store, folder, tmp_path):
    await share(store, b"1", "a")
    os.link(folder / "a", tmp_path / "outside")
    await commit(store, {"a": None})
    assert (await store.collect(0, False)).files == 0
    (tmp_path / "outside").unlink()
    assert (await store.collect(0, False)).files == 1
    assert (pool_files(folder), staged(folder)) == ([], [])


async def test_symlinks_under_an_extra_path_keep_content(store, folder, tmp_path):
    for data in b"direct", b"chained", b"elsewhere":
        await stash(store.begin(), data)
    (deep := tmp_path / "extra/deep").mkdir(parents=True)
    (deep / "direct").symlink_to(os.path.relpath(pooled(folder, b"direct"), deep))
    (tmp_path / "hop").symlink_to(pooled(folder, b"chained"))
    (tmp_path / "elsewhere").symlink_to(pooled(folder, b"elsewhere"))
    for name, target in {"1": "../../hop", "2": "2", "3": "nowhere", "4": ".."}.items():
        (deep / name).symlink_to(target)
    await collector_of(store, CollectionPolicy(0, 0, [str(deep.parent)])).collect(
        None, False
    )
    assert {path.read_bytes() for path in pool_files(folder)} == {b"direct", b"chained"}


async def test_nothing_is_collected_while_an_extra_path_is_gone(store, folder):
    await stash(store.begin(), b"1")
    policy = CollectionPolicy(0, 0, [str(folder / "unmounted")])
    with pytest.raises(errors.StorageError, match="unmounted"):
        await collector_of(store, policy).collect(None, False)
    assert pool_files(folder) == [pooled(folder, b"1")]


@pytest.mark.parametrize(("period", "hours"), [(8 * 3600, [8, 16]), (0, [])])
async def test_collections_come_every_period_despite_failures(
    autojump_clock, period, hours
):
    async def collect(max_age, dry_run):
        started.append(trio.current_time() / 3600)
        raise errors.StorageError("no luck")

    started, periodic = [], Collector(*[None] * 5, CollectionPolicy(period=period))
    periodic.collect = collect
    with trio.move_on_after(20 * 3600):
        await periodic.run()
    assert started == hours


async def test_content_linked_during_a_collection_is_kept(store, folder, monkeypatch):
    def then_link(*arguments):
        found = unused(*arguments)
        trio.from_thread.run(transaction.link, entry("a", b"1"))
        return found

    transaction, unused = store.begin(), collector._unused
    await stash(transaction, b"1")
    monkeypatch.setattr(collector, "_unused", then_link)
    assert (await store.collect(0, False)).files == 0
    await transaction.commit()
    assert (folder / "a").samefile(pooled(folder, b"1"))


async def test_collections_racing_commits_lose_nothing(store, folder):
    async def collect():
        while True:
            await store.collect(0, False)

    files, transaction = {f"{n}": b"%d" % (n % 3) for n in range(12)}, store.begin()
    await commit(store, {"source/0": b"0", "source/1": b"1", "source/2": b"2"})
    async with trio.open_nursery() as nursery:
        nursery.start_soon(collect)
        for name, data in files.items():
            await transaction.link(entry(name, data))
            await transaction.commit()
            assert (folder / name).read_bytes() == data
            await commit(store, {name: None})
        nursery.cancel_scope.cancel()
    assert staged(folder) == []


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("damaged", [False, True])
async def test_senders_go_with_their_content(store, folder, recorded, damaged):
    transaction, mine = store.begin(), Reach("me", ())
    await stash(transaction, b"1", reach=mine)
    if recorded:
        await store.pool_files.flush()
    if damaged:
        edit(pooled(folder, b"1"), b"edited")
        assert await lacks(transaction, b"1")
    assert (await store.collect(0, False)).files == 1
    await store.pool_files.flush()
    await commit(store, {"secret": b"1"})
    assert await lacks(transaction, b"1", reach=mine)
    assert files_in(folder) == {"secret": b"1"}
