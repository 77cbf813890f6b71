"""Targets for atheris: ``python tests/fuzz.py TARGET [LIBFUZZER FLAGS]``.

Each takes bytes, and may raise only a ``NetfsError``.
"""

import contextlib
import functools
import json
import logging
import socket
import struct
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    import atheris

    atheris.instrument_imports(include=["netfs"]).__enter__()

from netfs.auth import jwks, tokens
from netfs.cli.commands import proxy
from netfs.cli.config.sections import Config
from netfs.core import names
from netfs.errors import NetfsError
from netfs.net import address
from netfs.protocol import fields, wire
from netfs.protocol.parser import Data, ReplyParser, RequestParser
from netfs.protocol.wire import Job
from netfs.registry import documents, layout, permissions, uploads
from netfs.registry.server.service import RegistrySettings
from netfs.stores.cluster.catalog import records as cluster_records
from netfs.stores.cluster.etcd.kv import KeyValue
from netfs.trees import checkouts
from netfs.trees.ignores import IgnoreRules
from netfs.util import networks, textfiles, units
from support.data import digest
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
    readers.append(lambda value: uploads.read_items(value, 100))
    readers += [documents.read_manifest, documents.read_summary]
    each_of([*readers, permissions.read_permissions], documents.parse(data, True))


@functools.cache
def running():
    """Return a server, and the exceptions that it logs."""
    failures, handler = [], logging.Handler()
    handler.emit = lambda record: record.exc_info and failures.append(record.exc_info)
    logging.getLogger("netfs").addHandler(handler)
    folder = Path(scratch().name, "data")
    how = {
        "http": True,
        "registry": RegistrySettings("r", [], None, None),
        "max_file_size": 9999,
    }
    return ThreadServer(folder, **how).start(), failures


def exchange(port, data):
    with socket.create_connection(("127.0.0.1", port), 60) as sock:
        # A reset leaves no port waiting.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with contextlib.suppress(ConnectionError):
            sock.sendall(data)
            sock.shutdown(socket.SHUT_WR)
            while sock.recv(65536):
                pass
    server, failures = running()
    server.status()  # it logs just after it closes the connection
    if failures:
        raise AssertionError("the server had an internal error") from failures.pop()[1]


def lines(*calls):
    return "\n".join(f"{chr(job)}{json.dumps(header)}" for job, header in calls)


@target(
    lines((Job.PUT, ENTRY), (Job.COMMIT, {"id": "a" * 32}), (Job.LIST, {"limit": 1})),
    lines((Job.FREEZE, {"room": 1}), (Job.READ, {"name": "a", "frozen": True})),
    lines((Job.STASH, {"size": 1}), (Job.LINK, ENTRY), (Job.GC, {"max_age_ms": 0})),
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


if __name__ == "__main__":
    run, seeds = TARGETS[sys.argv[1]]
    (corpus := Path(scratch().name, "corpus")).mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *sys.argv[2:]], run)
    atheris.Fuzz()
