"""Both directions against the released score.netfs 0.5.2."""

import io
import subprocess
from pathlib import Path

import pytest

import netfs
import netfs.aio
from support.data import LARGE, Unseekable, content, eventually, files_in

OLD_CLIENT = """
import io, os, sys
import score.netfs as old

def connect(cache):
    cachedir = os.path.join(sys.argv[2], cache)
    os.makedirs(cachedir, exist_ok=True)
    return old.init({"server": sys.argv[1], "cachedir": cachedir}).connect()

def fails(error, call, *arguments):
    try:
        call(*arguments)
    except error:
        return True

one, two = connect("one"), connect("two")
big = bytes(range(256)) * 5000
one.upload("d\\xe9j\\xe0/big", io.BytesIO(big))
one.put("empty", io.BytesIO(b""))
assert fails(old.UploadFailed, two.upload, "empty", io.BytesIO(b"second"))
assert fails(old.DownloadFailed, two.download, "empty", io.BytesIO())
one.prepare()
one.commit()
assert open(two.get("d\\xe9j\\xe0/big"), "rb").read() == big
assert fails(old.DownloadFailed, two.get, "absent")
file = io.BytesIO()
assert two.download("ours", file) == int(sys.argv[3])
assert file.getvalue() == b"from the new client"
one.upload("dropped", io.BytesIO(b"1"))
one.rollback()
one.upload("after", io.BytesIO(b"rollback"))
one.commit()
"""


def test_its_client_against_our_server(old, server, conn, tmp_path):
    with conn:
        conn.upload("ours", io.BytesIO(b"from the new client"))
    mtime = str(int(conn.stat("ours").mtime))
    command = [old / "python", "-c", OLD_CLIENT, server.address, tmp_path, mtime]
    subprocess.run(command, check=True)
    assert files_in(server.folder) == {
        "ours": b"from the new client",
        "déjà/big": bytes(range(256)) * 5000,
        "empty": b"",
        "after": b"rollback",
    }


def test_its_commands_against_our_server(old, server, tmp_path):
    (tmp_path / "in").write_bytes(content(LARGE))
    for verb, file in [("upload", "in"), ("download", "out")]:
        where = ["-h", "127.0.0.1", "-p", str(server.port)]
        command = [old / "score", "netfs", verb, *where, "a", tmp_path / file]
        subprocess.run(command, check=True)
    assert (tmp_path / "out").read_bytes() == content(LARGE)


@pytest.fixture
def old_server(spawn_old, folder):
    folder.mkdir()
    return spawn_old("serve", folder)


def test_our_client_against_its_server(old_server, folder, configure):
    conn, other = configure(old_server).connect(), configure(old_server).connect()
    files = {"déjà/big": content(LARGE), "empty": b"", "pipe": content(LARGE, 1)}
    with conn:
        for name, data in files.items():
            conn.put(name, (Unseekable if name == "pipe" else io.BytesIO)(data))
        with pytest.raises(netfs.Locked):
            other.get("empty")
        conn.prepare()
    assert {name: Path(other.get(name)).read_bytes() for name in files} == files
    assert other.download("empty", io.BytesIO()) == int(
        (folder / "empty").stat().st_mtime
    )
    with pytest.raises(netfs.NotFound):
        other.get("absent")
    conn.upload("dropped", io.BytesIO(b"1"))
    conn.rollback()
    with conn:
        conn.upload("empty", io.BytesIO(b"overwritten"))
        assert Path(other.get("empty")).read_bytes() == b""
    assert Path(other.get("empty")).read_bytes() == b"overwritten"
    eventually(lambda: files_in(folder) == files | {"empty": b"overwritten"})


def test_what_its_server_cannot_do_is_said_and_spares_the_rest(old_server, configure):
    with configure(old_server).connect() as conn:
        conn.upload("a", io.BytesIO(b"1"))
        for call in (
            lambda: conn.exists("a"),
            lambda: conn.delete("a"),
            lambda: conn.read("a", 1),
            lambda: conn.upload("b", io.BytesIO(), if_absent=True),
            conn.list,
        ):
            with pytest.raises(netfs.Unsupported, match=r"runs score\.netfs"):
                call()
    assert conn.read("a") == b"1"


async def test_our_trio_client_against_its_server(old_server, configure):
    async with netfs.aio.AsyncNetfsConnection(configure(old_server)) as conn:
        await conn.upload("a", io.BytesIO(content(LARGE)))
    assert await conn.read("a") == content(LARGE)


def test_a_server_is_upgraded_under_a_running_client(
    old_server, folder, spawn, configure
):
    with configure(old_server).connect() as conn:
        conn.upload("a", io.BytesIO(b"1"))
    old_server.stop()
    spawn("serve", folder, "-h", "127.0.0.1", "-p", old_server.port, where=False)
    assert conn.stat("a").size == 1
