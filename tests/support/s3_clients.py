"""Clients for an S3 port, with nowhere to look for credentials but the test."""

import contextlib
import functools
import hashlib
import hmac
import http.client
import os
import re
import time
import urllib.parse
from typing import NamedTuple

import botocore.config
import botocore.exceptions
import botocore.session
import pytest

from support.security import FULL

KEY_ID, SECRET = FULL.split(":")
#: The least that a part may have, unless it is the last.
PART = 5 << 20
#: Keeps any of Amazon's SDKs away from the user's files and from metadata services.
SEALED = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "BOTO_CONFIG": os.devnull,
    "AWS_DEFAULT_REGION": "us-east-1",
}


@functools.cache
def _session():
    """One for all, since each parses the description of S3 again."""
    session = botocore.session.Session()
    for name in "config_file", "credentials_file":
        session.set_config_variable(name, os.devnull)
    return session


def s3_client(endpoint, key=FULL, ca=None, **config):
    """boto3's client at its defaults, but for retries, which would hide errors."""
    key_id, secret = key.split(":")
    return _session().create_client(
        "s3",
        "us-east-1",
        endpoint_url=f"http{'s' * bool(ca)}://{endpoint.address}",
        aws_access_key_id=key_id,
        aws_secret_access_key=secret,
        verify=ca and str(ca),
        config=botocore.config.Config(retries={"total_max_attempts": 1}, **config),
    )


class Bucket:
    """A client whose calls all go to one bucket; a first argument is the key."""

    def __init__(self, client, name="bucket"):
        self.client, self.name = client, name

    def __getattr__(self, operation):
        def call(*key, **arguments):
            arguments |= dict(zip(["Key"], key, strict=False))
            return getattr(self.client, operation)(Bucket=self.name, **arguments)

        return call

    def put(self, key, data=b"", **arguments):
        return self.put_object(key, Body=data, **arguments)

    def read(self, key, **arguments):
        with self.get_object(key, **arguments)["Body"] as body:
            return body.read()

    def keys(self, **arguments):
        found = self.list_objects_v2(**arguments).get("Contents", [])
        return [each["Key"] for each in found]

    def begin(self, key, *pieces, **arguments):
        """Upload parts, and return what ``complete_multipart_upload`` takes."""
        upload = self.create_multipart_upload(key, **arguments)["UploadId"]
        summed = {k: v for k, v in arguments.items() if k == "ChecksumAlgorithm"}
        parts = []
        for number, piece in enumerate(pieces, 1):
            part = {"PartNumber": number}
            done = self.upload_part(key, UploadId=upload, Body=piece, **part, **summed)
            wanted = ["ETag", *(f"Checksum{name}" for name in summed.values())]
            parts.append(part | {name: done[name] for name in wanted})
        return {"UploadId": upload, "MultipartUpload": {"Parts": parts}}


@contextlib.contextmanager
def fails(status, code=None):
    with pytest.raises(botocore.exceptions.ClientError) as caught:
        yield
    response = caught.value.response
    found = response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]
    assert found == (status, code or str(status)), response["Error"]


def md5_tag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def outcome(self):
        """The status, and the code of an error."""
        code = re.search(b"<Error>.*?<Code>(.*?)</Code>", self.body, re.DOTALL)
        return (self.status, code[1].decode()) if code else self.status


class Signer:
    """Signature V4 by hand, for what no SDK would send."""

    def __init__(self, endpoint, key=FULL, skew=0):
        self._endpoint, (self._id, self._secret) = endpoint, key.split(":")
        self._when = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() + skew))
        self._scope = f"{self._when[:8]}/us-east-1/s3/aws4_request"

    def __call__(self, method, target, body=b"", headers=(), unsigned=()):
        signed = self.headers(method, target, _sha256(body), dict(headers))
        return self.send(method, target, body, signed | dict(unsigned))

    def send(self, method, target, body=b"", headers=()):
        link = http.client.HTTPConnection("127.0.0.1", self._endpoint.port, timeout=60)
        with contextlib.closing(link):
            link.request(method, target, body, dict(headers))
            with link.getresponse() as response:
                return Answer(response.status, response.headers, response.read())

    def headers(self, method, target, payload, given):
        ours = {"host": self._endpoint.address, "x-amz-date": self._when}
        headers = ours | {"x-amz-content-sha256": payload} | given
        path, _, query = target.partition("?")
        pairs = sorted(urllib.parse.parse_qsl(query, keep_blank_values=True))
        query = urllib.parse.urlencode(pairs, quote_via=urllib.parse.quote)
        lines = [f"{name}:{headers[name]}" for name in sorted(headers)]
        names, payload = ";".join(sorted(headers)), headers["x-amz-content-sha256"]
        request = "\n".join([method, path, query, *lines, "", names, payload])
        self._last = self._sign("", _sha256(request.encode("latin-1")))
        return headers | {
            "authorization": f"AWS4-HMAC-SHA256 Credential={self._id}/{self._scope}, "
            f"SignedHeaders={names}, Signature={self._last}"
        }

    def chunked(self, target, pieces, trailer=None, given=()):
        """Return the body and the headers of a PUT in signed chunks."""
        payload = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" + "-TRAILER" * bool(trailer)
        headers = {
            "content-encoding": "aws-chunked",
            "x-amz-decoded-content-length": str(sum(map(len, pieces))),
            **({"x-amz-trailer": trailer.partition(":")[0]} if trailer else {}),
            **dict(given),
        }
        headers, body = self.headers("PUT", target, payload, headers), b""
        for piece in [*pieces, b""]:
            signed = self._last, _sha256(b""), _sha256(piece)
            self._last = self._sign("-PAYLOAD", *signed)
            body += f"{len(piece):x};chunk-signature={self._last}\r\n".encode()
            body += piece + b"\r\n" * bool(piece)
        if trailer:
            last = self._sign("-TRAILER", self._last, _sha256(f"{trailer}\n".encode()))
            body += f"{trailer}\r\nx-amz-trailer-signature:{last}\r\n".encode()
        return body + b"\r\n", headers

    def _sign(self, kind, *lines):
        key = f"AWS4{self._secret}".encode()
        for part in self._scope.split("/"):
            key = hmac.digest(key, part.encode(), "sha256")
        text = "\n".join([f"AWS4-HMAC-SHA256{kind}", self._when, self._scope, *lines])
        return hmac.digest(key, text.encode(), "sha256").hex()


def _sha256(data):
    return hashlib.sha256(data).hexdigest()
