"""``python -m benchmarks``."""

import compileall
import logging
import os
import platform
import re
import resource
import tempfile
from pathlib import Path

import click

import netfs
from benchmarks import (
    access_log,
    asynchronous,
    backups,
    cluster,
    footprint,
    large_stores,
    peers,
    responsiveness,
    s3,
    soak,
    trees,
    worker,
)
from benchmarks.lab import ROOT, Lab

SUITES = {
    "peers": peers.run,
    "http": peers.http,
    "s3": s3.run,
    "s3-listing": s3.listing,
    "access-log": access_log.run,
    "worker": worker.run,
    "aio": asynchronous.run,
    "connections": footprint.connections,
    "memory": footprint.large_files,
    "transaction": footprint.transactions,
    "files": large_stores.files,
    "repair": large_stores.repair,
    "trees": trees.run,
    "tree-memory": trees.memory,
    "backup": backups.run,
    "cluster": cluster.run,
    "cluster-scale": cluster.scale,
    "latency": responsiveness.run,
    # Last, since it leaves its token in the environment.
    "soak": soak.run,
}


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice([*SUITES, "all"]))
@click.option("--rounds", type=click.IntRange(1), default=5, show_default=True)
@click.option(
    "--seconds",
    type=click.FloatRange(0, min_open=True),
    default=1.5,
    show_default=True,
    help="How long each small-file measurement lasts.",
)
@click.option(
    "--scale",
    type=click.FloatRange(0, min_open=True),
    default=1.0,
    help="Multiplies every size and count, for a quick look.",
)
@click.option("--rows", default="", help="Only the peers' rows that contain this.")
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default=ROOT / "build",
    help="Where the servers keep their files; it needs a real disk.  [default: build]",
)
def main(suites: tuple[str, ...], folder: Path, **settings) -> None:
    """Run SUITES on loopback; by default, peers and worker."""
    logging.getLogger("netfs").setLevel(logging.ERROR)
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    model = re.search("model name.*: (.*)", Path("/proc/cpuinfo").read_text())
    print(
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"Linux {platform.release()}, Python {platform.python_version()}"
    )
    # As pip does, so that no command is timed compiling itself.
    compileall.compile_dir(Path(netfs.__file__).parent, quiet=2)
    folder.mkdir(parents=True, exist_ok=True)
    for name in SUITES if "all" in suites else suites or ["peers", "worker"]:
        with (
            tempfile.TemporaryDirectory(prefix="benchmark-", dir=folder) as place,
            Lab(Path(place).absolute(), **settings) as lab,
        ):
            SUITES[name](lab)


if __name__ == "__main__":
    main()
