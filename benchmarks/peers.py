"""netfs beside MinIO, SeaweedFS and Garage, which sync, and score.netfs and nginx."""

import filecmp
import functools
import hashlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from benchmarks import driver, object_stores, transfer
from benchmarks.driver import MEDIUM, SMALL
from benchmarks.lab import Lab, Server, old_bin
from benchmarks.table import figure, show

NETFS, OLD, NGINX = "netfs", "score.netfs", "nginx"
MAJORITY = "netfs with a majority"
DURABLE = {
    "MinIO": object_stores.minio,
    "SeaweedFS": object_stores.seaweedfs,
    "Garage": object_stores.garage,
}
#: The machine's own limits.
HASH, DISK, APPEND = "SHA-512", "synced write", "one synced append"
_MIB = 1 << 20

Row = dict[str, Callable[[], float]]
#: Each contestant's rate in each round.
Found = dict[str, list[float]]


def run(lab: Lab) -> None:
    plain = present({NETFS: lab.netfs(), OLD: lab.old(), NGINX: lab.nginx()})
    every = plain | present({name: start(lab) for name, start in DURABLE.items()})
    small, large = Small(lab), functools.cache(lambda: Large(lab, plain))
    append = {APPEND: lambda: _synced_appends(lab)}

    def proxied() -> Row:
        ours = lab.proxy([lab.netfs() for _ in range(3)])
        theirs = lab.old_proxy([lab.old() for _ in range(3)])
        careful = lab.proxy([lab.netfs() for _ in range(3)], "--quorum=majority")
        return small.uploads({NETFS: ours, OLD: theirs, MAJORITY: careful}, 16)

    rows: dict[str, Callable[[], Row]] = {
        "4 KiB write, 1 client": lambda: small.uploads(every, 1) | append,
        "4 KiB write, 16 clients": lambda: small.uploads(every, 16),
        "4 KiB overwrite, 16 clients": lambda: small.uploads(every, 16, files=5),
        "256 KiB write, 4 clients": lambda: small.uploads(every, 4, size=MEDIUM),
        "4 KiB read, 1 client": lambda: small.downloads(every, 1),
        "4 KiB read, 16 clients": lambda: small.downloads(every, 16),
        "4 KiB read of 5,000, 16 clients": lambda: small.downloads(every, 16, 5000),
        "256 KiB read, 4 clients": lambda: small.downloads(every, 4, size=MEDIUM),
        "4 KiB write, 100 to a commit": lambda: small.uploads(plain, 1, batch=100),
        "large upload (MiB/s)": lambda: large().uploads(),
        "large download (MiB/s)": lambda: large().downloads(),
        "4 KiB write, proxy + 3, 16 clients": proxied,
    }
    results = {
        title: measure(lab, row()) for title, row in rows.items() if lab.rows in title
    }
    method = f"files a second, medians of {lab.rounds} interleaved rounds"
    _show_durable(method, results)
    _show_unsynced(method, results)
    for title, found in results.items():
        _show_limits(title, found)
        if MAJORITY in found:
            share = figure(median(ratios(found[MAJORITY], found[NETFS])), "x")
            rate = figure(median(found[MAJORITY]))
            print(f"{title}: with a majority {rate}, {share} the default quorum's rate")


def http(lab: Lab) -> None:
    """The gateway, with an access key, beside the same peers."""
    server, (key_id, secret), port = lab.with_access_key("--http")
    ours = server.at(port, driver.Http("/api/v1/assets", token=f"{key_id}:{secret}"))
    every = present({NETFS: ours} | {name: new(lab) for name, new in DURABLE.items()})
    small = Small(lab)
    rows: dict[str, Callable[[], Row]] = {
        "PUT 4 KiB, 1 client": lambda: small.uploads(every, 1),
        "PUT 4 KiB, 16 clients": lambda: small.uploads(every, 16),
        "PUT 256 KiB, 4 clients": lambda: small.uploads(every, 4, size=MEDIUM),
        "GET 4 KiB, 1 client": lambda: small.downloads(every, 1),
        "GET 4 KiB, 16 clients": lambda: small.downloads(every, 16),
        "GET 256 KiB, 4 clients": lambda: small.downloads(every, 4, size=MEDIUM),
    }
    found = {
        name: measure(lab, row()) for name, row in rows.items() if lab.rows in name
    }
    _show_durable(f"HTTP requests a second, medians of {lab.rounds} rounds", found)


def present(servers: dict[str, Server | None]) -> dict[str, Server]:
    for name, server in servers.items():
        if server is None:
            print(f"{name} is not on the PATH, and is left out")
    return {name: server for name, server in servers.items() if server}


def _show_durable(method: str, results: dict[str, Found]) -> None:
    rows = []
    for title, found in results.items():
        if len(found) == 1 or DURABLE.keys() & found.keys():
            fastest = max(DURABLE, key=lambda name: median(found.get(name, [0])))
            each = rates(found, NETFS, *DURABLE)
            rows.append([title, *each, *versus(found, fastest)])
    heads = ["work", NETFS, *DURABLE, "vs the fastest", "range"]
    show(f"Beside the peers that sync: {method}", heads, rows)


def _show_unsynced(method: str, results: dict[str, Found]) -> None:
    show(
        f"Beside those that do not: {method}",
        ["work", NETFS, OLD, NGINX, f"vs {OLD}", "range", f"vs {NGINX}"],
        [
            [
                title,
                *rates(found, NETFS, OLD, NGINX),
                *versus(found, OLD),
                versus(found, NGINX)[0],
            ]
            for title, found in results.items()
        ],
    )


