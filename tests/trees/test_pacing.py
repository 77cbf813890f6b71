"""The limits on bytes and requests, on a clock that takes no time."""

import pytest
import trio

from netfs.client.resources import Resources
from netfs.client.runtimes import nonblocking
from netfs.client.settings import ClientSettings
from netfs.net.address import parse_addresses
from netfs.trees.copying import copy
from netfs.trees.filestores.memory import MemoryFileStore
from netfs.trees.filestores.s3 import S3FileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.interface import File
from netfs.trees.pacing import Pace, RateLimit
from netfs.trees.run import Run
from support.data import content
from support.s3 import S3Server


async def test_without_a_limit_nothing_waits(autojump_clock):
    await Pace().bytes.take(10**15)
    await Pace().requests.take(10**15)
    assert trio.current_time() == 0


async def test_tasks_share_one_rate_and_never_get_ahead_of_it(autojump_clock):
    rate, times = RateLimit(1000), []

    async def worker():
        for _ in range(25):
            await rate.take(100)
            times.append(trio.current_time())

    async with trio.open_nursery() as nursery:
        for _ in range(4):
            nursery.start_soon(worker)
    assert times == pytest.approx([number / 10 for number in range(100)])


async def test_a_long_pause_earns_only_a_small_burst(autojump_clock):
    await (rate := RateLimit(1000)).take()
    await trio.sleep_until(3600)
    await rate.take(5000)
    assert trio.current_time() == pytest.approx(3604.9)


async def test_time_spent_on_the_work_counts_towards_the_wait(autojump_clock):
    rate = RateLimit(10)
    for _ in range(100):
        await rate.take()
        await trio.sleep(0.05)
    assert trio.current_time() == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("limits", [(None, None), (1, 1), (50_000, None), (None, 50)])
def test_batches_hold_each_file_once_and_fit_the_limits(limits):
    pace, sizes = Pace(*limits), [0, 10, 1000, 4000, 200_000, 10**7] * 100
    files = [File(str(number), size, 0) for number, size in enumerate(sizes)]
    batches = list(pace.batches(files))
    assert sorted(file for batch in batches for file in batch) == sorted(files)
    for batch in batches:
        assert len(batch) <= max(pace.requests.per_second / 10, 1)
        if len(batch) > 1:
            assert all(map(pace.is_small, batch))
            assert sum(file.size for file in batch) < 2 * pace.piece


def test_long_names_make_smaller_batches():
    files = [File("語" * 600, 10**9, 0)] * 200
    assert 1 < max(map(len, Pace().batches(files, content=False))) < 20


@pytest.fixture(params=["to netfs", "from netfs", "from s3"])
def transfer(request, closing, tmp_path, monkeypatch):
    """Copies files over the network at a pace."""
    if request.param == "from s3":
        s3 = closing(S3Server(tmp_path)).start().admit(monkeypatch)
    else:
        server = request.getfixturevalue("server")

    def on_server(pace):
        settings = ClientSettings(parse_addresses(server.address))
        connections = Resources(settings).connections(nonblocking.RUNTIME)
        return closing(NetfsFileStore(connections, "top", pace))

    async def transfer(files, pace):
        source, dest = MemoryFileStore(), MemoryFileStore()
        for path, data in files.items():
            source.write(path, data)
        if request.param == "to netfs":
            dest = on_server(pace)
        elif request.param == "from netfs":
            await copy(Run(), source, on_server(Pace()))
            source = on_server(pace)
        else:
            bucket = s3.bucket()
            for path, data in files.items():
                (bucket / path).write_bytes(data)
            source = closing(S3FileStore(bucket.name, "", s3.endpoint, None, pace, 60))
        await copy(run := Run(pace), source, dest)
        assert run.transferred == sum(map(len, files.values()))

    return transfer


class CountingLimit(RateLimit):
    """Counts instead of waiting: a clock that jumps would time real I/O out."""

    def __init__(self, rate):
        super().__init__(rate.per_second)
        self.charges = []

    async def take(self, amount=1):
        self.charges.append(amount)


async def test_each_byte_is_charged_once(transfer):
    files = {str(seed): content(30_000, seed) for seed in range(10)}
    pace = Pace(bwlimit=10**6)
    pace.bytes = pace.written = CountingLimit(pace.bytes)
    await transfer(files | {"large": content(10**6)}, pace)
    assert sum(pace.bytes.charges) == 1_300_000


async def test_each_request_is_charged_even_within_a_batch(transfer):
    pace = Pace(requests=50)
    pace.requests = CountingLimit(pace.requests)
    await transfer({str(seed): content(10, seed) for seed in range(20)}, pace)
    assert sum(pace.requests.charges) > 20
    assert max(pace.requests.charges) <= 5
