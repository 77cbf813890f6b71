"""Small downloads while the server has something heavy to do."""

import itertools
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable

from benchmarks import driver, loads
from benchmarks.lab import Lab, Server
from benchmarks.table import figure, percentile, show

#: Seconds between downloads. Each is timed from when it was due, so that a stall
#: counts against every download that it holds up.
_PERIOD = 0.005
_SLOW_SYNC = """
import os, sys, time
from netfs.cli.main import main
from netfs.stores.folder.catalog.writer import CatalogWriter as Writer
from netfs.util import disk
fsync, fdatasync, commit = os.fsync, os.fdatasync, Writer.commit
syncfs = disk._syncfs
disk._syncfs = syncfs and (lambda fd: time.sleep(0.2) or syncfs(fd))
os.fsync = lambda fd: time.sleep(0.2) or fsync(fd)
os.fdatasync = lambda fd: time.sleep(0.2) or fdatasync(fd)
Writer.commit = lambda self: time.sleep(0.2) or commit(self)
main(sys.argv[1:])
"""


def run(lab: Lab) -> None:
    server, slow = lab.netfs(), lab.netfs(python=("-c", _SLOW_SYNC))
    seconds, address = 4 * lab.seconds, server.address
    many, rows = lab.scaled(100_000), []
    with loads.elsewhere() as client:
        client.submit(time.sleep, 0).result()

        def during(title: str, target: Server, *work) -> None:
            os.sync()
            future = client.submit(*work)
            rows.append([title, *_probe(target, names, future.done)])
            future.result()

        for each in (server, slow):
            # More than a server keeps in memory.
            names = driver.fill(each.port, "probe", lab.scaled(5000))
        during("nothing", server, time.sleep, seconds)
        during("a large upload", server, loads.upload, address, lab.scaled(2048))
        future = client.submit(loads.transaction, address, many)
        server.wait_until(lambda status: future.done() or status["locks"] >= many)
        rows.append(
            [f"the commit of {many:,} files", *_probe(server, names, future.done)]
        )
        future.result()
        rows.append(["its checkpoint", *_probe(server, names, _checkpointed(server))])
        during(
            "small commits and checkpoints",
            server,
            loads.commits,
            address,
            seconds,
            100,
        )
        scrub = [sys.executable, "-m", "netfs", "scrub", "-p", str(server.port)]
        during("a scrub of all that", server, subprocess.check_output, scrub)
        during("syncs that take 200 ms", slow, loads.commits, slow.address, seconds, 1)
    show(
        "4 KiB downloads, 200 a second, in milliseconds",
        ["during", "downloads", "p50", "p99", "max"],
        rows,
    )


def _checkpointed(server: Server) -> Callable[[], bool]:
    calls = itertools.count(1)
    return lambda: next(calls) % 40 == 0 and not server.call()["journal"]


def _probe(server: Server, names: list[str], done: Callable[[], bool]) -> list[str]:
    times, end = [], math.inf
    with driver.dial(server.port) as sock:
        due = time.perf_counter()
        for step in driver.NATIVE.downloads(names):
            time.sleep(max(due - time.perf_counter(), 0))
            driver.perform(sock, step)
            times.append((time.perf_counter() - due) * 1000)
            due += _PERIOD
            # Only those that fell due during the work are still owed. A machine that
            # is too slow for the rate would otherwise never catch up.
            if end == math.inf and done():
                end = time.perf_counter()
            if due > end:
                break
    shares = (percentile(times, share) for share in (0.5, 0.99, 1))
    return [f"{len(times):,}", *map(figure, shares)]
