"""Buckets, and listings against a model of S3's rules."""

import itertools
import random

import pytest

from support.data import files_in
from support.kinds import KINDS
from support.s3_clients import Bucket, fails


def test_the_life_of_a_bucket(client, server, folder):
    bucket = Bucket(client, "new")
    for call in bucket.list_objects, bucket.delete_bucket, lambda: bucket.put("a"):
        with fails(404, "NoSuchBucket"):
            call()
    bucket.create_bucket(CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
    server.restart()
    assert bucket.get_bucket_location()["LocationConstraint"] == "eu-west-1"
    assert [each["Name"] for each in client.list_buckets()["Buckets"]] == ["new"]
    for key in "a", "folder/":
        bucket.put(key)
        with fails(409, "BucketNotEmpty"):
            bucket.delete_bucket()
        bucket.delete_object(key)
    bucket.begin("unfinished", b"1")
    bucket.delete_bucket()
    with fails(404):
        bucket.head_bucket()
    assert (client.list_buckets()["Buckets"], files_in(folder)) == ([], {})
    assert server.status()["bytes"] == 0


@pytest.mark.parametrize(
    "name", ["ab", "UPPER", "a_b", "a..b", "a.-b", "a-.b", "1.2.3.4", "x" * 64]
)
def test_names_that_s3_refuses(client, name):
    with fails(400, "InvalidBucketName"):
        client.create_bucket(Bucket=name)


def test_buckets_come_in_pages(client):
    for name in (names := ["aaa", "aaa-b", "aaa.b", "bbb"]):
        client.create_bucket(Bucket=name)
    pages = client.get_paginator("list_buckets").paginate(
        PaginationConfig={"PageSize": 1}
    )
    assert list(pages.search("Buckets[].Name")) == names
    found = client.list_buckets(Prefix="b")["Buckets"]
    assert [each["Name"] for each in found] == ["bbb"]


def expected(keys, prefix, delimiter, after):
    found = set()
    for key in keys:
        if key.startswith(prefix):
            at = key.find(delimiter, len(prefix)) if delimiter else -1
            found.add(key if at < 0 else key[: at + len(delimiter)])
    return sorted((key for key in found if key > after), key=str.encode)


@pytest.mark.parametrize("kind", KINDS)
def test_every_listing_follows_the_rules(bucket, client, kind):
    rng = random.Random(0)
    folders = ["", "a/", "a/a/", "a-/", "a0/", "é/", "a/b c/", "\U0010ffff/"]
    leaves = ["", "a.", "a+", "b", "0", "\uffee", "😀"]
    keys = rng.sample(sorted(map("".join, itertools.product(folders, leaves)))[1:], 35)
    for key in keys:
        bucket.put(key)
    for _ in range(40):
        prefix = rng.choice(keys)[: rng.randrange(4)]
        after = rng.choice(keys)[: rng.choice([0, 0, 1, 2, 9])]
        delimiter = rng.choice(["", "/", "/", "a", "a/", "+"])
        operation, marker, tag = rng.choice(
            [
                ("list_objects", "Marker", "Contents"),
                ("list_objects_v2", "StartAfter", "Contents"),
                ("list_object_versions", "KeyMarker", "Versions"),
            ]
        )
        asked = {"Prefix": prefix, "Delimiter": delimiter, marker: after}
        found, size = [], rng.choice([1, 3, 1000])
        for page in client.get_paginator(operation).paginate(
            Bucket="bucket", PaginationConfig={"PageSize": size}, **asked
        ):
            names = [each["Key"] for each in page.get(tag, [])]
            names += [each["Prefix"] for each in page.get("CommonPrefixes", [])]
            assert len(names) == size if page["IsTruncated"] else len(names) <= size
            found += sorted(names)
        assert found == expected(keys, prefix, delimiter, after), asked


def test_parameters(bucket, ask):
    bucket.put("a")
    empty = bucket.list_objects_v2(MaxKeys=0)
    assert (empty["KeyCount"], empty["IsTruncated"]) == (0, False)
    assert bucket.keys(Prefix="../") == bucket.keys(Prefix="/") == []
    assert "Owner" in bucket.list_objects_v2(FetchOwner=True)["Contents"][0]
    (version,) = bucket.list_object_versions()["Versions"]
    assert (version["VersionId"], version["IsLatest"]) == ("null", True)
    for query in "max-keys=-1", "encoding-type=x", "list-type=2&continuation-token=!":
        assert ask("GET", f"/bucket?{query}").outcome == (400, "InvalidArgument")


def test_a_page_of_folders_skips_what_is_in_them(server, bucket, folder, monkeypatch):
    server.stop()
    for number in range(3000):
        (path := folder / f"bucket/{number % 3}/{number}").parent.mkdir(
            parents=True, exist_ok=True
        )
        path.touch()
    server.start()
    while server.status()["scanning"]:
        pass
    catalog, rows = server.store.catalog, []
    live = catalog.live
    monkeypatch.setattr(
        catalog, "live", lambda *how: rows.extend(found := live(*how)) or found
    )
    assert len(bucket.list_objects_v2(Delimiter="/")["CommonPrefixes"]) == 3
    assert 3 <= len(rows) < 60
