"""The same random requests go to netfs and to MinIO, whose answers must agree."""

import os
import random
import re
import urllib.parse
from xml.etree import ElementTree

import pytest

from support import programs
from support.data import eventually
from support.processes import Process
from support.s3_clients import Signer, md5_tag

MINIO_KEY = "tester:not-much-of-a-secret"
#: None is a folder of another, and none needs more than a file name allows.
KEYS = ["a", "a b", "a+", "b/1", "b/2", "b/c/é", "b-", "c/%&<", "d/x/y/z"]
BODIES = [b"", b"1", b"0123456789"]
DATES = ["Mon, 01 Jan 2001 00:00:00 GMT", "Sat, 01 Jan 2101 00:00:00 GMT"]
HEADERS = re.compile(
    "etag|content-(type|range|language|disposition)|cache-control|"
    "x-amz-(meta-.*|tagging-count|checksum-crc32)"
)
#: The elements that are compared. The others are dates, ids, tokens and owners.
ELEMENTS = re.compile("Key|Value|Size|ETag|Prefix|KeyCount|PartNumber|Code|IsTruncated")


def is_intended(method, target, headers, ours, theirs):
    """Whether it is one of the places where MinIO departs from Amazon's documents."""
    codes = ours[1], theirs[1]
    return (
        # It creates an object that If-Match expected to exist.
        (method == "PUT" and "if-match" in headers and ours == (404, "NoSuchKey"))
        # It refuses a marker that does not start with the prefix.
        or ("marker=" in target and theirs == (501, "NotImplemented"))
        # It sends "bytes 0--1/0" for the end of an empty object.
        or (theirs[0] == 206 and theirs[1]["content-range"] == "bytes 0--1/0")
        # It looks for a copy's source before the bucket that the request addresses.
        or ("x-amz-copy-source" in headers and codes == ("NoSuchBucket", "NoSuchKey"))
    )


@pytest.fixture
def minio(tmp_path, closing):
    user, password = MINIO_KEY.split(":")
    settings = {"MINIO_ROOT_USER": user, "MINIO_ROOT_PASSWORD": password}
    settings |= {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off", "HOME": str(tmp_path)}
    process = Process(
        tmp_path / "minio.log",
        *(programs.require("minio"), "server", "--address=127.0.0.1:{port}"),
        tmp_path / "minio",
        env=os.environ | settings,
    )
    ask = Signer(closing(process).start(), MINIO_KEY)
    eventually(lambda: ask("PUT", "/bucket").status == 200)
    return ask


def requests(rng):
    """Yield a method, a target, a body and headers."""
    pick = rng.choice

    def some(**choices):
        return {
            name.replace("_", "-"): pick(values)
            for name, values in choices.items()
            if rng.random() < 0.25
        }

    def key():
        return (
            f"/{pick(['bucket'] * 20 + ['missing'])}/{urllib.parse.quote(pick(KEYS))}"
        )

    def described():
        return some(
            content_type=["a/b", "text/plain; charset=x"],
            cache_control=["no-cache"],
            content_language=["de"],
            x_amz_meta_a=["1", "x y"],
            x_amz_tagging=["a=1", "k=x%20y"],
        )

    def conditions(prefix=""):
        found = some(if_match=tags, if_none_match=tags)
        found = found or some(if_modified_since=DATES, if_unmodified_since=DATES)
        return {prefix + name: value for name, value in found.items()}

    def listing(**more):
        parts = ["a", "b", "b/", "b/c", "c/", "z", "d/x/"]
        query = some(prefix=parts, delimiter=["/"], encoding_type=["url"], **more)
        return urllib.parse.urlencode(query, quote_via=urllib.parse.quote)

    tags, ranges = list(map(md5_tag, BODIES)), ["0-0", "2-5", "5-", "-3", "10-", "0-99"]
    ranged = {"range": [f"bytes={each}" for each in ranges]}
    tagging = (
        b"<Tagging><TagSet><Tag><Key>t</Key><Value>v</Value></Tag></TagSet></Tagging>"
    )
    while True:
        wrong = pick([{}] * 9 + [{"content-md5": "xMpCOKC5I4INzFCab3WEmw=="}])
        yield "PUT", key(), pick(BODIES), described() | wrong
        copy = conditions("x-amz-copy-source-") | {"x-amz-copy-source": key()}
        copy |= some(x_amz_metadata_directive=["COPY", "REPLACE", "WRONG"])
        markers = ["a", "b/1", "b0", "z"]
        yield from rng.sample(
            [
                ("GET", key(), b"", conditions()),
                (pick(["GET", "HEAD"]), key(), b"", some(**ranged)),
                ("PUT", key(), pick(BODIES), some(if_match=tags, if_none_match="*")),
                ("PUT", key(), b"", copy | {"content-type": "c/d"}),
                ("DELETE", key(), b"", {}),
                ("GET", key() + "?tagging", b"", {}),
                ("PUT", key() + "?tagging", pick([tagging, b"<x"]), {}),
                ("DELETE", key() + "?tagging", b"", {}),
                ("GET", "/bucket?" + listing(marker=markers, max_keys="25"), b"", {}),
                ("GET", "/bucket?list-type=2&" + listing(start_after=markers), b"", {}),
                ("GET", "/bucket?versions&" + listing(), b"", {}),
                ("POST", key() + "?uploads", b"", described()),
            ],
            5,
        )


def gist(answer, target):
    if answer.status >= 300:
        return answer.outcome
    headers = {k.lower(): v for k, v in answer.headers.items()}
    if not answer.body.startswith(b"<?xml"):
        shown = {k: v for k, v in headers.items() if HEADERS.fullmatch(k)}
        return answer.status, shown, answer.body
    decode = urllib.parse.unquote_plus if "encoding-type" in target else str
    named = (
        (element.tag.partition("}")[2] or element.tag, decode(element.text or ""))
        for element in ElementTree.fromstring(answer.body).iter()
    )
    found = [pair for pair in named if ELEMENTS.fullmatch(pair[0])]
    return answer.status, sorted(found, key=lambda pair: pair[0])


def in_parts(ask, target, begun):
    """Finish an upload, with a mistake first. Return the gist of each answer."""
    target = target.replace("uploads", "uploadId=")
    target += re.search(b"<UploadId>(.*?)<", begun.body)[1].decode()

    def complete(*numbers):
        part = "<Part><PartNumber>{}</PartNumber><ETag>{}</ETag></Part>"
        parts = "".join(part.format(number, md5_tag(b"part")) for number in numbers)
        body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>"
        return ask("POST", target, body.encode())

    answers = [ask("PUT", f"{target}&partNumber={n}", b"part") for n in (2, 1)]
    answers += [ask("GET", target), complete(2, 1), complete(1, 2), complete(3)]
    answers += [complete(2), ask("GET", target)]
    return [gist(answer, "") for answer in answers]


def test_the_answers_agree(ask, minio):
    differences = []
    for _, request in zip(range(900), requests(random.Random(0)), strict=False):
        method, target, _, headers = request
        answers = ask(*request), minio(*request)
        ours, theirs = (gist(answer, target) for answer in answers)
        if ours == theirs and method == "POST" and answers[0].status == 200:
            ours, theirs = map(in_parts, (ask, minio), [target] * 2, answers)
        if ours != theirs:
            if not is_intended(method, target, headers, ours, theirs):
                differences.append((method, target, headers, ours, theirs))
            if method != "GET":  # so that they start level again
                for each in ask, minio:
                    each("DELETE", target.partition("?")[0])
    assert differences == []
