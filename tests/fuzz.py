"""Targets for atheris: ``python tests/fuzz.py TARGET [LIBFUZZER FLAGS]``.

Each takes bytes, and may raise only a ``NetfsError``.
"""

import base64
import contextlib
import functools
import hashlib
import json
import logging
import os
import re
import socket
import struct
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    import atheris

    atheris.instrument_imports(include=["netfs"]).__enter__()

from netfs.auth import access_keys, jwks, tokens
from netfs.cli.commands import proxy
from netfs.cli.config.sections import Config
from netfs.client.runtimes import blocking
from netfs.core import names
from netfs.errors import NetfsError
from netfs.net import address
from netfs.protocol import fields, wire
from netfs.protocol.parser import Data, ReplyParser, RequestParser
from netfs.protocol.wire import Job
from netfs.registry import documents, layout, permissions, uploads
from netfs.registry.server.service import RegistrySettings
from netfs.server.http.chunks import ChunkedBody
from netfs.stores.cluster.catalog import records as cluster_records
from netfs.stores.cluster.etcd.kv import KeyValue
from netfs.stores.cluster.manifests import files as manifest_files
from netfs.stores.folder.catalog.damage import CatalogDamage
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.commitlog import encoding
from netfs.stores.folder.commitlog import files as log
from netfs.stores.folder.layout import FolderLayout
from netfs.trees import checkouts
from netfs.trees.ignores import IgnoreRules
from netfs.util import networks, textfiles, units
from support.data import digest, unpack
from support.security import KEYS, with_keys
from support.servers import ThreadServer

SUM = digest(b"x")
#: By name: the target, and the inputs that it starts from.
TARGETS = {}


def target(*seeds):
    def register(function):
        @functools.wraps(function)
        def run(data):
            with contextlib.suppress(NetfsError):
                function(data)

        encoded = [s if isinstance(s, bytes) else s.encode() for s in seeds]
        TARGETS[function.__name__] = run, encoded
        return run

    return register


def each_of(readers, value):
    for read in readers:
        with contextlib.suppress(NetfsError):
            read(value)


def text(data):
    return data.decode(errors="surrogateescape")


@functools.cache
def scratch():
    return tempfile.TemporaryDirectory(prefix="netfs-fuzz-")


def events(parser, pieces):
    found, content = [], b""
    try:
        for piece in pieces:
            parser.feed(piece)
            while (event := parser.next_event()) is not None:
                if isinstance(event, Data):
                    content += event.data
                else:
                    found.append(repr(event))
    except NetfsError as error:
        found.append(str(error))
    return found, content


def same_in_pieces(make, data):
    pieces = [data[at : at + 3] for at in range(0, len(data), 3)]
    assert events(make(), [data]) == events(make(), pieces)


PUT = wire.with_body(Job.PUT, {"name": "a", "size": 1}, b"x", SUM)
UPLOAD = wire.upload_head("a", 1) + b"x" + bytes.fromhex(SUM)


@target(PUT, UPLOAD + b"\3\4\5", wire.download_request("a"))
def requests(data):
    same_in_pieces(lambda: RequestParser(1000), data)


@target(b"\1\1" + struct.pack("!qc64si", 1, b"x", b"", 0) + b"\x10\1" + PUT[1:])
def replies(data):
    def make():
        parser = ReplyParser()
        for job in [Job.UPLOAD, Job.DOWNLOAD, Job.READ, Job.STAT] * 50:
            parser.expect(job)
        return parser

    same_in_pieces(make, data[:199])


@target("a/./b", "1.5 GiB", "10 min", "1,000", "[::1]:80, h:1", "10.0.0.0/8", "on")
def words(data):
    readers = [units.parse_size, units.parse_timeout, units.parse_count]
    readers += [units.parse_switch, address.parse_addresses, networks.parse_network]
    readers += [names.normalise_prefix, layout.parse_time, layout.check_after]
    each_of(readers, text(data))
    each_of([lambda raw: textfiles.decode(raw, "it")], data)
    name = names.normalise(data)
    assert names.normalise(name) == name


@target(
    "[proxy]\nbackends =\n  a:1\n  ${server:host}\nquorum = majority\n"
    "etcd = http://a:1\n[server]\nhost = b\nport = 1\n[DEFAULT]\nallow = ::/0\n"
)
def config(data):
    (path := Path(scratch().name, "conf")).write_bytes(data)
    proxy.read_section(Config(str(path)))


@target("*.py\n!a/**/b\n/c/\n[a-z]?\\ \n# x", f"{SUM} 1 a/b\r\n\n# c\n")
def listings(data):
    each_of([lambda raw: checkouts.parse_definition(text(raw), "it", 0)], data)
    (rules := IgnoreRules()).add("", data, "it")
    rules.covers("a/b/c.py")


