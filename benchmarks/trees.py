"""``netfs copy`` beside an rsync daemon and rclone, and its memory on a large tree."""

import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import click

from benchmarks.lab import RCLONE, RSYNC, Lab
from benchmarks.table import figure, show

CASES = ["first copy", "no change", "one file changed"]
_ALL_CHANGED = "sync, all changed here"


def run(lab: Lab) -> None:
    _copy(lab, _small_files(lab))
    _chunks(lab)


def _copy(lab: Lab, tree: Path) -> None:
    files = [path for path in tree.rglob("*") if path.is_file()]
    times: dict[str, list[list[float]]] = {}
    for number in range(lab.rounds):
        tools = list(_tools(lab, tree).items())
        for tool, (server, command) in tools[number % 2 :] + tools[: number % 2]:
            # Each first copy has to hash the tree, as a user's does.
            env = os.environ | {"XDG_CACHE_HOME": str(lab.folder())}
            taken = []
            for case in CASES:
                if case == "one file changed":
                    with max(files).open("a") as file:
                        file.write("\n")
                os.sync()  # so that nobody pays for another's writes
                taken.append(run_command(command, env)[0])
            times.setdefault(tool, []).append(taken)
            server.stop()
            if subprocess.call(["diff", "-rq", "-x", ".netfs", tree, server.folder]):
                raise click.ClickException(f"the copy by {tool} differs")
            shutil.rmtree(server.folder)
    peers = [tool for tool in times if tool != "netfs"]
    rows = []
    for index, case in enumerate(CASES):
        seconds = {tool: [each[index] for each in times[tool]] for tool in times}
        ratios = [
            [
                theirs / ours
                for ours, theirs in zip(seconds["netfs"], seconds[tool], strict=True)
            ]
            for tool in peers
        ]
        rows.append(
            [case]
            + [figure(statistics.median(seconds[t]), " s") for t in ["netfs", *peers]]
            + [figure(statistics.median(each), "x") for each in ratios]
        )
    size = sum(path.stat().st_size for path in files) / 2**20
    show(
        f"Copying {len(files):,} files ({size:.0f} MiB); above 1x, netfs is faster",
        ["case", "netfs", *peers, *(f"vs {tool}" for tool in peers)],
        rows,
    )


def _chunks(lab: Lab) -> None:
    data, server, rows = os.urandom(max(lab.scaled(64), 2) << 20), lab.netfs(), []
    here, there, url = lab.folder(), lab.folder(), f"netfs://{server.address}/"
    env = os.environ | {"XDG_CACHE_HOME": str(lab.folder())}
    middle = len(data) // 2
    for case, content in [
        ("new", data),
        ("8 bytes inserted", data[:middle] + b"inserted" + data[middle:]),
    ]:
        (here / "large").write_bytes(content)
        for way, ends in ("up", (here, url)), ("down", (url, there)):
            command = [sys.executable, "-m", "netfs", "copy", *ends, "--json"]
            seconds, _, printed = run_command(command, env)
            share = 100 * json.loads(printed)["transferred_bytes"] / len(content)
            rows.append([f"{case}, {way}", figure(seconds, " s"), figure(share, "%")])
        assert (there / "large").read_bytes() == content
    show(f"One file of {len(data) >> 20} MiB", ["copy", "time", "content moved"], rows)


def memory(lab: Lab) -> None:
    count, tree, server = lab.scaled(100_000), lab.folder(), lab.netfs()
    _fill(tree, count, "")
    url, rows = f"netfs://{server.address}/tree", []
    copied, synced = lab.folder(), lab.folder()
    env = os.environ | {"XDG_CACHE_HOME": str(lab.folder())}
    for what, *words in [
        ("copy in", "copy", tree, url),
        ("copy in, no change", "copy", tree, url),
        ("copy out", "copy", url, copied),
        ("sync, no change", "sync", tree, url),
        ("checkout", "checkout", "id", tree, "-p", server.port, "-h", "127.0.0.1"),
        ("sync into a new folder", "sync", synced, url),
        (_ALL_CHANGED, "sync", tree, url),
        ("sync, all changed there", "sync", synced, url),
        ("copy out, all changed", "copy", url, copied),
    ]:
        if what == _ALL_CHANGED:
            _fill(tree, count, "changed")
        seconds, peak, printed = run_command(
            [sys.executable, "-m", "netfs", *words, "--json"], env
        )
        summary = json.loads(printed)
        sizes = [f"{summary[f'{key}_bytes']:,}" for key in ("hashed", "transferred")]
        rows.append([what, figure(seconds, " s"), figure(peak, " MiB"), *sizes])
    show(
        f"{count:,} small files",
        ["command", "time", "its memory", "bytes hashed", "bytes moved"],
        rows,
        f"The server's peak was {figure(server.memory(), ' MiB')}.",
    )


def _fill(tree: Path, count: int, ending: str) -> None:
    for number in range(count):
        folder = tree / f"package-{number // 1000}" / f"module-{number // 50}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"file-{number}.txt").write_text(f"{number}\n{ending}")


def _small_files(lab: Lab) -> Path:
    """Return a tree of files of up to 8 KiB, 50 to a folder."""
    tree, rng = lab.folder(), random.Random(0)
    for number in range(lab.scaled(10_000)):
        folder = tree / f"package-{number // 1000}" / f"module-{number // 50}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"file-{number}").write_bytes(rng.randbytes(rng.randrange(8192)))
    return tree


def _tools(lab: Lab, tree: Path) -> dict:
    server = lab.netfs()
    url = f"netfs://{server.address}/"
    tools = {"netfs": (server, [sys.executable, "-m", "netfs", "copy", tree, url])}
    if server := lab.rclone():
        # By default it pauses 10 ms between requests, which is most of its time here.
        options = f"vendor=rclone,pacer_min_sleep=0,url='http://{server.address}'"
        remote = f":webdav,{options}:"
        tools["rclone"] = server, [RCLONE, "--config=", "copy", tree, remote]
    if server := lab.rsync():
        tools["rsync"] = (
            server,
            [RSYNC, "-a", f"{tree}/", f"rsync://{server.address}/m"],
        )
    return tools


def run_command(command: list, env: dict) -> tuple[float, float, bytes]:
    """Return the seconds, the peak memory in MiB, and the output."""
    started = time.perf_counter()
    with subprocess.Popen(
        map(str, command), env=env, stdout=subprocess.PIPE
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
    if status:
        raise click.ClickException(f"{command[0]} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1024, printed
