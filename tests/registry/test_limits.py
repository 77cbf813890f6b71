"""A publish past a limit is refused early, and no limit stands in for another."""

import functools
import json
import tracemalloc

import pytest

import netfs
from netfs.app import ServiceSettings
from netfs.registry import uploads
from netfs.registry.server.service import RegistrySettings
from netfs.registry.sources import SourceFolder
from netfs.server.limits import Limits
from support.data import content, digest, eventually, files_in
from support.etcd import needs_etcd
from support.pool import pool_files
from support.raw import body

MAJORITY, CLUSTER = "proxy with a majority", pytest.param("cluster", marks=needs_etcd)
WHERE = {"project": "p", "asset": "x"}


@pytest.fixture
def limited(start_server, monkeypatch):
    """Starts a server that has these limits, or a proxy whose backends have them."""

    def limited(kind="folder", **limits):
        if kind != "folder":
            settings = functools.partial(ServiceSettings, limits=Limits(**limits))
            monkeypatch.setattr("support.kinds.ServiceSettings", settings)
            limits = {}
        return start_server(kind=kind, registry=RegistrySettings("reg"), **limits)

    return limited


@pytest.mark.parametrize("kind", ["folder", MAJORITY, CLUSTER])
@pytest.mark.parametrize("streamed", [False, True], ids=["whole", "streamed"])
def test_the_size_of_a_file_limits_neither_the_list_nor_the_manifest(
    kind, streamed, limited, client, tree, tmp_path, monkeypatch
):
    if streamed:
        for module in "backends", "replicated", "cluster.content":
            monkeypatch.setattr(f"netfs.stores.{module}.upload.SMALL", 1000)
    registry = client(limited(kind, max_file_size=1024))
    source = tree(files := {f"{number:0100}": b"1" for number in range(8)})
    for _ in "a manifest", "and links":
        registry.publish(source, "p", "x")
    registry.fetch(tmp_path / "out", "p", "x")
    assert files_in(tmp_path / "out") == files


def test_repair_brings_back_a_manifest_that_is_over_the_limit(
    limited, client, tree, folder, raw
):
    server = limited(MAJORITY, max_file_size=1024)
    client(server).publish(tree(dict.fromkeys("abcdefgh", b"1")), "p", "x")
    manifest = folder / "a/reg/p/x/1/..manifest"
    eventually(manifest.exists)
    manifest.unlink()
    raw(server).hello().call("scrub", prefix="reg")
    eventually(manifest.exists)


@pytest.mark.parametrize("kind", ["folder", MAJORITY])
def test_a_client_cannot_pass_its_file_off_as_generated(kind, limited, raw):
    wire = raw(limited(kind, max_file_size=1024)).hello()
    put = {"name": "..manifest", "body": True, "generated": True}
    assert wire.call("put", body(bytes(1025)), **put)["error"] == "limit-exceeded"


@pytest.mark.parametrize("kind", ["folder", MAJORITY, CLUSTER])
def test_too_large_a_file_is_refused_before_any_is_read(
    kind, limited, client, raw, tree, monkeypatch
):
    server = limited(kind, max_file_size=1024)
    monkeypatch.delattr(SourceFolder, "describe")
    with pytest.raises(netfs.LimitExceeded, match=r"'z'.*--max-file-size"):
        client(server).publish(tree({"a": b"1", "z": content(1025)}), "p", "x")
    file = {"path": "z", "size": 1025, "sha512": digest(b""), "mtime_ns": 0}
    assert "--max-file-size" in raw(server).hello().publish(WHERE, [file])["message"]


def test_a_token_must_be_an_administrators_to_send_generated_files(
    start_server, issuer, raw
):
    server = start_server(authenticator=issuer.authenticator(), max_file_size=1024)
    wire = raw(server).hello(token=issuer.token(write=[""]), lease=True)
    put = {"name": "..manifest", "body": True, "generated": True}
    assert wire.call("put", body(bytes(1025)), **put)["error"] == "limit-exceeded"


def test_too_many_files_are_refused_before_any_is_read(
    limited, client, tree, monkeypatch
):
    registry = client(limited(max_operations=2))
    registry.publish(tree({"folders/do/not/count/a": b"", "b/c/d": b""}), "p", "x")
    monkeypatch.delattr(SourceFolder, "describe")
    with pytest.raises(netfs.LimitExceeded, match="--max-operations"):
        registry.publish(tree(dict.fromkeys("abc", b"")), "p", "x")


def test_the_backends_operations_are_counted_before_content_is_sent(
    limited, client, tree, folder
):
    registry = client(limited(MAJORITY, max_operations=10))
    with pytest.raises(netfs.LimitExceeded, match="backends' --max-operations"):
        registry.publish(tree(dict.fromkeys("abc", b"1")), "p", "x")
    assert not any(pool_files(folder / backend) for backend in "abc")
    registry.publish(tree(dict.fromkeys("ab", b"1")), "p", "x")


@pytest.mark.parametrize("start", [b'{"files":[', b'{"files":[{"other":['])
@pytest.mark.parametrize("each", [b"{},", b"[],", b'"ab",', b"0.5,"])
def test_a_long_list_is_refused_without_being_parsed(start, each):
    text = start + each * 100_000
    tracemalloc.start()
    try:
        with pytest.raises(netfs.LimitExceeded):
            uploads.read_items(text, 100)
        assert tracemalloc.get_traced_memory()[1] < len(text) // 4
    finally:
        tracemalloc.stop()


def test_what_is_in_a_path_does_not_count_as_files():
    file = {"path": '\\"{[,' * 50, "size": 0, "sha512": digest(b""), "mtime_ns": 0}
    text = json.dumps({"files": [file | {"executable": True}] * 3}).encode()
    assert [item.path for item in uploads.read_items(text, 3)] == [file["path"]] * 3
