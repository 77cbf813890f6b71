"""Real servers that are killed, lose power, or run out of disk."""

import io
import itertools
import os
import shutil
import signal
import threading

import pytest

import netfs
from support import mounts
from support.data import LARGE, Unseekable, content, eventually, files_in, staged


def generation(number):
    sizes = [0, 10, 4096, 70_000] * 10
    return {f"d{i % 3}/{i}": content(size, number) for i, size in enumerate(sizes)}


def store(conn, files):
    with conn:
        for name, data in files.items():
            conn.upload(name, io.BytesIO(data))


def served(conn):
    return {file.name: conn.read(file.name) for file in conn.list()}


def test_sigkill_in_the_middle_of_a_commit(spawn, folder, configure):
    server = spawn("serve", folder)
    conn = configure(server, connect_timeout=60).connect()
    store(conn, generation(0))
    for number, watched in enumerate(["d1/1", "d2/2", "d0/21", "d0/39"], start=1):
        inode = (folder / watched).stat().st_ino

        def kill(watched=watched, inode=inode):
            while (folder / watched).stat().st_ino == inode:
                pass  # no pause: the renames take only a millisecond
            server.stop(signal.SIGKILL)
            server.start()

        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        store(conn, generation(number))  # a lost reply is asked for after the restart
        killer.join()
        assert served(conn) == files_in(folder) == generation(number)
        assert staged(folder) == []


def test_sigkill_at_any_moment_of_a_stream_of_commits(spawn, folder, configure):
    server = spawn("serve", folder)
    conn = configure(server).connect()
    store(conn, generation(0))
    acknowledged = 0
    for delay in (0.02, 0.05, 0.11):
        hasty = configure(server, connect_timeout=1).connect()
        killer = threading.Timer(delay, server.stop)
        killer.start()
        with pytest.raises(netfs.NetfsError):
            for number in itertools.count(acknowledged + 1):
                store(hasty, generation(number))
                acknowledged = number
        killer.join()
        server.start()
        acknowledged += served(conn) != generation(acknowledged)
        assert served(conn) == generation(acknowledged)


def test_a_power_cut_loses_nothing_that_was_acknowledged(
    tmp_path, spawn, configure, raw
):
    image = tmp_path / "disk"
    mounts.make_ext4(image, 48)
    many = {f"many/{i}": content(60_000, i) for i in range(80)}
    batches = [generation(0), {"big": content(LARGE)}, many, generation(1), {}]
    expected, cuts = {}, []
    with mounts.ext4(tmp_path / "live", image) as live:
        server = spawn("serve", live / "data")
        conn, watcher = configure(server).connect(), raw(server).hello()
        for number, batch in enumerate(batches):
            store(conn, batch)
            if not batch:  # and once after a checkpoint has emptied the journal
                eventually(lambda: not watcher.call("status")["journal"])
            expected = expected | batch
            (live / f"unsynced-{number}").write_bytes(b"x")
            cuts.append(
                (frozen_copy(server, image, tmp_path / f"cut-{number}"), expected)
            )
        server.stop()
    for number, (copy, expected) in enumerate(cuts):
        with mounts.ext4(tmp_path / f"after-{number}", copy) as after:
            server = spawn("serve", after / "data")
            assert served(configure(server).connect()) == expected
            assert files_in(after / "data") == expected
            server.stop()
            lost = not files_in(after).get(f"unsynced-{number}")
    assert lost, "the copy must lack unsynced writes, or it shows nothing"


def frozen_copy(server, image, copy):
    """Copy the image at one instant: a checkpoint must not write meanwhile."""
    server.process.send_signal(signal.SIGSTOP)
    os.waitpid(server.process.pid, os.WUNTRACED)  # lets a sync under way end
    try:
        return shutil.copy(image, copy)
    finally:
        server.process.send_signal(signal.SIGCONT)


@pytest.fixture
def small_disk(tmp_path):
    with mounts.tmpfs(tmp_path / "small", 16) as point:
        yield point


@pytest.mark.parametrize("wrap", [io.BytesIO, Unseekable])
def test_a_file_too_large_for_the_disk(small_disk, start_server, configure, wrap):
    server = start_server(small_disk / "data")
    with configure(server).connect() as conn:
        store(conn, {"a": b"old"})
        conn.upload("b", io.BytesIO(b"fits"))
        with pytest.raises(netfs.NoSpace):
            conn.upload("a", wrap(bytes(20 << 20)))
    assert served(conn) == {"a": b"old", "b": b"fits"}
    assert staged(server.folder) == []
    store(conn, {"c": bytes(8 << 20)})


def fill(point):
    with open(point / "filler", "ab", buffering=0) as file, pytest.raises(OSError):
        while True:
            file.write(bytes(1 << 16))


def test_a_disk_that_something_else_fills(small_disk, start_server, configure):
    server = start_server(small_disk / "data")
    conn = configure(server).connect()
    store(conn, {"a": b"old", "big": bytes(6 << 20)})
    conn.upload("a", io.BytesIO(b"new"))
    fill(small_disk)
    with pytest.raises(netfs.NoSpace):
        conn.prepare()
    conn.rollback()
    fill(small_disk)
    with pytest.raises(netfs.NoSpace):
        conn.upload("b", io.BytesIO(b"1"))
    assert "the disk is full, so uploads are refused" in server.status()["problems"]
    for _ in range(3):
        server.stop()
        fill(small_disk)
        server.start()
    assert conn.read("a") == b"old"
    with conn:
        conn.delete("big")
    store(conn, {"a": b"new"})
    assert served(conn) == {"a": b"new"}


def test_deletes_work_when_not_a_byte_is_free(small_disk, start_server, configure):
    conn = configure(start_server(small_disk / "data")).connect()
    store(conn, {"big": bytes(6 << 20)})
    fill(small_disk)
    with conn:
        conn.delete("big")
    assert shutil.disk_usage(small_disk).free > 5 << 20
