"""What a caller sees when nothing goes wrong with the network."""

import gzip
import io
import os
import stat
import threading
from pathlib import Path

import pytest

import netfs
from support.data import LARGE, LONGEST, Unseekable, content, digest, files_in
from support.relay import once_at


def stored(conn, name, data):
    with conn:
        conn.upload(name, io.BytesIO(data))


@pytest.mark.parametrize("size", [0, 5, 256 * 1024, 256 * 1024 + 1, LARGE])
@pytest.mark.parametrize("wrap", [io.BytesIO, Unseekable])
def test_a_file_put_here_is_read_there(conn, other, wrap, size):
    name = f"a/{LONGEST}"
    assert conn.put(name.encode(), wrap(content(size))) is None
    assert Path(conn.get(name)).read_bytes() == content(size)
    conn.prepare()
    conn.commit()
    for each in (conn, other):
        assert each.get(name) == os.path.join(each.conf.cachedir, name)
        assert files_in(each.conf.cachedir) == {name: content(size)}


def test_a_seekable_file_is_sent_from_its_start(conn):
    packed = io.BytesIO(gzip.compress(content(LARGE)))
    for file in (io.BytesIO(content(LARGE)), gzip.GzipFile(fileobj=packed)):
        file.read(7)
        conn.upload("a", file)
        assert conn.read("a") == content(LARGE)
        assert not file.closed


def test_download_writes_at_the_position_and_returns_the_mtime(server, conn):
    stored(conn, "a", b"new")
    mtime = int((server.folder / "a").stat().st_mtime)
    for position, expected in [(6, b"beforenew"), (1, b"bnewre")]:
        file = io.BytesIO(b"before")
        file.seek(position)
        assert conn.download("a", file) == mtime
        assert (file.getvalue(), file.tell()) == (expected, position + 3)


def test_download_into_a_file_that_cannot_go_back(conn):
    stored(conn, "a", content(LARGE))
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="w", compresslevel=0) as file:
        conn.download("a", file)
    assert gzip.decompress(packed.getvalue()) == content(LARGE)


def test_download_to_a_path_keeps_its_mode_and_its_symlink(conn, tmp_path):
    stored(conn, "a", b"new")
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    conn.download("a", tmp_path / "link")
    assert (tmp_path / "real").read_bytes() == b"new"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o600


def test_with_commits_or_rolls_back(server, conn):
    stored(conn, "kept", b"1")
    with pytest.raises(KeyError), conn:
        conn.put("dropped", io.BytesIO(b"2"))
        conn.delete("kept")
        raise KeyError
    conn.commit()
    assert files_in(server.folder) == {"kept": b"1"}
    assert files_in(conn.conf.cachedir) == {}


def test_stat_exists_list_and_delete(conn):
    with conn:
        for number in range(1005):
            conn.upload(f"d/{number:04}", io.BytesIO(b""))
        conn.upload("e", io.BytesIO(b"12"), content_type="a/b", options={"k": "v"})
    assert [file.name for file in conn.list("d/")] == [f"d/{n:04}" for n in range(1005)]
    info = conn.stat("e")
    assert (info.size, info.sha512) == (2, digest(b"12"))
    assert (info.content_type, info.options) == ("a/b", {"k": "v"})
    assert list(conn.list("e")) == [info]
    assert (conn.exists("e"), conn.exists("d")) == (True, False)
    with conn:
        conn.delete("e")
        conn.delete("e", missing_ok=True)
    with pytest.raises(netfs.NotFound):
        conn.delete("e")


def test_ranges(conn):
    stored(conn, "a", b"0123456789")
    assert [conn.read("a", 2, 3), conn.read("a", 8), conn.read("a", 99)] == [
        *(b"234", b"89", b"")
    ]
    with pytest.raises(netfs.ConditionFailed):
        conn.read("a", 2, 3, if_digest=digest(b"another version"))
    with pytest.raises(ValueError, match="offset"):
        conn.read("a", -1)


def test_conditional_writes(conn):
    conn.upload("a", io.BytesIO(b"1"), if_absent=True)
    for condition in ({"if_absent": True}, {"if_digest": digest(b"2")}):
        with pytest.raises(netfs.ConditionFailed):
            conn.put("a", io.BytesIO(content(LARGE)), **condition)
    with pytest.raises(netfs.ConditionFailed):
        conn.delete("a", if_digest=digest(b"2"))
    conn.upload("a", io.BytesIO(b"2"), if_digest=digest(b"1"))
    assert conn.read("a") == b"2"


