"""How many calls a small commit and a small read may cost a server.

Counts are steadier than any clock. Each is that of a cheap request among many, which
leaves out checkpoints and whatever else a busy machine adds. ``-s`` prints them.
"""

import re
import signal
import sys
import threading
from pathlib import Path

import pytest

from netfs.server.access_log import AccessLog
from support import programs
from support.data import content
from support.raw import COMMIT, OK, body, extended, upload
from support.servers import BIN

DATA, COUNT = content(4096), 200
#: Python calls and system calls. On a busy machine a commit takes some 20 more.
BUDGETS = {
    "base commit": (315, 34),
    "commit": (350, 34),
    "base read": (78, 12),
    "read": (83, 12),
}


def work(client, kind):
    """Yield after each of `COUNT` requests. Reads are of files that are not cached."""
    names = [f"folder/{number}" for number in range(COUNT)]
    for number, name in enumerate(names):
        if kind == "commit":
            assert "entry" in client.call("put", body(DATA), name=name, body=True)
            assert "stamp" in client.call("commit", id=f"{number:032}")
        else:
            assert client.ask(upload(name, DATA)) == client.ask(COMMIT) == OK
        if "commit" in kind:
            yield
    if "read" in kind:
        while client.call("status")["journal"]:  # so that the rows come from SQLite
            pass
        for name in names:
            if kind == "read":
                client.send(extended("read", name=name, checks=True))
                assert client.reply()["length"] == len(client.block())
                assert (client.block(), client.block()) == (b"", b"{}")
            else:
                assert client.fetch(name) == DATA
            yield


def cheap(counts):
    return sorted(counts)[len(counts) // 4]


def python_calls(start, raw, kind):
    calls = [0]

    def count(frame, event, argument):
        calls[0] += event == "call"

    threading.setprofile(count)
    try:
        client = raw(start()).hello()
    finally:
        threading.setprofile(None)
    marks = [calls[0] for _ in work(client, kind)]
    # Over several, since a reply leaves before the server has quite finished.
    return cheap([(b - a) // 5 for a, b in zip(marks, marks[5:], strict=False)])


@pytest.mark.parametrize("kind", BUDGETS)
def test_python_calls(start_server, raw, kind):
    each = python_calls(start_server, raw, kind)
    print(f"{kind}: {each} Python calls")
    assert BUDGETS[kind][0] // 2 < each <= BUDGETS[kind][0]


def test_an_access_log_adds_few_calls(start_server, raw, closing, tmp_path):
    log = closing(AccessLog(str(tmp_path / "access.log")))
    each = python_calls(lambda: start_server(access_log=log), raw, "read")
    print(f"read with an access log: {each} Python calls")
    assert each <= BUDGETS["read"][0] + 4


@pytest.mark.skipif(sys.platform != "linux", reason="strace needs Linux")
@pytest.mark.parametrize("kind", BUDGETS)
def test_system_calls(spawn, raw, folder, tmp_path, kind):
    trace = tmp_path / "trace"
    # Waiting for the interpreter's lock, and for memory, depend on the machine.
    flags = ["-Dfqq", "-o", trace, "-e", "trace=!futex,%memory"]
    strace = programs.require("strace")
    server = spawn(*flags, BIN / "netfs", "serve", folder, program=strace)
    for _ in work(raw(server).hello(), kind):
        pass
    assert server.stop(signal.SIGTERM) == 0
    calls = re.findall(r"(?m)^\d+ +(\w+)\(", Path(trace).read_text())
    replies = [at for at, call in enumerate(calls) if call == "sendto"]
    marks = replies[-2 * COUNT :: 2] if "commit" in kind else replies[-COUNT:]
    each = cheap([(b - a) // 5 for a, b in zip(marks, marks[5:], strict=False)])
    print(f"{kind}: {each} system calls")
    assert BUDGETS[kind][1] // 2 < each <= BUDGETS[kind][1]
