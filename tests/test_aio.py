import asyncio
import io
import itertools
import threading

import pytest
import trio

import netfs
import netfs.aio
from support.data import LARGE, content, digest, eventually, files_in, rot
from support.relay import cut, once_after, once_at


@pytest.fixture
def connect(configure):
    return lambda *a, **k: netfs.aio.AsyncNetfsConnection(configure(*a, **k))


async def test_it_can_do_what_the_blocking_client_can(server, tmp_path):
    data, file = content(LARGE), io.BytesIO()
    (tmp_path / "source").write_bytes(data)
    async with netfs.aio.connect(f"localhost:{server.port}") as conn:
        async with await trio.open_file(tmp_path / "source", "rb") as source:
            await conn.upload("a", source, if_absent=True, content_type="a/b")
        await conn.put("b", trio.Path(tmp_path / "source"))
        for number in range(1001):
            await conn.upload(f"many/{number}", io.BytesIO(b""))
        await conn.prepare()
    assert await trio.Path(await conn.get("a")).read_bytes() == data
    assert await conn.download("b", file) == int((await conn.stat("b")).mtime)
    assert file.getvalue() == data
    assert await conn.read("a", 5, 2, if_digest=digest(data)) == data[5:7]
    assert len([info async for info in conn.list("many")]) == 1001
    await conn.delete("a")
    assert not await conn.exists("a")
    await conn.aclose()
    assert await conn.exists("a")


async def test_tasks_run_side_by_side(server, connect):
    conf = connect(server).conf

    async def work(number):
        async with netfs.aio.AsyncNetfsConnection(conf) as conn:
            await conn.put(str(number), io.BytesIO(content(number)))

    async with trio.open_nursery() as nursery:
        for number in range(20):
            nursery.start_soon(work, number)
    assert files_in(server.folder) == {str(n): content(n) for n in range(20)}


async def test_failures_are_the_same(relay, nobody, connect):
    with pytest.raises(netfs.Unreachable, match="refused"):
        await connect(nobody).exists("a")
    relay.down = once_at(b'"stamp"', cut)
    async with connect(relay) as conn:
        await conn.upload("a", io.BytesIO(content(LARGE)))
    relay.down = once_after(2 << 20, cut)
    assert await conn.read("a") == content(LARGE)
    relay.down = lambda data: b""
    with pytest.raises(netfs.TimedOut):
        await connect(relay, connect_timeout=0.05).exists("a")


@pytest.mark.parametrize(
    ("phase", "direction", "marker"),
    [
        ("upload", "up", b"payload"),
        ("upload", "down", b'"entry"'),
        ("download", "down", b"payload"),
        ("commit", "up", b'"id"'),
    ],
)
async def test_cancellation_in_each_phase(
    server, relay, connect, tmp_path, phase, direction, marker
):
    data = content(LARGE) + b"payload" * 2
    (source := tmp_path / "source").write_bytes(data)
    conn, token = connect(relay), trio.lowlevel.current_trio_token()
    await conn.put("a", source)
    cancelled = threading.Event()

    def cancel(data, at):
        token.run_sync_soon(scope.cancel)
        cancelled.wait()
        cut(data, 0)

    setattr(relay, direction, once_at(marker, cancel))
    with trio.CancelScope() as scope:
        if phase == "upload":
            await conn.upload("b", io.BytesIO(data))
        await (conn.read("a") if phase == "download" else conn.commit())
    cancelled.set()
    assert scope.cancelled_caught
    with pytest.raises(netfs.CommitFailed):
        await conn.commit()
    assert source.read_bytes() == data
    await trio.to_thread.run_sync(eventually, lambda: not server.status()["locks"])
    assert files_in(server.folder) == {}


async def test_leaving_by_cancellation_rolls_back(server, connect, tmp_path):
    (source := tmp_path / "source").write_bytes(b"1")
    with trio.CancelScope() as scope:
        async with connect(server) as conn:
            await conn.put("a", source)
            scope.cancel()
            await trio.sleep_forever()
    await conn.commit()
    assert source.exists()
    assert files_in(server.folder) == {}


async def pieces(data, size=100_000):
    for start in range(0, len(data), size):
        yield data[start : start + size]


@pytest.fixture(params=["asyncio", "trio"])
def run(request):
    return trio.run if request.param == "trio" else lambda main: asyncio.run(main())


def test_bodies_and_downloads_can_be_iterated(run, server, connect):
    data = content(LARGE)

    async def main():
        async with connect(server) as conn:
            await conn.upload("a", pieces(data), size=LARGE)
            await conn.copy("a", "b")
            await conn.move("b", "c")
        assert b"".join([piece async for piece in conn.stream("c")]) == data
        assert [piece async for piece in conn.stream("c", 5, 2)] == [data[5:7]]
        rot(server.folder / "a", 7)
        got = 0
        with pytest.raises(netfs.Damaged):
            async for piece in conn.stream("a"):
                got += len(piece)
        assert got < LARGE

    run(main)


def test_a_body_that_fails_stores_nothing(run, server, connect):
    async def cut_short():
        yield content(LARGE)
        raise KeyError

    async def main():
        async with connect(server) as conn:
            await conn.upload("kept", b"1")
            with pytest.raises(KeyError):
                await conn.upload("a", cut_short())

    run(main)
    assert files_in(server.folder) == {"kept": b"1"}


def test_asyncio_needs_no_thread_for_a_connection(server, connect):
    conf, threads = connect(server).conf, []

    async def work(number, all_are_open):
        async with netfs.aio.AsyncNetfsConnection(conf) as conn:
            await conn.upload(str(number), b"1")
            await all_are_open.wait()
            threads.extend(t for t in threading.enumerate() if "asyncio" in t.name)

    async def main():
        barrier = asyncio.Barrier(50)
        await asyncio.gather(*(work(number, barrier) for number in range(50)))

    asyncio.run(main())
    assert (len(files_in(server.folder)), threads) == (50, [])


def test_asyncio_can_be_cancelled_at_any_await(server, connect):
    """Each try is cancelled one turn of the loop later, until one gets through."""
    conn, reached = connect(server), []

    async def write(name):
        async with conn:
            await conn.upload(f"{name}/a", b"1")
            await conn.upload(f"{name}/b", content(300_000))
            reached.append(name)

    async def main():
        for turns in itertools.count():
            task = asyncio.create_task(write(turns))
            for _ in range(turns):
                await asyncio.wait([task], timeout=0.0001)
            task.cancel()
            await asyncio.wait([task])
            found = [file.name async for file in conn.list(str(turns))]
            assert found == [] or (len(found) == 2 and turns in reached)
            if not task.cancelled():
                task.result()
                break

    asyncio.run(main())
    eventually(lambda: not server.status()["locks"])
