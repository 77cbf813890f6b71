"""A score.netfs fleet becomes a netfs one, a machine at a time."""

import subprocess

import pytest

from support.data import LARGE, content, eventually, files_in, rot
from support.fleet import ask, conflicts, healthy, served, states, store

OLD_CLIENT = """
import io, sys
import score.netfs as old
conn = old.init({"server": sys.argv[1]}).connect()
name = sys.argv[2]
conn.upload(name, io.BytesIO(name.encode() * 50000))
conn.prepare()
conn.commit()
for name in sys.argv[2:]:
    file = io.BytesIO()
    conn.download(name, file)
    assert file.getvalue() == name.encode() * 50000
"""


def test_backends_first_then_the_proxy_then_the_clients(
    old, spawn_old, spawn, fleet, tmp_path, configure
):
    written = []

    def old_client(proxy, name):
        written.insert(0, name)
        command = [old / "python", "-c", OLD_CLIENT, proxy.address, *written]
        subprocess.run(command, check=True, timeout=60)

    def old_proxy(backends):
        return spawn_old("proxy", *(f"-b{backend.address}" for backend in backends))

    for name in "ab":
        (tmp_path / name).mkdir()
    backends = [spawn_old("serve", tmp_path / name) for name in "ab"]
    for index, name in enumerate("ab"):
        old_client(old_proxy(backends), f"before {name} is upgraded")
        backends[index].stop()
        backends[index] = fleet.backend(name)
    old_client(proxy := old_proxy(backends), "old proxy, new backends")
    assert configure(proxy).connect().read(written[0]) == written[0].encode() * 50000
    proxy.stop()
    proxy = fleet.proxy()
    old_client(proxy, "new proxy")
    store(proxy.conn, {"new client": content(LARGE)})
    expected = {name: name.encode() * 50000 for name in written}
    expected["new client"] = content(LARGE)
    healthy(proxy)
    assert served(proxy.conn) == expected
    fleet.converges(expected)
    assert [conflicts(backend) for backend in backends] == [{}, {}]


def test_an_old_backend_and_a_proxy_are_named_and_not_used(spawn_old, fleet, folder):
    folder.mkdir()
    ours = fleet.backend("a")
    proxy = fleet.proxy(backends=[spawn_old("serve", folder), fleet.proxy(), ours])
    store(proxy.conn, {"a": b"1"})
    eventually(lambda: all(b["last_error"] for b in ask(proxy)["backends"][:2]))
    errors = [backend["last_error"] for backend in ask(proxy)["backends"]]
    assert "score.netfs, which is too old" in errors[0]
    assert "it is a proxy" in errors[1]
    assert (states(proxy), files_in(folder)) == (["down", "down", "up"], {})


READER = """
import io, sys
import score.netfs as old
conn = old.init({"server": sys.argv[1]}).connect()
for name in ["rotten", "sound"] * 4:
    try:
        conn.download(name, file := io.BytesIO())
        print(file.getvalue() == name.encode() * int(sys.argv[2]))
    except old.DownloadFailed:
        print("failed")
"""


@pytest.mark.parametrize("size", [10, 100_000])
def test_an_old_client_is_never_sent_a_rotten_copy(old, fleet, two, size):
    def read(server):
        command = [old / "python", "-c", READER, server.address, str(size)]
        return subprocess.check_output(command, text=True).split()

    proxy = fleet.proxy()
    store(proxy.conn, {name: name.encode() * size for name in ("rotten", "sound")})
    rot(two[0].folder / "rotten")
    assert read(proxy) == ["True"] * 8
    proxy.stop()
    rot(two[1].folder / "rotten")
    assert read(two[1]) == ["failed", "True"] * 4
