import errno
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
from fsspec.tests import abstract

import netfs
from netfs.contrib import files
from netfs.contrib.fsspec import filesystem
from support.data import content, files_in, rot
from support.examples import examples, run_python
from support.fleet import store


@pytest.fixture
def fs(server):
    return fsspec.url_to_fs(f"netfs://{server.address}", skip_instance_cache=True)[0]


class TestSuitesOfFsspec(
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractOpenTests,
    abstract.AbstractPipeTests,
    abstract.AbstractPutTests,
    abstract.AbstractFixtures,
):
    @pytest.fixture
    def fs(self, fs):
        return fs

    @pytest.fixture
    def fs_path(self):
        return "top"

    @pytest.fixture
    def supports_empty_directories(self):
        return False


def test_the_example(server, folder, tmp_path):
    run_python(*examples("web.rst", "fsspec", server), cwd=tmp_path)
    assert files_in(folder)["reports/latest"] == b"2025.csv"
    assert server.status()["last_change"] == 1


def test_urls_keep_the_server_and_odd_names(fs, server):
    url = f"netfs://{server.address}/a b/c#d%20"
    with fsspec.open(url, "wb") as file:
        file.write(b"1")
    assert [fs.unstrip_protocol(name) for name in fs.find("/")] == [url]
    assert pickle.loads(pickle.dumps(fs)).cat_file(url) == b"1"
    assert fs._get_kwargs_from_urls("netfs://[::1]/a") == {"host": "::1", "port": 14000}


def test_listings_skip_over_subfolders(fs, conn, monkeypatch):
    monkeypatch.setattr(files, "_PAGE", 2)
    names = ["a.txt", *(f"a/{n}" for n in range(5)), "a/\U0010ffffz", "a0", "b/c/d"]
    store(conn, {f"top/{name}": b"123" for name in names})
    assert [(each["name"], each["type"], each["size"]) for each in fs.ls("top")] == [
        ("top/a.txt", "file", 3),
        ("top/a", "directory", 0),
        ("top/a0", "file", 3),
        ("top/b", "directory", 0),
    ]
    assert fs.ls("top/a0", detail=False) == ["top/a0"]
    with pytest.raises(FileNotFoundError):
        fs.ls("to")


@pytest.mark.parametrize("start", [None, 0, 3, -4, 20, -20])
def test_ranges_are_like_slices(fs, start):
    fs.pipe("a", data := b"0123456789")
    for end in (None, 0, 2, 7, -2, 20, -20):
        assert fs.cat_file("a", start, end) == data[start:end]


def test_a_range_transfers_only_its_block(relay, conn):
    store(conn, {"a": (data := content(1 << 20))})
    with fsspec.open(f"netfs://{relay.address}/a").fs.open("a", block_size=100) as file:
        file.seek(500_000)
        assert file.read(10) == data[500_000:500_010]
        assert file.cache.total_requested_bytes <= 110


def test_a_replaced_file_is_never_read_with_a_stale_size(fs, other):
    fs.pipe("d/a", b"short")
    assert fs.ls("d")[0]["size"] == fs.size("d/a") == 5
    with fs.open("d/a", cache_type="none") as file:
        assert file.read(2) == b"sh"
        copy = pickle.loads(pickle.dumps(file))
        store(other, {"d/a": b"much longer"})
        for handle in (file, copy):
            with pytest.raises(OSError, match="replaced") as caught:
                handle.read()
            assert caught.value.errno == errno.ESTALE
    assert fs.ls("d")[0]["size"] == 11
    with fs.open("d/a", size=5) as file:
        assert file.read() == fs.cat("d/a") == b"much longer"


def test_rot_fails_a_read_to_the_end(fs, folder, tmp_path):
    fs.pipe("a", content(1000))
    rot(folder / "a")
    with fs.open("a", block_size=100) as file, pytest.raises(netfs.Damaged):
        while file.read(70):
            pass
    with pytest.raises(netfs.Damaged):
        fs.get("a", str(tmp_path / "copy"))
    assert not (tmp_path / "copy").exists()


