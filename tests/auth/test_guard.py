import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from netfs import errors
from netfs.auth.grants import ALL, Grant, Prefixes
from netfs.auth.guard import GuardedStore, GuardedTransaction
from netfs.core import names
from netfs.core.records import Condition
from netfs.core.store import Store, Transaction
from support import stores
from support.data import digest
from support.stores import commit, opened, put, read

NAMES = ["a/1", "a/2", "a/b/1", "a-b/1", "a-b/2", "a.txt", "ab/1", "b", "c/d/e", "c0"]


@pytest.fixture
async def store(folder):
    async with opened(folder) as store:
        await commit(store, dict.fromkeys(NAMES, b"x"))
        yield store


def guarded(store, read=(), write=(), **rest):
    return GuardedStore(store, Grant(Prefixes(read), Prefixes(write), **rest))


def test_a_listing_is_exactly_what_may_be_read(folder):
    prefixes = st.sampled_from(["", "a", "a/b", "a-b", "c", "c/d", "z", *NAMES])
    cases = []

    @settings(max_examples=300)
    @given(st.lists(prefixes, max_size=5), prefixes, st.integers(1, 4))
    def draw(granted, prefix, limit):
        cases.append((granted, prefix, limit))

    async def check():
        async with opened(folder) as store:
            await commit(store, dict.fromkeys(NAMES, b"x"))
            for granted, prefix, limit in cases:
                transaction = guarded(store, granted).begin()
                assert await stores.names(transaction, prefix, limit) == [
                    name
                    for name in sorted(NAMES)
                    if names.covers(prefix, name)
                    and any(names.covers(each, name) for each in granted)
                ]

    draw()
    trio.run(check)


@pytest.mark.parametrize("name", ["ab/1", "ab/absent", "a.txt", "b"])
async def test_a_refusal_does_not_tell_whether_the_file_exists(store, name):
    transaction = guarded(store, ["a"], ["a"]).begin()
    for request in transaction.stat, transaction.read, transaction.delete:
        with pytest.raises(errors.AccessDenied, match="may not"):
            await request(name)
    with pytest.raises(errors.AccessDenied, match="may not write"):
        await put(transaction, name, b"y")
    assert transaction.pending == 0


async def test_writing_does_not_include_reading_or_guessing(store):
    transaction = guarded(store, write=["a"]).begin()
    with pytest.raises(errors.AccessDenied, match="may not read"):
        await put(transaction, "a/1", b"y", condition=Condition(if_digest=digest(b"x")))
    await put(transaction, "a/1", b"y")
    await transaction.commit()
    with pytest.raises(errors.AccessDenied):
        await transaction.read("a/1")
    assert await read(store.begin(), "a/1") == b"y"


async def test_administration_takes_the_claim_and_gives_no_files(store):
    user, monitor = guarded(store, [""], [""]), guarded(store, admin=True)
    for request in user.status(), user.scrub("", ""), user.changes(None, 1):
        with pytest.raises(errors.AccessDenied, match="'admin'"):
            await request
    assert (await monitor.status())["files"] == len(NAMES)
    assert (await monitor.scrub("", "")).files == len(NAMES)
    for request in monitor.begin().read("b"), monitor.changes(None, 1):
        with pytest.raises(errors.AccessDenied):
            await request
    for lacking in user, monitor, guarded(store, [""], ["a"], admin=True):
        with pytest.raises(errors.AccessDenied, match="act as a proxy"):
            lacking.begin().replica()
    assert guarded(store, [""], [""], admin=True).begin().replica().staged == 0


async def test_a_reader_leaves_nothing_in_the_catalog(store):
    reader = guarded(store, [""])
    await reader.begin().commit("ab" * 16)
    assert store.catalog.stamp_of("ab" * 16) is None
    with pytest.raises(errors.AccessDenied):
        await reader.outcome("ab" * 16, 0)


async def test_writes_are_dropped_if_the_token_expires_before_the_commit(store):
    guard = GuardedStore(store, Grant(ALL, ALL))
    transaction = guard.begin()
    await put(transaction, "b", b"late")
    guard.grant = guard.grant._replace(expires=1)
    with pytest.raises(errors.AccessDenied, match="expired"):
        await transaction.commit()
    assert transaction.pending == 0
    assert await read(store.begin(), "b") == b"x"


@pytest.mark.parametrize(
    ("guard", "interface", "harmless"),
    [
        (
            GuardedStore,
            Store,
            {"id", "can_replicate", "serving", "impaired", "stalled_for"},
        ),
        (GuardedTransaction, Transaction, {"locked", "pending", "rollback"}),
    ],
)
def test_no_method_is_passed_on_unchecked_by_oversight(guard, interface, harmless):
    methods = {name for name in dir(interface) if not name.startswith("_")}
    assert methods - set(vars(guard)) == harmless
