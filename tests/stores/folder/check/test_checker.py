"""``netfs check``, and what a server makes of a damaged catalog before and after it."""

import contextlib
import os
import random
import shutil

import pytest

from netfs import errors
from netfs.core.records import Attributes
from netfs.stores.folder.check.checker import check_folder
from netfs.stores.folder.commitlog import checkpoint, files
from support import pool
from support.backups import described, refused, reported
from support.data import files_in, rot, unpack
from support.faults import Steps, snapshot
from support.fleet import store as store_files
from support.servers import netfs_command
from support.stores import commit, opened, put, read

LONG = "/".join(["long" * 50] * 9)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(files, "FILE_BYTES", 64 << 10)
    for name in "fsync", "fdatasync":
        monkeypatch.setattr(os, name, lambda fd: None)


@pytest.fixture
async def whole(folder):
    """What the stopped `folder` holds."""
    async with opened(folder) as store:
        transaction = store.begin()
        for number in range(60):
            how = Attributes(f"type/{number}", {"n": str(number)})
            await put(transaction, f"d/{number:02}", b"%d" % number, attributes=how)
        await put(
            transaction, LONG, b"", attributes=Attributes(None, {"k": "v" * 4000})
        )
        await transaction.commit("ab" * 16)
        await commit(store, {"d/07": None})
        await pool.share(store, b"shared", "one", "two")
        return await described(store)


def check(folder, rebuild=False):
    return check_folder(str(folder), rebuild, lambda done, total: None)