ENTRY = {"name": "a", "size": 1, "sha512": SUM, "mtime_ns": 1, "options": {"k": "v"}}
WHEN = "2026-01-02T03:04:05.678+01:00"
GRANTS = {"owners": ["a"], "uploaders": [{"id": "b", "until": WHEN, "asset": "c"}]}
SPOT = {"project": "p", "asset": "a", "version": "v", "path": "f"}


@target(
    *map(
        json.dumps,
        [
            {"entries": [ENTRY], "next": "a"},
            {"project": "p", "asset": "a", "permissions": GRANTS},
            {"files": [{"path": "a", "size": 1, "sha512": SUM, "mtime_ns": 1}]},
            {"f": {"size": 1, "sha512": SUM, "link": SPOT | {"ancestor": SPOT}}},
            {"upload_user_id": "a", "upload_start": WHEN, "upload_finish": WHEN},
            {"id": "1", "stamp": "1", "date": 1, "backends": ["a:1"], **ENTRY},
            {"keys": [{"kty": "EC", "crv": "P-256", "x": "AA", "y": "AA", "kid": "a"}]},
            GRANTS,
        ],
    ),
    "eyJhbGciOiJFUzI1NiIsImtpZCI6ImEifQ.e30.AA",
)
def documents_in_json(data):
    each_of([jwks._parse, lambda raw: tokens.key_id(text(raw))], data)
    each_of([lambda raw: cluster_records.load("a", KeyValue("a", text(raw), 1))], data)
    readers = [fields.read_page, uploads.read_upload]
    each_of([lambda raw: uploads.read_items(raw, 100)], data)
    readers += [documents.read_manifest, documents.read_summary]
    each_of([*readers, permissions.read_permissions], documents.parse(data, True))


ROW = ["a", 1, SUM, 1, "1", ["a/b", {"k": "v"}, True], None, 1, 1, None, ["t", True]]
APPEND = json.dumps([{"update": [1] * 5, "commit": ["i", "1"], "rows": [ROW]}]).encode()


@target(APPEND + b"\nx")
def appends(data):
    """What the checksum would stop, too."""
    each_of([encoding.decode], data)
    described, _, bodies = data.partition(b"\n")
    encoding.decode(wire.INT32.pack(len(described)) + described + bodies)


@functools.cache
def crashed():
    """Return the log of a sample that has commits in it, and how to read that."""
    unpack("format-2", folder := Path(scratch().name, "crashed"))
    layout = FolderLayout(str(folder))
    with contextlib.closing(CatalogReader(layout.catalog, CatalogDamage())) as reader:
        state = reader.state()
    files = [log.LogFile(str(folder / f".netfs/log.{n}"), os.O_RDWR) for n in (0, 1)]

    def read():
        return [data for _, data in log.follow(files, state) if data is not None]

    sound = read()
    assert sound
    return max(files, key=lambda file: file.dirty), read, sound


@target(b"\1\0\1\2\x40\7", b"\0\x10\1", b"\3\x30\xff")
def log_files(data):
    """Each three bytes are a block, a place in it, and bits to flip."""
    file, read, sound = crashed()
    before = os.pread(file.fd, 8 * log.BLOCK, 0)
    after = bytearray(before)
    for block, place, bits in zip(*[iter(data)] * 3, strict=False):
        after[block % 8 * log.BLOCK + place] ^= bits
    os.pwrite(file.fd, after, 0)
    try:
        # With its end mark gone too, the last append looks torn by a crash.
        assert read() in (sound, sound[:-1]) or len(data) > 6
    finally:
        os.pwrite(file.fd, before, 0)


RECORD = {"id": "1", "stamp": "1", "date": 1, "backends": ["a:1"], **ENTRY}


@target(f'"a"\t{json.dumps(RECORD)}\n1f 1 0.t-1.0.2\n"b"\t{{"stamp":"2","date":2}}\n')
def manifests(data):
    seals, versions = manifest_files.read_seals(data)
    for seal in seals:
        paths = cluster_records.ContentPaths("c")
        next(manifest_files.manifest_parts(paths, seal.manifest), None)
    for record in versions:
        assert manifest_files.read_line(manifest_files.line(record)[:-1]) == record


@target(KEYS, KEYS.encode("utf-16"), "[a] ; b\r\nsecret: '12345678'\nread = a,\n  b\n")
def key_files(data):
    for key in access_keys.parse(textfiles.decode(data, "it"), "it").values():
        assert key.secret and key.secret == key.secret.strip()


