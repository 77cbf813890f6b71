"""``netfs backup``."""

import io
import itertools
import os
import signal
import subprocess
import threading

import pytest
import trio

from netfs.backup import fetching, taking
from netfs.client.connection_pool import ConnectionPool
from netfs.client.credentials import NONE
from netfs.client.runtimes import nonblocking
from netfs.frontends.native import pool_jobs
from netfs.net.address import parse_addresses
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.pacing import Pace
from support import programs
from support.backups import in_folder, on_server, refused, reported
from support.data import LARGE, content, eventually, files_in, rot, staged
from support.examples import examples
from support.faults import Steps, snapshot
from support.fleet import served, store
from support.kinds import KINDS
from support.servers import BIN


def backup(server, dest, *flags, **how):
    return reported("backup", "-h", server.address, dest, *flags, **how)


def backup_here(server, dest, progress=lambda done, total: None):
    """In this process, where a test can interfere."""

    async def run():
        addresses = parse_addresses(server.address)
        pool = ConnectionPool(addresses, nonblocking.RUNTIME, 60, 60, NONE)
        try:
            source = NetfsFileStore(pool, "", Pace())
            return await taking.back_up(source, str(dest), False, progress)
        finally:
            pool.close()

    return trio.run(run)


@pytest.mark.parametrize("kind", KINDS)
def test_a_backup_is_a_served_folder_with_everything_and_follows_changes(
    kind, start_server, fill, dest
):
    conn = fill(server := start_server(kind=kind))
    assert backup(server, dest)["written"] == 9
    assert files_in(dest) == served(conn)
    assert in_folder(dest) == on_server(server)
    assert os.access(dest / "typed", os.X_OK)

    store(conn, {"empty": None, "語/\n": None, "large": None, "new": b"12345"})
    store(conn, {"empty/below": b"", "語": b"", "moved": content(LARGE)})
    with conn:
        conn.upload("middling", io.BytesIO(content(70_000)), content_type="a/b")
    done = backup(server, dest)
    assert (done["written"], done["removed"], done["transferred_bytes"]) == (5, 3, 5)
    assert files_in(dest) == served(conn)
    assert in_folder(dest) == on_server(server)
    assert backup(server, dest)["written"] == 0
    assert reported("check", dest)["damage"] == []


def test_content_with_many_names_is_fetched_once_and_leaves_with_the_last(
    server, conn, dest
):
    files = {f"copy/{number}": content(100_000) for number in range(20)}
    store(conn, files | {"other": b""})
    assert backup(server, dest)["transferred_bytes"] == 100_000
    assert len({(dest / name).stat().st_ino for name in files}) <= 2
    store(conn, dict.fromkeys(files))
    backup(server, dest)
    assert not list(dest.glob(".netfs/pool/*/*"))


@pytest.mark.parametrize("kind", KINDS)
def test_no_commit_of_a_busy_server_is_in_it_by_half(
    kind, start_server, configure, dest
):
    conn = configure(server := start_server(kind=kind)).connect()
    store(conn, {f"m/{number}": b"" for number in range(20)})
    done, commits = threading.Event(), []

    def write():
        for number in itertools.count():
            data = b"%d" % number
            old = {f"n/{number - 1}": None} if number else {}
            store(conn, {"a": data, f"n/{number}": data, "z": data} | old)
            commits.append(number)
            if done.is_set():
                return

    (writer := threading.Thread(target=write)).start()
    try:
        for _ in range(3):
            eventually(lambda: commits)
            backup(server, dest)
            found = {n: data for n, data in files_in(dest).items() if n[0] != "m"}
            assert found == dict.fromkeys(
                ["a", f"n/{int(found['a'])}", "z"], found["a"]
            )
    finally:
        done.set()
        writer.join()


