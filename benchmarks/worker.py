"""What a web worker feels: ``NetfsConnection`` with 4 KiB files."""

import io
import os
import time
from collections import defaultdict

import netfs
from benchmarks import driver
from benchmarks.lab import Lab
from benchmarks.table import figure, percentile, show

PUT, MISS, HIT = "connect + put + commit", "connect + get, miss", "connect + get, hit"


def run(lab: Lab) -> None:
    servers = {
        "direct": lab.netfs(),
        "proxy": lab.proxy([lab.netfs() for _ in range(3)]),
    }
    times, data = defaultdict(list), driver.content(driver.SMALL)
    for number in range(lab.rounds):
        for way, server in servers.items():
            writer, reader = (
                netfs.init({"server": server.address, "cachedir": lab.folder()})
                for _ in range(2)
            )
            names = [f"{number}/{each}" for each in range(lab.scaled(400))]
            for work, conf in [(PUT, writer), (MISS, reader), (HIT, reader)]:
                os.sync()
                for name in names:
                    started = time.perf_counter()
                    with conf.connect() as conn:
                        conn.put(name, io.BytesIO(data)) if work == PUT else conn.get(
                            name
                        )
                    times[work, way].append((time.perf_counter() - started) * 1000)
    columns = [(way, share) for way in servers for share in (50, 99)]
    show(
        "A web worker's calls, in milliseconds",
        ["call", *(f"{way} p{share}" for way, share in columns)],
        [
            [work, *(figure(percentile(times[work, w], s / 100)) for w, s in columns)]
            for work in (HIT, MISS, PUT)
        ],
    )