def test_errors_tell_the_operation_and_the_cause(conn, other, configure, nobody):
    other.upload("locked", io.BytesIO(b"1"))
    alone, file = configure(nobody).connect(), io.BytesIO()
    for call, name, operation, cause in [
        (conn.download, "absent", netfs.DownloadFailed, netfs.NotFound),
        (conn.download, "locked", netfs.DownloadFailed, netfs.NotFound),
        (conn.download, "../a", netfs.DownloadFailed, ValueError),
        (conn.put, "locked", netfs.UploadFailed, netfs.Locked),
        (conn.put, LONGEST + "x", netfs.UploadFailed, ValueError),
        (alone.upload, "a", netfs.UploadFailed, netfs.Unreachable),
        (alone.download, "a", netfs.DownloadFailed, netfs.Unreachable),
    ]:
        with pytest.raises(operation) as caught:
            call(name, file)
        assert isinstance(caught.value, cause)
    with pytest.raises(ValueError, match="255 bytes"):
        conn.get(LONGEST + "x")


def test_exists_raises_instead_of_saying_false(server, conn):
    stored(conn, "a", b"1")
    (server.folder / "a").unlink()
    with pytest.raises(netfs.Damaged):
        conn.exists("a")
    with pytest.raises(ValueError, match="invalid name"):
        conn.exists("/a")
    server.stop()
    with pytest.raises(netfs.Unreachable):
        conn.exists("b")


@pytest.mark.parametrize(
    ("file", "why"),
    [
        (io.StringIO("text"), "binary mode"),
        (7, "not int"),
        ("/no/such/file", "No such file"),
        (b"content\0", "BytesIO"),
        ("/", "directory"),
    ],
)
def test_a_bad_file_spares_the_transaction(conn, other, file, why):
    with conn:
        conn.put("kept", io.BytesIO(b"1"))
        with pytest.raises(netfs.UploadFailed, match=why):
            conn.put("a", file)
    assert [file.name for file in other.list()] == ["kept"]


def test_a_source_that_fails_half_way_spares_the_transaction(conn, other):
    class Failing(io.BytesIO):
        def read(self, size):
            return super().read(size) or 1 / 0

    class Growing(io.BytesIO):
        def read(self, size):
            return bytes(size)

    with conn:
        conn.upload("a", io.BytesIO(b"kept"))
        with pytest.raises(ZeroDivisionError):
            conn.put("a", Failing(content(LARGE)))
        with pytest.raises(netfs.UploadFailed, match="changed its size"):
            conn.put("a", Growing(content(LARGE)))
    assert other.read("a") == Path(conn.get("a")).read_bytes() == b"kept"


def test_a_target_that_fails_half_way_spares_the_transaction(conn, other):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(28, "No space left on device")

    with conn:
        conn.upload("a", io.BytesIO(content(LARGE)))
        with pytest.raises(netfs.NoSpace):
            conn.download("a", Full())
    assert other.exists("a")


def test_connect_shares_one_module_for_each_address(server):
    with netfs.connect(server.address) as conn:
        conn.put("a", io.BytesIO(b"1"))
    assert netfs.connect(server.address).conf is conn.conf
    assert Path(netfs.connect(server.address).get("a")).read_bytes() == b"1"


def test_files_that_would_hang_or_lose_data_are_refused(conn):
    class Async:
        async def write(self, data):
            pass

    class Reentrant:
        def read(self, size):
            return conn.read("a")

    stored(conn, "a", b"1")
    with pytest.raises(netfs.DownloadFailed, match="not async"):
        conn.download("a", Async())
    with pytest.raises(netfs.UploadFailed, match="in use"):
        conn.upload("b", Reentrant())


def test_what_a_slow_pipe_has_given_is_sent_at_once(relay, configure):
    reading, writing = os.pipe()
    relay.up = once_at(b"so far", lambda data, at: os.close(writing) or data)
    with open(reading, "rb") as pipe, configure(relay).connect() as conn:
        data = bytes(300_000) + b"so far"
        threading.Thread(target=os.write, args=(writing, data)).start()
        conn.upload("a", pipe)
    assert conn.read("a") == data
