"""Every way of signing, and what a key's grants allow."""

import base64
import zlib

import httpx
import pytest

from support.browser import browser_page, other_origin
from support.data import content
from support.s3_clients import Bucket, Signer, fails, s3_client
from support.security import WATCH, WEB, with_keys

CRC = (
    "x-amz-checksum-crc32:" + base64.b64encode(zlib.crc32(b"abc").to_bytes(4)).decode()
)


def test_wrong_signatures(server, ask):
    for signer, code in [
        (Signer(server.s3, "full:wrong"), "SignatureDoesNotMatch"),
        (Signer(server.s3, "nobody:x"), "InvalidAccessKeyId"),
        (Signer(server.s3, skew=-1000), "RequestTimeTooSkewed"),
        (ask.send, "AccessDenied"),
    ]:
        assert signer("GET", "/bucket").outcome == (403, code)
    added = {"x-amz-copy-source": "bucket/b"}
    assert ask("PUT", "/bucket/a", unsigned=added).outcome == (403, "AccessDenied")


@pytest.mark.parametrize("trailer", [None, CRC])
def test_signed_chunks(ask, bucket, trailer):
    body, headers = ask.chunked("/bucket/a", [b"ab", b"c"], trailer)
    for changed, outcome in [
        (body.replace(b"\r\nab", b"\r\nxb"), (403, "SignatureDoesNotMatch")),
        (body[: body.index(b"0;chunk")], (400, "IncompleteBody")),
    ]:
        assert ask.send("PUT", "/bucket/a", changed, headers).outcome == outcome
    assert bucket.keys() == []
    assert ask.send("PUT", "/bucket/a", body, headers).status == 200
    assert bucket.read("a") == b"abc"
    assert "ContentEncoding" not in bucket.head_object("a")


def test_chunks_must_match_their_trailer_and_their_length(ask, bucket):
    wrong = ask.chunked("/bucket/a", [b"abd"], CRC)
    assert ask.send("PUT", "/bucket/a", *wrong).outcome == (400, "BadDigest")
    for size in "24":
        given = {"x-amz-decoded-content-length": size}
        wrong = ask.chunked("/bucket/a", [b"abc"], given=given)
        assert ask.send("PUT", "/bucket/a", *wrong).outcome == (400, "IncompleteBody")
    assert bucket.keys() == []


def test_under_tls_boto3_sends_unsigned_chunks_and_a_trailer(
    start_server, authority, tmp_path, closing
):
    security = {
        "authenticator": with_keys(tmp_path),
        "certificate": authority.certificate(),
    }
    client = closing(s3_client(start_server(s3={}, **security).s3, ca=authority.pem))
    (bucket := Bucket(client)).create_bucket()
    for size in 0, 3 << 20:
        assert "ChecksumCRC32" in bucket.put("a", content(size))
        assert bucket.read("a") == content(size)


@pytest.mark.parametrize("version", [None, "s3v4"])
def test_presigned_urls(server, bucket, closing, version):
    client = closing(s3_client(server.s3, signature_version=version))

    def sign(operation, lifetime=60, **more):
        where = {"Bucket": "bucket", "Key": "é +%?", **more}
        return client.generate_presigned_url(operation, where, lifetime)

    assert httpx.put(sign("put_object"), content=b"1").status_code == 200
    got = httpx.get(url := sign("get_object", ResponseContentDisposition="inline"))
    assert (got.content, got.headers["content-disposition"]) == (b"1", "inline")
    assert httpx.delete(url).status_code == 403
    assert httpx.get(url.replace("inline", "attachment")).status_code == 403
    assert httpx.get(sign("get_object", -5)).status_code in (400, 403)
    other = {"x-amz-copy-source": "bucket/secret"}
    assert httpx.put(sign("put_object"), headers=other).status_code == 403


def test_virtual_hosts(ask, bucket):
    host = {"host": "bucket.s3.test:9000"}
    assert ask("PUT", "/a/b", b"1", host).status == 200
    assert bucket.read("a/b") == b"1"
    assert b"<Key>a/b</Key>" in ask("GET", "/", b"", host).body
    assert ask("GET", "/bucket/a/b", b"", {"host": "s3.test"}).body == b"1"


def test_forms_obey_their_policy(bucket, client):
    form = client.generate_presigned_post(
        "bucket",
        "in/${filename}",
        {"Content-Type": "a/b"},
        [["content-length-range", 1, 5], {"Content-Type": "a/b"}],
    )

    def post(data, **fields):
        files = {"file": ("é.txt", data)}
        return httpx.post(form["url"], data=form["fields"] | fields, files=files)

    for response, code in [
        (post(b"123456"), "EntityTooLarge"),
        (post(b""), "EntityTooSmall"),
        (post(b"1", key="out"), "AccessDenied"),
        (post(b"1", **{"x-amz-meta-a": "1"}), "AccessDenied"),
        (post(b"1", policy=base64.b64encode(b"{}").decode()), "SignatureDoesNotMatch"),
    ]:
        assert f"<Code>{code}</Code>" in response.text
    assert bucket.keys() == []
    assert post(b"12345").status_code == 204
    assert bucket.head_object("in/é.txt")["ContentType"] == "a/b"


