"""A cluster beside the plain proxy, and what a file costs in etcd."""

import os
import time
from statistics import median

import httpx
import trio

from benchmarks import loads, peers
from benchmarks.lab import Lab, Server
from benchmarks.table import figure, show
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import PAGE, batches
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings

CLUSTER, PROXY = peers.NETFS, "proxy"
_LIMITS = "--max-txn-ops=32768", "--max-request-bytes=33554432"


def run(lab: Lab) -> None:
    if (etcd := lab.etcd(*_LIMITS)) is None:
        print("\nThe cluster needs etcd on the PATH.")
        return
    url = f"http://{etcd.address}"
    servers = {
        CLUSTER: lab.proxy([lab.netfs() for _ in range(3)], f"--etcd={url}"),
        PROXY: lab.proxy([lab.netfs() for _ in range(3)]),
    }
    small, size = peers.Small(lab), lab.scaled(256)

    def large(work) -> peers.Row:
        def measure(server: Server) -> float:
            started = time.perf_counter()
            work(server)
            return size / (time.perf_counter() - started)

        return {name: lambda s=server: measure(s) for name, server in servers.items()}

    def download(server: Server) -> None:
        with open(os.devnull, "wb") as nowhere:
            server.connect().download("large", nowhere)

    rows = {
        "4 KiB upload + commit, 1 client": small.uploads(servers, 1),
        "4 KiB upload + commit, 16 clients": small.uploads(servers, 16),
        "4 KiB uploads, 100 to a commit": small.uploads(servers, 1, batch=100),
        "4 KiB download, 1 client": small.downloads(servers, 1),
        "4 KiB download, 16 clients": small.downloads(servers, 16),
        "large upload + commit (MiB/s)": large(lambda s: loads.upload(s.address, size)),
        "large download (MiB/s)": large(download),
    }
    table = []
    for title, row in rows.items():
        found = peers.measure(lab, row)
        ratios = peers.ratios(found[CLUSTER], found[PROXY])
        table.append(
            [
                title,
                *(figure(median(found[name])) for name in servers),
                figure(median(ratios), "x"),
                f"{figure(min(ratios))}-{figure(max(ratios))}",
            ]
        )
    heads = ["work", "cluster", "plain proxy", "ratio", "range"]
    show(f"Files a second, medians of {lab.rounds} interleaved rounds", heads, table)
    count = lab.scaled(10_000)
    uploads, commit, _ = loads.transaction(servers[CLUSTER].address, count)
    print(
        f"One commit of {count} files: {figure(uploads)} s for the uploads, and "
        f"{figure(commit)} s for the commit"
    )
    trio.run(_measure_records, lab, url)


async def _measure_records(lab: Lab, url: str) -> None:
    """Fill an empty etcd with a real record, under as many names."""
    empty = f"http://{lab.etcd().address}"
    source, target = Etcd(EtcdSettings([url], 60)), Etcd(EtcdSettings([empty], 60))
    (found,) = (await source.txn([], [kv.get("/netfs/assets/many/0/0")])).found
    record = records.load("", found.items[0])
    attributes = record.entry.attributes._replace(content_type="image/jpeg")
    record = record._replace(entry=record.entry._replace(attributes=attributes))
    value, count = records.dump(record), lab.scaled(1_000_000)
    keys = [
        f"/netfs/assets/uploads/2026/{os.urandom(16).hex()}.jpg" for _ in range(count)
    ]
    for part in batches(keys):
        await target.txn([], [kv.put(key, value) for key in part])
    await trio.sleep(0.5)  # etcd writes its database ten times a second
    status = httpx.post(f"{empty}/v3/maintenance/status", trust_env=False)
    cost = int(status.json()["dbSize"]) / count
    print(
        f"A record of {len(value)} bytes under a key of {len(keys[0])} takes "
        f"{figure(cost)} bytes of etcd {status.json()['version']}'s database, so 8 GiB "
        f"hold {figure(8 * 2**30 / cost / 1e6)} million"
    )
    times, every = [], kv.under("/netfs")
    for span in every.after(sorted(keys)[-count // 100 - 1]), every:
        started = time.perf_counter()
        await target.txn([], [kv.get(span, PAGE)])
        times.append(figure((time.perf_counter() - started) * 1000))
    print(
        f"A page takes {times[0]} ms among {count // 100} keys, "
        f"and {times[1]} ms among {count}"
    )
    await source.aclose()
    await target.aclose()
