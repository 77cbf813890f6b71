"""``demo``."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING

import click

from netfs.cli import output
from netfs.cli.options import Option, Parsed, flags, parse_path, parse_port
from netfs.demo import control
from netfs.net.address import DEFAULT_PORT
from netfs.util import extras

if TYPE_CHECKING:
    from netfs.demo.supervisor import RunningDemo

_OPTIONS = [
    Option("port", "PORT", parse_port, str(DEFAULT_PORT), "The proxy's port.", "-p"),
    Option("http", "PORT", parse_port, "8080", "Its port for HTTP."),
    Option("s3", "PORT", parse_port, "9000", "Its port for S3."),
]
_TOUR = """\
Three backends and a proxy are running, with their files and logs in {folder}.

Status page: {http}/status
S3 endpoint: {s3} (any key will do)

In another terminal, look around:

{setup}
    {netfs} ls --long
    curl -sS {http}/api/v1/assets/notes/hello.txt
    curl -sS {s3}/reports/q1.csv

Stop a backend, and write without it:

    {netfs} demo stop {backend}
    echo 'Written while a backend was down.' | {netfs} upload notes/meanwhile.txt -
    {netfs} status

Start it again, and watch the repair bring it that file:

    {netfs} demo start {backend}
    until {netfs} status && cat {backend}/notes/meanwhile.txt; do sleep 1; done

Ctrl-C ends the demo, and removes its files."""


@click.command()
@click.argument("action", type=click.Choice(["stop", "start"]), required=False)
@click.argument("backend", type=Parsed(parse_path), required=False)
@flags(_OPTIONS)
def demo(action: str | None, backend: str | None, **ports: int) -> None:
    """Try netfs: run three backends and a proxy in a temporary folder.

    They listen on 127.0.0.1 only. A port that is taken is replaced by a free one.
    "stop" and "start" act on a backend of a running demo, given by its folder.
    """
    if action:
        if not backend:
            raise click.UsageError(f"Give the folder of the backend to {action}.")
        return control.ask(action, Path(os.path.abspath(backend)))
    extras.require("http", "the demo")
    from netfs.demo import supervisor

    return supervisor.run(ports, _say_tour, _say)


def _say(line: str) -> None:
    output.say(line)
    sys.stdout.flush()


def _say_tour(running: "RunningDemo") -> None:
    from netfs.demo.supervisor import HOST

    native, http, s3 = (f"{HOST}:{running.ports[option.key]}" for option in _OPTIONS)
    setup = [f"export NETFS_SERVER={native}"]
    # The other terminal will have what the user's profile sets, too.
    if ours := [n for n in os.environ if n.startswith("NETFS_") and n.isidentifier()]:
        setup.insert(0, f"unset {' '.join(sorted(ours))}")
    if any(name.lower() in ("http_proxy", "all_proxy") for name in os.environ):
        setup.append(f"export no_proxy={HOST}")
    # But it will not have activated a virtual environment.
    netfs, scripts = "netfs", sysconfig.get_path("scripts")
    if not shutil.which("netfs", path=scripts):
        netfs = f"{shlex.quote(sys.executable)} -m netfs"
    elif scripts not in os.defpath.split(os.pathsep):
        setup.append(f'export PATH={shlex.quote(scripts)}:"$PATH"')
    tour = _TOUR.format(
        folder=running.folder,
        backend=shlex.quote(str(running.folder / "backend3")),
        http=f"http://{http}",
        s3=f"http://{s3}",
        netfs=netfs,
        setup="\n".join(f"    {line}" for line in setup),
    )
    for line in tour.splitlines():
        _say(line)