def _show_limits(title: str, found: Found) -> None:
    if limits := [name for name in (HASH, DISK, APPEND) if name in found]:
        slowest = [min(each) for each in zip(*map(found.get, limits), strict=True)]
        print(
            f"{title}: {figure(median(ratios(found[NETFS], slowest)), 'x')} the",
            "machine's limit:",
            ", ".join(f"{name} at {figure(median(found[name]))}" for name in limits),
        )


def _synced_appends(lab: Lab) -> float:
    """Return the rate of 4 KiB writes, each synced, to a file that has its blocks."""
    data, blocks = driver.content(SMALL), 1024
    with (lab.place / "appends").open("wb", buffering=0) as file:
        file.write(bytes(blocks * SMALL))
        os.fsync(fd := file.fileno())
        started, count = time.perf_counter(), 0
        while (took := time.perf_counter() - started) < lab.seconds or not count:
            os.pwrite(fd, data, count % blocks * SMALL)
            os.fdatasync(fd)
            count += 1
    return count / took


def measure(lab: Lab, row: Row) -> Found:
    found: Found = {name: [] for name in row}
    for number in range(lab.rounds):
        turn = number % len(row)
        for name in [*row][turn:] + [*row][:turn]:
            os.sync()  # nobody pays for what the one before left unwritten
            found[name].append(row[name]())
            if name in (NETFS, MAJORITY):
                time.sleep(min(lab.seconds, 1.2))  # nor for its last checkpoint
    return found


def ratios(ours: list[float], theirs: list[float]) -> list[float]:
    return [one / other for one, other in zip(ours, theirs, strict=True)]


def rates(found: Found, *names: str) -> list[str]:
    return [figure(median(found[name]) if name in found else None) for name in names]


def versus(found: Found, peer: str) -> list[str]:
    """Return the median of the rounds' ratios, and their range."""
    if peer not in found:
        return [figure(None)] * 2
    each = ratios(found[NETFS], found[peer])
    return [figure(median(each), "x"), f"{figure(min(each))}-{figure(max(each))}"]


class Small:
    def __init__(self, lab: Lab) -> None:
        self._lab, self._numbers = lab, itertools.count()

    def uploads(self, servers: dict[str, Server], clients: int, **how) -> Row:
        def rate(server: Server) -> float:
            prefixes = [f"up{next(self._numbers)}" for _ in range(clients)]
            scripts = [server.dialect.uploads(prefix, **how) for prefix in prefixes]
            return driver.rate(server.port, scripts, self._lab.seconds)

        return {name: functools.partial(rate, each) for name, each in servers.items()}

    def downloads(
        self, servers: dict[str, Server], clients: int, files=600, size=SMALL
    ) -> Row:
        prefix, files = f"down{next(self._numbers)}", self._lab.scaled(files)
        for each in servers.values():
            names = driver.fill(each.port, prefix, files, size, each.dialect)

        def rate(server: Server) -> float:
            starts = (files * client // clients for client in range(clients))
            scripts = [
                server.dialect.downloads(names[start:] + names[:start], size)
                for start in starts
            ]
            return driver.rate(server.port, scripts, self._lab.seconds)

        return {name: functools.partial(rate, each) for name, each in servers.items()}


class Large:
    def __init__(self, lab: Lab, servers: dict[str, Server]) -> None:
        self._servers, self._mebibytes = servers, lab.scaled(512)
        self._source, self._target = lab.place / "large", lab.place / "copy"
        self._block = os.urandom(_MIB)
        self._write(self._source)

    def uploads(self) -> Row:
        row = {name: lambda name=name: self._upload(name) for name in self._servers}
        return row | {HASH: self._hash, DISK: self._synced_write}

    def downloads(self) -> Row:
        row = {name: lambda name=name: self._download(name) for name in self._servers}
        return row | {HASH: self._hash}

    def _upload(self, name: str) -> float:
        (self._servers[name].folder / "large").unlink(missing_ok=True)
        return self._transfer(name, "upload", self._source)

    def _download(self, name: str) -> float:
        stored = self._servers[name].folder / "large"
        if not stored.exists():
            self._upload(name)
        assert filecmp.cmp(self._source, stored, shallow=False)  # and so it is cached
        rate = self._transfer(name, "download", self._target)
        assert filecmp.cmp(self._source, self._target, shallow=False)
        self._target.unlink()
        filecmp.clear_cache()
        return rate

    def _transfer(self, name: str, verb: str, path: Path) -> float:
        python = old_bin() / "python" if name == OLD else sys.executable
        client = ["http" if name == NGINX else name, self._servers[name].address]
        command = [python, transfer.__file__, *client, verb, "large", path]
        return self._mebibytes / float(subprocess.check_output(command))

    def _hash(self) -> float:
        digest, started = hashlib.sha512(), time.perf_counter()
        for _ in range(self._mebibytes):
            digest.update(self._block)
        return self._mebibytes / (time.perf_counter() - started)

    def _synced_write(self) -> float:
        seconds = self._write(self._target)
        self._target.unlink()
        return self._mebibytes / seconds

    def _write(self, path: Path) -> float:
        started = time.perf_counter()
        with path.open("wb", buffering=0) as file:
            for _ in range(self._mebibytes):
                file.write(self._block)
            os.fsync(file.fileno())
        return time.perf_counter() - started
