import json

import pytest

from netfs import InvalidArgument
from netfs.cli.commands.proxy import read_section
from netfs.cli.config.sections import Config
from support.data import files_in
from support.fleet import healthy
from support.servers import BIN, netfs_command

SERVERS = """
[server]
folder = x
[server-b]
host = ::
port = 2
[server.c]
host = files.example
[serverless]
port = 9
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "conf").write_text(text)
        return read_section(Config(str(tmp_path / "conf")))

    return read


def test_backends_come_from_their_key_or_from_the_server_sections(read):
    values = read(
        "[proxy]\nquorum = Majority\nbackends =\n  a:1\n  [::1]\n  [::2]:3" + SERVERS
    )
    assert list(map(str, values["backends"])) == ["a:1", "[::1]:14000", "[::2]:3"]
    assert (values["quorum"], values["backend_timeout"]) == ("majority", 5)
    values = read("[proxy]\nport = 1" + SERVERS)
    expected = ["127.0.0.1:14000", "[::1]:2", "files.example:14000"]
    assert (list(map(str, values["backends"])), values["quorum"]) == (expected, None)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (SERVERS, r"no section \[proxy\]"),
        ("[proxy]", "needs 'backends'"),
        ("[proxy]\nbackends =" + SERVERS, "needs 'backends'"),
        ("[proxy]\nbackend = a", "did you mean backends"),
        ("[proxy]\nbackends = a\nquorum = most", "not 'majority' or a number"),
    ],
    ids=range(5),
)
def test_mistakes_in_the_file(read, text, why):
    with pytest.raises(InvalidArgument, match=why):
        read(text)


def test_mistakes_in_the_flags(nobody):
    for flags, why in [
        ([], b"at least one backend"),
        (["-b", "a:b"], b"HOST:PORT"),
        (["-b", nobody.address, "--quorum", "2"], b"a quorum of 2 needs"),
    ]:
        done = netfs_command("proxy", "-h", "127.0.0.1", "-p", "0", *flags)
        assert done.returncode
        assert why in done.stderr
        assert len(done.stderr.splitlines()) == 1


def test_proxy_conf_and_status(spawn, start_server, tmp_path, nobody):
    backends = [start_server(tmp_path / name) for name in "ab"]
    text = f"[proxy]\nhost = 127.0.0.1\nport = {nobody.port}\n"
    text += "".join(f"[server-{b.port}]\nport = {b.port}\n" for b in backends)
    (tmp_path / "conf").write_text(text)
    spawn("netfs", "proxy-conf", tmp_path / "conf", program=BIN / "score", where=False)

    def run(*arguments):
        return netfs_command(*arguments, "-p", nobody.port, input=b"1")

    run("upload", "a", "-")
    assert [files_in(backend.folder) for backend in backends] == [{"a": b"1"}] * 2
    healthy(nobody)
    done = run("status", "--json")
    assert done.returncode == run("scrub").returncode == 0
    assert all(each["free_bytes"] for each in json.loads(done.stdout)["backends"])
    for code, backend in enumerate(backends, start=1):
        backend.stop()
        done = run("status")
        assert done.returncode == code
        assert f"{backend.address}  down".encode() in done.stdout
        assert f"problem: {backend.address} is down".encode() in done.stdout
        assert run("scrub").returncode == 1
