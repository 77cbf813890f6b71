"""``netfs demo``, as its user meets it."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from support.data import eventually
from support.processes import Endpoint
from support.servers import BIN, netfs_command


class Demo:
    """Its temporary folder is its own, and marks its processes."""

    def __init__(self, place, *flags, **variables):
        self.temporary = place / ("a long name with spaces " * 5)
        self.temporary.mkdir()
        self.environment = os.environ | variables
        self.process = subprocess.Popen(
            [BIN / "netfs", "demo", "-p0", "--http=0", "--s3=0", *flags],
            env=self.environment | {"TMPDIR": str(self.temporary)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def tour(self):
        text = ""
        while "Ctrl-C" not in text:
            line = self.process.stdout.readline()
            assert line, self.process.stderr.read()
            text += line
        return text

    def processes(self):
        mark, found = os.fsencode(f"TMPDIR={self.temporary}\0"), []
        for path in Path("/proc").glob("[0-9]*/environ"):
            with contextlib.suppress(OSError):
                if mark in path.read_bytes():
                    found.append(int(path.parent.name))
        return found

    def ends_cleanly_on(self, number):
        self.process.send_signal(number)
        _, errors = self.process.communicate()
        assert (self.process.returncode, errors) == (0, "")
        assert (self.processes(), os.listdir(self.temporary)) == ([], [])

    def close(self):
        with self.process:
            self.process.kill()


@pytest.fixture
def start(closing, tmp_path):
    return lambda *flags, **variables: closing(Demo(tmp_path, *flags, **variables))


@pytest.mark.needs("curl")
def test_the_printed_commands_work_whatever_is_set_or_taken(start, closing, nobody):
    taken, free = closing(socket.create_server(("127.0.0.1", 0))), closing(Endpoint())
    demo = start(
        f"--port={taken.getsockname()[1]}",
        f"--http={free.port}",
        NETFS_SERVER=nobody.address,
        NETFS_TLS="1",
        NETFS_SERVE_MAX_FILE_SIZE="1",
        http_proxy=f"http://{nobody.address}",
    )
    tour = demo.tour()
    assert f"http://{free.address}/status\n" in tour
    assert len(demo.processes()) == 5
    commands = re.findall(r"^    (.*)", tour, re.MULTILINE)
    script = "".join(f"{command}\necho exit=$?\n" for command in commands)
    # As in another terminal, where no virtual environment is active.
    path = [p for p in os.environ["PATH"].split(os.pathsep) if p != str(BIN)]
    said = subprocess.check_output(
        ["sh", "-c", script],
        env=demo.environment | {"PATH": os.pathsep.join(path)},
        stderr=subprocess.STDOUT,
        text=True,
    )
    results = re.findall(r"(.*?)exit=(\d+)\n", said, re.DOTALL)
    listing, http, s3, _, _, status, _, repaired = (out for out, _ in results[-8:])
    failed = [c for c, (_, code) in zip(commands, results, strict=True) if code != "0"]
    assert failed == ["netfs status"], said
    assert "site/logo.svg" in listing
    assert http.startswith("Hello from netfs")
    assert s3.startswith("month,visits")
    assert " is down" in status
    assert repaired.endswith("Written while a backend was down.\n")
    demo.ends_cleanly_on(signal.SIGINT)


def test_it_ends_cleanly_while_a_backend_is_stopped(start):
    demo = start()
    demo.tour()
    [folder] = demo.temporary.iterdir()
    wrong = netfs_command("demo", "stop", folder / "backend4")
    assert (wrong.returncode, b"only backend1, " in wrong.stderr) == (1, True)
    assert netfs_command("demo", "stop", folder / "backend1").returncode == 0
    assert len(demo.processes()) == 4
    demo.ends_cleanly_on(signal.SIGHUP)
    late = netfs_command("demo", "start", folder / "backend1")
    assert (late.returncode, b"a running demo" in late.stderr) == (1, True)


def test_it_ends_cleanly_during_its_start(start):
    demo = start()
    eventually(lambda: list(demo.temporary.glob("*/*.log")))
    demo.ends_cleanly_on(signal.SIGTERM)


def test_its_children_end_if_it_is_killed(start):
    demo = start()
    eventually(lambda: len(list(demo.temporary.glob("*/*/.netfs"))) == 3)
    demo.process.kill()
    eventually(lambda: not demo.processes())


def test_it_names_the_missing_extra_in_one_line():
    code = "import sys; sys.modules['httptools'] = None; import netfs.__main__"
    done = subprocess.run([sys.executable, "-c", code, "demo"], capture_output=True)
    assert done.returncode == 1
    assert done.stderr == b"Error: the demo needs httptools; install netfs[http]\n"
