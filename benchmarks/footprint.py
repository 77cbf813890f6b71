"""Memory, at one size and at ten times that."""

import contextlib

from benchmarks import driver, loads
from benchmarks.lab import Lab
from benchmarks.table import figure, show

_STALL = 5


def connections(lab: Lab) -> None:
    rows = []
    for count in (lab.scaled(1000), lab.scaled(10_000)):
        row = [f"{count:,}"]
        for server in (lab.netfs(), lab.proxy([lab.netfs() for _ in range(3)])):
            with contextlib.ExitStack() as stack:
                for number in range(count):
                    sock, script = driver.dial(server.port), driver.NATIVE.uploads("a")
                    stack.enter_context(sock)
                    if not number:
                        driver.perform(sock, next(script))
                        driver.perform(sock, next(script))
                    driver.perform(sock, next(driver.NATIVE.downloads(["a/1"])))
                row.append(figure(server.memory()))
        rows.append(row)
    show(
        "Open connections, each after a download: peak MiB",
        ["connections", "server", "proxy"],
        rows,
    )


def large_files(lab: Lab) -> None:
    rows = []
    for mebibytes in (lab.scaled(512), lab.scaled(5120)):
        backends = [lab.netfs(), lab.netfs()]
        direct, proxy = lab.netfs(), lab.proxy(backends)
        clients = []
        for server in (direct, proxy):
            with loads.elsewhere() as client:
                work = loads.there_and_back, server.address, mebibytes, _STALL
                clients.append(client.submit(*work).result())
            with server.connect() as conn:
                conn.delete("large")
        served = max(server.memory() for server in (direct, *backends))
        peaks = map(figure, (served, proxy.memory(), max(clients)))
        rows.append([f"{mebibytes:,} MiB", *peaks])
    show(
        f"A large file up and down, its reader stalling for {_STALL} s: peak MiB",
        ["file", "server", "proxy", "client"],
        rows,
    )


def transactions(lab: Lab) -> None:
    rows = []
    for count in (lab.scaled(10_000), lab.scaled(100_000)):
        server = lab.netfs()
        with loads.elsewhere() as client:
            *seconds, memory = client.submit(
                loads.transaction, server.address, count
            ).result()
        assert server.call()["files"] == count
        each = [figure(part / count * 10**6) for part in seconds]
        rows.append([f"{count:,}", *each, figure(server.memory()), figure(memory)])
    show(
        "One transaction of 100-byte files",
        ["files", "upload µs/file", "commit µs/file", "server MiB", "client MiB"],
        rows,
    )
