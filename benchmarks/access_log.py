"""What ``--access-log`` costs: the same small work with and without it."""

import os
from statistics import median

from benchmarks import driver
from benchmarks.lab import Lab
from benchmarks.peers import Small, measure, rates, ratios
from benchmarks.table import figure, show

WITHOUT, WITH = "without", "with"


def run(lab: Lab) -> None:
    log, small = lab.folder() / "access.log", Small(lab)
    flags = {WITHOUT: [], WITH: ["--access-log", log]}
    # Without --http, whose metrics would make the log's share look smaller.
    native = {name: lab.netfs(None, *more) for name, more in flags.items()}
    http, dialect = {}, driver.Http("/api/v1/assets")
    for name, more in flags.items():
        port = lab.port()
        http[name] = lab.netfs(None, "--http", port, *more).at(port, dialect)
    rows = []
    for work, prepare, servers, clients in [
        ("read 4 KiB, 1 client", small.downloads, native, 1),
        ("read 4 KiB, 16 clients", small.downloads, native, 16),
        ("commit 4 KiB, 1 client", small.uploads, native, 1),
        ("commit 4 KiB, 16 clients", small.uploads, native, 16),
        ("GET 4 KiB, 16 clients", small.downloads, http, 16),
        ("PUT 4 KiB, 16 clients", small.uploads, http, 16),
    ]:
        found = measure(lab, prepare(servers, clients))
        each = ratios(found[WITH], found[WITHOUT])
        spread = f"{figure(min(each))}-{figure(max(each))}"
        rows.append(
            [work, *rates(found, WITHOUT, WITH), figure(median(each), "x"), spread]
        )
        os.truncate(log, 0)
    # Dropping lines would be a cheap way to keep up.
    for server in native[WITH], http[WITH]:
        server.stop()
        assert "access log" not in server.folder.with_suffix(".log").read_text()
    show(
        "Files a second, without and with an access log",
        ["work", WITHOUT, WITH, "ratio", "range"],
        rows,
        "Medians of the rounds, and of their ratios. The target is over 0.9x.",
    )
