"""What a server tells its service manager."""

import io
import os
import signal
import socket

import pytest

from support.data import eventually


@pytest.mark.parametrize("abstract", [False, True])
def test_it_says_when_it_serves_and_when_it_drains(
    abstract, spawn, configure, closing, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # a socket's path has to be short
    manager = closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind("" if abstract else "notify")  # the kernel picks an abstract name
    manager.settimeout(60)
    named = os.fsdecode(manager.getsockname()).replace("\0", "@")
    environment = os.environ | {"NOTIFY_SOCKET": named}
    server = spawn("serve", "data", "--stop-timeout=60", env=environment)
    assert manager.recv(100) == b"READY=1"
    with configure(server).connect() as conn:
        conn.upload("open", io.BytesIO(b"transaction"))
        server.process.send_signal(signal.SIGTERM)
        assert manager.recv(100) == b"STOPPING=1"
    assert server.process.wait() == 0


def test_it_serves_even_if_nobody_listens(spawn, configure, tmp_path):
    environment = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "gone")}
    server = spawn("serve", tmp_path / "data", env=environment)
    eventually(lambda: "cannot send READY=1" in server.log)
    assert list(configure(server).connect().list()) == []
