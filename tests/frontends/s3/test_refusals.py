"""What is not built, and XML that is not acceptable, change nothing."""

import base64
import hashlib

import botocore.session
import pytest

from support.s3_clients import fails, s3_client

#: The subresources that netfs answers.
BUILT = {"", "acl", "attributes", "delete", "location", "tagging", "uploads"}
BUILT |= {"versions", "list-type=2"}


def test_no_other_operation_of_the_service_model_is_taken_for_a_plain_one(ask, bucket):
    bucket.put("a", b"1")
    model, tried = botocore.session.Session().get_service_model("s3"), 0
    for name in model.operation_names:
        http = model.operation_model(name).http
        path, _, query = http["requestUri"].partition("?")
        is_bucket_tagging = query == "tagging" and "Key" not in path
        if name != "GetBucketVersioning" and (query not in BUILT or is_bucket_tagging):
            target = path.replace("{Bucket}", "bucket").replace("{Key+}", "a")
            answer = ask(http["method"], f"{target}?{query}")
            assert answer.outcome == (501, "NotImplemented"), name
            tried += 1
    assert tried > 60
    for method in "PUT", "DELETE":
        assert ask(method, "/bucket/a?invented=1").status == 501
    assert bucket.read("a") == b"1"


@pytest.mark.parametrize(
    "part",
    [
        {"ACL": "public-read"},
        {"GrantRead": "id=1"},
        {"ServerSideEncryption": "AES256"},
        {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32},
        {"ObjectLockLegalHoldStatus": "ON"},
        {"StorageClass": "GLACIER"},
        {"WebsiteRedirectLocation": "/b"},
    ],
    ids=lambda part: next(iter(part)),
)
def test_no_part_of_a_request_is_ignored(bucket, part):
    bucket.put("source", ACL="private")
    for write in [
        lambda: bucket.put("a", **part),
        lambda: bucket.copy_object("a", CopySource="bucket/source", **part),
        lambda: bucket.create_multipart_upload("a", **part),
    ]:
        with fails(501, "NotImplemented"):
            write()
    with fails(400, "InvalidArgument"):
        bucket.delete_object("source", VersionId="1")
    assert bucket.keys() == ["source"]


def test_xml_has_limits_and_no_entities(ask, bucket):
    bucket.put("a")
    one = "<Object><Key>a</Key></Object>"
    for body, code in [
        (
            '<!DOCTYPE d [<!ENTITY a "a">]><Delete><Object><Key>&a;</Key>',
            "MalformedXML",
        ),
        (f"<Delete>{one}{'<x>' * 9}{'</x>' * 9}</Delete>", "MalformedXML"),
        (f"<Delete>{one * 1001}</Delete>", "MalformedXML"),
        (f"<Delete>{one}", "MalformedXML"),
        (f"<Delete>{one}{' ' * 2**22}</Delete>", "MaxMessageLengthExceeded"),
    ]:
        assert ask("POST", "/bucket?delete", body.encode()).outcome == (400, code)
    assert bucket.keys() == ["a"]
    saved = f"<Delete>\r\n{one}\r\n</Delete>".encode("utf-16")
    assert ask("POST", "/bucket?delete", saved).outcome == (400, "InvalidRequest")
    md5 = {"content-md5": base64.b64encode(hashlib.md5(saved).digest()).decode()}
    assert ask("POST", "/bucket?delete", saved, md5).status == 200
    assert bucket.keys() == []


def test_the_servers_limits_hold(start_server, closing):
    client = closing(s3_client(start_server(s3={}, max_file_size=10).s3))
    client.create_bucket(Bucket="bucket")
    with fails(400, "EntityTooLarge"):
        client.put_object(Bucket="bucket", Key="a", Body=bytes(11))
