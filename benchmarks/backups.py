"""The time and memory of ``backup``, ``restore`` and ``check``, at two sizes."""

import io
import os
import sys

from benchmarks.lab import Lab, Server
from benchmarks.table import figure, show
from benchmarks.trees import run_command

_SIZE, _BATCH = 1024, 1000
_FIRST, _AGAIN = "backup, the first", "backup, 1% changed"


def run(lab: Lab) -> None:
    counts = lab.scaled(10_000), lab.scaled(100_000)
    few, many = (_measure(lab, count) for count in counts)
    show(
        "Files of 1 KiB, 100 to a folder",
        ["command", *(f"{n:,} files (s)" for n in counts), "ratio", "peak MiB"],
        [
            [
                what,
                figure(few[what][0]),
                figure(seconds),
                figure(seconds / few[what][0], "x"),
                figure(peak),
            ]
            for what, (seconds, peak) in many.items()
        ],
        f"The repeated backup took {figure(many[_AGAIN][0] / many[_FIRST][0], 'x')} "
        "the time of the first.",
    )


def _measure(lab: Lab, count: int) -> dict[str, tuple[float, float]]:
    source, target, dest = lab.netfs(), lab.netfs(), lab.folder()
    found = {}
    _write(source, range(count))
    for what, *words in [
        (_FIRST, "backup", "-h", source.address),
        (_AGAIN, "backup", "-h", source.address),
        ("restore", "restore", "-h", target.address),
        ("check", "check"),
        ("check --rebuild", "check", "--rebuild"),
    ]:
        if what == _AGAIN:
            _write(source, range(0, count, 100))
        source.wait_until(lambda status: not status["journal"])
        os.sync()
        command = [sys.executable, "-m", "netfs", *words, dest]
        found[what] = run_command(command, os.environ)[:2]
    assert target.call()["files"] == count
    return found


def _write(server: Server, numbers: range) -> None:
    conn = server.connect()
    for start in range(0, len(numbers), _BATCH):
        with conn:
            for number in numbers[start : start + _BATCH]:
                name = f"folder-{number // 100}/file-{number}"
                conn.upload(name, io.BytesIO(os.urandom(_SIZE)))
