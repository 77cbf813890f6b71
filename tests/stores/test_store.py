"""The duties of the Store interface. Every Store must pass."""

import pytest
import trio

from netfs import errors
from netfs.core.records import Attributes, Condition, Scrubbed, Selection
from support.data import LARGE, LONGEST, content, digest
from support.kinds import KINDS, store_of_kind
from support.stores import commit, contents, drain, names, put, read

ID = "ab" * 16


@pytest.fixture(params=KINDS)
async def store(request, folder):
    async with store_of_kind(request.param, folder) as store:
        yield store


@pytest.fixture
async def one(store):
    transaction = store.begin()
    yield transaction
    await transaction.rollback()


@pytest.fixture
async def two(store):
    transaction = store.begin()
    yield transaction
    await transaction.rollback()


@pytest.mark.parametrize("size", [0, 1, 65536, 65537, LARGE])
async def test_a_committed_file_is_read_back(one, two, size):
    await put(one, f"a/{LONGEST}", content(size))
    stamp = await one.commit()
    assert await read(two, f"a/{LONGEST}") == content(size)
    entry = await two.stat(f"a/{LONGEST}")
    assert (entry.size, entry.sha512, entry.stamp) == (
        size,
        digest(content(size)),
        stamp,
    )


async def test_attributes_are_kept(one, two):
    attributes = Attributes("text/plain", {"ключ": "v"}, executable=True)
    await put(one, "a", b"x", attributes=attributes)
    await one.commit()
    assert (await two.stat("a")).attributes == attributes
    assert (await two.list("", "", 1)).entries[0].attributes == attributes


async def test_only_the_writer_sees_pending_writes(store, one, two):
    await commit(store, {"changed": b"old", "deleted": b"old"})
    await put(one, "changed", b"new")
    await put(one, "added", b"new")
    await one.delete("deleted")
    await one.prepare()
    assert one.pending == 3
    assert await names(one) == ["added", "changed"]
    assert await read(one, "changed") == b"new"
    with pytest.raises(errors.NotFound):
        await one.stat("deleted")
    assert await contents(store) == {"changed": b"old", "deleted": b"old"}
    with pytest.raises(errors.Unfinished):
        await two.read("added")
    await one.commit()
    assert await contents(store) == {"added": b"new", "changed": b"new"}


async def test_rollback_leaves_nothing_and_unlocks(store, one, two):
    await put(one, "a", content(LARGE))
    await one.prepare()
    await one.rollback()
    await one.commit()
    assert await contents(store) == {}
    await put(two, "a", b"")


@pytest.mark.parametrize(("first", "second"), [("a", "a"), ("a", "a/b"), ("a/b", "a")])
async def test_a_refused_second_writer_does_not_disturb_the_first(
    store, one, two, first, second
):
    upload = await one.put(first, 5)
    await upload.write(b"fir")
    with pytest.raises(errors.Locked):
        await put(two, second, b"second")
    await two.rollback()
    await upload.write(b"st")
    await upload.finish(digest(b"first"))
    with pytest.raises(errors.Locked):
        await put(two, second, b"second")
    await two.commit()
    await one.commit()
    assert await contents(store) == {first: b"first"}


@pytest.mark.parametrize("committed", [False, True])
@pytest.mark.parametrize(("first", "second"), [("a", "a/b/c"), ("a/b/c", "a")])
async def test_a_name_is_a_file_or_a_folder(store, one, first, second, committed):
    await put(one, first, b"1")
    if committed:
        await one.commit()
    with pytest.raises(errors.NameClash):
        await put(one, second, b"2")
    await one.commit()
    assert await contents(store) == {first: b"1"}
    await commit(store, {first: None, second: b"2"})
    assert await contents(store) == {second: b"2"}


async def test_a_wrong_digest_or_size_is_refused_and_the_rest_stays(store, one, two):
    await put(one, "a", b"good")
    for name, size, error in [
        ("a", 3, errors.Damaged),
        ("b", 3, errors.Damaged),
        ("b", 4, errors.InvalidArgument),
    ]:
        upload = await one.put(name, size)
        await upload.write(b"bad")
        with pytest.raises(error):
            await upload.finish(digest(b"other"))
        await upload.abort()
    await put(two, "b", b"")
    await one.commit()
    assert await contents(store) == {"a": b"good"}


async def test_an_upload_need_not_announce_its_size(store, one):
    upload = await one.put("a", None)
    await upload.write(content(LARGE))
    await upload.finish(digest(content(LARGE)))
    await one.commit()
    assert await contents(store) == {"a": content(LARGE)}


async def test_conditions(store, one, two):
    await commit(store, {"a": b"1", "gone": b"1"})
    await commit(store, {"gone": None})
    for name, condition in [
        ("a", Condition(if_absent=True)),
        ("a", Condition(if_digest=digest(b"2"))),
        ("gone", Condition(if_digest=digest(b"1"))),
    ]:
        with pytest.raises(errors.ConditionFailed):
            await put(two, name, b"x", condition=condition)
    with pytest.raises(errors.ConditionFailed):
        await two.delete("a", Condition(if_digest=digest(b"2")))
    await put(one, "a", b"2", condition=Condition(if_digest=digest(b"1")))
    await put(one, "a", b"3", condition=Condition(if_digest=digest(b"2")))
    await put(one, "gone", b"back", condition=Condition(if_absent=True))
    await one.commit()
    assert await contents(store) == {"a": b"3", "gone": b"back"}


