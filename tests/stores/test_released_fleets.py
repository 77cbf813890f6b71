"""Backends, a cache, a synced folder and a backup, as each release has left them."""

import json
from pathlib import Path

import pytest

import netfs
from netfs.registry import Registry
from netfs.trees import copy, sync
from support.data import files_in, unpack
from support.fleet import Fleet, healthy, served
from support.s3_clients import Bucket, md5_tag, s3_client
from support.servers import netfs_command
from support.trees import write

TREE = {"a": b"first", "d/語": bytes(100_000)}


@pytest.mark.parametrize("number", [1, 2])
def test_a_fleet_and_its_clients_go_on(number, tmp_path, spawn, configure):
    unpack(f"fleet-format-{number}", tmp_path)
    cachedir, synced = tmp_path / "cache", tmp_path / "synced"
    offline = netfs.init({"server": None, "cachedir": cachedir}).connect()
    assert Path(offline.get("tree/a")).read_bytes() == b"first"

    fleet = Fleet(spawn, configure, tmp_path)
    for name in "abc":
        fleet.backend(name)
    healthy(proxy := fleet.proxy("--quorum=majority", "--registry=r"))
    assert {k: v for k, v in served(proxy.conn).items() if k[0] == "t"} == {
        "typed": b"t",
        **{f"tree/{name}": data for name, data in TREE.items()},
    }
    typed = proxy.conn.stat("typed")
    assert (typed.content_type, typed.options) == ("a/b", {"k": "v"})
    with Registry(proxy.address) as registry:
        registry.fetch(tmp_path / "fetched", "p", "a")
    assert files_in(tmp_path / "fetched") == TREE | {"gone": b"soon"}

    state = synced / ".netfs/sync_state.jsonl"
    location = json.loads(state.read_text().partition("\n")[0])["location"]
    state.write_text(
        state.read_text().replace(location, f"netfs://{proxy.address}/tree")
    )
    result = sync(write(synced, {"a": b"second"}))
    # Without the state, both would be conflicts.
    assert (result.sent[0], result.deleted_here, result.conflicts) == (
        "a",
        ["gone"],
        {},
    )
    conn = netfs.init({"server": proxy.address, "cachedir": cachedir}).connect()
    assert Path(conn.get("tree/a")).read_bytes() == b"second"


def test_a_backup_of_format_2_restores_all_that_s3_and_trees_keep(
    tmp_path, start_server, closing
):
    unpack("fleet-format-2", tmp_path)
    server = start_server(s3={})
    assert netfs_command("check", tmp_path / "backup").returncode == 0
    done = netfs_command("restore", "-h", server.address, tmp_path / "backup")
    assert done.returncode == 0, done.stderr
    copy(f"netfs://{server.address}/tree", tmp_path / "out")
    assert (files_in(tmp_path / "out"), (tmp_path / "out/empty").is_dir()) == (
        TREE,
        True,
    )

    bucket = Bucket(closing(s3_client(server.s3)))
    head = bucket.head_object("k")
    assert (head["ETag"], head["CacheControl"]) == (md5_tag(b"v"), "x")
    assert bucket.get_object_tagging("k")["TagSet"] == [{"Key": "t", "Value": "1"}]
    (upload,) = bucket.list_multipart_uploads()["Uploads"]
    parts = {"Parts": [{"PartNumber": 1, "ETag": md5_tag(b"1")}]}
    bucket.complete_multipart_upload(
        "parts", UploadId=upload["UploadId"], MultipartUpload=parts
    )
    assert bucket.read("parts") == b"1"
