"""The files in ``deploy/``, as shipped but for their addresses and paths."""

import contextlib
import csv
import io
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from netfs import errors
from support import programs
from support.data import eventually
from support.fleet import ask, healthy, served
from support.processes import Endpoint, Process
from support.servers import BIN, NetfsProcess

DEPLOY = programs.ROOT / "deploy"
BACKENDS, PROXIES = ["files1", "files2", "files3"], ["proxy1", "proxy2"]
NATIVE, HTTP, S3 = PORTS = "14000", "8080", "9000"


def shipped(name):
    return (DEPLOY / name).read_text()


def check(program, *arguments, **how):
    """Run a checker that must succeed, and return what it says."""
    command = [programs.require(program), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **how)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("unit", ["netfs-backend.service", "netfs-proxy.service"])
def test_systemd_finds_no_fault_in_the_units(unit, tmp_path):
    (tmp_path / unit).write_text(shipped(unit).replace("/opt/netfs/bin", str(BIN)))
    # So that this machine's own units play no part.
    (tmp_path / "sysinit.target").write_text("[Unit]\nDescription=A stand-in\n")
    places = {"SYSTEMD_UNIT_PATH": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}
    said = check("systemd-analyze", "verify", tmp_path / unit, env=os.environ | places)
    assert unit not in said  # a misspelt key is only a warning


class Deployment:
    """Each machine's port is one of loopback. That of "" is the load balancer's."""

    def __init__(self, place, closing):
        self.place, self._closing = place, closing
        self.ports = {
            (machine, port): closing(Endpoint())
            for machine in [*BACKENDS, *PROXIES, ""]
            for port in PORTS
        }

    def _readdressed(self, name):
        return re.sub(
            rf"(\w*):({'|'.join(PORTS)})\b",
            lambda found: self.ports[found.groups()].address,
            shipped(name),
        )

    def _process(self, kind, machine, *command):
        log = self.place / f"{machine or 'haproxy'}.log"
        process = self._closing(kind(log, *command, cwd=self.place))
        process.port = self.ports[machine, NATIVE].port
        return process

    def netfs(self, machine):
        """Return the process that the machine's unit would start."""
        role = "backend" if machine in BACKENDS else "proxy"
        unit = shipped(f"netfs-{role}.service")
        command, path = re.search(r"ExecStart=\S+ (\S+) /etc/netfs/(.*)", unit).groups()
        text = self._readdressed(path).replace("0.0.0.0", "127.0.0.1")
        for port in PORTS:
            text = text.replace(f"= {port}\n", f"= {self.ports[machine, port].port}\n")
        conf = self.place / f"{machine}.conf"
        conf.write_text(text.replace("/var/lib/netfs", machine))
        return self._process(NetfsProcess, machine, BIN / "netfs", command, conf)

    def haproxy(self):
        ours = "global\n    stats socket unix@admin.sock level admin\n"
        (self.place / "haproxy.cfg").write_text(ours + self._readdressed("haproxy.cfg"))
        program = programs.require("haproxy")
        return self._process(Process, "", program, "-db", "-f", "haproxy.cfg")

    def url(self, machine, port):
        return f"http://{self.ports[machine, port].address}"


def tell_haproxy(command):
    with socket.socket(socket.AF_UNIX) as sock:
        eventually(lambda: sock.connect_ex("admin.sock") == 0)
        sock.sendall(f"{command}\n".encode())
        with sock.makefile() as reply:
            return reply.read().strip()


def balanced(proxy, column):
    """Return HAProxy's figures for a proxy's three ports."""
    rows = csv.DictReader(tell_haproxy("show stat").splitlines())
    return [row[column] for row in rows if row["svname"] == proxy]


