"""Ports, and the processes that listen on them."""

import os
import re
import signal
import socket
import subprocess
from pathlib import Path

from support.data import eventually


def reserve_port():
    """Return a socket that keeps a port from others, and refuses connections.

    A server can still listen there, and again after it was stopped.
    """
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(("127.0.0.1", 0))
    return sock


class Endpoint:
    def __init__(self):
        self._reserved = reserve_port()
        self.port = self._reserved.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def stop(self):
        pass

    def close(self):
        self.stop()
        self._reserved.close()


class Process(Endpoint):
    """A command that listens. "{port}" in an argument is the port it should take."""

    def __init__(self, log, *command, **popen):
        super().__init__()
        self.command = [str(word).replace("{port}", str(self.port)) for word in command]
        self._log, self._popen, self.process = Path(log), popen, None

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def start(self):
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, **self._popen
            )
        eventually(lambda: self.process.poll() is not None or self._is_ready())
        assert self.process.poll() is None, self.log
        return self

    def _is_ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self, how=signal.SIGKILL):
        if self.process:
            self.process.send_signal(how)
            return self.process.wait()
        return None

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def peak_memory(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024