@target("3;a=b\r\nabc\r\n1\r\nd\r\n0\r\nk: v\r\n\r\n", "0\r\n\r\nk:v\n")
def chunked_bodies(data):
    async def read(step):
        pieces = (data[at : at + step] for at in range(0, len(data), step))

        async def receive():
            return next(pieces, None)

        body, content = ChunkedBody(receive), b""
        try:
            while (piece := await body.next_data()) is not None:
                content += piece
            return content, await body.trailers(len(data) % 2)
        except NetfsError:
            return None

    assert blocking.run(read(3)) == blocking.run(read(len(data) + 1))


@functools.cache
def running(checks_keys=False):
    """Return a server, and the exceptions that it logs."""
    failures, handler = [], logging.Handler()
    handler.emit = lambda record: record.exc_info and failures.append(record.exc_info)
    logging.getLogger("netfs").addHandler(handler)
    folder = Path(scratch().name, f"data-{checks_keys}")
    how = {
        "s3": {"s3_domains": ["s3.test"]},
        "authenticator": with_keys(Path(scratch().name)) if checks_keys else None,
        "http": True,
        "registry": RegistrySettings("r", [], None, None),
        "max_file_size": 9999,
    }
    return ThreadServer(folder, **how).start(), failures


def exchange(port, data):
    with socket.create_connection(("127.0.0.1", port), 60) as sock:
        # A reset leaves no port waiting.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        answer = b""
        with contextlib.suppress(OSError):
            sock.sendall(data)
            sock.shutdown(socket.SHUT_WR)
        with contextlib.suppress(ConnectionError):
            while piece := sock.recv(65536):
                answer += piece
    server, failures = running()
    server.status()  # it logs just after it closes the connection
    if failures:
        raise AssertionError("the server had an internal error") from failures.pop()[1]
    return answer


def lines(*calls):
    return "\n".join(f"{chr(job)}{json.dumps(header)}" for job, header in calls)


@target(
    lines((Job.PUT, ENTRY), (Job.COMMIT, {"id": "a" * 32}), (Job.LIST, {"limit": 1})),
    lines((Job.FREEZE, {"room": 1}), (Job.READ, {"name": "a", "frozen": True})),
    lines((Job.STASH, {"size": 1}), (Job.LINK, ENTRY), (Job.GC, {"max_age_ms": 0})),
    lines((Job.APPEND, {"sha512": SUM, "size": 1, "source": ENTRY}), (Job.SUMMARY, {})),
    lines(
        (Job.CHUNKS, ENTRY | {"average": 1 << 16}), (Job.MARK, ENTRY), (Job.FOLDERS, {})
    ),
    lines((Job.CHANGES, {"cursor": "a:1"}), (Job.SCRUB, {"after": "a"})),
    lines((Job.CLAIM, ENTRY), (Job.PROMISE, {"stamp": "1" + "0" * 32})),
    lines((Job.REGISTRY, {"action": "version", "request": SPOT})),
    lines((Job.REGISTRY, {"action": "set_quota", "request": {"project": "p"}})),
)
def jobs(data):
    """A job byte and its header to a line, since lengths would be too hard to hit."""
    stream = wire.envelope(Job.HELLO, {"version": 1})
    for line in filter(None, data.split(b"\n")):
        job, header, body = line[:1], line[1:], b""
        if line[0] in (Job.PUT, Job.STASH, Job.COPY):
            header = header.replace(b"{", b'{"body":true,', 1)
            body = wire.chunk(b"x") + wire.body_end({"sha512": SUM})
        stream += job + wire.INT32.pack(len(header)) + header + body
    exchange(running()[0].port, stream)


@target(
    "PUT /api/v1/assets/a%20b HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\n"
    "Content-Type: a/b\r\nX-Netfs-Option-K: v\r\nIf-None-Match: *\r\n"
    "Content-Digest: sha-512=:AA==:\r\n\r\nx",
    "PUT /api/v1/assets/a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n"
    "2\r\nxy\r\n0\r\n\r\nGET /api/v1/assets/a HTTP/1.1\r\nHost: h\r\n"
    'Range: bytes=0-1\r\nIf-Range: "a"\r\nIf-Match: W/"a", *\r\n\r\n',
    "GET /api/v1/assets?prefix=a&limit=1&after=%41 HTTP/1.1\r\nHost: h\r\n\r\n"
    "GET http://h/api/v1/meta/a HTTP/1.1\r\nHost: h:1\r\n\r\n",
)
def http(data):
    exchange(running()[0].http.port, data)


