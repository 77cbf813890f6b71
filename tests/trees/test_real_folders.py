"""Mounts, permissions and groups, in the source and in the destination."""

import contextlib
import json
import os
import shutil
import struct
import subprocess

import pytest

from netfs.errors import InvalidArgument, StorageError
from netfs.registry import Registry
from netfs.registry.server.service import RegistrySettings
from netfs.trees import copy, sync
from netfs.trees.filestores import mounts
from netfs.trees.filestores.local_writer import LocalWriter
from support.data import content, files_in
from support.fleet import store
from support.mounts import mounted, tmpfs
from support.servers import BIN
from support.trees import Killed, before, write

needs_root = pytest.mark.skipif(os.geteuid(), reason="only root may change groups")
TREE = {"a": b"1", "disk/b": b"2", "disk/twin": b"1"}
#: Root would read anything.
ORDINARY = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "source", TREE)


@pytest.fixture
def dest(tmp_path):
    (tmp_path / "dest").mkdir()
    return tmp_path / "dest"


@pytest.fixture
def url(server):
    return f"netfs://{server.address}/"


def as_a_user(*words):
    command = [*ORDINARY * (os.geteuid() == 0), BIN / "netfs", *words, "--json"]
    done = subprocess.run(command, capture_output=True, check=False)
    return done.returncode, sorted(json.loads(done.stdout)["left_out"])


def test_what_cannot_be_read_or_written_is_left_out_and_not_deleted(source, dest):
    write(source, {"shut/c": b"3", "secret": b"4", "ro/d": b"5", "closed/e": b"6"})
    write(source, {"ruled/.gitignore": b"key", "ruled/key": b"7"})
    kept = {"shut/old": b"0", "secret": b"0", "ro/old": b"0", "closed/old": b"0"}
    write(dest, kept)
    modes = dict.fromkeys([source / "shut", source / "secret", dest / "closed"], 0)
    modes |= {source / "ruled/.gitignore": 0, dest / "ro": 0o555}
    for path, mode in modes.items():
        path.chmod(mode)
    outcome = as_a_user("copy", "--delete", source, dest)
    for path in modes:
        path.chmod(0o755)
    assert outcome == (1, ["closed/e", "ro/d", "ro/old", "ruled", "secret", "shut"])
    assert files_in(dest) == TREE | kept


@pytest.mark.parametrize("kind", ["tmpfs", "bind"])
def test_a_mount_in_the_destination_is_filled(source, dest, tmp_path, kind):
    (other := tmp_path / "other").mkdir()
    point = dest / "disk"
    with tmpfs(point, 4) if kind == "tmpfs" else mounted(point, "--bind", other):
        assert copy(source, dest).ok
        assert files_in(dest) == TREE
        write(source, {"disk/b": None, "moved": b"2"})
        assert copy(source, dest, delete=True).ok
        assert (files_in(dest), os.listdir(point)) == (files_in(source), ["twin"])


def test_content_waits_on_the_disk_that_it_is_for(tmp_path):
    source = write(tmp_path / "source", {"disk/large": content(3 << 20)})
    with tmpfs(tmp_path / "dest", 1) as dest, tmpfs(dest / "disk", 4):
        assert copy(source, dest).ok
        assert files_in(dest) == files_in(source)


def test_a_folder_that_went_with_its_disk_is_no_delete(url, folder, tmp_path):
    here = write(tmp_path / "here", {"a": b"1"})
    with tmpfs(here / "disk", 4):
        sync(write(here, TREE), url + "synced")
    copy(folder / "synced", url + "copied")
    for _ in range(2):
        result = copy(here, url + "copied", delete=True, force=True)
        assert (list(result.left_out), result.deleted) == (["disk"], [])
        assert not copy(url + "copied", here).ok  # onto the bare mount point
        shutil.rmtree(here / "disk", ignore_errors=True)
    shutil.rmtree(os.environ["XDG_CACHE_HOME"])  # a sync has its own record
    assert "--forget-mounts" in sync(here).left_out["disk"]
    sync(here, forget_mounts=True, dry_run=True)
    assert not sync(here).ok
    assert files_in(folder / "synced") == files_in(folder / "copied") == TREE
    assert sync(here, forget_mounts=True).deleted_there == ["disk/b", "disk/twin"]
    assert sync(here).ok


