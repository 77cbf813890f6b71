"""Single objects: content, metadata, conditions, checksums and copies."""

import base64
import datetime
import hashlib
import socket
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.data import LARGE, content, eventually, files_in, rot, staged
from support.s3_clients import fails, md5_tag

PAST, FUTURE = (datetime.datetime(y, 1, 1, tzinfo=datetime.UTC) for y in (2001, 2101))
HEADERS = {
    "CacheControl": "max-age=5",
    "ContentDisposition": 'attachment; filename="a b"',
    "ContentEncoding": "identity",
    "ContentLanguage": "de",
    "ContentType": "text/x-odd; charset=utf-8",
    "Metadata": {"colour": "dark  blue", "empty": ""},
}
#: Each algorithm's published value for "123456789".
SUMS = {
    "CRC32": bytes.fromhex("cbf43926"),
    "CRC32C": bytes.fromhex("e3069283"),
    "CRC64NVME": bytes.fromhex("ae8b14860a799888"),
    "SHA1": hashlib.sha1(b"123456789").digest(),
    "SHA256": hashlib.sha256(b"123456789").digest(),
}


def b64(data):
    return base64.b64encode(data).decode()


@pytest.mark.parametrize("size", [0, 1, 300_000, LARGE, 17 << 20])
def test_an_object_is_a_plain_file_with_its_md5(bucket, folder, size):
    data = content(size)
    assert bucket.put("a/b", data)["ETag"] == md5_tag(data)
    assert files_in(folder) == {"bucket/a/b": data}
    assert bucket.read("a/b") == data
    head = bucket.head_object("a/b")
    assert (head["ETag"], head["ContentLength"]) == (md5_tag(data), size)
    assert head["ContentType"] == "binary/octet-stream"
    listed = bucket.list_objects_v2()["Contents"][0]
    assert listed["LastModified"] == head["LastModified"]


def test_any_legal_name_comes_back_as_itself(bucket, ask):
    keys = ["a b+c", "%2F%", "<&>\"'", "é/語/😀", "t\tn\nr\r", "\x01\x7f", "?#;=", " "]
    keys += ["\\", "~*", "..a", ".netfs/x", "x" * 255]
    for key in keys:
        bucket.put(key, key.encode())
        assert bucket.read(key) == key.encode()
    assert bucket.keys() == sorted(keys, key=str.encode)
    assert b"<Key>t&#x9;n&#xA;r&#xD;</Key>" in ask("GET", "/bucket").body
    keys.remove("\x01\x7f")  # no XML 1.0 request can name it
    deleted = bucket.delete_objects(Delete={"Objects": [{"Key": k} for k in keys]})
    assert [each["Key"] for each in deleted["Deleted"]] == keys
    assert bucket.keys() == ["\x01\x7f"]


@pytest.mark.parametrize(
    ("key", "code"),
    [
        *((key, "InvalidArgument") for key in ["a//b", "/a", "a/./b", "a/../b", "a\0"]),
        ("file/below", "InvalidRequest"),
        ("folder", "InvalidRequest"),
        ("x" * 256, "KeyTooLongError"),
        ("x/" * 512 + "x", "KeyTooLongError"),
    ],
)
def test_a_key_that_no_file_can_have_is_refused(bucket, key, code):
    for each in (keys := ["a/b", "file", "folder/a"]):
        bucket.put(each, b"old")
    with fails(400, code):
        bucket.put(key, b"new")
    with fails(404, "NoSuchKey"):
        bucket.read(key)
    bucket.delete_object(key)
    listed = bucket.keys()
    assert {each: bucket.read(each) for each in listed} == dict.fromkeys(keys, b"old")


