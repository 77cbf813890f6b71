"""The applications in ``examples/``, under real web servers."""

import os
import signal
import socket
from pathlib import Path

import httpx
import pytest

from support.data import LARGE, content, eventually, files_in
from support.servers import BIN, Process

COMMANDS = {
    "fastapi": "uvicorn fastapi_app:app --host 127.0.0.1 --port {port}",
    "flask": "gunicorn flask_app:app --bind 127.0.0.1:{port}",
    "django": "gunicorn django_app:app --bind 127.0.0.1:{port}",
}


class WebServer(Process):
    def stop(self):
        return super().stop(signal.SIGTERM)  # which takes its workers along


@pytest.mark.parametrize("framework", COMMANDS)
def test_a_file_goes_up_whole_or_not_at_all(framework, spawn, server, folder, tmp_path):
    program, *flags = COMMANDS[framework].split()
    names = {"NETFS_SERVER": server.address, "HOME": str(tmp_path)}
    how = {"cwd": Path(__file__).parents[1] / "examples", "env": os.environ | names}
    site = spawn(*flags, kind=WebServer, program=BIN / program, where=False, **how)
    head = f"PUT /files/cut HTTP/1.1\r\nHost: localhost\r\nContent-Length: {LARGE}"
    with socket.create_connection(("127.0.0.1", site.port), 60) as sock:
        sock.sendall(f"{head}\r\n\r\n".encode() + content(LARGE)[:-1])
        sock.shutdown(socket.SHUT_WR)
        sock.recv(1)
    with httpx.Client(base_url=f"http://{site.address}/files", timeout=60) as client:
        assert client.put("/d/a", content=content(LARGE)).status_code == 201, site.log
        assert client.get("/d/a").content == content(LARGE)
        assert client.get("/cut").status_code == 404
    eventually(lambda: not server.status()["locks"])
    assert list(files_in(folder)) == ["d/a"]
