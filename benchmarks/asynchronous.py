"""``netfs.aio``: one task beside the blocking client, and many tasks at once."""

import asyncio
import statistics
import time
from collections import defaultdict

import trio

import netfs
import netfs.aio
from benchmarks import driver, loads
from benchmarks.lab import Lab, peak_memory
from benchmarks.table import figure, show

DATA = driver.content(driver.SMALL)


def run(lab: Lab) -> None:
    server, times = lab.netfs(), defaultdict(list)
    for number in range(lab.rounds):
        names = [f"{number}/{each}" for each in range(lab.scaled(400))]
        _blocking(server.address, names, times)
        asyncio.run(_one_task(server.address, names, times, "asyncio"))
        trio.run(_one_task, server.address, names, times, "trio")
    rows = []
    for work in "upload + commit", "read":
        base, *others = (
            statistics.median(times[work, way]) * 1000
            for way in ("blocking", "asyncio", "trio")
        )
        rows.append([work, figure(base), *(figure(ms / base, "x") for ms in others)])
    show("One task, 4 KiB", ["call", "blocking, ms", "asyncio", "trio"], rows)
    count = lab.scaled(1000)
    with loads.elsewhere() as client:
        memory = client.submit(_many_tasks, server.address, count).result()
    print(f"{count:,} asyncio tasks with open transactions: {figure(memory)} MiB")


def _blocking(address: str, names: list[str], times: dict) -> None:
    for name in names:
        started = time.perf_counter()
        with netfs.connect(address) as conn:
            conn.upload(f"blocking/{name}", DATA)
        written = time.perf_counter()
        conn.read(f"blocking/{name}")
        times["read", "blocking"].append(time.perf_counter() - written)
        times["upload + commit", "blocking"].append(written - started)


async def _one_task(address: str, names: list[str], times: dict, way: str) -> None:
    for name in names:
        started = time.perf_counter()
        async with netfs.aio.connect(address) as conn:
            await conn.upload(f"{way}/{name}", DATA)
        written = time.perf_counter()
        await conn.read(f"{way}/{name}")
        times["read", way].append(time.perf_counter() - written)
        times["upload + commit", way].append(written - started)


def _many_tasks(address: str, count: int) -> float:
    async def work(name: str, all_are_open: asyncio.Barrier) -> None:
        async with netfs.aio.connect(address) as conn:
            await conn.upload(name, DATA)
            await all_are_open.wait()
        assert await conn.read(name) == DATA

    async def main() -> None:
        barrier = asyncio.Barrier(count)
        await asyncio.gather(*(work(f"many/{n}", barrier) for n in range(count)))

    asyncio.run(main())
    return peak_memory("self")
