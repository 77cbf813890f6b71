import contextlib
import gc
import itertools
import logging
import os
from pathlib import Path

import hypothesis
import pytest

import netfs
from support import programs
from support.raw import Raw
from support.relay import Relay
from support.security import Authority, Issuer
from support.servers import BIN, Endpoint, NetfsProcess, Process, ThreadServer
from support.web import http_client

pytest_plugins = ["support.skips"]

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--seeds",
        default="60",
        metavar="[FIRST:]END",
        help="the seeds of the fault simulation",
    )


def pytest_xdist_auto_num_workers():
    """One more than there are cores, since tests often wait for their servers."""
    return min(os.cpu_count() + 1, 12)


_test_numbers = itertools.count()


@pytest.fixture(autouse=True)
def no_leaks(tmp_path):
    """An unclosed socket fails the test that left it, not one that runs later.

    Asking for `tmp_path` here has it removed last, after the test's servers stop.
    """
    if next(_test_numbers) % 20 == 0:
        gc.collect()
        gc.freeze()  # leaving long-lived objects out keeps the collections quick
    yield
    gc.collect()


@pytest.fixture(autouse=True)
def no_internal_errors(request):
    """A server survives its own bugs, so they would otherwise go unseen."""
    records = []
    handler = logging.Handler()
    handler.emit = lambda record: record.exc_info and records.append(record)
    logging.getLogger("netfs").addHandler(handler)
    yield records
    logging.getLogger("netfs").removeHandler(handler)
    assert not records


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch, tmp_path_factory):
    place = tmp_path_factory.getbasetemp()
    monkeypatch.setenv("XDG_CACHE_HOME", str(place / "cache"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(place / "config"))
    for name in list(os.environ):
        if name.startswith(("NETFS_", "AWS_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)


@pytest.fixture
def closing():
    """Closes what it is given when the test ends, last first."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def start_server(closing, folder):
    return lambda folder=folder, **limits: closing(
        ThreadServer(folder, **limits)
    ).start()


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def spawn(closing, tmp_path):
    """Starts ``netfs ARGUMENTS`` as a process, on a port of its own."""
    numbers = itertools.count()

    def spawn(
        *arguments, kind=NetfsProcess, program=BIN / "netfs", where=True, **popen
    ):
        flags = ["-h", "127.0.0.1", "-p", "{port}"] if where else []
        log = tmp_path / f"process-{next(numbers)}.log"
        return closing(kind(log, program, *arguments, *flags, **popen)).start()

    return spawn


@pytest.fixture
def nobody(closing):
    """An address that refuses connections."""
    return closing(Endpoint())


@pytest.fixture
def raw(closing):
    return lambda server: closing(Raw(server.port))


@pytest.fixture
def relay(closing, server):
    return closing(Relay(server.port))


@pytest.fixture
def configure(tmp_path):
    """Makes a client for a server, with a cache of its own."""
    numbers = itertools.count()

    def configure(server, **keys):
        keys = {key.replace("cache_", "cache."): value for key, value in keys.items()}
        cachedir = tmp_path / f"cache-{next(numbers)}"
        address = getattr(server, "address", server)
        return netfs.init({"server": address, "cachedir": cachedir, **keys})

    return configure


@pytest.fixture
def conn(server, configure):
    return configure(server).connect()


@pytest.fixture
def other(server, configure):
    """A connection from another web server."""
    return configure(server).connect()


@pytest.fixture
def issuer(tmp_path):
    return Issuer(tmp_path)


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def web(closing):
    """Makes an HTTP client for a server's gateway."""
    return lambda server, token=None, **how: closing(http_client(server, token, **how))


@pytest.fixture(scope="session")
def old():
    """The ``bin`` folder of a virtual environment with score.netfs 0.5.2."""
    return Path(programs.require(programs.PEER)).parent


@pytest.fixture
def spawn_old(spawn, old):
    """Starts ``score netfs ARGUMENTS`` of score.netfs 0.5.2."""
    return lambda *arguments: spawn(
        "netfs", *arguments, kind=Process, program=old / "score"
    )
