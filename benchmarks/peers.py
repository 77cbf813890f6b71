"""netfs beside score.netfs and nginx."""

import filecmp
import hashlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from benchmarks import driver, transfer
from benchmarks.lab import Lab, Server, old_bin
from benchmarks.table import figure, show

NETFS, OLD, NGINX = "netfs", "score.netfs", "nginx"
HASH, DISK = "SHA-512", "synced write"
_MIB = 1 << 20

Row = dict[str, Callable[[], float]]


def run(lab: Lab) -> None:
    servers = {NETFS: lab.netfs(), OLD: lab.old(), NGINX: lab.nginx()}
    servers = {name: server for name, server in servers.items() if server}
    proxies = {
        NETFS: lab.proxy([lab.netfs() for _ in range(3)]),
        OLD: lab.old_proxy([lab.old() for _ in range(3)]),
    }
    small, large = Small(lab), Large(lab, servers)
    rows = {
        "4 KiB upload + commit, 1 client": small.uploads(servers, 1),
        "4 KiB upload + commit, 16 clients": small.uploads(servers, 16),
        "the same, overwriting": small.uploads(servers, 16, files=5),
        "4 KiB uploads, 100 to a commit": small.uploads(servers, 1, batch=100),
        "4 KiB download, 1 client": small.downloads(servers, 1),
        "4 KiB download, 16 clients": small.downloads(servers, 16),
        "the same, too many files to cache": small.downloads(
            servers, 16, lab.scaled(5000)
        ),
        "large upload + commit (MiB/s)": large.uploads(),
        "large download (MiB/s)": large.downloads(),
        "4 KiB upload + commit, proxy + 3, 16 clients": small.uploads(proxies, 16),
    }
    results = {
        title: measure(lab, row) for title, row in rows.items() if lab.rows in title
    }
    show(
        f"Files a second, medians of {lab.rounds} interleaved rounds",
        ["work", NETFS, OLD, NGINX, f"vs {OLD}", "range", f"vs {NGINX}"],
        [[title, *_cells(found)] for title, found in results.items()],
        "netfs syncs every commit. Neither peer syncs, and nginx does not hash.",
    )
    for title, found in results.items():
        if ceilings := [name for name in (HASH, DISK) if name in found]:
            slowest = list(
                map(min, zip(*(found[name] for name in ceilings), strict=True))
            )
            print(
                f"{title}: {figure(median(ratios(found[NETFS], slowest)), 'x')} the "
                "slowest of",
                ", ".join(
                    f"{name} at {figure(median(found[name]))}" for name in ceilings
                ),
            )


def measure(lab: Lab, row: Row) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {name: [] for name in row}
    for number in range(lab.rounds):
        turn = number % len(row)
        for name in [*row][turn:] + [*row][:turn]:
            os.sync()  # nobody pays for what the one before left unwritten
            found[name].append(row[name]())
            if name == NETFS:
                time.sleep(min(lab.seconds, 1.2))  # nor for its last checkpoint
    return found


def ratios(ours: list[float], theirs: list[float]) -> list[float]:
    return [one / other for one, other in zip(ours, theirs, strict=True)]


def _cells(found: dict[str, list[float]]) -> list[str]:
    old = ratios(found[NETFS], found[OLD])
    nginx = median(ratios(found[NETFS], found[NGINX])) if NGINX in found else None
    return [
        *(
            figure(median(found[n]) if n in found else None)
            for n in (NETFS, OLD, NGINX)
        ),
        figure(median(old), "x"),
        f"{figure(min(old))}-{figure(max(old))}",
        figure(nginx, "x"),
    ]


class Small:
    def __init__(self, lab: Lab) -> None:
        self._lab, self._numbers = lab, itertools.count()

    def uploads(
        self, servers: dict[str, Server], clients: int, batch: int = 1, **how
    ) -> Row:
        def rate(name: str) -> float:
            prefixes = [f"up{next(self._numbers)}" for _ in range(clients)]
            scripts = [
                driver.puts(prefix, **how)
                if name == NGINX
                else driver.uploads(prefix, batch, **how)
                for prefix in prefixes
            ]
            return driver.rate(servers[name].port, scripts, self._lab.seconds)

        return {name: lambda name=name: rate(name) for name in servers}

    def downloads(
        self, servers: dict[str, Server], clients: int, files: int = 100
    ) -> Row:
        prefix = f"down{next(self._numbers)}"
        for name, server in servers.items():
            names = driver.fill(server.port, prefix, files, http=name == NGINX)

        def rate(name: str) -> float:
            script = driver.gets if name == NGINX else driver.downloads
            starts = (files * client // clients for client in range(clients))
            scripts = [script(names[start:] + names[:start]) for start in starts]
            return driver.rate(servers[name].port, scripts, self._lab.seconds)

        return {name: lambda name=name: rate(name) for name in servers}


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