def test_a_browser_posts_a_form(server, bucket, closing):
    client = closing(s3_client(server.s3, signature_version="s3v4"))
    with other_origin() as origin, browser_page() as page:
        back = {"success_action_redirect": f"{origin}/done"}
        form = client.generate_presigned_post("bucket", "${filename}", back, [back])
        fields = [f'<input name="{k}" value="{v}">' for k, v in form["fields"].items()]
        page.goto(origin)
        page.set_content(
            f'<meta charset="utf-8"><form method="post" action="{form["url"]}" '
            f'enctype="multipart/form-data">{"".join(fields)}'
            '<input type="file" name="file"><button>Send</button></form>'
        )
        file = {"name": "a b.bin", "mimeType": "a/b", "buffer": content(400_000)}
        page.set_input_files("[type=file]", file)
        page.click("button")
        page.wait_for_url("**/done?bucket=bucket&key=a+b.bin&etag=*")
    assert bucket.read("a b.bin") == content(400_000)


def test_grants(server, bucket, client, closing):
    bucket.put("secret", b"1")
    secret_upload = bucket.begin("secret")["UploadId"]
    web = closing(s3_client(server.s3, WEB))
    (own := Bucket(web, "uploads")).create_bucket()
    own.put("a", b"2")
    assert [each["Name"] for each in web.list_buckets()["Buckets"]] == ["uploads"]
    theirs, part = Bucket(web), {"UploadId": own.begin("a")["UploadId"]}
    for refused in [
        theirs.list_objects,
        theirs.list_multipart_uploads,
        theirs.delete_bucket,
        Bucket(web, "another").create_bucket,
        lambda: theirs.read("secret"),
        lambda: theirs.read("none"),
        lambda: theirs.put("folder/"),
        lambda: theirs.get_object_tagging("secret"),
        lambda: theirs.abort_multipart_upload("secret", UploadId=secret_upload),
        lambda: own.copy_object("b", CopySource="bucket/secret"),
        lambda: own.upload_part_copy(
            "a", **part, PartNumber=1, CopySource="bucket/secret"
        ),
        lambda: Bucket(closing(s3_client(server.s3, WATCH))).put("a"),
    ]:
        with fails(403, "AccessDenied"):
            refused()
    with fails(404, "NoSuchKey"):
        own.copy_object("b", CopySource="uploads/../bucket/secret")


def test_the_other_codings_of_chunks_are_kept_as_written(ask, bucket):
    for sent, kept in [("a,b,aws-chunked", "a,b"), ("aws-chunked, a, b", "a, b")]:
        request = ask.chunked("/bucket/a", [b"1"], given={"content-encoding": sent})
        ask.send("PUT", "/bucket/a", *request)
        assert bucket.head_object("a")["ContentEncoding"] == kept


def test_a_session_token_matters_only_with_access_checks(ask, start_server, tmp_path):
    request = "GET", "/", b"", {"x-amz-security-token": "of-another-service"}
    assert ask(*request).outcome == (400, "InvalidToken")
    assert Signer(start_server(tmp_path / "open", s3={}).s3)(*request).status == 200


def test_a_policy_is_read_as_amazon_documents_it(start_server, closing):
    endpoint = start_server(s3={}).s3
    (bucket := Bucket(closing(s3_client(endpoint)))).create_bucket()

    def post(expiration, filename="f.txt", note="from ${filename}"):
        policy = (
            f'{{"expiration": "{expiration}", "conditions": [{{"bucket": "bucket"}}, '
            r'{"key": "\$\\v"}, ["starts-with", "$x-amz-meta-note", "from "]]}'
        )
        fields = {"key": r"$\v", "x-amz-meta-note": note}
        fields["policy"] = base64.b64encode(policy.encode()).decode()
        url = f"http://{endpoint.address}/bucket"
        return httpx.post(url, data=fields, files={"file": (filename, b"1")}).text

    assert "InvalidPolicyDocument" in post("2101-01-01 00:00:00+00:00")
    assert "MaxPostPreData" in post(
        "2101-01-01T00:00:00Z", "f" * 999, "${filename}" * 99
    )
    assert post("2101-01-01T00:00:00.000Z") == ""
    assert bucket.head_object(r"$\v")["Metadata"] == {"note": "from f.txt"}
