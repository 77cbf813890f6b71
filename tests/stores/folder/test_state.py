"""What a folder's state must not gather, and whose it is."""

import errno
import os

import pytest
import trio

from netfs import errors
from netfs.stores.folder.commitlog import files
from support import pool
from support.data import content, eventually, files_in
from support.fleet import store as store_files
from support.stores import commit, contents, opened


@pytest.fixture(autouse=True)
def small_log(monkeypatch):
    monkeypatch.setattr(files, "FILE_BYTES", 256 << 10)


def deploy(number):
    pages = {f"page/{each}": b"" for each in range(20)}
    return (
        pages | {f"app-{number}": b""} | ({f"app-{number - 1}": None} if number else {})
    )


def remembered(store):
    return store.catalog.stored._value("SELECT count(*) FROM superseded")


async def test_a_lone_server_does_not_remember_what_each_commit_wrote(folder):
    async with opened(folder) as store:
        for number in range(5):
            await commit(store, deploy(number))
        await store.checkpointer.checkpoint()
        assert remembered(store) == 0


@pytest.mark.parametrize("count", [1, 3])
def test_a_backend_remembers_it_only_until_the_others_have_it(
    start_server, spawn, configure, tmp_path, count
):
    backends = [start_server(tmp_path / f"{number}") for number in range(count)]
    conn = configure(spawn("proxy", *(f"-b{b.address}" for b in backends))).connect()

    def on_first(look):
        return trio.from_thread.run_sync(
            look, backends[0].store, trio_token=backends[0]._token
        )

    for away in backends[2:]:
        away.stop()
    for number in range(5):
        store_files(conn, deploy(number))
    eventually(lambda: not on_first(lambda store: store.catalog.load))
    for away in backends[2:]:
        assert on_first(remembered) == 3 * 21
        away.start()
    eventually(lambda: on_first(remembered) == 0)


async def test_deleted_content_is_nowhere_after_a_stop(folder):
    secrets = {f"{size}": b"very private " * size for size in (1, 1000, 4000, 9000)}
    async with opened(folder) as store:
        await commit(store, secrets)
        await commit(store, dict.fromkeys(secrets))
    assert not any(b"private" in data for data in files_in(folder.parent).values())


async def test_content_stays_shared_past_the_limit_on_links(folder, monkeypatch):
    def limited(source, target, real=os.link, **where):
        if os.stat(source, dir_fd=where.get("src_dir_fd")).st_nlink >= 6:
            raise OSError(errno.EMLINK, os.strerror(errno.EMLINK))
        real(source, target, **where)

    monkeypatch.setattr(os, "link", limited)
    data, names = content(100_000), [f"{number:02}" for number in range(15)]
    async with opened(folder) as store:
        await pool.share(store, data, *names)
        assert len({(folder / name).stat().st_ino for name in names}) == 3
        async with pool.frozen(store) as view:
            await commit(store, {"00": b"new"})
            assert await pool.shown(view) == dict.fromkeys(names, data)
        pool.edit(folder / "01", b"changes the others too")
        await store.scanner.scan()
        assert (await store.status())["damaged"] == 4
        await commit(store, dict.fromkeys(names))
        await store.collect(0, False)
    assert pool.pool_files(folder) == []


async def test_the_state_of_an_inner_server_is_neither_written_nor_served(folder):
    async with opened(folder / "in") as inner, opened(folder) as outer:
        await commit(inner, {"a": b"1"})
        for name in "catalog.db", "log.0", "staging/x", "new":
            for data in b"gone", None:
                with pytest.raises(errors.AccessDenied, match="another netfs server"):
                    await commit(outer, {f"in/.netfs/{name}": data})
            with pytest.raises(errors.NotFound):
                await outer.begin().stat(f"in/.netfs/{name}")
        await outer.scanner.scan()
        assert await contents(outer) == {"in/a": b"1"}
    with pytest.raises(errors.StorageError, match="in the state of"):
        async with opened(folder / ".netfs/staging"):
            pass


async def test_a_stored_copy_of_a_state_is_ordinary_files(folder):
    names = [f"copy/.netfs/{name}" for name in ("lock", "format", "catalog.db")]
    async with opened(folder) as store:
        for data in b"1", b"22", None:
            await commit(store, dict.fromkeys(names, data))
            assert await contents(store) == (dict.fromkeys(names, data) if data else {})
