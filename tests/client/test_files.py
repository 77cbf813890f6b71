"""``conn.open``."""

import csv
import functools
import gc
import gzip
import io
import zipfile

import pytest

import netfs
from support.data import LARGE, content, files_in, rot


def test_csv_and_zipfile_take_them(conn, other):
    rows = [["é", "a\nb"], ["1", "2"]]
    with conn.open("a.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    with conn.open("a.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("large", content(LARGE))
    assert not other.exists("a.csv")
    conn.commit()
    with other.open("a.csv", newline="") as file:
        assert list(csv.reader(file)) == rows
    with other.open("a.zip", "rb") as file, zipfile.ZipFile(file) as archive:
        assert archive.read("large") == content(LARGE)


@pytest.mark.parametrize(
    "wrap", [lambda file: file, functools.partial(gzip.open, mode="wb")]
)
def test_a_write_that_is_left_by_an_exception_is_discarded(conn, folder, wrap):
    with pytest.raises(KeyError), conn.open("a", "wb") as file, wrap(file) as outer:
        outer.write(b"half")
        raise KeyError
    conn.commit()
    assert files_in(folder) == {}


@pytest.mark.parametrize("mode", ["w", "wb", "wrapped"])
def test_a_write_that_is_never_closed_is_discarded(conn, folder, mode):
    if mode == "wrapped":
        io.TextIOWrapper(conn.open("a", "wb"), "utf-8").write("half")
    else:
        conn.open("a", mode).write("half" if mode == "w" else b"half")
    gc.collect()
    conn.commit()
    assert files_in(folder) == {}


def test_a_reader_stays_on_its_version(conn, other):
    data = content(3 * LARGE)
    with conn:
        conn.upload("a", data)
    with conn.open("a", "rb") as file:
        assert file.read(5) == data[:5]
        with other:
            other.upload("a", b"new")
        file.seek(-5, io.SEEK_END)
        assert file.read() == data[-5:]
        file.seek(5)
        assert file.read() == data[5:]


def test_a_damaged_file_is_not_read(conn, folder):
    with conn:
        conn.upload("a", content(LARGE))
    rot(folder / "a", LARGE // 2)
    with pytest.raises(netfs.Damaged), conn.open("a", "rb") as file:
        file.read()


def test_mistakes_are_named(conn):
    with pytest.raises(netfs.NotFound):
        conn.open("a")
    with pytest.raises(netfs.InvalidArgument, match="mode"):
        conn.open("a", "a")
    with pytest.raises(netfs.InvalidName):
        conn.open("../a", "w")