def test_headers_metadata_and_overrides(bucket, ask):
    bucket.put("a", b"1", **HEADERS, Expires=FUTURE)
    head = bucket.head_object("a")
    assert {name: head[name] for name in HEADERS} == HEADERS
    assert head["ExpiresString"] == "Sat, 01 Jan 2101 00:00:00 GMT"
    head = bucket.head_object(
        "a", ResponseContentType="a/b", ResponseCacheControl="x\r\nEvil: 1"
    )
    assert (head["ContentType"], head["CacheControl"]) == ("a/b", "x  Evil: 1")
    bucket.put("a", b"2")
    assert bucket.head_object("a")["Metadata"] == {}
    ask("PUT", "/bucket/a", b"", {"x-amz-meta-a": "é".encode().decode("latin-1")})
    assert bucket.head_object("a")["Metadata"] == {"a": "=?UTF-8?B?w6k=?="}
    bucket.put("a", Metadata={"a": "x" * 2047})
    with fails(400, "MetadataTooLarge"):
        bucket.put("a", Metadata={"a": "x" * 2048})


def test_the_most_metadata_and_tags_fit_together(bucket):
    tags = [{"Key": f"{n}" * 128, "Value": "v" * 256} for n in range(10)]
    bucket.put("a", b"1", Metadata={"a": "x" * 2047})
    bucket.put_object_tagging("a", Tagging={"TagSet": tags})
    assert bucket.get_object_tagging("a")["TagSet"] == tags


def test_tags(bucket):
    tag = bucket.put("a", b"1", Tagging="b=2&a=x%20y")["ETag"]
    assert bucket.get_object_tagging("a")["TagSet"] == [
        {"Key": "a", "Value": "x y"},
        {"Key": "b", "Value": "2"},
    ]
    assert bucket.get_object("a", Range="bytes=0-")["TagCount"] == 2
    bucket.put_object_tagging("a", Tagging={"TagSet": [{"Key": "é", "Value": ""}]})
    assert bucket.get_object_tagging("a")["TagSet"] == [{"Key": "é", "Value": ""}]
    with fails(400, "InvalidTag"):
        bucket.put("a", Tagging="a=1&a=2")
    bucket.delete_object_tagging("a")
    assert bucket.get_object_tagging("a")["TagSet"] == []
    assert (bucket.head_object("a")["ETag"], bucket.read("a")) == (tag, b"1")
    with fails(404, "NoSuchKey"):
        bucket.delete_object_tagging("b")


def test_ranges(bucket):
    bucket.put("a", b"0123456789")
    for asked, data in {
        "2-4": b"234",
        "7-": b"789",
        "-2": b"89",
        "8-99": b"89",
    }.items():
        assert bucket.read("a", Range=f"bytes={asked}") == data
    assert bucket.head_object("a", Range="bytes=-3")["ContentRange"] == "bytes 7-9/10"
    assert bucket.read("a", Range="bytes=5-2") == b"0123456789"
    with fails(416, "InvalidRange"):
        bucket.read("a", Range="bytes=10-")


def test_conditions_on_reads_and_on_the_source_of_a_copy(bucket):
    tag = bucket.put("a", b"1")["ETag"]
    modified = bucket.head_object("a")["LastModified"]
    for conditions, status in [
        ({"IfMatch": tag.strip('"')}, 200),
        ({"IfMatch": '"x"'}, 412),
        ({"IfNoneMatch": tag}, 304),
        ({"IfModifiedSince": modified}, 304),
        ({"IfModifiedSince": PAST}, 200),
        ({"IfUnmodifiedSince": PAST}, 412),
        ({"IfMatch": tag, "IfUnmodifiedSince": PAST}, 200),
        ({"IfNoneMatch": tag, "IfModifiedSince": PAST}, 304),
    ]:
        on_source = {f"CopySource{name}": v for name, v in conditions.items()}
        if status == 200:
            assert bucket.read("a", **conditions) == b"1"
            bucket.copy_object("b", CopySource="bucket/a", **on_source)
            continue
        with fails(status):
            bucket.head_object("a", **conditions)
        with fails(412, "PreconditionFailed"):
            bucket.copy_object("b", CopySource="bucket/a", **on_source)


