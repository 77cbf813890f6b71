import contextlib
import errno
import os

from netfs.core.filetree import FileTree


def read(tree, name):
    with open(tree.open(name)[0], "rb") as file:
        return file.read()


def test_a_read_can_leave_the_access_time_alone(tmp_path):
    (path := tmp_path / "a").write_bytes(b"content")
    os.utime(path, (1, 2))
    with contextlib.closing(FileTree(str(tmp_path), access_times=False)) as tree:
        assert read(tree, "a") == b"content"
    assert path.stat().st_atime == 1


def test_a_file_of_another_owner_is_read_all_the_same(tmp_path, monkeypatch):
    def as_another_user(path, flags, real=os.open, **where):
        if flags & os.O_NOATIME:
            raise OSError(errno.EPERM, "only the owner may")
        return real(path, flags, **where)

    (tmp_path / "a").write_bytes(b"content")
    monkeypatch.setattr(os, "open", as_another_user)
    with contextlib.closing(FileTree(str(tmp_path), access_times=False)) as tree:
        assert read(tree, "a") == b"content"