class Load:
    """Writers that never try again, each in a thread."""

    def __init__(self, *writers):
        self.acknowledged, self._writers = {}, writers
        self._numbers = itertools.count()

    @contextlib.contextmanager
    def running(self):
        """They write from before the block until after it."""
        ending = threading.Event()
        begun = [threading.Event() for _ in self._writers]

        def run(write, has_begun):
            try:
                self._write(write)
            finally:
                has_begun.set()
            while not ending.wait(0.05):  # leaves processor time for the servers
                self._write(write)
            self._write(write)

        with ThreadPoolExecutor(len(begun)) as pool:
            runs = pool.map(run, self._writers, begun)
            try:
                for each in begun:
                    each.wait()
                yield
            finally:
                ending.set()
            list(runs)

    def _write(self, write):
        data = os.urandom([100, 5000, 100_000, 100][(n := next(self._numbers)) % 4])
        self.acknowledged.update(write(f"load/{n}", data))


@pytest.mark.needs("haproxy")
def test_a_rolling_restart_under_load_fails_and_loses_no_write(
    tmp_path, closing, configure, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # a socket's path has to be short
    deployment = Deployment(tmp_path, closing)
    machines = {name: deployment.netfs(name) for name in BACKENDS + PROXIES}
    with ThreadPoolExecutor(len(machines)) as pool:
        list(pool.map(NetfsProcess.start, machines.values()))

    def all_vote():
        """Less than the manual has one wait for: repair may still be under way."""
        seen = [each for name in PROXIES for each in ask(machines[name])["backends"]]
        return all(each["state"] == "up" and each["votes"] for each in seen)

    eventually(all_vote)
    balancer = deployment.haproxy().start()
    conn = configure(deployment.ports["", NATIVE]).connect()

    def commit(name, data):
        files = {f"{name}a": data, f"{name}b": data[::-1]}
        with conn:
            for each, content in files.items():
                conn.upload(each, io.BytesIO(content))
        return files

    def putting(base):
        client = closing(httpx.Client(base_url=base, timeout=60))

        def put(name, data):
            response = client.put(name, content=data)
            assert response.is_success, response.text
            return {name: data}

        return put

    commit("load/bucket", b"")
    api = deployment.url("", HTTP) + "/api/v1/assets"
    load = Load(commit, putting(api), putting(deployment.url("", S3)))
    for name in BACKENDS:
        with load.running():
            assert machines[name].stop(signal.SIGTERM) == 0
        machines[name].start()
        with load.running():
            eventually(all_vote)
    for name in PROXIES:
        with load.running():
            assert tell_haproxy(f"set server netfs-http/{name} state drain") == ""
            eventually(lambda name=name: balanced(name, "scur")[1:] == ["0", "0"])
            assert machines[name].stop(signal.SIGTERM) == 0
        machines[name].start()
        eventually(all_vote)
        with load.running():
            assert tell_haproxy(f"set server netfs-http/{name} state ready") == ""
            eventually(lambda name=name: balanced(name, "status") == ["UP"] * 3)

    assert "0" not in [count for name in PROXIES for count in balanced(name, "lbtot")]
    assert not re.search(r"ALERT|config :", balancer.log)
    expected = load.acknowledged | {"load/bucketa": b"", "load/bucketb": b""}
    assert served(conn) == expected

    # Without a quorum the proxies still listen, but /healthz takes them out.
    for name in BACKENDS[1:]:
        machines[name].stop()
    eventually(lambda: balanced("proxy1", "status") == ["DOWN"] * 3)


def test_prometheus_accepts_the_rules_and_its_configuration():
    check("promtool", "check", "rules", "--lint-fatal", DEPLOY / "alerts.yml")
    check("promtool", "check", "config", DEPLOY / "prometheus.yml")


PROXY, BACKEND = 'job="netfs-proxy",instance="a"', 'job="netfs-backend",instance="a"'
#: For each alert, its series, with values for an hour that is well and one that is not.
CASES = {
    "NetfsUnavailable": {
        f"netfs_ready{{{PROXY}}}": ("1x60", "0x60"),
        'netfs_ready{job="netfs-proxy",instance="b"}': ("0x60", "1 stale"),
        f"netfs_ready{{{BACKEND}}}": ("1x60", "1x60"),
    },
    "NetfsProcessDown": {
        f"up{{{BACKEND}}}": ("1x57 0 0 0", "0x60"),
        'up{job="other"}': ("0x60", "0x60"),
    },
    "NetfsNotReady": {f"netfs_ready{{{BACKEND}}}": ("1x59 0", "0x60")},
    "NetfsBackendDown": {
        f'netfs_backend_up{{{PROXY},backend="b"}}': ("1x57 0 0 0", "0x60"),
        'netfs_backend_up{instance="b",backend="b"}': ("1x60", "1x60"),
    },
    "NetfsBackendBehind": {
        f'netfs_backend_behind{{{PROXY},backend="b"}}': ("5000x3 9 " * 12, "5000x60")
    },
    "NetfsDamagedFiles": {f"netfs_damaged_files{{{BACKEND}}}": ("0x55 1x4", "1x60")},
    "NetfsDiskFilling": {
        f"netfs_free_bytes{{{BACKEND}}}": ("11x60", "9x60"),
        f"netfs_disk_bytes{{{BACKEND}}}": ("100x60", "100x60"),
    },
    "NetfsConnectionsRunningOut": {
        f'netfs_connections{{{PROXY},front="tcp"}}': ("50x60", "50x60"),
        f'netfs_connections{{{PROXY},front="s3"}}': ("30x60", "45x60"),
        f"netfs_max_connections{{{PROXY}}}": ("100x60", "100x60"),
    },
    "NetfsRequestsFailing": {
        f"netfs_requests_total{{{PROXY}}}": ("0+100x60", "0+100x60"),
        f'netfs_errors_total{{{PROXY},code="not-found"}}': ("0+50x60", "0x60"),
        f'netfs_errors_total{{{PROXY},code="no-space"}}': ("0+1x60", "0+10x60"),
    },
    "NetfsProblems": {f"netfs_problems{{{PROXY}}}": ("0x40 1x19", "1x60")},
}


def test_each_alert_fires_on_its_trouble_and_not_on_a_blip(tmp_path):
    assert re.findall(r"alert: (\w+)", shipped("alerts.yml")) == list(CASES)
    tests = [
        {
            "name": alert,
            "interval": "1m",
            "input_series": [
                {"series": name, "values": values[fires].strip()}
                for name, values in series.items()
            ],
            "promql_expr_test": [
                {
                    "expr": f'count(ALERTS{{alertname="{alert}",alertstate="firing"}})',
                    "eval_time": "1h",
                    "exp_samples": [{"labels": "{}", "value": 1}] * fires,
                }
            ],
        }
        for alert, series in CASES.items()
        for fires in (0, 1)
    ]
    suite = {"rule_files": [str(DEPLOY / "alerts.yml")], "tests": tests}
    (tmp_path / "tests.yml").write_text(json.dumps(suite))
    check("promtool", "test", "rules", tmp_path / "tests.yml")


def test_the_alerts_name_only_what_netfs_exports(spawn, start_server, closing, web):
    backend, http = start_server(http=True), closing(Endpoint())
    proxy = spawn("proxy", "-b", backend.address, "--http", http.port)
    proxy.http = http
    healthy(proxy)
    exported = set()
    for client in web(backend), web(proxy):
        client.get("/api/v1/assets/missing")  # a counter shows once it has counted
        text = client.get("/metrics").text
        exported |= set(re.findall(r"^netfs_\w+", text, re.MULTILINE))
    rules = shipped("alerts.yml")
    assert set(re.findall(r"netfs_\w+", rules)) - exported == set()
    codes = {getattr(each, "code", None) for each in vars(errors).values()}
    assert set(re.search(r'code=~"(.*?)"', rules)[1].split("|")) <= codes
    jobs = re.findall(r"job_name: (.*)", shipped("prometheus.yml"))
    assert set(re.findall(r'job="(.*?)"', rules)) <= set(jobs)
