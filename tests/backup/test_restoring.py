"""``netfs restore``."""

import functools

import pytest

import netfs
from netfs.app import ServiceSettings
from netfs.registry import Registry
from netfs.registry.server.service import RegistrySettings
from netfs.server.limits import Limits
from support import mounts
from support.backups import on_server, refused, reported
from support.data import content, files_in, rot
from support.fleet import ask, served, store
from support.kinds import KINDS
from support.trees import write


@pytest.fixture
def target(start_server, tmp_path):
    return start_server(tmp_path / "target")


def backed_up(server, dest):
    reported("backup", "-h", server.address, dest)
    return dest


def restore(server, dest, *flags, **how):
    return reported("restore", "-h", server.address, dest, *flags, **how)


@pytest.mark.parametrize("kind", KINDS)
def test_a_restore_brings_back_everything(
    kind, server, fill, dest, start_server, tmp_path
):
    # More than etcd takes in one flat transaction.
    store(fill(server), {f"many/{number}": b"%d" % number for number in range(140)})
    target = start_server(tmp_path / "target", kind=kind)
    assert restore(target, backed_up(server, dest))["written"] == 149
    assert on_server(target) == on_server(server)


def test_commits_shrink_to_the_servers_limit(
    server, conn, dest, start_server, tmp_path
):
    store(conn, files := {f"{number}": b"1" for number in range(50)})
    target = start_server(tmp_path / "target", max_operations=7)
    restore(target, backed_up(server, dest))
    assert files_in(target.folder) == files


def test_shared_content_is_shared_again(server, conn, dest, target):
    store(conn, files := {f"{number}": content(100_000) for number in range(10)})
    assert restore(target, backed_up(server, dest))["transferred_bytes"] == 100_000
    assert len({(target.folder / name).stat().st_ino for name in files}) == 1


def test_the_registry_comes_back_and_stays_immutable(
    start_server, configure, dest, tmp_path
):
    settings = RegistrySettings("r")
    server = start_server(registry=settings)
    target = start_server(tmp_path / "target", registry=settings)
    (tree := tmp_path / "tree").mkdir()
    (tree / "f").write_bytes(b"published")
    with Registry(server.address) as registry:
        registry.publish(tree, "p", "a")
    restore(target, backed_up(server, dest))
    with Registry(target.address) as registry:
        assert registry.fetch(tmp_path / "out", "p", "a").version == "1"
        assert registry.publish(tree, "p", "a").version == "2"
    assert files_in(tmp_path / "out") == {"f": b"published"}
    with pytest.raises(netfs.AccessDenied):
        store(configure(target).connect(), {"r/p/a/1/f": b"changed"})


def test_it_takes_a_token_with_every_right(
    server, conn, dest, start_server, issuer, tmp_path
):
    store(conn, {"a": b"1"})
    target = start_server(tmp_path / "target", authenticator=issuer.authenticator())
    command = "restore", "-h", target.address, backed_up(server, dest), "--token"
    assert "'admin'" in refused(*command, issuer.token(read=[""], write=[""]))
    assert reported(*command, issuer.full())["written"] == 1


def test_a_target_with_files_needs_the_flag(server, conn, dest, target, configure):
    store(conn, files := {"same": b"1", "file": b"2", "folder/x": b"3", "other": b"4"})
    backed_up(server, dest)
    assert "--replace" in refused("restore", "-h", server.address, dest)
    mine = {"file/x": b"", "folder": b"", "other": b"mine", "extra": b""}
    store(configure(target).connect(), mine)
    assert "--replace" in refused("restore", "-h", target.address, dest)
    assert files_in(target.folder) == mine
    assert restore(target, dest, "--replace")["removed"] == 3
    assert files_in(target.folder) == files


@pytest.mark.parametrize("into_source", [False, True])
def test_it_goes_on_after_an_interruption(server, conn, dest, target, into_source):
    store(conn, files := {name: name.encode() for name in "abcd"})
    backed_up(server, dest)
    if into_source:
        store(conn, dict.fromkeys(files))
        target = server
    (dest / "c").rename(dest.parent / "c")
    assert restore(target, dest, code=1)["left_out"].keys() == {"c"}
    (dest.parent / "c").rename(dest / "c")
    assert restore(target, dest)["written"] == 1
    assert files_in(target.folder) == files


