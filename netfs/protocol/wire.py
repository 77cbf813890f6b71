"""The protocol's numbers, and the encoding of its messages."""

import enum
import json
import struct
from collections.abc import Mapping
from typing import Any

VERSION = 1

INT32 = struct.Struct("!i")
INT64 = struct.Struct("!q")
_START = struct.Struct("!Bi")
_DOWNLOAD_HEAD = struct.Struct("!bq")
DIGEST_BYTES = 64

#: Far above any valid name, so that a merely overlong one gets an ordinary refusal.
MAX_NAME_FIELD = 64 * 1024
#: Fits the longest name and options, even with every character escaped.
MAX_REQUEST_HEADER = 64 * 1024
#: Fits any ordinary page; the server shortens one that would not fit.
MAX_REPLY_HEADER = 4 * 1024 * 1024
#: Entries to a page: a few milliseconds of the server's time.
MAX_PAGE = 1000
#: Bare names to a reply: even the longest, with every character escaped, fit.
MAX_NAMES = 250
#: The most seconds that a write waits for a lock.
MAX_WAIT = 3600

Header = dict[str, Any]


class Job(enum.IntEnum):
    """The first byte of a request."""

    UPLOAD = 1
    DOWNLOAD = 2
    BASE_PREPARE = 3
    BASE_COMMIT = 4
    BASE_ROLLBACK = 5

    HELLO = 16
    STAT = 17
    LIST = 18
    READ = 19
    PUT = 20
    DELETE = 21
    WITHDRAW = 22
    PREPARE = 23
    COMMIT = 24
    ROLLBACK = 25
    OUTCOME = 26
    CHANGES = 27
    STATUS = 28
    SCRUB = 29
    MOVE = 30
    CLONE = 31

    # From a proxy to its backends.
    JOIN = 32
    PEEK = 33
    VERSIONS = 34
    HOLDINGS = 35
    MEMBERS = 36
    FEED = 37
    CURSOR = 38
    CLAIM = 39
    RELEASE = 40
    PROMISE = 41
    COPY = 42
    NOTE = 43
    REPAIR = 44
    LEASE = 45
    SETTLE = 46

    # For whole trees.
    MISSING = 48
    STASH = 49
    LINK = 50
    GC = 51
    FREEZE = 52

    REGISTRY = 53
    CLUSTER = 54
    RESTORE = 55

    # From a proxy to its backends, like those from 32.
    WRITE = 56
    DECIDE = 57
    INQUIRE = 58
    WRITTEN = 59
    VOTE = 60
    GREET = 61
    RENEW = 62
    REPLACED = 63
    HOLDERS = 64

    # For whole trees, like those from 48.
    CHUNKS = 65
    APPEND = 66
    FOLDERS = 67
    MARK = 68
    SUMMARY = 69


BASE_JOBS = frozenset(job for job in Job if job < Job.HELLO)


class Status(enum.IntEnum):
    """The first byte of a reply."""

    OK = 1
    #: An upload is refused, or a download found only an unfinished upload.
    REFUSED = 2
    NOT_FOUND = 3
    ERROR = 4
    #: Before an extended reply: the server is still at work.
    WORKING = 16


_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def byte(value: Job | Status) -> bytes:
    return bytes((value,))


def upload_head(name: str, size: int) -> bytes:
    """Start a base upload. The content and its raw digest follow."""
    return byte(Job.UPLOAD) + _sized(name.encode()) + INT64.pack(size)


def download_request(name: str) -> bytes:
    return byte(Job.DOWNLOAD) + _sized(name.encode())


def download_head(size: int) -> bytes:
    return _DOWNLOAD_HEAD.pack(Status.OK, size)


def download_tail(sha512: str, mtime_ns: int) -> bytes:
    seconds = min(max(mtime_ns // 10**9, -(2**31)), 2**31 - 1)
    return bytes.fromhex(sha512) + INT32.pack(seconds)


def envelope(first: Job | Status, header: Mapping[str, Any]) -> bytes:
    """Encode an extended request or reply, up to its body."""
    text = _to_json(header).encode() if header else b"{}"
    return _START.pack(first, len(text)) + text


def with_body(job: Job, header: Header, data: bytes, sha512: str) -> bytes:
    """Encode a whole request that has content."""
    head = envelope(job, header | {"body": True})
    return head + chunk(data) + body_end({"sha512": sha512})


def fits_a_reply(header: Mapping[str, Any]) -> bool:
    return len(_to_json(header)) <= MAX_REPLY_HEADER


def chunk_head(length: int) -> bytes:
    """Announce `length` bytes of a body; never zero, which would end it."""
    return INT32.pack(length)


def chunk(data: bytes) -> bytes:
    return _sized(data) if data else b""


def body_end(trailer: Mapping[str, Any]) -> bytes:
    return INT32.pack(0) + _sized(_to_json(trailer).encode())


def _sized(data: bytes) -> bytes:
    return INT32.pack(len(data)) + data