def test_a_moment_that_the_server_cannot_hold_gives_way_to_a_later_one(
    start_server, configure, dest, monkeypatch, caplog
):
    monkeypatch.setattr(pool_jobs, "_VIEW_ROOM", 2)
    monkeypatch.setattr("netfs.protocol.wire.MAX_PAGE", 4)
    monkeypatch.setattr(taking, "_FETCHED_TOGETHER", 1)
    conn = configure(server := start_server(max_operations=2)).connect()
    for number in range(20):
        store(conn, {f"{number:02}": b"old"})
    fetch, rounds = fetching.Fetcher.fetch, itertools.count()

    async def fetch_and_overwrite(self, files):
        await fetch(self, files)
        if next(rounds) == 0:
            for name in "00", "17", "18", "19":
                store(conn, {name: None if name == "00" else b"new"})

    monkeypatch.setattr(fetching.Fetcher, "fetch", fetch_and_overwrite)
    backup_here(server, dest)
    assert "a later moment" in caplog.text
    assert in_folder(dest) == on_server(server)


def test_a_stop_at_any_step_leaves_the_last_backup_or_the_new_one(
    server, conn, dest, tmp_path, monkeypatch
):
    monkeypatch.setattr("netfs.stores.folder.commitlog.files.FILE_BYTES", 1 << 16)
    store(conn, old := {"a": b"1", "b": content(70_000), "gone": b""})
    backup_here(server, dest)
    store(conn, {"a": b"2", "b": content(70_000, 2), "gone": None, "new": b""})
    copies, seen = [], set()
    with Steps(
        lambda _: copies.append(snapshot(dest, tmp_path / f"at-{len(copies)}"))
    ).installed():
        backup_here(server, dest)
    for copy in copies:
        found = {name: each[0] for name, each in in_folder(copy).items()}
        seen.add([old, served(conn)].index(found))
    assert seen == {0, 1}
    for copy in copies[::3]:
        backup_here(server, copy)
        assert files_in(copy) == served(conn)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_the_last_backup(server, conn, dest, how):
    store(conn, {"a": b"old"})
    backup(server, dest)
    store(conn, {"a": b"new", "b": content(8 * LARGE)})
    command = [BIN / "netfs", "backup", "-h", server.address, dest]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        eventually(lambda: staged(dest) or process.poll() is not None)
        process.send_signal(how)
        assert b"Traceback" not in process.stderr.read()
    found = {name: each[0] for name, each in in_folder(dest).items()}
    assert found in ({"a": b"old"}, served(conn))
    backup(server, dest)
    assert files_in(dest) == served(conn)


def test_it_refuses_a_folder_that_holds_anything_else(server, conn, dest, tmp_path):
    store(conn, {"a": b"1"})
    command = "backup", "-h", server.address
    dest.mkdir()
    (dest / "mine").write_text("precious")
    assert "neither empty nor a backup" in refused(*command, dest, "--force")
    assert os.listdir(dest) == ["mine"]
    assert "a server's folder" in refused(*command, server.folder, "--force")
    assert "inside the store" in refused(*command, server.folder / "in", "--force")
    assert "Not a directory" in refused(*command, dest / "mine")
    (dest / "mine").unlink()
    (dest / "lost+found").mkdir()
    backup(server, dest)
    (dest / "stray").write_text("precious")
    (dest / "a").unlink()
    assert "'stray' is not from a backup" in refused(*command, dest)
    backup(server, dest, "--force")
    assert files_in(dest) == {"a": b"1"}
    assert [*files_in(dest / ".netfs/conflicts").values()] == [b"precious"]


def test_an_absent_server_leaves_no_folder_behind(nobody, dest):
    assert "cannot connect" in refused("backup", "-h", nobody.address, dest)
    assert not dest.exists()


def test_an_empty_or_a_foreign_server_needs_the_flag(
    server, conn, dest, start_server, configure, tmp_path
):
    store(conn, {"a": b"1"})
    backup(server, dest)
    store(conn, {"a": None})
    assert "has no files" in refused("backup", "-h", server.address, dest)
    other = start_server(tmp_path / "other")
    store(configure(other).connect(), {"b": b"2"})
    assert "of another store" in refused("backup", "-h", other.address, dest)
    assert files_in(dest) == {"a": b"1"}
    backup(other, dest, "--force")
    backup(other, dest)
    assert files_in(dest) == {"b": b"2"}


