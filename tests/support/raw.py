"""A client that shares no code with ours, written from the protocol page."""

import hashlib
import json
import socket
import struct

OK, REFUSED, NOT_FOUND, ERROR = b"\x01", b"\x02", b"\x03", b"\x04"
PREPARE, COMMIT, ROLLBACK = b"\x03", b"\x04", b"\x05"
_EXTENDED = """hello stat list read put delete withdraw prepare commit rollback outcome
    changes status scrub"""
_REPLICA = """join peek versions holdings members feed cursor claim release promise copy
    note repair lease"""
JOBS = {job: number for number, job in enumerate(_EXTENDED.split(), start=16)}
JOBS |= {job: number for number, job in enumerate(_REPLICA.split(), start=32)}
JOBS |= {"missing": 48, "stash": 49, "link": 50, "gc": 51, "freeze": 52}
JOBS |= {"registry": 53}


def sized(data):
    data = data.encode() if isinstance(data, str) else data
    return struct.pack("!i", len(data)) + data


def upload(name, data, sha512=None):
    sha512 = sha512 or hashlib.sha512(data).digest()
    return b"\x01" + sized(name) + struct.pack("!q", len(data)) + data + sha512


def download(name):
    return b"\x02" + sized(name)


def extended(job, **header):
    return bytes([JOBS.get(job, job)]) + sized(json.dumps(header))


def body(data):
    trailer = json.dumps({"sha512": hashlib.sha512(data).hexdigest()})
    return (sized(data) if data else b"") + sized(b"") + sized(trailer)


class Raw:
    def __init__(self, port):
        self.sock = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.send = self.sock.sendall
        self.close = self.sock.close

    def take(self, count):
        """Return `count` bytes, or fewer if the server closes."""
        data = b""
        while len(data) < count and (piece := self.sock.recv(count - len(data))):
            data += piece
        return data

    def ask(self, request):
        self.send(request)
        return self.take(1)

    def closed(self):
        try:
            return self.take(1) == b""
        except ConnectionResetError:
            return True

    def fetch(self, name):
        """Return the content, or the status if it is not OK."""
        if (status := self.ask(download(name))) != OK:
            return status
        data = self.take(struct.unpack("!q", self.take(8))[0])
        assert self.take(64) == hashlib.sha512(data).digest()
        (self.mtime,) = struct.unpack("!i", self.take(4))
        return data

    def block(self):
        return self.take(struct.unpack("!i", self.take(4))[0])

    def reply(self):
        while (status := self.take(1)) == b"\x10":
            pass
        header = json.loads(self.block())
        assert status == (ERROR if "error" in header else OK)
        return header

    def call(self, job, rest=b"", **header):
        self.send(extended(job, **header) + rest)
        return self.reply()

    def hello(self, **fields):
        self.greeting = self.call("hello", version=1, **fields)
        return self

    def publish(self, request, files):
        listed = body(json.dumps({"files": files}).encode())
        return self.call(
            "registry", listed, action="upload", request=request, body=True
        )