def everything(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def flip(path, bit):
    data = bytearray(path.read_bytes())
    data[bit // 8] ^= 1 << bit % 8
    path.write_bytes(data)


def zero_page_with(path, wanted):
    data = bytearray(path.read_bytes())
    start = data.index(wanted) // 4096 * 4096
    data[start : start + 4096] = bytes(4096)
    path.write_bytes(data)


async def answers_rightly_or_not_at_all(folder, whole):
    """Return whether the server has noticed anything."""
    noticed = []

    @contextlib.contextmanager
    def may_fail():
        try:
            yield
        except errors.StorageError as error:
            assert "netfs check" in str(error)
            noticed.append(error)

    with may_fail():
        async with opened(folder) as store:
            transaction = store.begin()
            for name, expected in whole.items():
                with may_fail():
                    found = await transaction.stat(name)
                    data = await read(transaction, name)
                    assert (data, found.mtime_ns, found.attributes) == expected
            with may_fail():
                page = await transaction.list("", "", 100)
                assert [each.name for each in page.entries] == list(whole)
            with may_fail():
                assert len((await store.changes(None, 100)).entries) == len(whole) + 1
            with may_fail():
                assert await store.outcome("ab" * 16, 0)
            status = await store.status()
            assert status["impaired"] or not noticed
            assert status["impaired"] or status["files"] == len(whole)
            noticed += status["problems"]
    return bool(noticed)


async def test_any_flipped_bit_of_the_catalog_is_harmless_or_noticed_and_mended(
    folder, whole, tmp_path
):
    data = (folder / ".netfs/catalog.db").read_bytes()
    used = [at for at, byte in enumerate(data) if byte or at % 4096 < 12]
    rng, outcomes = random.Random(0), []
    for _ in range(int(os.environ.get("NETFS_FLIPS", "60"))):
        copy = shutil.copytree(folder, tmp_path / "copy")
        flip(copy / ".netfs/catalog.db", bit := 8 * rng.choice(used) + rng.randrange(8))
        print("bit", bit)
        damage = check(copy).damage
        outcomes.append(await answers_rightly_or_not_at_all(copy, whole))
        assert damage or not outcomes[-1]
        report = check(copy, rebuild=True)
        assert report.damage == check(copy).damage == []
        async with opened(copy) as store:
            found = await described(store)
        assert found.keys() == whole.keys()
        assert {n for n in whole if found[n] != whole[n]} <= {*report.lost_attributes}
        assert len(report.lost_attributes) <= 1
        shutil.rmtree(copy)
    assert sum(outcomes) > len(outcomes) / 2


async def test_a_bad_row_fails_its_file_and_no_other(folder, whole):
    catalog = folder / ".netfs/catalog.db"
    flip(catalog, 8 * catalog.read_bytes().index(b"type/33"))
    async with opened(folder) as store:
        with pytest.raises(errors.StorageError, match=r"'d/33' fails.*netfs check"):
            await store.begin().stat("d/33")
        assert await read(store.begin(), "d/34") == b"34"
        await commit(store, {"new": b""})
    assert check(folder, rebuild=True).lost_attributes == []


@pytest.mark.parametrize("page", range(1, 24, 2))
async def test_a_zeroed_page_is_harmless_or_noticed(folder, whole, page):
    with open(folder / ".netfs/catalog.db", "r+b") as file:
        os.pwrite(file.fileno(), bytes(4096), 4096 * page)
    assert bool(check(folder).damage) == await answers_rightly_or_not_at_all(
        folder, whole
    )


async def test_a_large_catalog_is_checked_by_the_first_scan(folder, whole, monkeypatch):
    monkeypatch.setattr("netfs.stores.folder.catalog.verifier._AT_START", 0)
    zero_page_with(folder / ".netfs/catalog.db", b"type/33")
    assert await answers_rightly_or_not_at_all(folder, whole)


@pytest.mark.parametrize("length", [None, 0, 100, 30_000])
async def test_a_lost_catalog_is_refused_until_it_is_rebuilt(folder, whole, length):
    catalog = folder / ".netfs/catalog.db"
    catalog.unlink() if length is None else os.truncate(catalog, length)
    for _ in range(2):
        with pytest.raises(errors.StorageError, match=r"netfs check.*--rebuild"):
            async with opened(folder):
                pass
    assert [each.part for each in check(folder).damage] == ["catalog"]
    assert "d/33" in check(folder, rebuild=True).lost_attributes
    async with opened(folder) as store:
        found = await described(store)
    assert {n: each[0] for n, each in found.items()} == files_in(folder)


async def test_a_rebuild_loses_only_the_rows_of_a_lost_page_and_blesses_nothing(
    folder, whole
):
    zero_page_with(catalog := folder / ".netfs/catalog.db", b"type/33")
    old = catalog.read_bytes()
    for name in "d/33", "d/59":
        rot(folder / name)
    (folder / "d/34").unlink()
    report = check(folder, rebuild=True)
    assert sorted(each[1:] for each in report.damage) == [
        ("d/33", "corrupt"),
        ("d/34", "missing"),
        ("d/59", "corrupt"),
    ]
    assert 0 < len(report.lost_attributes) < 30
    assert (folder / report.kept / "catalog.db").read_bytes() == old
    async with opened(folder) as store:
        for name in "d/33", "d/34", "d/59":
            with pytest.raises(errors.Damaged):
                await read(store.begin(), name)
        for name in whole.keys() - {*report.lost_attributes, "d/34"}:
            assert (await store.begin().stat(name)).attributes == whole[name][2]
    assert len(check(folder, rebuild=True).damage) == 3


async def test_the_pool_tells_of_corrupt_files_when_no_catalog_does(folder, whole):
    (folder / "one").chmod(0o644)
    rot(folder / "one")
    assert [each.part for each in check(folder).damage] == ["pool", "file", "file"]
    (folder / ".netfs/catalog.db").unlink()
    assert {each.name for each in check(folder, rebuild=True).damage} == {"one", "two"}
    assert not pool.pooled(folder, b"shared").exists()


@pytest.fixture
async def crashed(folder, whole, tmp_path, monkeypatch):
    """A copy in whose log, and nowhere else, are three commits."""
    monkeypatch.setattr(checkpoint, "CHECKPOINT_INTERVAL", 1e6)
    async with opened(folder) as store:
        for name in "abc":
            transaction = store.begin()
            await put(transaction, name, name.encode(), attributes=Attributes("in/log"))
            await transaction.commit()
        image = snapshot(folder, tmp_path / "crashed")
    (image / "c").unlink()
    return image


async def test_a_crash_is_no_damage_and_a_check_changes_nothing(crashed):
    before, report = everything(crashed), check(crashed)
    assert (report.damage, [each.part for each in report.notes]) == ([], ["log"])
    assert everything(crashed) == before


async def test_a_rebuild_takes_the_sound_commits_around_a_damaged_one(crashed, whole):
    log = next(p for p in crashed.glob(".netfs/log.*") if b"in/log" in p.read_bytes())
    rot(log, 2 * files.BLOCK + 100)
    assert [each.part for each in check(crashed).damage] == ["log"]
    assert check(crashed, rebuild=True).lost_attributes == ["b"]
    async with opened(crashed) as store:
        found = await described(store)
    assert [found[name][2].content_type for name in "abc"] == ["in/log", None, "in/log"]
    assert {name: found[name] for name in whole} == whole


async def test_a_rebuild_can_be_stopped_at_any_step(folder, whole, tmp_path):
    flip(
        catalog := folder / ".netfs/catalog.db", 8 * catalog.read_bytes().index(b"e/33")
    )
    copies = []
    with Steps(
        lambda _: copies.append(snapshot(folder, tmp_path / f"at-{len(copies)}"))
    ).installed():
        check(folder, rebuild=True)
    for copy in copies:
        assert check(copy, rebuild=True).damage == []
        async with opened(copy) as store:
            assert await described(store) == whole


@pytest.mark.parametrize("sample", ["format-1", "format-1-backend"])
async def test_format_1_is_checked_as_it_is_and_can_be_rebuilt(
    folder, tmp_path, sample
):
    unpack(sample, folder)
    unpack(sample, tmp_path / "plain")
    before = {p: d for p, d in everything(folder).items() if "-shm" not in p.name}
    assert check(folder).damage == []
    assert everything(folder) == before
    assert check(folder, rebuild=True).lost_attributes == []
    async with opened(folder) as store, opened(tmp_path / "plain") as plain:
        assert await described(store) == await described(plain)
        assert store.id == plain.id


async def test_a_format_number_from_an_older_copy_does_not_hide_the_log(crashed):
    (crashed / ".netfs/format").write_text("1\n")
    async with opened(crashed) as store:
        assert await read(store.begin(), "c") == b"c"


@pytest.mark.parametrize("name", ["staging", "log.0", "lock", "format"])
async def test_the_wrong_kind_of_file_is_named_and_moved_aside(folder, whole, name):
    (path := folder / ".netfs" / name).rename(folder.parent / "old")
    path.touch() if name == "staging" else path.mkdir()
    with pytest.raises(errors.StorageError, match=f"{name}.*netfs check"):
        async with opened(folder):
            pass
    assert [each.name for each in check(folder).damage] == [f".netfs/{name}"]
    assert check(folder, rebuild=True).damage == []
    async with opened(folder) as store:
        assert await described(store) == whole


def test_the_command(server, conn, tmp_path):
    store_files(conn, {"fine": b"1", "rot\x1b": b"2", "gone": b"3", "edited": b"4"})
    folder = server.folder
    assert "already serving" in refused("check", folder)
    server.stop()
    assert "not a folder that netfs has served" in refused("check", tmp_path / "typo")
    assert reported("check", folder)["files"] == 4
    (folder / "edited").write_bytes(b"by hand")
    assert reported("check", folder)["notes"][0]["name"] == "edited"
    rot(folder / "rot\x1b")
    (folder / "gone").unlink()
    assert reported("check", folder, code=1)["damage"] == [
        {"part": "file", "name": "gone", "what": "missing"},
        {"part": "file", "name": "rot\x1b", "what": "corrupt"},
    ]
    assert b"damage: rot\\x1b: corrupt\n" in netfs_command("check", folder).stdout
