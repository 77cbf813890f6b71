"""The servers under test, each a process on loopback."""

import configparser
import contextlib
import copy
import getpass
import itertools
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import click

import netfs
from benchmarks import driver
from netfs.client.runtimes import blocking
from netfs.protocol.wire import Job

ROOT = Path(__file__).parent.parent
RELEASE = "55f7e14"
NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH')}:/usr/sbin")
RSYNC = shutil.which("rsync")
RCLONE = shutil.which("rclone")
ETCD = shutil.which("etcd")
_NGINX_CONF = """
daemon off; worker_processes 1; user {user}; pid {folder}.pid; error_log stderr error;
events {{}}
http {{
    access_log off; sendfile on; keepalive_requests 1000000000; client_max_body_size 0;
    client_body_temp_path {folder}.tmp; proxy_temp_path {folder}.tmp;
    fastcgi_temp_path {folder}.tmp; uwsgi_temp_path {folder}.tmp;
    scgi_temp_path {folder}.tmp;
    server {{
        listen 127.0.0.1:{port}; root {folder};
        dav_methods PUT; create_full_put_path on;
    }}
}}
"""


class Server:
    def __init__(
        self, command: list, port: int, folder: Path, dialect=driver.NATIVE
    ) -> None:
        self.dialect = dialect
        self.command, self.port, self.folder = list(map(str, command)), port, folder
        self.address = f"127.0.0.1:{port}"

    def start(self) -> "Server":
        log = self.folder.with_suffix(".log")
        with log.open("ab") as file:
            self.process = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=file, stderr=file
            )
        while self.process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.005)
        raise click.ClickException(f"{self.command[0]} ended: {log.read_text()[-500:]}")

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def at(self, port: int, dialect) -> "Server":
        """Return the same process, as reached on another of its ports."""
        other = copy.copy(self)
        other.port, other.dialect = port, dialect
        return other

    def connect(self, **keys) -> netfs.NetfsConnection:
        return netfs.init({"server": self.address, **keys}).connect()

    def call(self, job: Job = Job.STATUS, token=None, **header) -> dict:
        session = self.connect(token=token)._operations.session
        return blocking.run(session.run(lambda link: link.call(job, header)))

    def wait_until(self, condition) -> None:
        """Wait for a condition on its status."""
        while not condition(self.call()):
            time.sleep(0.02)

    def memory(self) -> float:
        """Its peak resident memory, in MiB."""
        return peak_memory(self.process.pid)

    def cpu(self) -> float:
        """The seconds of processor time that it has used."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def peak_memory(pid: int | str) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


class Lab(contextlib.ExitStack):
    """A scratch folder, the settings of the run, and servers that stop at the end."""

    def __init__(
        self, place: Path, rounds: int, seconds: float, scale: float, rows: str
    ) -> None:
        super().__init__()
        self.place, self.rounds, self.seconds, self.rows = place, rounds, seconds, rows
        self._scale, self._numbers = scale, itertools.count()

    def scaled(self, amount: int) -> int:
        return max(round(amount * self._scale), 1)

    def folder(self) -> Path:
        (folder := self.place / str(next(self._numbers))).mkdir()
        return folder

    def netfs(
        self, folder: Path | None = None, *flags, python=("-m", "netfs")
    ) -> Server:
        folder = folder or self.folder()
        return self._start([sys.executable, *python, "serve", folder, *flags], folder)

    def with_access_key(self, flag: str, folder: Path | None = None):
        """Return a server, a key for everything, and the port that `flag` opens."""
        key, port, keys = (
            ("bench", os.urandom(20).hex()),
            self.port(),
            self.folder() / "keys",
        )
        keys.write_text(f"[{key[0]}]\nsecret={key[1]}\nread=/\nwrite=/\nadmin=true")
        return self.netfs(folder, "--access-keys", keys, flag, port), key, port

    def proxy(self, backends: list[Server], *more, python=("-m", "netfs")) -> Server:
        flags = [*more, *(f"-b{backend.address}" for backend in backends)]
        proxy = self._start([sys.executable, *python, "proxy", *flags])
        proxy.wait_until(lambda status: not status["problems"])
        return proxy

    def released(self) -> tuple[str, ...] | None:
        """Return the `python` that runs the last release, if the history has it."""
        folder = self.folder()
        if shutil.which("git") is None:
            return None
        done = subprocess.run(
            ["git", "archive", RELEASE, "netfs"], cwd=ROOT, capture_output=True
        )
        if done.returncode:
            return None
        subprocess.run(["tar", "-x"], cwd=folder, input=done.stdout, check=True)
        start = f"import sys; sys.path[0] = {str(folder)!r}; import runpy"
        return "-c", f"{start}; runpy.run_module('netfs', run_name='__main__')"

    def etcd(self) -> Server:
        folder, port = self.folder(), self.port()
        ours, peer = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{self.port()}"
        flags = [
            f"--data-dir={folder}",
            f"--listen-client-urls={ours}",
            f"--advertise-client-urls={ours}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
        ]
        return self.run(Server([ETCD, *flags], port, folder))

    def old(self) -> Server:
        folder = self.folder()
        return self._start([old_bin() / "score", "netfs", "serve", folder], folder)

    def old_proxy(self, backends: list[Server]) -> Server:
        flags = [f"-b{backend.address}" for backend in backends]
        return self._start([old_bin() / "score", "netfs", "proxy", *flags])

    def nginx(self) -> Server | None:
        if NGINX is None:
            return None
        folder, port = self.folder(), self.port()
        conf = folder.with_suffix(".conf")
        conf.write_text(
            _NGINX_CONF.format(folder=folder, port=port, user=getpass.getuser())
        )
        command = [NGINX, "-e", "stderr", "-c", conf]
        return self.run(Server(command, port, folder, driver.Http()))

    def rclone(self) -> Server | None:
        if RCLONE is None:
            return None
        folder, port = self.folder(), self.port()
        flags = ["--config=", "--addr", f"127.0.0.1:{port}"]
        return self.run(
            Server([RCLONE, "serve", "webdav", folder, *flags], port, folder)
        )

    def rsync(self) -> Server | None:
        if RSYNC is None:
            return None
        folder, port = self.folder(), self.port()
        conf = folder.with_suffix(".conf")
        owner = "uid = 0\ngid = 0\n" if os.geteuid() == 0 else ""
        conf.write_text(
            f"use chroot = no\nreverse lookup = no\n{owner}"
            f"[m]\npath = {folder}\nread only = no\n"
        )
        flags = [f"--config={conf}", "--address=127.0.0.1", f"--port={port}"]
        return self.run(
            Server([RSYNC, "--daemon", "--no-detach", *flags], port, folder)
        )

    def _start(self, command: list, folder: Path | None = None) -> Server:
        port = self.port()
        command = [*command, "-h", "127.0.0.1", "-p", port]
        return self.run(Server(command, port, folder or self.folder()))

    def run(self, server: Server) -> Server:
        server.start()
        self.callback(server.stop)
        return server

    def port(self) -> int:
        """Return a free port, which stays reserved for the server."""
        sock = self.enter_context(socket.socket())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def old_bin() -> Path:
    """Return the ``bin`` folder of score.netfs 0.5.2, installing it if need be."""
    venv = Path(os.environ.get("SCORE_NETFS_VENV", ROOT / "build/score-netfs"))
    if not (venv / "bin/score").exists():
        print(f"installing score.netfs into {venv}")
        (tox := configparser.ConfigParser()).read(ROOT / "tox.ini")
        pip = [venv / "bin/pip", "install", "-q", *tox["testenv:peer"]["deps"].split()]
        for command in ([sys.executable, "-m", "venv", venv], pip):
            if subprocess.call(command):
                raise click.ClickException("cannot install score.netfs")
    return venv / "bin"