def test_conditions_on_writes(bucket):
    with fails(404, "NoSuchKey"):
        bucket.put("a", b"0", IfMatch='"x"')
    tag = bucket.put("a", b"1", IfNoneMatch="*")["ETag"]
    bucket.put("b", b"other")
    for refused in [
        lambda: bucket.put("a", b"2", IfNoneMatch="*"),
        lambda: bucket.put("a", content(LARGE), IfMatch='"x"'),
        lambda: bucket.copy_object("a", CopySource="bucket/b", IfNoneMatch="*"),
        lambda: bucket.delete_object("a", IfMatch='"x"'),
    ]:
        with fails(412, "PreconditionFailed"):
            refused()
    objects = [{"Key": "a", "ETag": '"x"'}, {"Key": "b"}, {"Key": "none"}]
    done = bucket.delete_objects(Delete={"Objects": objects, "Quiet": True})
    assert [each["Code"] for each in done["Errors"]] == ["PreconditionFailed"]
    assert "Deleted" not in done
    bucket.delete_object("a", IfMatch=bucket.put("a", b"2", IfMatch=tag)["ETag"])
    assert bucket.keys() == []


def test_writers_of_one_key_all_succeed_and_one_wins_a_condition(bucket):
    def create(number):
        bucket.put("same", b"%d" % number)
        try:
            return bucket.put("once", b"%d" % number, IfNoneMatch="*")["ETag"]
        except bucket.client.exceptions.ClientError as error:
            return error.response["Error"]["Code"]

    with ThreadPoolExecutor(8) as pool:
        results = sorted(pool.map(create, range(16)))
    assert results == [md5_tag(bucket.read("once")), *["PreconditionFailed"] * 15]


@pytest.mark.parametrize("name", SUMS)
def test_checksums_are_verified_and_returned(bucket, ask, name):
    header, value = f"x-amz-checksum-{name.lower()}", b64(SUMS[name])
    wrong = ask("PUT", "/bucket/a", b"12345678!", {header: value})
    assert (wrong.outcome, bucket.keys()) == ((400, "BadDigest"), [])
    assert ask("PUT", "/bucket/a", b"", {header: "AA=="}).status == 400
    assert (
        ask("PUT", "/bucket/a", b"123456789", {header: value}).headers[header] == value
    )
    mode = {"x-amz-checksum-mode": "ENABLED"}
    assert ask("GET", "/bucket/a", b"", mode).headers[header] == value
    assert header not in ask("GET", "/bucket/a").headers
    assert header not in ask("GET", "/bucket/a", b"", mode | {"range": "bytes=1-"})[1]
    found = bucket.get_object_attributes("a", ObjectAttributes=["Checksum"])
    assert found["Checksum"][f"Checksum{name}"] == value


@pytest.mark.parametrize("size", [5, LARGE, 17 << 20])
def test_a_wrong_or_short_body_stores_nothing(server, bucket, ask, folder, size):
    bucket.put("a", b"old")
    data, other = content(size), hashlib.md5(b"other").digest()
    for headers, code in [
        ({"content-md5": b64(other)}, "BadDigest"),
        ({"content-md5": "!"}, "InvalidDigest"),
        ({"x-amz-content-sha256": "0" * 64}, "XAmzContentSHA256Mismatch"),
    ]:
        assert ask("PUT", "/bucket/a", data, headers).outcome == (400, code)
    headers = ask.headers("PUT", "/bucket/a", "UNSIGNED-PAYLOAD", {})
    lines = [f"{k}: {v}\r\n" for k, v in (headers | {"content-length": size}).items()]
    with socket.create_connection(("127.0.0.1", server.s3.port)) as sock:
        sock.sendall(f"PUT /bucket/a HTTP/1.1\r\n{''.join(lines)}\r\n".encode())
        sock.sendall(data[:-1])
        sock.shutdown(socket.SHUT_WR)
        with sock.makefile("rb") as answer:
            assert b"IncompleteBody" in answer.read()
    assert bucket.read("a") == b"old"
    eventually(lambda: not staged(folder))


