import errno
import gc
import io
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

import netfs
from netfs.client.cache import drafts, notes
from support.data import LARGE, LONGEST, content, files_in, rot
from support.mounts import tmpfs
from support.relay import cut, once_after, once_at


def stored(conn, **files):
    with conn:
        for name, data in files.items():
            conn.upload(name, io.BytesIO(data))


def got(conn, name):
    return Path(conn.get(name)).read_bytes()


def leftovers(conn):
    return os.listdir(Path(conn.conf.cachedir, ".netfs/cache/drafts"))


def test_the_cache_shows_a_put_only_after_its_commit(conn):
    stored(conn, **{"a.jpg": b"old"})
    neighbour = conn.conf.connect()
    assert got(neighbour, "a.jpg") == b"old"
    conn.put("a.jpg", io.BytesIO(b"new"))
    conn.upload("b", io.BytesIO(b"uploaded"))
    assert conn.get("a.jpg").endswith("/a.jpg")
    assert (got(conn, "a.jpg"), got(conn, "b")) == (b"new", b"uploaded")
    assert got(neighbour, "a.jpg") == b"old"
    assert files_in(conn.conf.cachedir) == {"a.jpg": b"old"}
    conn.commit()
    assert files_in(conn.conf.cachedir) == {"a.jpg": b"new", "b": b"uploaded"}
    assert leftovers(conn) == []


def test_a_pending_delete_hides_a_file_only_from_its_connection(conn):
    stored(conn, a=b"1")
    conn.get("a")
    conn.delete("a")
    with pytest.raises(netfs.NotFound):
        conn.get("a")
    assert files_in(conn.conf.cachedir) == {"a": b"1"}
    conn.commit()
    assert files_in(conn.conf.cachedir) == {}


def test_a_hit_takes_one_round_trip_and_no_content(relay, configure):
    conn = configure(relay).connect()
    with conn:
        conn.put("a", io.BytesIO(content(LARGE)))
    sent, received = [], []
    relay.up = lambda data: sent.append(data) or data
    relay.down = lambda data: received.append(data) or data
    assert got(conn.conf.connect(), "a") == content(LARGE)
    assert len(sent) == 1
    assert len(b"".join(received)) < 1000


def test_changes_made_elsewhere_are_seen(conn, other):
    stored(other, a=b"1")
    assert got(conn, "a") == b"1"
    stored(other, a=b"2")
    assert got(conn, "a") == b"2"
    with other:
        other.delete("a")
    with pytest.raises(netfs.NotFound):
        conn.get("a")
    assert files_in(conn.conf.cachedir) == {}


def test_a_cached_file_that_became_a_folder_and_the_reverse(conn, other):
    stored(other, a=b"1")
    conn.get("a")
    for old, new in [("a", "a/b/c"), ("a/b/c", "a")]:
        other.delete(old)
        stored(other, **{new: b"2"})
        conn.get(new)
        assert files_in(conn.conf.cachedir) == {new: b"2"}


def test_files_that_are_not_the_caches_own_are_never_removed(server, configure):
    conn = configure(server, cache_max_size=0).connect()
    stored(conn, a=b"1", b=b"2")
    Path(conn.conf.cachedir, "a").mkdir(parents=True)
    Path(conn.conf.cachedir, "a/mine").write_bytes(b"mine")
    with pytest.raises(netfs.NameClash, match="netfs did not put it there"):
        conn.get("a")
    with pytest.raises(netfs.NotFound):
        conn.get("a/mine")
    conn.get("b")
    assert files_in(conn.conf.cachedir) == {"a/mine": b"mine", "b": b"2"}


def test_a_served_folder_is_refused_as_a_cache(server):
    conn = netfs.init({"server": server.address, "cachedir": server.folder}).connect()
    with pytest.raises(ValueError, match="server's folder"):
        conn.put("a", io.BytesIO(b"1"))


def test_max_age_trades_revalidation_away_but_not_for_own_writes(
    server, configure, other
):
    conn = configure(server, cache_max_age="1h").connect()
    stored(other, a=b"1")
    conn.get("a")
    stored(other, a=b"2")
    assert got(conn, "a") == b"1"
    stored(conn, a=b"3")
    assert got(conn, "a") == b"3"