def change_much(fs):
    fs.pipe("piped", b"1")
    with fs.open("written", "w") as file:
        file.write("2")
    with fs.open("written", "ab") as file:
        file.write(b"3")
    fs.mv("old", "moved")
    fs.open("unclosed", "wb").write(b"4")
    assert fs.ls("", detail=False) == ["moved", "piped", "written"]


def test_a_transaction_is_one_commit(fs, folder, server):
    fs.pipe("old", b"0")
    with fs.transaction:
        with fs.transaction:
            change_much(fs)
        assert files_in(folder) == {"old": b"0"}
    expected = {"moved": b"0", "piped": b"1", "written": b"23", "unclosed": b"4"}
    assert (files_in(folder), server.status()["last_change"]) == (expected, 2)


def test_a_failed_transaction_leaves_nothing(fs, folder, server):
    fs.pipe("old", b"0")
    with pytest.raises(ZeroDivisionError), fs.transaction:
        change_much(fs)
        raise ZeroDivisionError
    with pytest.raises(netfs.CommitFailed), fs.transaction:
        change_much(fs)
        server.restart()
        fs.transaction.files.pop().discard()
    with pytest.raises(netfs.CommitFailed, match="within"), fs.transaction:
        change_much(fs)
        with pytest.raises(ZeroDivisionError), fs.transaction:
            raise ZeroDivisionError
    fs.pipe("later", b"5")
    assert files_in(folder) == {"old": b"0", "later": b"5"}


def test_transactions_by_call_and_commits_by_hand(fs, folder):
    fs.start_transaction()
    fs.pipe("a", b"1")
    assert files_in(folder) == {}
    fs.end_transaction()
    for name in "bc":
        with fs.open(name, "wb", autocommit=False) as file:
            file.write(b"2")
    assert files_in(folder) == {"a": b"1"}
    file.commit()
    with fs.transaction:
        fs.pipe("d", b"3")
    assert files_in(folder) == {"a": b"1", "c": b"2", "d": b"3"}


LAYERS = [("wb", None), ("w", None), ("wb", "gzip"), ("wt", "zip")]


@pytest.mark.parametrize(("mode", "compression"), LAYERS)
def test_a_write_is_whole_or_raises_and_keeps_the_old_file(
    server, other, mode, compression
):
    fs = fsspec.filesystem("netfs", host=server.address, lock_timeout=0)

    def opened(mode=mode):
        return fs.open("a", mode, compression=compression)

    data = b"text" if "b" in mode else "text"
    with fs.transaction:
        opened().write(data)
    with pytest.raises(ZeroDivisionError), opened() as file:
        file.write(data[:1])
        raise ZeroDivisionError
    other.delete("a")
    with pytest.raises(netfs.Locked), opened() as file:
        file.write(data[:2])
    with opened("rb") as file:
        assert file.read() == b"text"


def test_a_racing_writer_is_not_overwritten(fs):
    file = fs.open("a", "xb")
    fs.pipe("a", b"theirs")
    with pytest.raises(FileExistsError):
        file.close()
    assert fs.cat("a") == b"theirs"


def test_an_append_follows_what_a_racing_writer_stored(fs):
    fs.pipe("a", b"first")
    with fs.open("a", "ab") as file:
        file.write(b", mine")
        fs.pipe("a", b"theirs")
    assert fs.cat("a") == b"theirs, mine"


def test_nothing_is_removed_by_mistake(fs, nobody):
    fs.pipe("d/a", b"1")
    fs.mv("d/a", "d")
    fs.mv("d", "d/", recursive=True)
    with pytest.raises(IsADirectoryError):
        fs.rm("d")
    with pytest.raises(IsADirectoryError):
        fs.mv("d", "e")
    with pytest.raises(netfs.InvalidArgument, match="is not on"):
        fs.rm(f"netfs://{nobody.address}/d/a")
    assert fs.cat("d/a") == b"1"


