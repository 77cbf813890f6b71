"""``netfs copy`` and ``netfs sync``, as a user runs them."""

import json
import re
import signal
import subprocess

import pytest

from support.data import content
from support.relay import cut, once_after
from support.servers import BIN, netfs_command
from support.trees import ServerTree, aside, read, write


@pytest.fixture
def server_tree(server, conn):
    return ServerTree(server.address, conn)


def said(*arguments, code=0):
    done = netfs_command(*arguments)
    assert done.returncode == code, done.stderr
    return done.stdout.decode().splitlines(), done.stderr.decode().splitlines()


def test_copy_lists_a_dry_run_and_sums_up_a_real_one(server_tree, tmp_path):
    source = write(tmp_path / "source", {"new": b"12", "same": b"1", ".git/x": b""})
    write(server_tree, old := {"same": b"1", "extra": b"3"})
    (source / "link").symlink_to("new")
    counts = "1 copied, 1 deleted, 1 unchanged, 1 ignored, 1 skipped"
    out, err = said("copy", source, server_tree.url, "--delete", "--dry-run")
    assert out == [
        "copied: new",
        "deleted: extra",
        f"dry run, so nothing was changed: {counts}",
    ]
    assert (err, read(server_tree)) == (["skipped: link (a symlink)"], old)
    limits = "--bwlimit", "1MiB/s", "--transfers", "1", "--request-rate", "1000"
    (line,), _ = said("copy", source, server_tree.url, "--delete", *limits)
    assert re.fullmatch(rf"{counts}; 2 B transferred in [\d.]+ s", line)
    assert read(server_tree) == {"new": b"12", "same": b"1"}


def test_copy_accounts_for_folders_and_fails_if_a_file_is_left_out(tmp_path):
    source = write(tmp_path / "source", {"a": b"1", "bad\udcff": b"2"})
    (source / "made").mkdir()
    (tmp_path / "dest/pruned").mkdir(parents=True)
    out, _ = said("copy", source, tmp_path / "dest", "--delete", "--json", code=1)
    report = json.loads("".join(out))
    assert (report["copied"], report["deleted"]) == (["a", "made/"], ["pruned/"])
    assert report["left_out"] == {"bad\udcff": "it is not UTF-8"}
    assert read(tmp_path / "dest") == {"a": b"1"}


def test_copy_empties_a_destination_only_by_force(server_tree, tmp_path):
    command = (
        "copy",
        tmp_path / "missing",
        write(server_tree, {"a": b"1"}).url,
        "--delete",
    )
    _, (line,) = said(*command, code=1)
    assert "--force" in line
    said(*command, "--force")
    assert read(server_tree) == {}


def test_sync_remembers_its_server_and_tells_of_a_conflict(server_tree, tmp_path):
    home = write(tmp_path / "home", {"x.txt": b"base"})
    assert "give a REMOTE" in said("sync", home, code=1)[1][0]
    said("sync", home, server_tree.url)
    write(home, {"x.txt": b"here"})
    write(server_tree, {"x.txt": b"there"})
    (summary,), (warning,) = said("sync", home)
    kept = aside("x.txt", b"here")
    assert summary.startswith(
        "1 sent, 0 deleted there, 2 fetched, 0 deleted here, 1 in"
    )
    assert warning.startswith("in conflict: x.txt")
    assert kept in warning
    assert read(home) == read(server_tree) == {"x.txt": b"there", kept: b"here"}


@pytest.mark.parametrize("command", ["copy", "sync"])
def test_a_killed_command_is_finished_with_what_it_had_fetched(
    server_tree, relay, tmp_path, command
):
    files = {"a": content(300_000), "b": content(300_001)}
    write(server_tree, files)
    home, url = tmp_path / "home", server_tree._replace(address=relay.address).url
    arguments = [command, *((url, home) if command == "copy" else (home, url))]

    def kill(data, at):
        process.kill()
        return cut(data, at)

    # With one transfer at a time, the first file is staged before the second comes.
    relay.down = once_after(450_000, kill)
    process = subprocess.Popen([BIN / "netfs", *arguments, "--transfers", "1"])
    assert process.wait(120) == -signal.SIGKILL
    assert read(home) == {}
    out, _ = said(*arguments, "--json")
    assert json.loads("".join(out))["transferred_bytes"] == len(files["b"])
    assert read(home) == files
