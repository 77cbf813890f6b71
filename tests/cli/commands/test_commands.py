"""The installed commands, as a user runs them."""

import json
import os
import pty
import signal
import subprocess
import termios

import pytest

import netfs
from support.data import LARGE, content, digest, files_in, rot
from support.servers import BIN, netfs_command


@pytest.fixture
def run(server):
    def run(*arguments, **how):
        env = os.environ | {"NETFS_SERVER": server.address} | how.pop("env", {})
        return netfs_command(*arguments, env=env, **how)

    return run


def complaint(done, code=1):
    """Return the one line of a command that failed."""
    lines = done.stderr.decode().splitlines()
    assert (done.returncode, len(lines)) == (code, 1), done.stderr
    assert lines[0].isprintable()
    return lines[0]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_serve_says_what_and_where_and_stops_cleanly(spawn, tmp_path, raw, how):
    folder = tmp_path / "new" / "folder"
    server = spawn("netfs", "serve", folder, program=BIN / "score")
    assert f"serving '{folder}' on {server.address}" in server.log
    done = netfs_command("upload", "a", "-", "-p", server.port, input=b"1")
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    raw(server).hello()
    assert server.stop(how) == 0
    assert server.log.endswith("stopped\n")
    assert files_in(folder) == {"a": b"1"}


def test_serve_explains_why_it_cannot(server, tmp_path):
    def serve(folder, port, *more):
        return netfs_command("serve", folder, "-h", "127.0.0.1", "-p", port, *more)

    (tmp_path / "file").touch()
    assert "already in use" in complaint(serve(tmp_path / "new", server.port))
    assert not (tmp_path / "new").exists()
    assert "already serving" in complaint(serve(server.folder, 0))
    assert "not a folder" in complaint(serve(tmp_path / "file", 0))
    assert "not a network" in complaint(serve(tmp_path, 0, "--allow", "lan"), 2)
    assert "not a size" in complaint(serve(tmp_path, 0, "--max-file-size", "big"), 2)
    assert "No such file" in complaint(serve(tmp_path, 0, "-l", tmp_path / "absent"))


def test_the_limit_flags_take_effect(spawn, folder):
    server = spawn("serve", folder, "--max-file-size", "1k", "--max-connections", "7")
    done = netfs_command("upload", "a", "-", "-p", server.port, input=content(LARGE))
    assert "--max-file-size of 1024" in complaint(done)
    assert b" of 7\n" in netfs_command("status", "-p", server.port).stdout
    server = spawn("serve", folder / "x", "--allow", "10.0.0.0/8", "--allow", "::1")
    assert "--allow" in complaint(netfs_command("ls", "-p", server.port))


def test_upload_and_download_by_file_and_by_pipe(run, tmp_path):
    (tmp_path / "in").write_bytes(content(LARGE))
    assert run("upload", "d/file", tmp_path / "in").returncode == 0
    assert run("upload", "d/pipe", "-", input=content(LARGE)).returncode == 0
    assert run("download", "d/file", "-").stdout == content(LARGE)
    assert run("download", "d/pipe", tmp_path / "out").returncode == 0
    assert (tmp_path / "out").read_bytes() == (tmp_path / "in").read_bytes()


def test_a_failed_download_leaves_the_file_untouched(server, run, tmp_path, nobody):
    run("upload", "rotten", "-", input=content(LARGE))
    rot(server.folder / "rotten")
    (tmp_path / "out").mkdir()
    (file := tmp_path / "out/file").write_bytes(b"before")
    for arguments, why in [
        (["absent", file], "does not exist"),
        (["rotten", file], "is corrupt"),
        (["../a", file], "invalid name"),
        (["rotten", file, "-p", nobody.port], "refused"),
        (["rotten", tmp_path / "out"], "directory"),
        (["rotten", f"{file}/"], "directory"),
        (["rotten", tmp_path / "no/where"], "no/where': No such file"),
    ]:
        assert why in complaint(run("download", *arguments))
    assert files_in(tmp_path / "out") == {"file": b"before"}


def test_ls_stat_and_rm(server, run):
    for name in ("a/1", "a/2", "ab"):
        run("upload", name, "-", input=b"12")
    assert run("ls", "a").stdout == b"a/1\na/2\n"
    assert run("ls", "--long", "ab").stdout.split()[::2] == [b"2", b"ab"]
    described = json.loads(run("stat", "ab", "--json").stdout)
    assert (described["size"], described["sha512"]) == (2, digest(b"12"))
    assert json.loads(run("ls", "--json").stdout)[2] == described
    assert digest(b"12").encode() in run("stat", "ab").stdout
    assert "'absent' does not exist" in complaint(run("rm", "a/1", "absent"))
    assert len(files_in(server.folder)) == 3
    assert run("rm", "--missing-ok", "a/1", "a/2", "absent").returncode == 0
    assert json.loads(run("ls", "--json", "a").stdout) == []


