"""A FolderStore's duties as a replica."""

import threading

import pytest
import trio
import trio.testing

from netfs import errors
from netfs.core import stamps
from netfs.core.records import Entry
from netfs.stores.folder.commitlog import checkpoint
from netfs.stores.folder.commitlog.files import CommitLog
from support.data import digest, files_in, staged
from support.faults import Steps, snapshot
from support.stores import commit, contents, opened, put

EARLY, LATE = "1" + "0" * 32, "17" + "0" * 31


@pytest.fixture
async def store(folder):
    async with opened(folder) as store:
        await commit(store, {"a": b"ours"})
        yield store


@pytest.fixture
async def replica(store):
    return store.begin().replica()


async def copy(replica, name, data, stamp, content=True):
    upload = replica.copy(Entry(name, len(data), digest(data), 5, stamp), content)
    if upload:
        await upload.write(data)
        await upload.finish(digest(data))


async def test_repair_never_replaces_a_newer_version(store, replica, folder):
    await copy(replica, "a", b"older", EARLY)
    await copy(replica, "b", b"new here", EARLY)
    assert len(store.locks) == 0
    assert await replica.repair() == []
    assert (files_in(folder), staged(folder)) == ({"a": b"ours", "b": b"new here"}, [])
    assert (folder / "b").stat().st_mtime_ns == 5


async def test_a_commit_that_meets_a_newer_stamp_fails_whole(store):
    transaction = store.begin()
    await put(transaction, "b", b"older")
    await put(transaction, "a", b"older")
    with pytest.raises(errors.CommitFailed, match="newer version"):
        await transaction.replica().commit(None, EARLY)
    assert await contents(store) == {"a": b"ours"}


async def test_repair_refuses_part_of_a_commit(store, replica):
    await copy(replica, "b", b"1", LATE)
    replica.note(LATE, ["a", "b"])
    with pytest.raises(errors.CommitFailed, match="lacks 'a'"):
        await replica.repair()
    assert await contents(store) == {"a": b"ours"}


async def test_members_are_known_for_as_long_as_one_has_the_stamp(store, replica):
    await copy(replica, "b", b"1", EARLY)
    await copy(replica, "c", b"1", EARLY)
    replica.note(EARLY, ["a", "b", "c"])
    await replica.repair()
    await commit(store, {"b": None})
    assert replica.members(EARLY, "", 9) == ["a", "b", "c"]
    await commit(store, {"c": b"2"})
    assert replica.members(EARLY, "", 9) is None


async def test_repair_defers_to_a_client_and_keeps_what_it_staged(store, replica):
    await copy(replica, "a", b"theirs", LATE)
    client = store.begin()
    await put(client, "a", b"pending")
    with pytest.raises(errors.Locked):
        await replica.repair()
    await client.rollback()
    await replica.repair()
    assert await contents(store) == {"a": b"theirs"}


async def test_a_client_waits_out_a_repairs_commit(store, replica, monkeypatch):
    released, real = threading.Event(), CommitLog.sync
    monkeypatch.setattr(CommitLog, "sync", lambda log: released.wait() and real(log))
    await copy(replica, "a", b"theirs", LATE)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(replica.repair)
        await trio.testing.wait_all_tasks_blocked()
        assert store.locks.owner("a")
        nursery.start_soon(commit, store, {"a": b"a client's"})
        await trio.testing.wait_all_tasks_blocked()
        released.set()
    assert await contents(store) == {"a": b"a client's"}


@pytest.mark.parametrize(("stamp", "winner"), [(EARLY, "a"), (LATE, "a/b")])
async def test_in_a_clash_the_higher_stamp_wins(store, replica, folder, stamp, winner):
    await copy(replica, "a/b", b"theirs", stamp)
    assert await replica.repair() == ["a/b", "a"]
    assert await replica.repair() == []
    assert list(await contents(store)) == list(files_in(folder)) == [winner]
    loser = ({"a", "a/b"} - {winner}).pop()
    assert stamps.is_defeat(replica.holdings([loser]).stamps[loser])
    aside = files_in(folder / ".netfs/conflicts").values()
    assert list(aside) == ([b"ours"] if loser == "a" else [])


async def test_a_new_stamp_for_unsynced_content_survives_a_power_cut(
    folder, tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoint, "CHECKPOINT_INTERVAL", 1e6)
    async with opened(folder) as store:
        replica = store.begin().replica()
        with Steps(lambda label: None).installed() as steps:
            await commit(store, {"a": b"same"})
        await copy(replica, "a", b"same", LATE, content=False)
        await replica.repair()
        image = snapshot(folder, tmp_path / "image", steps.unsynced)
    assert files_in(image) == {"a": b""}
    async with opened(image) as store:
        assert await contents(store) == {"a": b"same"}
        assert (await store.begin().stat("a")).stamp == LATE


async def test_a_promise_a_new_id_and_a_cursor_outlast_a_restart(folder):
    async with opened(folder) as store:
        replica, before = store.begin().replica(), store.id
        await replica.promise(LATE)
        await replica.cursor("source", "here")
        renewed = await replica.join(renew=True)
    async with opened(folder) as store:
        replica = store.begin().replica()
        assert (await replica.claim("a", False)).floor >= LATE
        assert await replica.cursor("source", None) == "here"
        assert before != renewed == store.id
        assert (await store.status())["replica"]
