"""What must not get dearer as a store grows."""

import io
import os
import random
import shutil
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from benchmarks import loads
from benchmarks.lab import Lab, Server
from benchmarks.table import figure, show
from netfs.protocol.wire import Job


def _name(number: int) -> str:
    return f"many/{number // 1000}/{number}"


def fill(folder: Path, count: int, name=_name) -> Path:
    for parent in {name(number).rpartition("/")[0] for number in range(count)}:
        (folder / parent).mkdir(parents=True)
    for number in range(count):
        with open(f"{folder}/{name(number)}", "wb", buffering=0) as file:
            file.write(b"%100d" % number)
    os.sync()
    return folder


def _until_served(server: Server, started: float) -> float:
    server.connect().read(_name(0))
    return time.perf_counter() - started


def _scanned(server: Server) -> None:
    while server.call()["scanning"]:
        time.sleep(0.5)


def files(lab: Lab) -> None:
    counts = [1000, max(lab.scaled(100_000), 1000), max(lab.scaled(1_000_000), 1000)]
    servers, rows = [], defaultdict(list)
    for count in counts:
        folder, started = fill(lab.folder(), count), time.perf_counter()
        servers.append(server := lab.netfs(folder, "--scan-interval", "0"))
        rows["first start, to the first download (s)"].append(
            _until_served(server, started)
        )
        _scanned(server)
        rows["first start, until all is listed (s)"].append(
            time.perf_counter() - started
        )
        assert server.call()["files"] == count
        rows["peak memory (MiB)"].append(server.memory())
    os.sync()
    rows |= _costs(lab, servers, counts, "")
    starts = []
    for server in servers:
        server.stop()
        started = time.perf_counter()
        starts.append(_until_served(server.start(), started))
        if server is not servers[-1]:
            _scanned(server)
    rows["restart, to the first download (s)"] = starts
    costs = _costs(lab, servers, counts, " during that start's scan")
    if servers[-1].call()["scanning"]:  # a small store is scanned too soon
        rows |= costs
    show(
        "A store of many 100-byte files",
        ["measure", *(f"{count:,}" for count in counts), "ratio"],
        [[k, *map(figure, v), figure(v[-1] / v[0], "x")] for k, v in rows.items()],
    )


def _costs(lab: Lab, servers: list[Server], counts: list[int], when: str) -> dict:
    """Return the median microseconds of each request on each server."""
    rng, times = random.Random(0), defaultdict(list)
    conns = [server.connect() for server in servers]

    def commit(conn, name: str) -> None:
        with conn:
            conn.upload(name, io.BytesIO(b"new"))

    def page(conn, name: str) -> None:
        assert next(conn.list(name.rpartition("/")[0]))

    works = {
        "stat": (lambda conn, name: conn.stat(name), 300),
        "download": (lambda conn, name: conn.read(name), 300),
        "commit": (commit, 100),
        "a page of 1,000": (page, 5),
    }
    for _ in range(lab.rounds):
        for title, (work, repeats) in works.items():
            for index, count in enumerate(counts):
                for name in map(_name, rng.choices(range(count), k=repeats)):
                    started = time.perf_counter()
                    work(conns[index], name)
                    times[title, index].append((time.perf_counter() - started) * 10**6)
    return {
        f"{title}{when} (µs)": [median(times[title, i]) for i in range(len(counts))]
        for title in works
    }


def repair(lab: Lab) -> None:
    missed, counts = lab.scaled(1000), [lab.scaled(10_000), lab.scaled(100_000)]
    fleets = [_pair(lab, count) for count in counts]
    found = defaultdict(list)
    for number in range(lab.rounds):
        for count, fleet in zip(counts, fleets, strict=True):
            found[count].append(_catch_up(*fleet, missed, f"missed{number}"))
    rows = [
        [
            f"{count:,}",
            *(figure(median(column)) for column in zip(*results, strict=True)),
        ]
        for count, results in found.items()
    ]
    show(
        f"Repair of {missed:,} missed commits, medians of {lab.rounds} rounds",
        ["files in the store", "starts after (s)", "done after (s)", "proxy's CPU (s)"],
        rows,
    )


def _pair(lab: Lab, count: int) -> tuple[Server, Server, Server]:
    source = lab.netfs()
    with loads.elsewhere() as client:
        client.submit(loads.transaction, source.address, count).result()
    source.stop()
    copy = shutil.copytree(source.folder, lab.folder(), dirs_exist_ok=True)
    receiver = lab.netfs(copy)
    proxy = lab.proxy([source.start(), receiver])
    for server in (source, receiver):
        _scanned(server)
    store = source.call()["store"]
    while not receiver.call(Job.CURSOR, source=store)["cursor"]:
        time.sleep(0.1)
    time.sleep(3)  # for the last cursor to be saved
    return proxy, source, receiver


def _catch_up(
    proxy: Server, source: Server, receiver: Server, missed: int, prefix: str
) -> tuple[float, float, float]:
    before = receiver.call()["files"]
    receiver.stop()
    conn = proxy.connect()
    for number in range(missed):
        with conn:
            conn.upload(f"{prefix}/{number}", io.BytesIO(bytes(4096)))
    os.sync()
    receiver.start().call()
    started, cpu = time.perf_counter(), proxy.cpu()
    receiver.wait_until(lambda status: status["files"] > before)
    begun = time.perf_counter() - started
    receiver.wait_until(lambda status: status["files"] == before + missed)
    result = begun, time.perf_counter() - started, proxy.cpu() - cpu
    _scanned(receiver)
    time.sleep(3)
    return result