def test_names_stay_text_in_any_locale(run):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ascii_only["PYTHONIOENCODING"] = ""  # tox sets it
    run("upload", "é\x1b[2J\nx", "-", env=ascii_only)
    assert run("ls").stdout == "é\\x1b[2J\\nx\n".encode()
    assert run("ls", env=ascii_only).stdout == b"\\xe9\\x1b[2J\\nx\n"
    assert "not UTF-8" in complaint(run("stat", b"\xff\x1b"))


def test_status_and_scrub(server, run):
    run("upload", "a", "-", input=b"123")
    for command in ("status", "scrub"):
        done = run(command, "--json")
        report = json.loads(done.stdout)
        assert (done.returncode, report["files"], report["bytes"]) == (0, 1, 3)
    rot(server.folder / "a")
    done = run("scrub")
    assert (done.returncode, done.stdout.splitlines()[0]) == (1, b"corrupt: a")
    done = run("status")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (
        1,
        b"problem: 'a' is corrupt",
    )
    server.stop()
    assert "cannot connect" in complaint(run("status"), 2)


def test_usage_errors_take_one_line(run):
    for arguments, why in [
        (["uplod"], "No such command"),
        (["--nope"], "No such option"),
        (["upload", "a"], "Missing argument 'FILE'"),
        (["ls", "-p", "http"], "not a port"),
    ]:
        assert why in complaint(run(*arguments), 2)
    assert "NETFS_SERVER" in complaint(run("ls", env={"NETFS_SERVER": "a:b"}), 2)


def test_version():
    assert netfs_command("--version").stdout == f"netfs {netfs.__version__}\n".encode()


def test_a_terminal_gets_a_progress_bar(server, tmp_path):
    (tmp_path / "in").write_bytes(content(LARGE))
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [BIN / "netfs", "upload", "-p", str(server.port), "a", tmp_path / "in"]
    subprocess.run(command, stderr=terminal, check=True)
    assert b"B/s" in os.read(screen, 1000)
    os.close(screen)
    os.close(terminal)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def main(): print('handed over')", b"handed over\n"),
        ("import pkg_resources_is_gone", f"netfs {netfs.__version__}\n".encode()),
    ],
)
def test_score_hands_over_only_to_a_working_score_cli(tmp_path, source, expected):
    (tmp_path / "score").mkdir()
    (tmp_path / "score/cli.py").write_text(source)
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert (
        netfs_command("netfs", "--version", program="score", env=env).stdout == expected
    )


def test_standard_streams(server, run, tmp_path):
    run("upload", "a", "-", input=b"new\n")
    run("upload", "big", "-", input=content(LARGE))
    script = """
        echo old > log; { netfs download a /dev/stdout; echo after; } >> log
        netfs ls >&-
        netfs download big - | true
        netfs upload b - <&-
    """
    env = {"PATH": f"{BIN}:{os.defpath}", "NETFS_SERVER": server.address}
    done = subprocess.run(
        script, shell=True, env=env, cwd=tmp_path, capture_output=True
    )
    assert complaint(done) == "Error: standard input is closed"
    assert (tmp_path / "log").read_text() == "old\nnew\nafter\n"


def test_downgrade_says_what_it_did(server):
    refused = netfs_command("downgrade", server.folder)
    assert (refused.returncode, refused.stderr.count(b"\n")) == (1, 1)
    server.stop()
    done, again = (netfs_command("downgrade", server.folder) for _ in range(2))
    assert (done.returncode, again.returncode) == (0, 0)
    assert b"format 1" in done.stdout != again.stdout
    assert (server.folder / ".netfs/format").read_text() == "1\n"


def test_cp_and_mv(run, conn, folder):
    with conn:
        conn.upload("d/a", b"1")
        conn.upload("d/e/b", b"2")
    assert "folder" in complaint(run("cp", "d", "f"))
    assert "folder" in complaint(run("download", "d", "-"))
    assert "exists" in complaint(run("cp", "-n", "d/a", "d/e/b"))
    for arguments in ["cp", "d/a", "c"], ["mv", "d", "f"]:
        assert run(*arguments).returncode == 0
    assert files_in(folder) == {"c": b"1", "f/a": b"1", "f/e/b": b"2"}