def test_nothing_is_written_where_a_disk_should_be(source, tmp_path, monkeypatch):
    with tmpfs(tmp_path / "usb", 4) as usb:
        copy(source, usb / "backup")
    (fstab := tmp_path / "fstab").write_text(f"# a\n/dev/x {tmp_path}/a\\040b ext4\n")
    (tmp_path / "a b").mkdir()
    monkeypatch.setattr(mounts, "_EXPECTED", (str(fstab), 1))
    for point in usb, tmp_path / "a b":
        with pytest.raises(StorageError, match="its disk is not mounted"):
            copy(source, point / "backup")
        assert os.listdir(point) == []


@needs_root
def test_files_get_the_group_and_mode_that_they_should(source, dest, url):
    def described(path):
        found = (dest / path).stat()
        return found.st_gid, found.st_mode & 0o777

    write(dest, {"a": b"old"})
    (dest / "disk").mkdir()
    for path, group, mode in ("a", 12, 0o640), ("disk", 34, 0o2775):
        os.chown(dest / path, -1, group)
        os.chmod(dest / path, mode)
    copy(write(source, {"disk/new/c": b"3"}), dest)
    assert described("a") == (12, 0o640)
    assert [described(f"disk/{name}")[0] for name in ("twin", "new/c")] == [34, 34]

    sync(dest, url)
    copy(write(source, {"a": b"theirs"}), url)
    os.utime(write(dest, {"a": b"mine"}) / "a", (10**9, 10**9))
    sync(dest)
    (aside,) = dest.glob("a.conflict-*")
    assert (described(aside), aside.stat().st_mtime) == ((12, 0o640), 10**9)


@needs_root
def test_a_servers_setgid_folder_outlasts_its_last_file(server, conn, folder):
    (folder / "team").mkdir()
    os.chown(folder / "team", -1, 34)
    os.chmod(folder / "team", 0o2775)
    for files in {"team/old/a": b"1"}, {"team/old/a": None}, {"team/b": b"2"}:
        store(conn, files)
    assert [path.stat().st_gid for path in (folder / "team").iterdir()] == [34]


def test_a_default_acl_is_handed_down(source, dest):
    entries = (1, 6, -1), (4, 6, -1), (32, 0, -1)  # rw-rw----, whatever the umask
    acl = b"\2\0\0\0" + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(dest, "system.posix_acl_default", acl)
    except OSError:
        pytest.skip("the disk has no ACLs")
    copy(write(source, {"disk/b": None, "disk/twin": None}), dest)
    assert (dest / "a").stat().st_mode & 0o777 == 0o660