def test_copies(bucket, client):
    data = content(LARGE)
    bucket.put("é +%", data, **HEADERS, Tagging="a=1")
    source = {"CopySource": {"Bucket": "bucket", "Key": "é +%"}}
    result = bucket.copy_object("b", **source, Metadata={"not": "used"})
    assert result["CopyObjectResult"]["ETag"] == md5_tag(data)
    head = bucket.head_object("b", ChecksumMode="ENABLED")
    assert {name: head[name] for name in HEADERS} == HEADERS
    assert head["ChecksumCRC32"] == b64(zlib.crc32(data).to_bytes(4))
    assert bucket.get_object_tagging("b")["TagSet"] == [{"Key": "a", "Value": "1"}]
    with fails(400, "InvalidRequest"):
        bucket.copy_object("b", CopySource="bucket/b")
    new = {"MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"}
    bucket.copy_object("b", CopySource="bucket/b", **new, Metadata={"new": "1"})
    head = bucket.head_object("b")
    assert (head["Metadata"], head["ETag"]) == ({"new": "1"}, md5_tag(data))
    assert bucket.get_object_tagging("b")["TagSet"] == []
    assert bucket.read("b") == data
    for missing, code in [("bucket/none", "NoSuchKey"), ("none/b", "NoSuchBucket")]:
        with fails(404, code):
            bucket.copy_object("c", CopySource=missing)


def test_a_damaged_file_is_neither_served_nor_copied(bucket, folder, server):
    bucket.put("a", content(100_000))
    server.restart()
    rot(folder / "bucket/a")
    with fails(500, "InternalError"):
        bucket.copy_object("b", CopySource="bucket/a")
    with fails(500, "InternalError"):
        bucket.read("a")
    assert bucket.keys() == ["a"]


def test_an_edit_by_hand_does_not_keep_the_old_md5(bucket, folder, server):
    bucket.put("a", b"old", Metadata={"a": "1"})
    server.restart()
    (folder / "bucket/a").write_bytes(b"new")
    assert bucket.read("a") == b"new"
    head = bucket.head_object("a")
    assert head["ETag"].endswith('-1"')
    assert head["Metadata"] == {"a": "1"}


def test_conditions_hold_for_a_part_too(bucket):
    bucket.put("a", b"1")
    for condition in {"IfUnmodifiedSince": PAST}, {"IfMatch": '"x"'}:
        with fails(412, "PreconditionFailed"):
            bucket.read("a", PartNumber=1, **condition)
    assert bucket.read("a", PartNumber=1, IfMatch="*") == b"1"


def test_deletes_on_the_condition_of_a_size_or_a_time(bucket, ask):
    for name in "Size", "LastModifiedTime":
        bucket.put("a", b"123")
        modified = bucket.head_object("a")["LastModified"]
        wrong, right = (0, 3) if name == "Size" else (PAST, modified)
        with fails(412, "PreconditionFailed"):
            bucket.delete_object("a", **{f"IfMatch{name}": wrong})
        done = bucket.delete_objects(Delete={"Objects": [{"Key": "a", name: wrong}]})
        assert done["Errors"][0]["Code"] == "PreconditionFailed"
        for _ in "there", "gone":
            bucket.delete_object("a", **{f"IfMatch{name}": right})
            assert bucket.keys() == []
    assert ask("PUT", "/bucket/a", b"", {"x-amz-if-match-size": "1"}).status == 501


def test_a_checksum_that_is_announced_must_come(bucket, ask):
    named = {"x-amz-sdk-checksum-algorithm": "SHA256"}
    other = {"x-amz-checksum-crc32": b64(SUMS["CRC32"])}
    for headers, code in [(named, "InvalidRequest"), (named | other, "BadDigest")]:
        assert ask("PUT", "/bucket/a", b"123456789", headers).outcome == (400, code)
    assert bucket.keys() == []
