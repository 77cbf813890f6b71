"""The content pool and frozen views of the Store interface. Every Store must pass."""

import contextlib

import pytest
import trio

from netfs import errors
from netfs.core.records import WHOLE, Condition, Reach, Selection
from support.data import LARGE, content, digest
from support.kinds import KINDS, store_of_kind
from support.pool import MTIME_NS, entry, frozen, lacks, share, shown, stash
from support.stores import commit, contents, put, read

SIZES = [0, 1, 65537, LARGE]


@pytest.fixture(params=KINDS)
async def store(request, folder):
    async with store_of_kind(request.param, folder) as store:
        yield store


@pytest.fixture
async def one(store):
    transaction = store.begin()
    yield transaction
    await transaction.rollback()


async def test_stashed_content_outlasts_a_rollback_and_is_linked(store, one):
    files = {f"a/{size}": content(size) for size in SIZES}
    digests = [digest(data) for data in files.values()]
    assert list(await one.missing(digests)) == digests
    for data in files.values():
        await stash(one, data)
    assert one.pending == 0
    await one.rollback()
    assert list(await one.missing([*digests, digest(b"no")])) == [digest(b"no")]
    for name, data in files.items():
        await one.link(entry(name, data))
        assert await read(one, name) == data
    assert await contents(store) == {}
    await one.commit()
    assert await contents(store) == files


async def test_content_under_any_name_is_linked_with_its_own_attributes(store, one):
    await commit(store, {"old/name": b"known"})
    assert not await lacks(one, b"known")
    await one.delete("old/name")
    plain = entry("plain", b"known", content_type="text/plain", options={"k": "v"})
    script = entry("script", b"known", executable=True)
    for each in plain, script:
        await one.link(each)
    stamp = await one.commit()
    assert await contents(store) == {"plain": b"known", "script": b"known"}
    for each in plain, script:
        found = await one.stat(each.name)
        assert (found.attributes, found.stamp) == (each.attributes, stamp)
        assert found.mtime_ns == MTIME_NS


async def test_a_stash_that_is_not_what_it_claims_leaves_nothing(one):
    for data in b"small", content(300_000):
        with pytest.raises(errors.Damaged):
            await stash(one, data, sha512=digest(b"claimed"))
        short = await one.stash(len(data) + 1, False)
        await short.write(data)
        with pytest.raises(errors.InvalidArgument):
            await short.finish(digest(data))
        await short.abort()
        abandoned = await one.stash(None, False)
        await abandoned.write(data)
        await abandoned.abort()
        assert await lacks(one, data)
    assert await lacks(one, b"claimed")


async def test_a_refused_link_leaves_the_transaction_and_no_lock(store, one):
    await commit(store, {"file": b"known"})
    await put(one, "kept", b"1")
    for error, refused, condition in [
        (errors.NotFound, entry("a", b"unknown"), Condition()),
        (errors.NotFound, entry("kept", b"unknown"), Condition()),
        (errors.InvalidArgument, entry("a", b"known")._replace(size=4), Condition()),
        (errors.NameClash, entry("file/below", b"known"), Condition()),
        (errors.ConditionFailed, entry("file", b"known"), Condition(if_absent=True)),
    ]:
        with pytest.raises(error):
            await one.link(refused, condition)
    await commit(store, {"a": b"2"})
    await one.commit()
    assert await contents(store) == {"a": b"2", "file": b"known", "kept": b"1"}


async def test_a_link_locks_and_is_withdrawn_like_a_put(store, one):
    await stash(one, b"linked")
    await put(one, "a", b"put")
    await one.link(entry("a", b"linked"))
    await one.link(entry("b", b"linked"))
    with pytest.raises(errors.Locked):
        await commit(store, {"b": b"rival"})
    await one.withdraw("a")
    await one.withdraw("b")
    await one.commit()
    assert await contents(store) == {"a": b"put"}


async def test_writing_one_of_several_copies_leaves_the_others(store):
    await share(store, b"shared", "a", "b", "c")
    await commit(store, {"a": b"other", "b": None})
    await share(store, b"shared", "c")
    assert await contents(store) == {"a": b"other", "c": b"shared"}