def test_only_a_verified_copy_is_served_while_the_server_is_away(server, conn):
    stored(conn, a=b"1", edited=b"2")
    conn.get("a")
    Path(conn.get("edited")).write_bytes(b"22")
    Path(conn.conf.cachedir, "stray").write_bytes(b"3")
    server.stop()
    assert got(conn, "a") == b"1"
    for name in ("edited", "stray", "absent"):
        with pytest.raises(netfs.Unreachable):
            conn.get(name)


def test_a_copy_known_to_be_outdated_is_not_served(relay, configure, other, nobody):
    conn = configure(relay).connect()
    stored(other, a=b"old")
    conn.get("a")
    stored(other, a=content(LARGE))
    relay.down, relay.target = once_after(2**20, cut), nobody.port
    for _ in range(2):
        with pytest.raises(netfs.Unreachable):
            conn.get("a")
    assert leftovers(conn) == []


def test_an_overwrite_never_takes_away_a_path_that_was_just_returned(conn):
    stored(conn, a=b"1")
    path = conn.get("a")
    stored(conn.conf.connect(), a=b"2")
    assert os.path.exists(path)
    assert got(conn, "a") == b"2"


def test_a_changed_removed_or_emptied_cache_heals(conn):
    stored(conn, a=b"good")
    for harm in (
        lambda path: Path(path).write_bytes(b"evil"),
        os.unlink,
        lambda path: shutil.rmtree(conn.conf.cachedir),
        lambda path: shutil.rmtree(Path(conn.conf.cachedir, ".netfs")),
    ):
        harm(conn.get("a"))
        assert got(conn, "a") == b"good"


def test_cached_files_are_hashed_again_after_a_reboot(conn, monkeypatch):
    monkeypatch.setattr(notes, "_boot", lambda: "earlier")
    stored(conn, a=b"good")
    path = conn.get("a")
    monkeypatch.undo()
    hashed = []
    real = notes.hashlib.file_digest
    monkeypatch.setattr("hashlib.file_digest", lambda *a: hashed.append(a) or real(*a))
    assert conn.get("a") == conn.get("a") == path
    assert len(hashed) == 1


def test_rot_on_the_server_never_reaches_the_cache(server, conn):
    stored(conn, a=content(LARGE))
    rot(server.folder / "a")
    with pytest.raises(netfs.Damaged):
        conn.get("a")
    assert (files_in(conn.conf.cachedir), leftovers(conn)) == ({}, [])


def test_max_size_evicts_the_least_recently_used(server, configure):
    conn = configure(server, cache_max_size="30").connect()
    stored(conn, **dict.fromkeys("abcd", bytes(10)), huge=bytes(99))
    for name in "abcad":
        conn.get(name)
    assert sorted(files_in(conn.conf.cachedir)) == ["a", "c", "d"]
    conn.get("huge")
    assert sorted(files_in(conn.conf.cachedir)) == ["huge"]


def test_a_slow_download_does_not_replace_a_newer_version(relay, server, configure):
    quick = configure(server).connect()
    slow = netfs.init({"server": relay.address, "cachedir": quick.conf.cachedir})
    stored(quick, a=b"older")

    def overtake(data, at):
        with quick:
            quick.put("a", io.BytesIO(b"newer"))
        return data

    relay.down = once_at(b"older", overtake)
    assert got(slow.connect(), "a") == b"newer"


READER = """
import sys, netfs
conf = netfs.init({"server": sys.argv[1], "cachedir": sys.argv[2]})
seen = 0
while seen < 30:
    with open(conf.connect().get("a"), "rb") as file:
        data = file.read()
    assert data == data[:1] * 300_000 and data[0] >= seen
    seen = data[0]
"""


def test_processes_and_threads_share_one_cache(server, conn):
    stored(conn, a=bytes(300_000))
    command = [sys.executable, "-c", READER, server.address, conn.conf.cachedir]
    readers = [subprocess.Popen(command) for _ in range(2)]
    whole = []

    def read():
        while (data := got(conn.conf.connect(), "a"))[0] < 30:
            whole.append(data == data[:1] * 300_000)

    threads = [threading.Thread(target=read) for _ in range(2)]
    for thread in threads:
        thread.start()
    for number in range(1, 31):
        with conn:
            conn.put("a", io.BytesIO(bytes([number]) * 300_000))
    for thread in threads:
        thread.join()
    assert [reader.wait() for reader in readers] == [0, 0]
    assert set(whole) == {True}


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").write_bytes(b"precious")
    (tmp_path / "source").chmod(0o600)
    return tmp_path / "source"


