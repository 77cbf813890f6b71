"""``netfs gc``, and the server's ``--gc-*`` flags."""

import json

from support.data import eventually
from support.pool import pool_files, pooled
from support.raw import body
from support.servers import netfs_command


def stash(client, *contents):
    for data in contents:
        assert client.call("stash", body(data), body=True) == {}


def gc(server, *flags):
    done = netfs_command("gc", "-p", server.port, *flags)
    return done.returncode, done.stdout.decode()


def test_gc_says_what_it_removes(server, raw):
    stash(raw(server).hello(), b"123")
    report = json.loads(gc(server, "--json")[1])
    assert (report["files"], report["dry_run"]) == (0, False)
    assert gc(server, "--max-age=0", "--dry-run") == (0, "would remove 1 files (3 B)\n")
    assert gc(server, "--max-age=0") == (0, "removed 1 files (3 B)\n")
    assert pool_files(server.folder) == []


def test_gc_through_a_proxy_names_the_backends_left_out(
    spawn, server, nobody, raw, tmp_path
):
    (extra := tmp_path / "extra").mkdir()
    failing = spawn("serve", tmp_path / "failing", "--gc-extra-path", extra)
    proxy = spawn("proxy", *(f"-b{b.address}" for b in (server, failing, nobody)))
    stash(raw(proxy).hello(), b"123")
    extra.rmdir()
    code, said = gc(proxy, "--max-age=0")
    *left_out, summary = said.splitlines()
    assert (code, summary) == (1, "removed 1 files (3 B)")
    assert nobody.address in left_out[0]
    assert failing.address in left_out[1]
    assert (pool_files(server.folder), len(pool_files(tmp_path / "failing"))) == ([], 1)


def test_a_server_collects_by_itself_as_its_flags_say(spawn, folder, raw, tmp_path):
    (extra := tmp_path / "extra").mkdir()
    (extra / "link").symlink_to(pooled(folder, b"kept"))
    flags = ["--gc-period=0.02", "--gc-max-age=0", "--gc-extra-path", extra]
    stash(raw(spawn("serve", folder, *flags)).hello(), b"kept", b"unused")
    eventually(lambda: not pooled(folder, b"unused").exists())
    assert (extra / "link").read_bytes() == b"kept"
