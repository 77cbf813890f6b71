"""Multipart uploads."""

import base64
import hashlib
import zlib

import pytest
import trio

from netfs.frontends.s3.operations import storing
from netfs.frontends.s3.requests import call
from support.data import content, eventually, files_in, rot
from support.s3_clients import PART, Bucket, fails, md5_tag, s3_client

FIRST = content(PART)


def uploads(bucket, **arguments):
    found = bucket.list_multipart_uploads(**arguments).get("Uploads", [])
    return [(each["Key"], each["UploadId"]) for each in found]


def test_parts_become_one_plain_file_across_a_restart(server, bucket, folder):
    bucket.put("a", b"old")
    upload = bucket.begin("a", FIRST, b"end", Metadata={"k": "v"}, ContentType="a/b")
    server.restart()
    assert files_in(folder) == {"bucket/a": b"old"}
    tag = bucket.complete_multipart_upload("a", **upload)["ETag"]
    digests = hashlib.md5(FIRST).digest() + hashlib.md5(b"end").digest()
    assert tag == md5_tag(digests)[:-1] + '-2"'
    assert files_in(folder) == {"bucket/a": FIRST + b"end"}
    head = bucket.head_object("a", PartNumber=2)
    assert (head["Metadata"], head["ContentType"]) == ({"k": "v"}, "a/b")
    assert (head["PartsCount"], bucket.read("a", PartNumber=2)) == (2, b"end")
    assert bucket.complete_multipart_upload("a", **upload)["ETag"] == tag
    assert (uploads(bucket), server.status()["bytes"]) == ([], PART + 3)


def test_a_refused_completion_can_be_tried_again(bucket):
    upload = bucket.begin("a", b"small", FIRST, b"end")
    one, two, three = upload.pop("MultipartUpload")["Parts"]

    def complete(*parts, **more):
        chosen = {"Parts": list(parts)}
        bucket.complete_multipart_upload("a", MultipartUpload=chosen, **upload, **more)

    for parts, code in [
        ([one, two], "EntityTooSmall"),
        ([three, two], "InvalidPartOrder"),
        ([two, three | {"PartNumber": 4}], "InvalidPart"),
        ([two, three | {"ETag": one["ETag"]}], "InvalidPart"),
        ([], "MalformedXML"),
    ]:
        with fails(400, code):
            complete(*parts)
    bucket.put("a", b"old")
    with fails(412, "PreconditionFailed"):
        complete(two, three, IfNoneMatch="*")
    complete(two, three, IfMatch=md5_tag(b"old"))
    assert bucket.read("a") == FIRST + b"end"


def test_listing_and_aborting(bucket):
    begun = [(key, bucket.begin(key, b"1", b"22")["UploadId"]) for key in "bab"]
    begun.append(("c/d", bucket.begin("c/d")["UploadId"]))
    pages = bucket.client.get_paginator("list_multipart_uploads").paginate(
        Bucket="bucket", PaginationConfig={"PageSize": 1}
    )
    assert list(map(tuple, pages.search("Uploads[].[Key, UploadId]"))) == sorted(begun)
    found = bucket.list_multipart_uploads(Delimiter="/")["CommonPrefixes"]
    assert found == [{"Prefix": "c/"}]
    ours = {"UploadId": begun[1][1]}
    page = bucket.list_parts("a", **ours, MaxParts=1)
    assert (page["IsTruncated"], page["NextPartNumberMarker"]) == (True, 1)
    (part,) = bucket.list_parts("a", **ours, PartNumberMarker=1)["Parts"]
    assert (part["Size"], part["ETag"]) == (2, md5_tag(b"22"))
    with fails(400, "InvalidArgument"):
        bucket.upload_part("a", **ours, PartNumber=10_001)
    with fails(404, "NoSuchUpload"):
        bucket.list_parts("b", **ours)
    bucket.abort_multipart_upload("a", **ours)
    with fails(404, "NoSuchUpload"):
        bucket.upload_part("a", **ours, PartNumber=1)
    assert uploads(bucket, Prefix="a") == bucket.keys() == []


def test_parts_can_be_copied(bucket):
    bucket.put("source", FIRST + b"0123456789")
    ours = {"UploadId": bucket.begin("a")["UploadId"]}

    def copy(number, span):
        where = {"CopySource": "bucket/source", "CopySourceRange": f"bytes={span}"}
        done = bucket.upload_part_copy("a", **ours, **where, PartNumber=number)
        return {"PartNumber": number, "ETag": done["CopyPartResult"]["ETag"]}

    with fails(400, "InvalidArgument"):
        copy(1, f"0-{PART + 10}")
    parts = [copy(1, f"0-{PART - 1}"), copy(7, f"{PART + 2}-{PART + 4}")]
    bucket.complete_multipart_upload("a", **ours, MultipartUpload={"Parts": parts})
    assert bucket.read("a") == FIRST + b"234"