async def test_content_out_of_reach_is_like_content_that_is_not_there(store, one):
    await commit(store, {"a/1": b"readable", "ab/1": b"secret"})
    mine, theirs = Reach("me", ("a",)), Reach("them", ())
    await stash(one, b"mine", reach=mine)
    await stash(one, b"theirs", reach=theirs)
    refusals = set()
    for data in b"secret", b"theirs", b"absent":
        assert await lacks(one, data, reach=mine)
        with pytest.raises(errors.NotFound) as caught:
            await one.link(entry("x", data)._replace(size=99), reach=mine)
        refusals.add(str(caught.value).partition(" (backend")[0])
    assert len(refusals) == 1
    await stash(one, b"secret", reach=mine)
    for data in b"readable", b"mine", b"secret":
        assert not await lacks(one, data, reach=mine)
        await one.link(entry("x", data), reach=mine)
        assert await read(one, "x") == data


async def test_a_collection_takes_only_old_content_without_a_name(store, one):
    await share(store, b"named", "a")
    await stash(one, b"pending")
    await one.link(entry("b", b"pending"))
    await stash(one, b"unused")
    assert (await store.collect(None, False)).files == 0
    assert (await store.collect(3600, False)).files == 0
    planned = await store.collect(0, True)
    assert planned.size == planned.files * len(b"unused") > 0
    assert not await lacks(one, b"unused")
    assert await store.collect(0, False) == planned
    assert await lacks(one, b"unused")
    await one.commit()
    assert await contents(store) == {"a": b"named", "b": b"pending"}


async def test_a_view_keeps_its_moment_while_others_commit(store, one):
    before = {"t/big": content(300_000), "t/file": b"1", "t/gone": b"2", "t/z": b"3"}
    await commit(store, before | {"t/back": b"4", "tz": b"outside"})
    await commit(store, {"t/back": None})
    await put(one, "t/pending", b"5")
    async with frozen(store, "t") as view:
        await one.commit()
        await commit(store, {"t/big": b"", "t/gone": None, "t/file": None})
        await commit(store, {"t/big": b"again", "t/file/in": b"6", "t/back": b"7"})
        assert await shown(view, "t") == before
        assert await read(view, "t/big", Selection(5, 9)) == before["t/big"][5:14]
        for name in "t/back", "t/pending", "t/file/in", "t/never":
            with pytest.raises(errors.NotFound):
                await view.read(name, WHOLE)
        with pytest.raises(errors.ConditionFailed):
            await view.read("t/big", Selection(if_digest=digest(b"again")))
        with pytest.raises(errors.InvalidArgument):
            await view.read("tz", WHOLE)
        assert (await view.list("t", "", 1)).entries[0].deleted


async def test_a_view_opened_amid_commits_shows_one_of_them(store):
    async def write():
        for number in range(1, 9):
            await commit(store, dict.fromkeys("abc", b"%d" % number))
        nursery.cancel_scope.cancel()

    await commit(store, dict.fromkeys("abc", b"0"))
    states = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        while not nursery.cancel_scope.cancel_called:
            with trio.CancelScope(shield=True):
                async with frozen(store) as view:
                    states.append(await shown(view))
    assert states
    assert states == [dict.fromkeys("abc", state["a"]) for state in states]


async def test_a_view_out_of_room_never_shows_another_moment(store):
    await commit(store, {"t/a": b"1", "t/b": b"1"})
    async with frozen(store, "t", room=1) as view:
        await commit(store, {"t/a": b"2", "outside": b"2"})
        await commit(store, {"t/a": b"3"})
        assert await shown(view, "t") == {"t/a": b"1", "t/b": b"1"}
        await commit(store, {"t/b": b"2"})
        with contextlib.suppress(errors.ConditionFailed):
            assert [e.sha512 for e in (await view.list("t", "", 10)).entries] == [
                digest(b"1")
            ] * 2
        for name in "t/a", "t/b":
            with contextlib.suppress(errors.ConditionFailed):
                assert await read(view, name) == b"1"
