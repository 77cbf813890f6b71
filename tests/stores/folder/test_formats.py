"""Stores that earlier releases wrote."""

import pytest

from netfs import errors
from netfs.core.records import Attributes
from netfs.registry import Registry
from netfs.registry.server.service import RegistrySettings
from netfs.stores.folder.layout import FORMAT
from support.data import files_in, unpack
from support.pool import entry, lacks
from support.stores import contents, opened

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
    assert (released / ".netfs/format").read_text() == "1\n"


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
