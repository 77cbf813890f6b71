"""What ``upload`` takes."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zipfile

import pytest

import netfs
from support.data import LARGE, Unseekable, content, files_in

FORMS = [bytes, bytearray, memoryview, io.BytesIO, Unseekable, lambda d: iter([d, b""])]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [5, LARGE])
def test_a_body_of_another_length_stores_nothing(conn, folder, form, size):
    data = content(size)
    with conn:
        conn.upload("a", form(data), size=size)
        for wrong in size - 1, size + 1:
            with pytest.raises(netfs.UploadFailed):
                conn.upload("b", form(data), size=wrong)
    assert files_in(folder) == {"a": data}


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_a_decompressor_is_sent_whole_or_not_at_all(conn, folder, tmp_path, library):
    data, path = content(200_000) * 2, tmp_path / "packed"
    path.write_bytes(library.compress(data))
    with conn:
        with library.open(path) as file:
            conn.upload("a", file)
        path.write_bytes(path.read_bytes()[:-100])
        with library.open(path) as file, pytest.raises((netfs.UploadFailed, EOFError)):
            conn.upload("b", file)
    assert files_in(folder) == {"a": data}


def test_members_of_archives(conn, folder, tmp_path):
    (source := tmp_path / "m").write_bytes(data := content(LARGE))
    with tarfile.open(tmp_path / "t", "w") as tar:
        tar.add(source, "m")
    with zipfile.ZipFile(tmp_path / "z", "w") as archive:
        archive.write(source, "m")
    with conn:
        with tarfile.open(tmp_path / "t", "r|") as tar:
            conn.upload("tar", tar.extractfile(tar.next()))
        with zipfile.ZipFile(tmp_path / "z") as archive, archive.open("m") as member:
            conn.upload("zip", member)
    assert files_in(folder) == {"tar": data, "zip": data}


def test_a_pause_in_a_non_blocking_pipe_is_not_its_end(conn):
    out, into = os.pipe()
    os.set_blocking(out, False)
    with open(out, "rb") as pipe, open(into, "wb", buffering=0) as writer:
        writer.write(b"half")
        with pytest.raises(netfs.UploadFailed, match="blocking"):
            conn.upload("a", pipe)
