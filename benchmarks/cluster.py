"""A cluster beside its last release and the plain proxy, and how it scales."""

import contextlib
import io
import os
import time
from statistics import median

import httpx
import trio

from benchmarks import loads, peers
from benchmarks.lab import ETCD, RELEASE, Lab, Server
from benchmarks.table import figure, show
from netfs.core.records import Attributes, Entry
from netfs.protocol.wire import Job
from netfs.stores.cluster.catalog import records, writes
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings

CLUSTER, PROXY = peers.NETFS, "proxy"
_NO_ETCD = "\nThe cluster needs etcd on the PATH."


def _cluster(lab: Lab, **how) -> tuple[Server, str]:
    url = f"http://{lab.etcd().address}"
    backends = [lab.netfs(**how) for _ in range(3)]
    return lab.proxy(backends, f"--etcd={url}", **how), url


def run(lab: Lab) -> None:
    if not ETCD:
        return print(_NO_ETCD)
    servers = {CLUSTER: _cluster(lab)[0]}
    if python := lab.released():
        servers[RELEASE] = _cluster(lab, python=python)[0]
    servers[PROXY] = lab.proxy([lab.netfs() for _ in range(3)])
    small, size = peers.Small(lab), lab.scaled(256)

    def large(work) -> peers.Row:
        def measure(server: Server) -> float:
            started = time.perf_counter()
            work(server)
            return size / (time.perf_counter() - started)

        return {name: lambda s=server: measure(s) for name, server in servers.items()}

    def upload(server: Server) -> None:
        loads.upload(server.address, size)

    def download(server: Server) -> None:
        with open(os.devnull, "wb") as nowhere:
            server.connect().download("large", nowhere)

    rows = {
        "4 KiB upload + commit, 1 client": lambda: small.uploads(servers, 1),
        "4 KiB upload + commit, 16 clients": lambda: small.uploads(servers, 16),
        "4 KiB uploads, 100 to a commit": lambda: small.uploads(servers, 1, batch=100),
        "4 KiB download, 1 client": lambda: small.downloads(servers, 1),
        "4 KiB download, 16 clients": lambda: small.downloads(servers, 16),
        "large upload + commit (MiB/s)": lambda: large(upload),
        "large download (MiB/s)": lambda: large(download),
    }
    table = []
    for title in filter(lambda title: lab.rows in title, rows):
        found = peers.measure(lab, rows[title]())
        table.append(
            [
                title,
                *peers.rates(found, CLUSTER, RELEASE, PROXY),
                *peers.versus(found, RELEASE),
                peers.versus(found, PROXY)[0],
            ]
        )
    heads = ["work", "cluster", RELEASE, "plain proxy", f"vs {RELEASE}", "range"]
    title = f"Files a second, medians of {lab.rounds} interleaved rounds"
    return show(title, [*heads, "vs plain"], table)


def scale(lab: Lab) -> None:
    """One large commit, and pages of a small catalog and a large one."""
    if not ETCD:
        return print(_NO_ETCD)
    (proxy, _), count = _cluster(lab), lab.scaled(100_000)
    rows = []
    for title in "new files", "the same again", "deletes":
        if title == "deletes":
            times = _delete_all(proxy)
        else:
            times = loads.transaction(proxy.address, count)[:2]
        rows.append([title, *map(figure, times), figure(proxy.memory())])
    heads = ["names", "writes (s)", "commit (s)", "proxy's peak (MiB)"]
    show(f"One commit of {count} names", heads, rows)
    proxy.stop()
    sizes = lab.scaled(10_000), lab.scaled(1_000_000)
    small, large = (_measure_pages(lab, size) for size in sizes)
    return show(
        "A page, medians of 20",
        ["measure", *(f"{size:,} names" for size in sizes), "ratio"],
        [
            [title, figure(few), figure(large[title]), figure(large[title] / few, "x")]
            for title, few in small.items()
        ],
    )


def _delete_all(proxy: Server) -> tuple[float, float]:
    conn = proxy.connect()
    names = [each.name for each in conn.list()]
    started = time.perf_counter()
    for name in names:
        conn.delete(name)
    sent = time.perf_counter()
    conn.commit()
    return sent - started, time.perf_counter() - sent


def _measure_pages(lab: Lab, count: int) -> dict[str, float]:
    """The records are put straight into etcd, where the keeper does not look yet."""
    proxy, url = _cluster(lab)
    trio.run(_fill, url, count, proxy.call()["backends"])
    with proxy.connect() as conn:
        conn.upload("a", io.BytesIO(b""))

    def timed(job: Job, **header) -> float:
        times = []
        for _ in range(20):
            started = time.perf_counter()
            proxy.call(job, **header)
            times.append(time.perf_counter() - started)
        return median(times) * 1000

    status = httpx.post(f"{url}/v3/maintenance/status", trust_env=False).json()
    found = {
        "of a listing, 1,000 names (ms)": timed(Job.LIST),
        "of the change feed, 500 names (ms)": timed(Job.CHANGES),
        f"bytes to a name in etcd {status['version']}": int(status["dbSize"]) / count,
    }
    proxy.stop()
    return found


async def _fill(url: str, count: int, backends: list[dict]) -> None:
    holders = tuple(each["address"] for each in backends[:2])

    def putting(_: int) -> list[str]:
        name, sha512 = f"uploads/2026/{os.urandom(16).hex()}.jpg", os.urandom(64).hex()
        how = Attributes("image/jpeg")
        entry = Entry(name, 100_000, sha512, time.time_ns(), "1" + "0" * 32, how)
        record = records.Record(entry, records.new_id(0), holders)
        return writes.putting(catalog, record, over_other=False)

    etcd = Etcd(EtcdSettings([url], 60))
    async with contextlib.aclosing(etcd), trio.open_nursery() as nursery:
        catalog = Catalog(etcd, "/netfs", nursery)
        puts = (put for each in map(putting, range(count)) for put in each)
        for part in kv.batches(puts, len, 1000):
            await etcd.txn([], kv.packed(part))
    await trio.sleep(0.5)  # etcd writes its database ten times a second