def signed(port):
    credential = "full/20260102/us-east-1/s3/aws4_request"
    return [
        f"GET {port}/a HTTP/1.1\r\nHost: h\r\nx-amz-date: 20260102T030405Z\r\n"
        "x-amz-content-sha256: UNSIGNED-PAYLOAD\r\nAuthorization: AWS4-HMAC-SHA256 "
        f"Credential={credential}, SignedHeaders=host;x-amz-date, Signature=00\r\n\r\n",
        f"GET {port}/a?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={credential}&"
        "X-Amz-Date=20260102T030405Z&X-Amz-Expires=60&X-Amz-SignedHeaders=host&"
        "X-Amz-Signature=00 HTTP/1.1\r\nHost: h\r\n\r\n",
    ]


@target(
    *signed("/bucket"),
    *signed("/api/v1/assets"),
    "GET /b/a?AWSAccessKeyId=full&Expires=9999999999&Signature=A HTTP/1.0\r\n\r\n",
)
def signatures(data):
    """None of them is right, so none may get at a file."""
    server = running(checks_keys=True)[0]
    for port in server.s3.port, server.http.port:
        assert not re.match(
            rb"HTTP/1.1 (200|404.*(NoSuch|not-found))", exchange(port, data), re.S
        )


POLICY = {"expiration": "2099-01-01T00:00:00Z", "conditions": [["eq", "$key", "k"]]}
FORM = "".join(
    f'--b\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n'
    for name, value in [
        ("key", "k"),
        ("policy", base64.b64encode(json.dumps(POLICY).encode()).decode()),
        ("file", "x"),
    ]
)
XML = "\r\nContent-MD5: {}\n\n<?xml version='1.0'?>"


@target(
    "PUT /bucket/k\r\nx-amz-meta-a: b\r\nx-amz-tagging: a=b\r\nIf-Match: *\n\nx",
    "PUT /bucket/k\r\nx-amz-copy-source: /bucket/k?versionId=null\n\n",
    "PUT /bucket/k\r\nx-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER\r\n"
    "x-amz-trailer: x-amz-checksum-crc32\r\nx-amz-decoded-content-length: 1\n\n"
    "1\r\nx\r\n0\r\nx-amz-checksum-crc32:jNwWgw==\r\n\r\n",
    "GET /bucket/k?partNumber=1&response-expires=0\r\nRange: bytes=0-\n\n",
    "GET /bucket?list-type=2&prefix=a&delimiter=/&continuation-token=YQ==\n\n",
    f"PUT /bucket/k?tagging{XML}<Tagging><TagSet><Tag><Key>a</Key><Value>&amp;"
    "</Value></Tag></TagSet></Tagging>",
    f"POST /bucket?delete{XML}<Delete><Object><Key>x</Key><Size>1</Size></Object>"
    "<Quiet>true</Quiet></Delete>",
    f"POST /bucket/k?uploadId=0{XML}<CompleteMultipartUpload><Part><PartNumber>1"
    "</PartNumber><ETag>a</ETag></Part></CompleteMultipartUpload>",
    f"PUT /other{XML}<CreateBucketConfiguration><LocationConstraint>a"
    "</LocationConstraint></CreateBucketConfiguration>",
    f"POST /bucket\r\nContent-Type: multipart/form-data; boundary=b\n\n{FORM}--b--\r\n",
)
def s3(data):
    """A request without its length and its MD5, which would be too hard to hit."""
    head, _, body = data.partition(b"\n\n")
    first, between, rest = head.partition(b"\r\n")
    rest = rest.replace(b"{}", base64.b64encode(hashlib.md5(body).digest()))
    start = b"PUT /bucket HTTP/1.1\r\nHost: h\r\n\r\n" + first + b" HTTP/1.1\r\nHost: h"
    ending = b"\r\nContent-Length: %d\r\n\r\n" % len(body)
    answer = exchange(running()[0].s3.port, start + between + rest + ending + body)
    assert b"HTTP/1.1 500" not in answer


def mutations(seeds, rng):
    """Yield inputs near the seeds, for a quick run without atheris."""
    odd = b'-1 0 1e999 99999999999999999999 null [] {} " \\ % / .. \0 \xff \r\n'.split(
        b" "
    )
    while True:
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            words = list(re.finditer(rb"(?s)\w+|.", data))
            start, end = rng.choice(words).span() if words else (0, 0)
            other = rng.choice(seeds)[rng.randrange(40) :][: rng.randrange(20)]
            data[start:end] = rng.choice(
                [b"", rng.randbytes(1), other, rng.choice(odd)]
            )
        yield bytes(data)


if __name__ == "__main__":
    run, seeds = TARGETS[sys.argv[1]]
    (corpus := Path(scratch().name, "corpus")).mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *sys.argv[2:]], run)
    atheris.Fuzz()