@pytest.mark.parametrize("move", [True, False])
def test_put_moves_a_path_unless_told_not_to(conn, source, move):
    with conn:
        conn.put("a", str(source), move=move)
        assert source.exists() != move
    assert source.exists() != move
    assert got(conn, "a") == b"precious"


@pytest.mark.parametrize("how", ["refused", "away", "rollback", "lost", "dropped"])
def test_a_failed_put_does_not_lose_the_callers_file(
    server, configure, other, source, how
):
    conn, before = configure(server).connect(), source.stat()
    if how in ("refused", "away"):
        other.upload("a", io.BytesIO(b"")) if how == "refused" else server.stop()
        with pytest.raises(netfs.UploadFailed):
            conn.put("a", source)
    else:
        conn.put("a", source)
        conn.put("a", io.BytesIO(b"replaced"))
    if how == "lost":
        server.restart()
        with pytest.raises(netfs.CommitFailed):
            conn.commit()
    elif how == "rollback":
        conn.rollback()
    elif how == "dropped":
        del conn
        gc.collect()
    after = source.stat()
    assert source.read_bytes() == b"precious"
    assert (after.st_mode, after.st_mtime_ns) == (before.st_mode, before.st_mtime_ns)


def test_giving_a_file_back_does_not_overwrite_another(conn, source, caplog):
    conn.put("a", source)
    source.write_bytes(b"another")
    conn.rollback()
    assert source.read_bytes() == b"another"
    assert Path(caplog.messages[0].split()[-1]).read_bytes() == b"precious"


def test_drafts_of_dead_processes_are_swept(server, conn, monkeypatch):
    conn.put("a", io.BytesIO(b"1"))
    keys = {"server": server.address, "cachedir": conn.conf.cachedir}
    for age, left in [(3600, 1), (-3600, 0)]:
        monkeypatch.setattr(drafts, "_ABANDONED_SECONDS", age)
        with netfs.init(keys).connect() as later:
            later.put("b", io.BytesIO(b"2"))
        assert len(leftovers(conn)) == left


def test_a_moved_file_comes_back_when_the_process_ends(server, source):
    code = "import netfs, sys; c = netfs.connect(sys.argv[1]); c.put('a', sys.argv[2])"
    subprocess.run([sys.executable, "-c", code, server.address, source], check=True)
    assert source.read_bytes() == b"precious"


def test_a_moved_symlink_comes_back_as_one(conn, source, tmp_path):
    (link := tmp_path / "link").symlink_to(source)
    conn.put("a", link)
    assert (link.is_symlink(), source.exists()) == (False, True)
    conn.rollback()
    assert link.readlink() == source


def test_a_put_whose_copy_cannot_be_written_is_taken_back(conn, other, monkeypatch):
    def full(fd, data, offset):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    conn.put("a", io.BytesIO(b"kept"))
    with monkeypatch.context() as patch:
        patch.setattr(drafts, "disk", SimpleNamespace(write_at=full))
        for name in "ab":
            with pytest.raises(netfs.UploadFailed, match="No space"):
                conn.put(name, io.BytesIO(b"lost"))
    conn.commit()
    assert {file.name: other.read(file.name) for file in other.list()} == {"a": b"kept"}
    assert (got(conn, "a"), leftovers(conn)) == (b"kept", [])


def test_a_full_cache_disk_evicts_and_goes_on(server, conn, tmp_path):
    files = {str(number): content(1 << 20, number) for number in range(10)}
    stored(conn, **files)
    with tmpfs(tmp_path / "small", 4) as disk:
        reader = netfs.init({"server": server.address, "cachedir": disk}).connect()
        assert {name: got(reader, name) for name in files} == files


@pytest.mark.parametrize("name", ["/".join("a" * 1000), "/".join([LONGEST] * 7)])
def test_the_deepest_and_longest_names_are_cached_and_removed(conn, other, name):
    stored(other, **{name: b"1"})
    assert got(conn, name) == b"1"
    with other:
        other.delete(name)
    with pytest.raises(netfs.NotFound):
        conn.get(name)
    assert os.listdir(conn.conf.cachedir) == [".netfs"]