def test_a_backup_that_has_been_put_to_use_is_not_overwritten(
    server, conn, dest, start_server, configure
):
    store(conn, {"a": b"1"})
    backup(server, dest)
    promoted = start_server(dest)
    assert "already serving" in refused("backup", "-h", server.address, dest)
    store(configure(promoted).connect(), {"b": b"only here"})
    promoted.stop()
    assert "served and changed" in refused("backup", "-h", server.address, dest)


def test_a_damaged_file_is_named_and_its_last_good_version_kept(server, conn, dest):
    store(conn, {"small": b"old", "fine": b"old"})
    backup(server, dest)
    store(conn, {"small": b"new", "fine": b"new", "large": content(LARGE)})
    rot(server.folder / "small")
    rot(server.folder / "large")
    assert backup(server, dest, code=1)["left_out"].keys() == {"small", "large"}
    assert files_in(dest) == {"small": b"old", "fine": b"new"}


def test_a_proxy_with_one_bad_copy_is_backed_up_whole(start_server, configure, dest):
    server = start_server(kind="proxy")
    files = {f"{n}": content(size, n) for n, size in enumerate([9, 300_000] * 3)}
    store(configure(server).connect(), files)
    for name in files:
        rot(server.folder / "a" / name)
    backup(server, dest)
    assert files_in(dest) == files


def test_what_has_gone_wrong_in_the_backup_is_fetched_again(server, conn, dest):
    store(conn, files := {"gone": b"1", "edited": content(70_000), "rotten": b"3"})
    backup(server, dest)
    (dest / "gone").unlink()
    (dest / "edited").write_bytes(b"")
    rot(dest / "rotten")
    assert len(reported("check", "--rebuild", dest, code=1)["damage"]) == 3
    backup(server, dest)
    assert files_in(dest) == files
    assert reported("check", dest)["damage"] == []


def test_a_token_must_read_everything(start_server, issuer, configure, dest):
    server = start_server(authenticator=issuer.authenticator())
    store(configure(server, token=issuer.full()).connect(), {"a/1": b"", "b/1": b""})
    command = "backup", "-h", server.address, dest, "--token"
    assert "read every name" in refused(*command, issuer.token(read=["a"]))
    assert reported(*command, issuer.token(read=[""]))["files"] == 2


def test_progress_reaches_the_total(server, fill, dest):
    fill(server)
    shown = []
    summary = backup_here(server, dest, lambda *progress: shown.append(progress))
    assert len(shown) > 3
    assert shown[-1] == (summary.size, summary.size)


@pytest.mark.parametrize("block", [0, 1])
def test_the_manuals_examples_twice_with_a_crash_between(
    block, spawn, configure, tmp_path
):
    data, live = tmp_path / "srv/netfs", tmp_path / "live"
    server, target = spawn("serve", data), spawn("serve", live)
    conn = configure(server).connect()
    env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}

    def run(number, against):
        script = examples("operating.rst", "Backup and restore", against)[number]
        script = script.replace(" /", f" {tmp_path}/")
        subprocess.run(["sh", "-ec", script], env=env, check=True)

    (tmp_path / "backup").mkdir()
    store(conn, {"a": b"monday", "deleted": b"monday"})
    for changes in {"b": b"monday"}, {"a": b"tuesday", "deleted": None}:
        store(conn, changes)
        if block:  # the example for a stopped server
            programs.require("rsync")
            server.stop(signal.SIGKILL if "b" in changes else signal.SIGTERM)
        run(2 * block, server)
        server.stop(signal.SIGKILL)
        server.start()
    expected = {"a": b"tuesday", "b": b"monday"}
    if block:
        target = spawn("serve", tmp_path / "backup/netfs-copy")
    else:
        run(1, target)
    assert served(configure(target).connect()) == expected
