"""The pool and frozen views over backends that differ."""

import contextlib
from unittest import mock

import pytest
import trio

from netfs import errors
from netfs.core.records import WHOLE
from netfs.frontends.native.leases import Leases
from netfs.net.address import Address
from netfs.stores.folder.transaction import FolderTransaction
from netfs.stores.replicated import participants
from netfs.stores.replicated.repair.feed_repair import FeedRepair
from netfs.stores.replicated.store import open_replicated_store
from support.data import LARGE, content, eventually, files_in
from support.pool import entry, frozen, lacks, pooled, share, shown, stash
from support.stores import commit, drain, put, read


@pytest.fixture
def backends(start_server, tmp_path):
    return [start_server(tmp_path / name) for name in "ab"]


@contextlib.asynccontextmanager
async def proxy(*backends, repair=False):
    addresses = [Address("127.0.0.1", backend.port) for backend in backends]
    run = FeedRepair.run if repair else lambda follower: trio.sleep_forever()
    with mock.patch.object(FeedRepair, "run", run):
        async with open_replicated_store(addresses, 1, 60) as store:
            yield store


async def test_every_backend_shares_one_copy(backends):
    async with proxy(*backends) as store:
        await share(store, b"1", "a", "b")
    for backend in backends:
        assert pooled(backend.folder, b"1").stat().st_nlink == 3


async def test_what_one_backend_lacks_is_missing(backends):
    async with proxy(*backends):
        pass  # so that both have a vote
    async with proxy(backends[0]) as store:
        await stash(store.begin(), b"1")
    async with proxy(*backends) as store:
        assert await lacks(store.begin(), b"1")


async def test_linked_files_reach_a_backend_that_was_down(backends):
    files = {"a": content(100_000), "b": content(100_000), "run": b"#!"}
    backends[1].stop()
    async with proxy(*backends) as store:
        await share(store, files["a"], "a", "b")
        await share(store, b"#!", "run", executable=True)
    backends[1].start()
    async with proxy(*backends, repair=True):
        await trio.to_thread.run_sync(
            eventually, lambda: files_in(backends[1].folder) == files
        )
    assert (backends[1].folder / "run").stat().st_mode & 0o100


async def test_a_backend_without_the_content_misses_the_whole_commit(backends):
    async with proxy(*backends):
        pass
    async with proxy(backends[0]) as store:
        await stash(store.begin(), b"1")
    async with proxy(*backends) as store:
        transaction = store.begin()
        await put(transaction, "put", b"2")
        await transaction.link(entry("linked", b"1"))
        await transaction.commit()
    found = [files_in(backend.folder) for backend in backends]
    assert found == [{"put": b"2", "linked": b"1"}, {}]


async def test_a_view_shows_the_newest_whichever_backend_is_stale(backends):
    async with proxy(*backends) as store:
        await commit(store, dict.fromkeys("abcd", b"old"))
    for backend, changes in zip(
        backends, [{"a": b"new", "c": None}, {"b": b"newer"}], strict=True
    ):
        async with proxy(backend) as store:
            await commit(store, changes)
    async with proxy(*backends) as store, frozen(store) as view:
        assert await shown(view) == {"a": b"new", "b": b"newer", "d": b"old"}


async def test_a_view_that_loses_a_backend_says_so(backends):
    async with proxy(*backends) as store:
        await commit(store, {"a": b"1"})
        async with frozen(store) as view:
            backends[0].stop()
            with pytest.raises(errors.ConditionFailed):
                await read(view, "a")


async def test_idle_backends_without_leases_hear_from_the_proxy_during_a_long_transfer(
    backends, monkeypatch
):
    heard, release = [], FolderTransaction.release
    monkeypatch.setattr(participants, "_QUIET", -1)
    monkeypatch.setattr(Leases, "grant", lambda self, caller: None)
    monkeypatch.setattr(
        FolderTransaction, "release", lambda self: heard.append(self) or release(self)
    )
    async with proxy(*backends) as store:
        transaction = store.begin()
        await put(transaction, "a", content(LARGE))
        async with contextlib.AsyncExitStack() as stack:
            upload = await transaction.stash(None, False)
            stack.push_async_callback(upload.abort)
            heard.clear()
            await upload.write(b"1")
            assert sum(each.pending for each in set(heard)) == 2
        await transaction.commit()
        async with frozen(store) as view:
            download = await view.read("a", WHOLE)
            heard.clear()
            assert await drain(download) == content(LARGE)
            assert heard