async def test_deleting_what_is_not_there(one, two):
    with pytest.raises(errors.NotFound):
        await one.delete("a")
    assert one.pending == 0
    await put(two, "a", b"")


async def test_withdraw_undoes_the_last_write_of_a_name(store, one, two):
    await put(one, "a", b"1")
    await put(one, "a", b"2")
    await put(one, "b", b"1")
    await one.withdraw("a")
    await one.withdraw("b")
    with pytest.raises(errors.NotFound):
        await one.withdraw("b")
    await put(two, "b", b"")
    await one.commit()
    assert await contents(store) == {"a": b"1"}


async def test_a_withdrawn_delete_brings_its_clash_back(store, one):
    await commit(store, {"a": b"1"})
    await one.delete("a")
    await put(one, "a/b", b"2")
    await one.withdraw("a")
    with pytest.raises(errors.NameClash):
        await one.commit()
    assert one.pending == 0
    assert await contents(store) == {"a": b"1"}


@pytest.mark.parametrize("size", [10, LARGE])
@pytest.mark.parametrize("later", [b"new", None])
async def test_a_download_keeps_the_version_it_began_with(store, one, size, later):
    await commit(store, {"a": content(size)})
    download = await one.read("a")
    await commit(store, {"a": later})
    assert await drain(download) == content(size)


async def test_selections(store, one):
    data = content(LARGE)
    await commit(store, {"a": data})
    for offset, length in [(0, 0), (5, 7), (5, None), (LARGE - 2, 9), (LARGE + 1, 1)]:
        expected = data[offset:][:length]
        assert await read(one, "a", Selection(offset, length)) == expected
    assert await read(one, "a", Selection(unless_digest=digest(data))) == b""
    assert await read(one, "a", Selection(unless_digest=digest(b""))) == data
    with pytest.raises(errors.ConditionFailed):
        await one.read("a", Selection(if_digest=digest(b"")))


@pytest.mark.parametrize("limit", [1, 2, 100])
async def test_listings_are_paged_in_byte_order(store, one, limit):
    stored = ["a b", "a.b", "a/b", "a/c/d", "a/e", "a0", "ab", "é", "\uffff", "😀"]
    await commit(store, dict.fromkeys(stored, b""))
    assert await names(one, "", limit) == sorted(stored, key=str.encode)
    assert await names(one, "a", limit) == ["a/b", "a/c/d", "a/e"]
    assert await names(one, "ab", limit) == ["ab"]
    await one.delete("a/b")
    await one.delete("a/c/d")
    await put(one, "a/d", b"")
    assert await names(one, "a", limit) == ["a/d", "a/e"]


async def test_the_outcome_of_a_commit_can_be_asked_for(store):
    stamp = await commit(store, {"a": b"1"}, ID)
    assert await store.outcome(ID, 0) == stamp


async def test_asking_fences_a_commit_that_is_still_in_flight(store, one):
    await put(one, "a", b"1")
    assert await store.outcome(ID, 0) is None
    with pytest.raises(errors.CommitFailed) as caught:
        await one.commit(ID)
    assert not isinstance(caught.value, errors.CommitUnknown)
    assert await contents(store) == {}


async def test_the_outcome_of_an_expired_id_is_unknown(store):
    with pytest.raises(errors.CommitUnknown):
        await store.outcome(ID, 86400)


async def test_the_feed_gives_what_changed_since_a_cursor(store):
    async def follow(cursor):
        found, more = {}, True
        while more:
            entries, cursor, more = await store.changes(cursor, 2)
            found.update({entry.name: entry.deleted for entry in entries})
        return found, cursor

    await commit(store, {"a": b"1", "b": b"1", "c": b"1"})
    found, cursor = await follow(None)
    assert found == {"a": False, "b": False, "c": False}
    assert (await follow(cursor))[0] == {}
    await commit(store, {"b": None, "d": b"1"})
    assert (await follow(cursor))[0] == {"b": True, "d": False}
    assert len((await follow("of another store"))[0]) == 4


async def test_a_reader_never_sees_half_a_commit(store, one):
    await commit(store, {"a": b"00", "b": b"00"})

    async def write():
        for number in range(1, 40):
            await commit(store, dict.fromkeys("ab", b"%02d" % number))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        order, seen = "ab", b"00"
        while seen != b"39":
            for name in order:
                before, seen = seen, await read(one, name)
                assert seen >= before
            await trio.sleep(0)


async def test_concurrent_commits_all_land(store):
    expected = {f"f/{number}": content(number) for number in range(30)}
    async with trio.open_nursery() as nursery:
        for name, data in expected.items():
            nursery.start_soon(commit, store, {name: data})
    assert await contents(store) == expected


async def test_a_sound_store_scrubs_clean_and_reports_no_problems(store):
    await commit(store, {"a/1": b"123", "a/2": b"45", "b": b"6"})
    assert await store.scrub("a", "") == Scrubbed(2, 5, [], None)
    while (await store.status())["problems"]:  # a new proxy compares its backends first
        await trio.sleep(0.01)


async def test_rollback_works_when_cancelled(one, two):
    await put(one, "a", content(LARGE))
    with trio.CancelScope() as scope:
        scope.cancel()
        await one.rollback()
    await put(two, "a", b"")


async def test_deletes_do_not_disturb_writers_in_the_same_folder(store):
    async def churn(name):
        for _ in range(30):
            await commit(store, {name: b"1"})
            await commit(store, {name: None})

    async with trio.open_nursery() as nursery:
        for number in range(3):
            nursery.start_soon(churn, f"d/e/f/{number}")
    assert await contents(store) == {}
