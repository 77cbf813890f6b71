"""A thin client for small files: the base jobs, and the same work over HTTP.

A script yields a request, a test of its reply, and how many files that completes.
Each connection has one request under way at a time, as a score.netfs client has.
"""

import contextlib
import hashlib
import itertools
import os
import select
import socket
import struct
import time

DATA = os.urandom(4096)
_DIGEST = hashlib.sha512(DATA).digest()
_CONTENT = struct.pack("!q", len(DATA)) + DATA + _DIGEST


def _named(job: int, name: str) -> bytes:
    return struct.pack("!bi", job, len(name)) + name.encode()


def _accepted(reply: bytes) -> bool:
    assert reply == b"\x01", reply
    return True


def _downloaded(reply: bytes) -> bool:
    assert reply[0] == 1, reply
    if len(reply) < len(_CONTENT) + 5:
        return False
    assert reply[1:-4] == _CONTENT
    return True


def _created(reply: bytes) -> bool:
    assert reply.startswith(b"HTTP/1.1 20"), reply
    return reply.endswith(b"\r\n\r\n")


def _got(reply: bytes) -> bool:
    assert reply.startswith(b"HTTP/1.1 200"), reply
    return reply.endswith(DATA)


def uploads(prefix: str, batch: int = 1, files: int = 10**9):
    """After that many `files`, it overwrites them."""
    for number in itertools.count(1):
        yield _named(1, f"{prefix}/{(number - 1) % files + 1}") + _CONTENT, _accepted, 0
        if number % batch == 0:
            yield b"\x04", _accepted, batch


def downloads(names):
    for name in itertools.cycle(names):
        yield _named(2, name), _downloaded, 1


def puts(prefix: str, files: int = 10**9):
    for number in (count % files + 1 for count in itertools.count()):
        head = f"PUT /{prefix}/{number} HTTP/1.1\r\nHost: x\r\nContent-Length: 4096"
        yield head.encode() + b"\r\n\r\n" + DATA, _created, 1


def gets(names):
    for name in itertools.cycle(names):
        yield f"GET /{name} HTTP/1.1\r\nHost: x\r\n\r\n".encode(), _got, 1


def dial(port: int) -> socket.socket:
    sock = socket.create_connection(("127.0.0.1", port))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def perform(sock: socket.socket, step) -> None:
    """Make one request, and wait for its reply."""
    sock.sendall(step[0])
    reply = sock.recv(65536)
    while not step[1](reply):
        reply += sock.recv(65536)


def fill(port: int, prefix: str, files: int, http: bool = False) -> list[str]:
    """Store files, and return their names."""
    script = puts(prefix) if http else uploads(prefix, files)
    with dial(port) as sock:
        for step in itertools.islice(script, files + 1):
            perform(sock, step)
    return [f"{prefix}/{number}" for number in range(1, files + 1)]


def rate(port: int, scripts: list, seconds: float) -> float:
    """Run each script on a connection of its own, and return files a second."""
    with contextlib.ExitStack() as stack, select.epoll() as poller:
        clients = {}
        for script in scripts:
            sock = stack.enter_context(dial(port))
            poller.register(sock, select.EPOLLIN)
            clients[sock.fileno()] = [sock, script, next(script), b""]
        started, files = time.perf_counter(), 0
        for sock, _, step, _ in clients.values():
            sock.sendall(step[0])
        while clients:
            ready = poller.poll(60)
            assert ready, "the server has stopped answering"
            for fd, _ in ready:
                sock, script, (_, is_complete, count), reply = client = clients[fd]
                piece = sock.recv(65536)
                assert piece, "the server has closed the connection"
                client[3] = reply = reply + piece
                if is_complete(reply):
                    files += count
                    if count and time.perf_counter() - started > seconds:
                        del clients[fd]
                    else:
                        client[2:] = next(script), b""
                        sock.sendall(client[2][0])
        return files / (time.perf_counter() - started)