def test_a_mode_that_cannot_be_set_is_reported(source, dest, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chmod", refuse)
    result = copy(source, dest)
    assert result.inexact["a"] == "its mode could not be set"
    assert files_in(dest) == TREE


@needs_root
def test_the_drafts_of_a_killed_copy_are_cleared(source, dest, monkeypatch):
    def kill():
        raise Killed

    (dest / "disk").mkdir()
    os.chmod(dest / "disk", 0o2775)
    with monkeypatch.context() as patch, before(LocalWriter, "commit", kill):
        patch.setattr(LocalWriter, "_remove_drafts", lambda self: None)
        with contextlib.suppress(Killed):
            copy(source, dest)
    assert len(os.listdir(dest / "disk")) == 2
    copy(source, dest)
    assert sorted(os.listdir(dest / "disk")) == ["b", "twin"]


def test_the_file_under_an_unmounted_one_replaces_nothing(source, url, folder, dest):
    point = write(source, {"bound": b""}) / "bound"
    with mounted(point.with_name("spare"), "--bind", dest):  # skips without mounts
        subprocess.run(["mount", "--bind", source / "a", point], check=True)
        try:
            copy(source, url + "copied")
            sync(source, url + "synced")
        finally:
            subprocess.run(["umount", point], check=True)
    assert "bound" in copy(source, url + "copied").left_out
    assert "bound" in sync(source).left_out
    assert files_in(folder / "copied") == files_in(folder / "synced")
    assert (folder / "copied/bound").read_bytes() == b"1"


def test_a_fetch_that_leaves_a_file_out_raises(start_server, source, dest):
    address = start_server(registry=RegistrySettings("r")).address
    read_only = mounted(dest / "disk", "-t", "tmpfs", "-o", "ro", "tmpfs")
    with Registry(address) as registry, read_only:
        registry.publish(source, "p", "a")
        with pytest.raises(StorageError, match="'disk/b' was left out"):
            registry.fetch(dest, "p", "a")


def test_a_destination_that_is_bound_in_the_source_is_not_read(source, dest):
    with mounted(source / "backup", "--bind", dest):
        for _ in range(2):
            assert list(copy(source, dest, delete=True).left_out) == ["backup"]
    assert files_in(dest) == TREE


@pytest.mark.parametrize("part", ["", "disk"])
def test_a_source_that_is_bound_in_the_destination_is_not_deleted(source, dest, part):
    with mounted(dest / "live", "--bind", source / part):
        assert copy(source, dest, delete=True).ok
    assert files_in(source) == files_in(dest) == TREE


def test_roots_that_overlap_through_a_mount_are_refused(source, tmp_path):
    with mounted(tmp_path / "alias", "--bind", source / "disk") as alias:
        for ends in (source, alias), (alias, source):
            with pytest.raises(InvalidArgument, match="overlap"):
                copy(*ends, delete=True)


def test_a_full_disk_in_the_destination_costs_only_what_does_not_fit(source, dest):
    fits, large = content(600_000), content(2 << 20)
    write(source, {"disk/1": fits, "disk/2": fits, "disk/large": large})
    with tmpfs(dest / "disk", 1):
        result = copy(source, dest, transfers=1)
        assert sorted(result.left_out) == ["disk/2", "disk/large"]
        assert files_in(dest) == TREE | {"disk/1": fits}
        # The disk that has this content has no room to stage it.
        write(source, {"disk/2": None, "disk/large": None, "moved": fits})
        assert copy(source, dest).ok
        assert files_in(dest) == files_in(source)


def test_an_empty_folder_that_has_to_stay_is_not_called_deleted(source, dest):
    copy(source, dest)
    (dest / "ro/empty").mkdir(parents=True)
    with tmpfs(dest / "mounted", 1):
        assert copy(source, dest, delete=True, dry_run=True).deleted == ["ro/empty/"]
    (dest / "ro").chmod(0o555)
    outcome = as_a_user("copy", "--delete", "--forget-mounts", source, dest)
    assert outcome == (1, ["ro/empty"])


@pytest.mark.parametrize("then", ["d/e/renamed", "d/e/", "d/other/"])
def test_a_folder_keeps_its_mode_when_all_in_it_is_replaced(tmp_path, dest, then):
    source = write(tmp_path / "source", {"a": b"1", "d/e/old": b"2"})
    copy(source, dest)
    (dest / "d").chmod(0o2700)
    write(source, {"d/e/old": None})
    (source / then).mkdir(parents=True) if then[-1] == "/" else write(
        source, {then: b"2"}
    )
    copy(source, dest, delete=True)
    assert (dest / "d").stat().st_mode & 0o7777 == 0o2700
    assert os.listdir(dest / "d") == os.listdir(source / "d")
