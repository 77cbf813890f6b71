"""S3 on every kind of store, and beside the other frontends."""

import re

import pytest
import trio

import netfs
from netfs.errors import InvalidName
from netfs.frontends.s3.operations import storing
from support.backups import reported
from support.data import LARGE, content, eventually
from support.fleet import healthy
from support.kinds import KINDS
from support.processes import Endpoint
from support.s3_clients import PART, Bucket, md5_tag, s3_client
from support.security import FULL
from support.web import ASSETS, metrics


@pytest.mark.parametrize("kind", KINDS)
def test_all_frontends_share_the_files_and_nothing_else(server, bucket, web, kind):
    conn, http = netfs.connect(server.address, token=FULL), web(server, FULL)
    bucket.put("folder/")
    bucket.put("large", content(LARGE), Metadata={"k": "v"}, Tagging="a=1")
    bucket.put_object_tagging("large", Tagging={"TagSet": []})
    bucket.copy_object("copy", CopySource="bucket/large")
    upload = bucket.begin("joined", content(PART), b"end")
    with conn:
        conn.upload("Other_Folder/page.html", b"native")
    names = ["Other_Folder/page.html", "bucket/copy", "bucket/large"]
    assert [each.name for each in conn.list()] == names
    assert len(http.get(ASSETS).json()["assets"]) == server.status()["files"] == 3
    assert conn.stat("bucket/large").options == {"k": "v"}
    assert http.get(f"{ASSETS}/bucket/copy").content == content(LARGE)
    with pytest.raises(InvalidName):
        conn.read(".netfs/s3/folders/bucket/\x01")

    bucket.complete_multipart_upload("joined", **upload)
    assert conn.read("bucket/joined") == content(PART) + b"end"
    assert bucket.head_object("copy")["ETag"] == md5_tag(content(LARGE))
    assert bucket.keys() == ["copy", "folder/", "joined", "large"]
    other = Bucket(bucket.client, "Other_Folder")
    head = other.head_object("page.html")
    assert re.fullmatch('"[0-9a-f]{32}-1"', head["ETag"])
    assert head["ContentType"] == "text/html"
    other.delete_object("page.html")
    assert other.keys() == []  # the bucket outlasts its last key
    assert [key for key in metrics(http) if {"s3", "HeadObject"} <= set(key)]


def test_a_backup_has_buckets_and_uploads(
    server, bucket, start_server, tmp_path, closing
):
    bucket.put("a", b"1")
    bucket.put("folder/")
    upload, backup = bucket.begin("b", b"2"), tmp_path / "backup"
    for _ in range(2):
        reported("backup", "-h", server.address, "--token", FULL, backup)
    reported("check", backup)
    target = start_server(tmp_path / "target", s3={})
    (client := closing(s3_client(target.s3))).create_bucket(Bucket="later")
    reported("restore", "-h", target.address, "--replace", backup)
    assert [each["Name"] for each in client.list_buckets()["Buckets"]] == ["bucket"]
    (restored := Bucket(client)).complete_multipart_upload("b", **upload)
    assert restored.keys() == ["a", "b", "folder/"]
    assert restored.head_object("a")["ETag"] == md5_tag(b"1")


def test_an_upload_is_repaired_and_finished_through_another_proxy(
    start_server, spawn, tmp_path, closing
):
    backends = [start_server(tmp_path / name) for name in "abc"]

    def through_a_new_proxy():
        port, flags = closing(Endpoint()), [f"-b{each.address}" for each in backends]
        proxy = spawn("proxy", *flags, "--quorum=majority", "--s3", port.port)
        healthy(proxy)
        return Bucket(closing(s3_client(port)))

    first, second = through_a_new_proxy(), through_a_new_proxy()
    backends[0].stop()
    first.create_bucket()
    upload = first.begin("a", content(PART), b"end")
    backends[0].start()
    eventually(lambda: backends[0].status()["bytes"] == backends[1].status()["bytes"])
    second.complete_multipart_upload("a", **upload)
    assert first.read("a") == content(PART) + b"end"


@pytest.mark.parametrize("kind", ["folder", "proxy"])
def test_tagging_does_not_undo_a_write_that_overtakes_it(bucket, monkeypatch, kind):
    async def overtaken(*arguments):
        await trio.to_thread.run_sync(lambda: bucket.put("a", b"1", ContentType="c/d"))
        return await rewrite(*arguments)

    bucket.put("a", b"1", ContentType="a/b")
    rewrite = storing.rewrite
    monkeypatch.setattr(storing, "rewrite", overtaken)
    bucket.put_object_tagging("a", Tagging={"TagSet": [{"Key": "k", "Value": "v"}]})
    head = bucket.head_object("a")
    assert (head["ContentType"], head["TagCount"]) == ("c/d", 1)