@pytest.mark.parametrize("kind_of_sum", ["COMPOSITE", "FULL_OBJECT"])
def test_checksums(bucket, kind_of_sum):
    def crc(data):
        return zlib.crc32(data).to_bytes(4)

    how = {"ChecksumType": kind_of_sum}
    upload = bucket.begin("a", FIRST, b"end", ChecksumAlgorithm="CRC32", **how)
    with fails(400, "BadDigest"):
        bucket.complete_multipart_upload("a", **upload, **how, ChecksumCRC32="AAAAAA==")
    value = base64.b64encode(crc(FIRST + b"end")).decode()
    if kind_of_sum == "COMPOSITE":
        value = base64.b64encode(crc(crc(FIRST) + crc(b"end"))).decode() + "-2"
    assert bucket.complete_multipart_upload("a", **upload)["ChecksumCRC32"] == value
    head = bucket.head_object("a", ChecksumMode="ENABLED")
    assert (head["ChecksumCRC32"], head["ChecksumType"]) == (value, kind_of_sum)


def test_a_slow_completion_keeps_its_client_waiting(bucket, ask, monkeypatch):
    async def slowly(*arguments):
        await trio.sleep(0.1)
        return await store(*arguments)

    upload, store = bucket.begin("a", b"1"), storing.store
    monkeypatch.setattr(call, "_PATIENCE", 0.01)
    monkeypatch.setattr(storing, "store", slowly)
    tag = upload["MultipartUpload"]["Parts"][0]["ETag"]
    part = f"<Part><PartNumber>1</PartNumber><ETag>{tag}</ETag></Part>"
    body = f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode()
    answer = ask("POST", f"/bucket/a?uploadId={upload['UploadId']}", body)
    assert answer.headers["transfer-encoding"] == "chunked"
    assert answer.body.endswith(b"</CompleteMultipartUploadResult>")
    assert bucket.read("a") == b"1"


def test_an_abandoned_upload_expires(start_server, server, bucket, closing):
    bucket.begin("a", b"1")
    bucket.put("kept", b"22")
    server.stop()
    hasty = start_server(s3={"s3_upload_expiry": 0.05})
    bucket = Bucket(closing(s3_client(hasty.s3)))
    eventually(lambda: not uploads(bucket))
    assert (bucket.keys(), hasty.status()["bytes"]) == (["kept"], 2)


@pytest.mark.parametrize("checksum", [{}, {"ChecksumAlgorithm": "CRC32"}])
def test_a_part_that_has_rotted_is_not_joined(bucket, folder, checksum):
    upload = bucket.begin("a", FIRST, **checksum)
    rot(next((folder / ".netfs/s3/parts").glob("*/00001")))
    with fails(500, "InternalError"):
        bucket.complete_multipart_upload("a", **upload)
    assert files_in(folder) == {}


def test_only_the_same_completion_can_be_repeated(bucket):
    upload = bucket.begin("a", b"1", b"2")
    one, two = upload.pop("MultipartUpload")["Parts"]
    bucket.complete_multipart_upload("a", **upload, MultipartUpload={"Parts": [one]})
    for parts in [two], [one, two], [one | {"ETag": "junk"}]:
        with fails(404, "NoSuchUpload"):
            bucket.complete_multipart_upload(
                "a", **upload, MultipartUpload={"Parts": parts}
            )


def test_an_object_tells_of_its_parts_and_their_checksums(bucket):
    upload = bucket.begin("a", FIRST, b"end", ChecksumAlgorithm="SHA256")
    bucket.complete_multipart_upload("a", **upload)
    one, two = (part["ChecksumSHA256"] for part in upload["MultipartUpload"]["Parts"])

    def page(**how):
        found = bucket.get_object_attributes(
            "a", ObjectAttributes=["ObjectParts"], **how
        )
        return found["ObjectParts"]

    first, second = page(MaxParts=1), page(PartNumberMarker=1)
    assert first["Parts"] == [{"PartNumber": 1, "Size": PART, "ChecksumSHA256": one}]
    assert second["Parts"] == [{"PartNumber": 2, "Size": 3, "ChecksumSHA256": two}]
    assert (first["IsTruncated"], second["IsTruncated"]) == (True, False)
    assert (first["NextPartNumberMarker"], first["TotalPartsCount"]) == (1, 2)
    head = bucket.head_object("a", PartNumber=2, ChecksumMode="ENABLED")
    assert (head["ChecksumSHA256"], bucket.read("a", PartNumber=2)) == (two, b"end")
    bucket.complete_multipart_upload("a", **bucket.begin("a", b"1"))
    assert page() == {"TotalPartsCount": 1}


def test_an_abort_on_the_condition_of_a_time(bucket):
    ours = {"UploadId": bucket.begin("a")["UploadId"]}
    began = bucket.list_multipart_uploads()["Uploads"][0]["Initiated"]
    with fails(412, "PreconditionFailed"):
        bucket.abort_multipart_upload("a", **ours, IfMatchInitiatedTime="2001-01-01")
    bucket.abort_multipart_upload("a", **ours, IfMatchInitiatedTime=began)
    assert uploads(bucket) == []