def test_a_corrupt_file_is_not_restored(server, fill, dest, target):
    fill(server)
    backed_up(server, dest)
    for name in (rotten := {"typed", "large"}):
        rot(dest / name)
    assert restore(target, dest, code=1)["left_out"].keys() == rotten
    assert files_in(target.folder).keys() == files_in(dest).keys() - rotten


def test_only_a_finished_and_sound_backup_is_restored(
    server, conn, dest, start_server, issuer, tmp_path
):
    store(conn, {"a": b"1"})
    command = "restore", "--replace", "-h", server.address
    assert "not a backup" in refused(*command, dest)
    guarded = start_server(tmp_path / "guarded", authenticator=issuer.authenticator())
    refused("backup", "-h", guarded.address, dest, "--token", issuer.token(read=["a"]))
    assert "has finished" in refused(*command, dest)
    assert "has finished" in reported("check", dest, code=1)["damage"][0]["what"]
    catalog = backed_up(server, dest) / ".netfs/catalog.db"
    catalog.write_bytes(catalog.read_bytes()[:8192])
    assert "netfs check" in refused(*command, dest)
    assert served(conn) == {"a": b"1"}


def test_a_backup_on_a_read_only_disk(server, conn, dest, target, tmp_path):
    store(conn, {"a": b"1"})
    backed_up(server, dest)
    with mounts.mounted(tmp_path / "ro", "--bind", "-o", "ro", dest) as read_only:
        assert reported("check", read_only)["files"] == 1
        restore(target, read_only)
    assert files_in(target.folder) == {"a": b"1"}


def test_replace_brings_back_what_the_server_has_lost_unawares(server, conn, dest):
    store(conn, files := {"gone": b"1", "rotten": b"2", "fine": b"3"})
    backed_up(server, dest)
    (server.folder / "gone").unlink()
    rot(server.folder / "rotten")
    assert restore(server, dest, "--replace")["written"] == 2
    assert served(conn) == files


def test_what_a_backup_left_out_is_named_and_not_deleted(
    server, conn, dest, target, configure
):
    store(conn, {"a": b"1", "b": b"2"})
    rot(server.folder / "a")
    reported("backup", "-h", server.address, dest, code=1)
    assert reported("check", dest, code=1)["damage"][0]["name"] == "a"
    store(configure(target).connect(), {"a": b"1"})
    assert restore(target, dest, "--replace", code=1)["left_out"].keys() == {"a"}
    assert files_in(target.folder) == {"a": b"1", "b": b"2"}


def test_a_manifest_may_be_over_the_largest_file(start_server, dest, tmp_path):
    how = {"registry": RegistrySettings("r"), "max_file_size": 10}
    server, target = start_server(**how), start_server(tmp_path / "target", **how)
    # Its manifest is streamed, and the registry's other files go in a batch.
    deep = "/".join(["d" * 200] * 3)
    tree = write(tmp_path / "tree", {f"{deep}/{n:0200}": b"1" for n in range(80)})
    with Registry(server.address) as registry:
        registry.publish(tree, "p", "a")
    assert not restore(target, backed_up(server, dest))["left_out"]
    assert on_server(target) == on_server(server)


def test_a_file_over_the_backends_limit_does_not_stop_the_rest(
    server, conn, dest, start_server, tmp_path, monkeypatch
):
    store(conn, {"a": b"1", "large": content(11), "z": b"2"})
    settings = functools.partial(ServiceSettings, limits=Limits(max_file_size=10))
    monkeypatch.setattr("support.kinds.ServiceSettings", settings)
    proxy = start_server(tmp_path / "target", kind="proxy with a majority")
    assert list(restore(proxy, backed_up(server, dest), code=1)["left_out"]) == [
        "large"
    ]
    assert [entry["name"] for entry in ask(proxy, "list")["entries"]] == ["a", "z"]
