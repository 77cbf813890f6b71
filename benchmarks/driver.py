"""One thin client for every server: the base jobs, and the same work over HTTP.

A script yields steps. Each connection has one request under way at a time, as a
score.netfs client has. Content that is read back is compared, not hashed.
"""

import contextlib
import functools
import hashlib
import hmac
import itertools
import math
import os
import re
import select
import socket
import struct
import time
from collections.abc import Callable
from typing import NamedTuple

SMALL, MEDIUM = 4 << 10, 256 << 10
_BUFFER = 2 * MEDIUM
_LENGTH = re.compile(rb"(?i)\r\ncontent-length: *(\d+)")


class Step(NamedTuple):
    request: bytes
    #: Given a buffer and how much of it is filled, whether the reply is whole.
    is_complete: Callable[[bytearray, int], bool]
    #: How many files the reply completes.
    files: int


@functools.cache
def content(size: int) -> bytes:
    return os.urandom(size)


@functools.cache
def _framed(size: int) -> bytes:
    data = content(size)
    return struct.pack("!q", size) + data + hashlib.sha512(data).digest()


def _named(job: int, name: str) -> bytes:
    return struct.pack("!bi", job, len(name)) + name.encode()


def _names(prefix: str, files: int):
    return (f"{prefix}/{count % files + 1}" for count in itertools.count())


def _accepted(reply: bytearray, filled: int) -> bool:
    assert (filled, reply[0]) == (1, 1), reply[:filled]
    return True


class Native:
    """Scripts for the five jobs of score.netfs."""

    def uploads(self, prefix: str, size=SMALL, batch: int = 1, files: int = 10**9):
        """After that many `files`, it overwrites them."""
        for number, name in enumerate(_names(prefix, files), start=1):
            yield Step(_named(1, name) + _framed(size), _accepted, 0)
            if number % batch == 0:
                yield Step(b"\x04", _accepted, batch)

    def downloads(self, names, size=SMALL):
        expected = _framed(size)

        def is_complete(reply: bytearray, filled: int) -> bool:
            assert reply[0] == 1, reply[:filled]
            if filled < len(expected) + 5:
                return False
            assert reply.startswith(expected, 1)
            return True

        return itertools.cycle([Step(_named(2, n), is_complete, 1) for n in names])


class Http:
    """Scripts of PUT and GET below `base`; with a `key`, signed as S3 wants them."""

    def __init__(self, base="", put_query="", key=None, token=""):
        self._base, self._put_query, self.key = base, put_query, key
        self._bearer = token and f"Authorization: Bearer {token}\r\n"

    def uploads(self, prefix: str, size=SMALL, batch: int = 1, files: int = 10**9):
        """Each PUT commits by itself, whatever the `batch`."""
        for name in _names(prefix, files):
            yield self.put(f"/{name}", content(size))

    def put(self, path: str, data: bytes) -> Step:
        head = self._head("PUT", path + self._put_query)
        length = b"Content-Length: %d\r\n\r\n" % len(data)
        return Step(b"".join([head, length, data]), _answered, 1)

    def downloads(self, names, size=SMALL):
        check = functools.partial(_answered, body=content(size))
        heads = (self._head("GET", f"/{name}") for name in names)
        return itertools.cycle([Step(head + b"\r\n", check, 1) for head in heads])

    def _head(self, method: str, path: str) -> bytes:
        path = self._base + path
        signed = _signed(method, path, *self.key) if self.key else self._bearer
        return f"{method} {path} HTTP/1.1\r\nHost: x\r\n{signed}".encode()


def _answered(reply: bytearray, filled: int, body: bytes = b"") -> bool:
    if (end := reply.find(b"\r\n\r\n", 0, filled)) < 0:
        return False
    assert reply.startswith(b"HTTP/1.1 20"), reply[: min(filled, 1000)]
    length = _LENGTH.search(reply, 0, end)
    if filled < end + 4 + (int(length[1]) if length else 0):
        return False
    assert reply.startswith(body, end + 4, filled)
    return True


def _signed(method: str, path: str, key_id: str, secret: str) -> str:
    """Return the headers of Signature V4. The payload is unsigned, which is quicker."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    scope = f"{now[:8]}/us-east-1/s3/aws4_request"
    ours = f"x-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:{now}\n"
    names = "host;x-amz-content-sha256;x-amz-date"
    request = f"{method}\n{path}\n\nhost:x\n{ours}\n{names}\nUNSIGNED-PAYLOAD"
    digest = hashlib.sha256(request.encode()).hexdigest()
    text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{digest}"
    signature = hmac.digest(_signing_key(secret, scope), text.encode(), "sha256")
    return ours.replace("\n", "\r\n") + (
        f"Authorization: AWS4-HMAC-SHA256 Credential={key_id}/{scope}, "
        f"SignedHeaders={names}, Signature={signature.hex()}\r\n"
    )


@functools.cache
def _signing_key(secret: str, scope: str) -> bytes:
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key


NATIVE = Native()


def dial(port: int) -> socket.socket:
    sock = socket.create_connection(("127.0.0.1", port))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def perform(sock: socket.socket, step: Step) -> None:
    """Make one request, and wait for its reply."""
    sock.sendall(step.request)
    reply = bytearray()
    while not (reply and step.is_complete(reply, len(reply))):
        piece = sock.recv(65536)
        assert piece, "the server has closed the connection"
        reply += piece


def fill(port: int, prefix: str, files: int, size=SMALL, dialect=NATIVE) -> list[str]:
    """Store files, and return their names."""
    script, stored = dialect.uploads(prefix, size, batch=math.gcd(files, 100)), 0
    with dial(port) as sock:
        while stored < files:
            perform(sock, step := next(script))
            stored += step.files
    return list(itertools.islice(_names(prefix, files), files))


class _Client:
    def __init__(self, sock: socket.socket, script) -> None:
        self.sock, self.script, self.reply = sock, script, bytearray(_BUFFER)
        self.view = memoryview(self.reply)

    def send_next(self) -> None:
        self.step, self.filled = next(self.script), 0
        self.sock.sendall(self.step.request)


def rate(port: int, scripts: list, seconds: float) -> float:
    """Run each script on a connection of its own, and return files a second."""
    with contextlib.ExitStack() as stack, select.epoll() as poller:
        clients = {}
        for script in scripts:
            sock = stack.enter_context(dial(port))
            poller.register(sock, select.EPOLLIN)
            clients[sock.fileno()] = _Client(sock, script)
        started, files = time.perf_counter(), 0
        for client in clients.values():
            client.send_next()
        while clients:
            ready = poller.poll(60)
            assert ready, "the server has stopped answering"
            for fd, _ in ready:
                client = clients[fd]
                count = client.sock.recv_into(client.view[client.filled :])
                assert count, "the server has closed the connection"
                client.filled += count
                if client.step.is_complete(client.reply, client.filled):
                    files += client.step.files
                    if client.step.files and time.perf_counter() - started > seconds:
                        del clients[fd]
                    else:
                        client.send_next()
        return files / (time.perf_counter() - started)
