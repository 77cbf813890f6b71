"""Names, links and content that a copy must not take at face value."""

import os
import socket
import unicodedata

import pytest

from netfs.errors import Damaged, InvalidArgument, NameClash, NetfsError, StorageError
from netfs.protocol import fields
from netfs.trees.filestores import obstacles
from netfs.trees.filestores.local_writer import LocalWriter
from netfs.trees.filestores.memory import MemoryFileStore
from support.data import LARGE, content, digest, rot
from support.trees import ServerTree, before, copy, read, sync, write


@pytest.fixture
def server_tree(server, conn):
    return ServerTree(server.address, conn)


@pytest.fixture
def source(tmp_path):
    return tmp_path / "source"


@pytest.fixture
def dest(tmp_path):
    return write(tmp_path / "dest", {"mine": b"0"})


@pytest.fixture
def folding(monkeypatch):
    def fold(name):
        return unicodedata.normalize("NFD", name.casefold())

    monkeypatch.setattr(obstacles, "folding", lambda folder: fold)


@pytest.mark.parametrize(
    "names", [("a", "A"), ("\u00e9", "e\u0301"), ("d/a", "D/b"), ("a", "MINE")]
)
@pytest.mark.parametrize(
    "command", [lambda a, b: copy(b, a), sync], ids=["copy", "sync"]
)
def test_names_that_the_disk_folds_together_are_refused(
    server_tree, dest, folding, names, command
):
    write(server_tree, files := {names[0]: b"1", names[1]: b"2"})
    with pytest.raises(NameClash, match="for one name"):
        command(dest, server_tree)
    assert (read(dest), read(server_tree)) == ({"mine": b"0"}, files)


def test_a_name_can_change_its_case_on_such_a_disk(source, dest, folding):
    copy(write(source, {"MINE": b"0"}), dest, delete=True)
    assert read(dest) == {"MINE": b"0"}


def test_what_cannot_be_stored_is_reported(source, server_tree, monkeypatch):
    write(source, {"a": b"1", "bad\udcff": b"2", "worse\udcfe/b": b"3"})
    (source / "link").symlink_to("a")
    os.mkfifo(source / "pipe")
    monkeypatch.chdir(source)  # a socket's path has to be short
    with socket.socket(socket.AF_UNIX) as sock:
        sock.bind("socket")
    for run in copy(source, server_tree), sync(source, server_tree):
        assert run.skipped == {
            "link": "a symlink",
            "pipe": "a pipe",
            "socket": "a socket",
        }
        assert run.left_out == dict.fromkeys(
            ["bad\udcff", "worse\udcfe"], "it is not UTF-8"
        )
        assert read(server_tree) == {"a": b"1"}


def test_empty_folders_are_copied_between_folders(source, dest):
    write(source, {"a": b"1"})
    for folder in source / "new/inner", source / "emptied", dest / "old/inner":
        folder.mkdir(parents=True)
    write(dest, {"emptied/file": b"2"})
    assert copy(source, dest).done.plan.make == ["new/inner"]
    assert (dest / "old/inner").is_dir()
    copy(source, dest, delete=True)
    found = {str(path.relative_to(dest)) for path in dest.rglob("*")}
    assert found == {"a", "emptied", "new", "new/inner"}


@pytest.mark.parametrize(
    ("link", "target"), [("d", ""), ("d/f", "f"), (".netfs", ""), (".netfs/stage", "")]
)
def test_a_symlink_in_the_destination_is_not_followed(
    source, dest, tmp_path, link, target
):
    outside = write(tmp_path / "outside", {"f": b"outside"})
    (dest / link).parent.mkdir(exist_ok=True)
    (dest / link).symlink_to(outside / target)
    with pytest.raises((NameClash, InvalidArgument), match="symlink"):
        copy(write(source, {"a": b"1", "d/f": b"2"}), dest, delete=True)
    assert read(outside) == {"f": b"outside"}
    assert (dest / "mine").exists()
    assert not (dest / "a").exists()


def test_nor_is_one_that_appears_at_the_last_moment(source, dest, tmp_path):
    outside = write(tmp_path / "outside", {"f": b"outside"})
    with (
        before(LocalWriter, "commit", lambda: (dest / "d").symlink_to(outside)),
        pytest.raises(StorageError, match="d/f"),
    ):
        copy(write(source, {"d/f": b"2"}), dest)
    assert read(outside) == {"f": b"outside"}


@pytest.mark.parametrize("name", ["../out", "d/../../out"])
def test_a_listed_path_that_leads_outside_is_left_out(dest, tmp_path, name):
    source = MemoryFileStore()
    source.write("a", b"1")
    source.write(name, b"2")
    assert copy(source, dest).left_out
    assert read(tmp_path) == {"dest/mine": b"0", "dest/a": b"1"}


@pytest.mark.parametrize(
    "lie",
    [{"name": "tree/../out"}, {"name": "other/out"}, {"sha512": "../../mine"}],
    ids=str,
)
def test_a_server_whose_listing_leads_outside_is_refused(
    server_tree, dest, tmp_path, monkeypatch, lie
):
    write(server_tree, {"a": b"1"})
    real = fields.read_page

    def read_page(header):
        return real({**header, "entries": [e | lie for e in header["entries"]]})

    monkeypatch.setattr(fields, "read_page", read_page)
    with pytest.raises(NetfsError):
        copy(server_tree, dest)
    assert read(dest) == {"mine": b"0"}
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("size", [10, LARGE])
def test_damaged_content_keeps_every_file_out_of_the_folder(
    server, server_tree, dest, size
):
    write(server_tree, {"mine": b"new", "z": content(size)})
    rot(server.folder / "tree/z")
    with pytest.raises(Damaged):
        copy(server_tree, dest)
    assert read(dest) == {"mine": b"0"}


def test_half_a_staged_file_is_not_trusted(source, dest):
    write(dest, {f".netfs/stage/{digest(b'whole')}": b"who"})
    copy(write(source, {"a": b"whole"}), dest)
    assert read(dest) == {"a": b"whole", "mine": b"0"}


def test_delete_notices_a_file_that_becomes_ignored_meanwhile(source, dest):
    late = {"mine": b"edited", ".gitignore": b"*\n"}
    with before(LocalWriter, "commit", lambda: write(dest, late)):
        copy(write(source, {"a": b"1"}), dest, delete=True)
    assert read(dest) == late | {"a": b"1"}
