"""Stores that earlier releases wrote."""

import pytest

from netfs import errors
from netfs.core.records import Attributes
from netfs.registry import Registry
from netfs.registry.server.service import RegistrySettings
from netfs.stores.folder.check.checker import check_folder
from netfs.stores.folder.layout import FORMAT
from netfs.stores.folder.store import downgrade_folder
from support.data import files_in, unpack
from support.faults import snapshot
from support.pool import entry, lacks
from support.stores import commit, contents, opened

#: "last" is only in the journal, and "gone" is a tombstone.
FILES = {"a/text": b"hello", "run": b"#!", "語": bytes(100_000), "journalled": b"last"}


@pytest.fixture
def released(folder):
    unpack("format-1", folder)
    return folder


async def test_format_1_opens_whole(released):
    async with opened(released) as store:
        assert await contents(store) == files_in(released) == FILES
        found = {each.name: each for each in (await store.changes(None, 10)).entries}
        assert found["a/text"].attributes == Attributes("text/plain", {"k": "v"})
        assert found["run"].attributes == Attributes(executable=True)
        assert found["gone"].deleted
        assert (await store.status())["problems"] == []
    assert (released / ".netfs/format").read_text() == "2\n"


async def test_format_2_opens_whole_with_its_log_and_its_undecided_commits(folder):
    unpack("format-2", folder)
    assert check_folder(str(folder), False, lambda *progress: None).damage == []
    async with opened(folder) as store:
        assert store.voter.in_doubt() == ["1" * 16, "2" * 16]
        assert (await store.voter.inquire("3" * 16, 9)).value == "aborted"
        assert await store.voter.decide("1" * 16, 0, True)
        assert not await store.voter.decide("2" * 16, 0, False)
        more = {"one": b"shared", "two": b"shared", "in the catalog": b"undecided"}
        assert await contents(store) == files_in(folder) == FILES | more
        found = {each.name: each for each in (await store.changes(None, 10)).entries}
        assert found["a/text"].attributes == Attributes("text/plain", {"k": "v"})
        assert found["gone"].deleted
        assert await store.outcome("ab" * 16, 0)
        assert (await store.status())["problems"] == []


async def test_the_content_of_format_1_can_be_linked(released):
    async with opened(released) as store:
        transaction = store.begin()
        for name, data in FILES.items():
            assert not await lacks(transaction, data)
            await transaction.link(entry(f"copy/{name}", data))
        await transaction.commit()
    assert files_in(released / "copy") == FILES


def test_a_backend_of_format_1_keeps_its_pool_and_its_registry(
    folder, start_server, configure, tmp_path
):
    unpack("format-1-backend", folder)
    server = start_server(registry=RegistrySettings("r", [], None, None))
    conn, tree = configure(server).connect(), {"d/one": b"shared", "two": b"shared"}
    assert (conn.read("a/text"), conn.read("語")) == (b"hello", bytes(100_000))
    assert {name: conn.read(f"tree/{name}") for name in tree} == tree
    with Registry(server.address) as registry:
        assert registry.fetch(tmp_path / "out", "p", "a").version == "2"
        assert files_in(tmp_path / "out") == tree
        assert registry.publish(tmp_path / "out", "p", "a").version == "3"
        assert registry.project("p").usage == sum(map(len, tree.values()))
    status = server.status()
    assert (status["replica"], status["problems"]) == (True, [])


async def test_a_whole_store_of_a_newer_format_is_refused_untouched(released):
    (released / ".netfs/format").write_text(f"{FORMAT + 1}\n")
    before = files_in(released.parent)
    with pytest.raises(errors.StorageError, match="upgrade netfs"):
        async with opened(released):
            pass
    assert files_in(released.parent) == before


async def test_a_downgrade_completes_what_a_crash_left_and_can_be_undone(
    released, tmp_path
):
    async with opened(released) as store:
        await commit(store, {"new": bytes(70_000), "logged": b"only in the log"})
        image = snapshot(released, tmp_path / "image")
    assert await downgrade_folder(str(image))
    assert not await downgrade_folder(str(image))
    expected = FILES | {"new": bytes(70_000), "logged": b"only in the log"}
    assert files_in(image) == expected
    assert (image / ".netfs/format").read_text() == "1\n"
    assert not list(image.glob(".netfs/log*"))
    async with opened(image) as store:
        assert await contents(store) == expected
        # Format 1 may have replaced the file since, and left the checksum.
        assert store.catalog.get("new").crc32 is None


async def test_a_downgrade_needs_a_stopped_server_and_its_folder(released, tmp_path):
    async with opened(released):
        with pytest.raises(errors.StorageError, match="already serving"):
            await downgrade_folder(str(released))
    with pytest.raises(errors.StorageError, match="not a folder that netfs has served"):
        await downgrade_folder(str(tmp_path / "typo"))
    assert not (tmp_path / "typo").exists()