@pytest.mark.parametrize(
    ("source", "target", "depth"),
    [("m", "m/old", None), ("m/*", "m/old/", None), ("m", "n", 1)],
)
def test_a_move_is_one_commit_and_loses_no_file(
    fs, server, folder, source, target, depth
):
    with fs.transaction:
        fs.pipe({"m/a": b"1", "m/s/b": b"2"})
    fs.mv(source, target, recursive=True, maxdepth=depth)
    assert sorted(files_in(folder).values()) == [b"1", b"2"]
    assert ("m/a" in files_in(folder), server.status()["last_change"]) == (False, 2)


def test_a_move_does_not_remove_what_it_has_not_copied(fs, other, folder, monkeypatch):
    fs.pipe({"in/a": b"1", "in/in/a": b"2"})
    with pytest.raises(netfs.InvalidArgument, match="overwrite"):
        fs.mv("in/", "in/in", recursive=True)
    move = filesystem._copy

    def move_and_be_overtaken(conn, found, *arguments, **keywords):
        move(conn, found, *arguments, **keywords)
        with pytest.raises(netfs.Locked):
            store(other, {found["name"]: b"3"})

    monkeypatch.setattr(filesystem, "_copy", move_and_be_overtaken)
    fs.mv("in", "out", recursive=True)
    assert files_in(folder) == {"out/a": b"1", "out/in/a": b"2"}


def test_a_transaction_object_can_be_used_again(fs, folder):
    transaction = fs.transaction
    for name in "ab":
        with transaction:
            fs.pipe(name, b"1")
    assert sorted(files_in(folder)) == ["a", "b"]


@pytest.mark.parametrize("call", ["exists", "isfile", "isdir", "find", "glob"])
def test_no_server_is_not_taken_for_no_file(fs, server, call):
    server.stop()
    with pytest.raises(netfs.Unreachable):
        getattr(fs, call)("a")


def test_plain_writers_of_one_name_all_succeed(fs):
    def work(number):
        fs.pipe("a", b"%d" % number)
        with fs.open("log", "ab") as file:
            file.write(b"%d" % number)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(10)))
    assert sorted(fs.cat("log")) == list(b"0123456789")


def test_no_finaliser_commits(fs, folder):
    fs.open("a", "wb").write(b"half")
    fs.open("b", "w").write("half")
    gc.collect()
    assert files_in(folder) == {}


def test_a_name_is_never_taken_for_a_pattern(fs, folder):
    fs.pipe({"d/[a]": b"1", "d/a": b"2"})
    assert fs.cat("d/[a]") == b"1"
    fs.copy("d", "e", recursive=True)
    fs.rm("d/[a]")
    assert files_in(folder) == {"d/a": b"2", "e/[a]": b"1", "e/a": b"2"}


def test_find_takes_a_few_requests(fs, relay):
    with fs.transaction:
        fs.pipe({f"top/{number}/a": b"" for number in range(50)})
    watched, requests = fsspec.filesystem("netfs", host=relay.address), []
    relay.up = lambda data: requests.append(data) or data
    assert len(watched.find("top")) == 50
    assert len(requests) <= 3


LIBRARIES = """
import sys, numpy, pandas, pyarrow, pyarrow.dataset, upath, zarr
url = sys.stdin.read()
frame = pandas.DataFrame({"k": ["x", "y"], "n": [1, 2]})
frame.to_csv(f"{url}/a.csv.gz", index=False)
assert pandas.read_csv(f"{url}/a.csv.gz").equals(frame)
frame.to_parquet(f"{url}/table", partition_cols=["k"])
assert sorted(pandas.read_parquet(f"{url}/table")["n"]) == [1, 2]
array = zarr.create_array(f"{url}/z", shape=(40,), chunks=(10,), dtype="i4")
array[:] = numpy.arange(40)
assert zarr.open_array(f"{url}/z")[:].sum() == 780
(path := upath.UPath(url) / "d/a.txt").write_text("text")
assert path.rename(path.with_name("b.txt")).read_text() == "text"
print(*sorted(each.name for each in upath.UPath(url).iterdir()))
"""


def test_libraries_work_as_on_s3(server):
    printed = run_python(LIBRARIES, input=f"netfs://{server.address}/top")
    assert printed.split() == ["a.csv.gz", "d", "table", "z"]
