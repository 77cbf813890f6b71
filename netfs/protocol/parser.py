"""Incremental parsers: feed them bytes as they come, and take events out.

A message with content is followed by any number of :class:`Data` and one
:class:`End`. Content is never buffered, and lengths are checked before waiting for
what they announce.
"""

import json
from collections import deque
from collections.abc import Callable, Generator
from typing import NamedTuple, NoReturn, TypeVar

from netfs.errors import LimitExceeded, ProtocolError
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job, Status
from netfs.util.units import format_size

#: The most bytes that the list of a version's files may take.
MAX_LIST = 64 << 20
#: A proxy sets this field for a file of its own making, such as a version's manifest.
GENERATED = "generated"
#: Room for the manifest of the most files with the longest names.
_MAX_GENERATED = 1 << 30


class Request(NamedTuple):
    """The start of a request: its job and its header."""

    job: Job
    #: For a base job, its fields: ``name`` (bytes), ``size`` and ``body``.
    header: Header


class Reply(NamedTuple):
    """The start of a reply: its status and its header."""

    status: Status
    header: Header


class Data(NamedTuple):
    """A piece of a message's content."""

    data: memoryview


class End(NamedTuple):
    """The end of a message's content, with the trailer that follows it."""

    trailer: Header


Event = Request | Reply | Data | End
_T = TypeVar("_T")
#: Yields events, or None for "need more bytes".
_Steps = Generator[Event | None, None, _T]

_from_json, _from_start = json.JSONDecoder().decode, json.JSONDecoder().raw_decode
_JOBS = {job.value: job for job in Job}
_OK, _HELLO = Status.OK, Job.HELLO


class Parser:
    """The base of both parsers: buffers input, and reads headers and bodies."""

    _max_header: int

    def __init__(self) -> None:
        #: What is left of the input starts at `_at`.
        self._input, self._at = b"", 0
        self._steps = self._messages()

    @property
    def has_input(self) -> bool:
        return self._at < len(self._input)

    def holds(self, message: bytes) -> bool:
        """Between messages, whether this one is next."""
        return self._input.startswith(message, self._at)

    def feed(self, data: bytes) -> None:
        self._input, self._at = self._input[self._at :] + data, 0

    def offer(self, use: Callable[[bytes, int], int]) -> None:
        """Between messages, let `use` read on from an offset, and say how far."""
        self._at = use(self._input, self._at)
        if self._at == len(self._input):
            self._input, self._at = b"", 0

    def next_event(self) -> Event | None:
        """Return the next event, or None if that takes more bytes."""
        try:
            event = next(self._steps)
        except StopIteration:
            raise ProtocolError("the stream is broken by an earlier error") from None
        if self._at == len(self._input):  # an idle connection keeps no buffer
            self._input, self._at = b"", 0
        return event

    def _messages(self) -> _Steps[NoReturn]:
        while True:
            while self._at == len(self._input):
                yield None
            self._at += 1
            yield from self._message(self._input[self._at - 1])

    def _message(self, first: int) -> _Steps[None]:
        raise NotImplementedError

    def _take(self, count: int) -> _Steps[bytes]:
        taken = self._input[self._at : self._at + count]
        self._at += len(taken)
        if len(taken) == count:
            return taken
        gathered = bytearray(taken)
        while missing := count - len(gathered):
            yield None
            taken = self._input[self._at : self._at + missing]
            self._at += len(taken)
            gathered += taken
        return bytes(gathered)

    def _length(self, width: int, what: str) -> _Steps[int]:
        length = int.from_bytes((yield from self._take(width)), signed=True)
        if length < 0:
            raise ProtocolError(f"the length of {what} is negative")
        return length

    def _sized(self, what: str, limit: int) -> _Steps[bytes]:
        start = self._at + 4
        length = int.from_bytes(self._input[self._at : start])
        if length <= limit and start + length <= len(self._input):  # it is all here
            self._at = start + length
            return self._input[start : self._at]
        length = yield from self._length(4, what)
        if length > limit:
            raise ProtocolError(f"{what} of {length} bytes is over {limit}")
        return (yield from self._take(length))

    def _header(self) -> _Steps[Header]:
        raw = yield from self._sized("a header", self._max_header)
        try:
            header = _from_json(raw.decode())
        except (ValueError, RecursionError):
            raise ProtocolError("a header is not JSON in UTF-8") from None
        if not isinstance(header, dict):
            raise ProtocolError("a header is not a JSON object")
        return header

    def _content(self, count: int) -> _Steps[None]:
        while count:
            start = self._at
            self._at = min(start + count, len(self._input))
            count -= self._at - start
            # Not put in a variable, which would keep the buffer alive while we wait.
            yield (
                Data(memoryview(self._input)[start : self._at])
                if self._at > start
                else None
            )

    def _body(self) -> _Steps[None]:
        total = 0
        while length := (yield from self._length(4, "a chunk")):
            total += length
            self._check_size(total)
            yield from self._content(length)
        yield End((yield from self._header()))

    def _check_size(self, size: int) -> None:
        """Refuse content that is too long."""


class RequestParser(Parser):
    """Reads what a client sends."""

    _max_header = wire.MAX_REQUEST_HEADER

    def __init__(self, max_file_size: int) -> None:
        super().__init__()
        self._max_file_size = self._limit = max_file_size
        #: Whether the peer is a proxy, which may send generated files.
        self.takes_generated = False
        self._body_declined = False
        #: The job being read, or None if its byte is unknown.
        self.job: Job | None = None
        #: The header of a request that has announced too large a file.
        self.oversized: Header = {}

    def decline_body(self) -> None:
        """Do not expect the body of a request that was waiting for the go-ahead."""
        self._body_declined = True

    def _message(self, first: int) -> _Steps[None]:
        self.job = job = _JOBS.get(first)
        if job is None:
            raise ProtocolError(f"unknown job {first}")
        if job not in wire.BASE_JOBS:
            yield from self._extended(job)
        elif job is Job.UPLOAD:
            name = yield from self._sized("a name", wire.MAX_NAME_FIELD)
            size = yield from self._length(8, "a file")
            self._limit = self._max_file_size
            if size > self._limit:
                self.oversized = {"name": name}
            self._check_size(size)
            yield Request(job, {"name": name, "size": size, "body": True})
            yield from self._content(size)
            yield End({"sha512": (yield from self._take(wire.DIGEST_BYTES)).hex()})
        elif job is Job.DOWNLOAD:
            name = yield from self._sized("a name", wire.MAX_NAME_FIELD)
            yield Request(job, {"name": name})
        else:
            yield Request(job, {})

    def _extended(self, job: Job) -> _Steps[None]:
        header = yield from self._header()
        self._limit = self._max_file_size
        if GENERATED in header and self.takes_generated:
            self._limit = size_limit(self._limit, header)
        if job in (Job.PUT, Job.STASH) and isinstance(size := header.get("size"), int):
            if size > self._limit:
                self.oversized = header
            self._check_size(size)
        self._body_declined = False
        yield Request(job, header)
        if header.get("body") is True and not self._body_declined:
            yield from self._body()

    def _check_size(self, size: int) -> None:
        if self.job is Job.REGISTRY:
            if size > MAX_LIST:
                raise list_too_large()
        # A vote lists names, and its job holds it to --max-operations.
        elif size > self._limit and self.job is not Job.VOTE:
            raise too_large(self._limit)


class ReplyParser(Parser):
    """Reads what a server sends."""

    _max_header = wire.MAX_REPLY_HEADER

    def __init__(self) -> None:
        super().__init__()
        self._expected: deque[Job] = deque()

    def expect(self, job: Job) -> None:
        """Note that a reply to `job` is due, after those already expected."""
        self._expected.append(job)

    def take_whole(self, data: bytes) -> tuple[Header, bytes | None, Header] | None:
        """Like ``whole_message``, for the one reply that is due, if that is a success.

        Call it instead of ``feed``, when nothing of that reply has been fed.
        """
        if len(self._expected) != 1 or data[0] != _OK or self._expected[0] < _HELLO:
            return None
        if found := whole_message(data, self._max_header):
            self._expected.clear()
        return found

    def _message(self, first: int) -> _Steps[None]:
        if not self._expected:
            raise ProtocolError("the server answered without being asked")
        job = self._expected[0]
        if job >= Job.HELLO and first == Status.WORKING:
            return
        self._expected.popleft()
        known = (Status.OK, Status.ERROR) if job >= Job.HELLO else range(1, 5)
        if first not in known:
            raise ProtocolError(f"unknown status {first}; is this a netfs server?")
        status = Status(first)
        if job >= Job.HELLO:
            header = yield from self._header()
            yield Reply(status, header)
            if header.get("body") is True:
                yield from self._body()
        elif job is Job.DOWNLOAD and status is Status.OK:
            size = yield from self._length(8, "a file")
            yield Reply(status, {"size": size})
            yield from self._content(size)
            digest = yield from self._take(wire.DIGEST_BYTES)
            (mtime,) = wire.INT32.unpack((yield from self._take(4)))
            yield End({"sha512": digest.hex(), "mtime": mtime})
        else:
            yield Reply(status, {})


def whole_message(
    data: bytes, max_header: int
) -> tuple[Header, bytes | None, Header] | None:
    """Return the header, the body and the trailer of one extended message.

    It is quicker than a parser, but gives None unless `data` is just that message,
    sound, and with its body in one chunk at most.
    """
    end = 5 + int.from_bytes(data[1:5])
    if end > len(data) or (header := _object(data[5:end], max_header)) is None:
        return None
    if header.get("body") is not True:
        return (header, None, {}) if end == len(data) else None
    start = end + 4
    end = start + int.from_bytes(data[end:start])
    last = end + 4 if end > start else end  # past the chunk of length zero
    if (
        any(data[end:last])
        or int.from_bytes(data[last : last + 4]) != len(data) - last - 4
    ):
        return None
    trailer = _object(data[last + 4 :], max_header)
    return None if trailer is None else (header, data[start:end], trailer)


def end_of_put(data: bytes, start: int) -> int:
    """Return where a put ends, if its body is one chunk. It may be past the data."""
    end = start + 1
    for _ in "header", "chunk", "last chunk", "trailer":
        end += 4 + int.from_bytes(data[end : end + 4])
    return end


def _object(raw: bytes, limit: int) -> Header | None:
    if raw == b"{}":
        return {}
    try:
        found, end = _from_start(text := raw.decode())
    except (ValueError, RecursionError):
        return None
    return (
        found
        if type(found) is dict and end == len(text) and len(raw) <= limit
        else None
    )


def size_limit(max_file_size: int, header: Header) -> int:
    """Return how large the file of a proxy's request may be."""
    is_generated = header.get(GENERATED) is True
    return max(max_file_size, _MAX_GENERATED) if is_generated else max_file_size


def list_too_large() -> LimitExceeded:
    return LimitExceeded(f"the list of files is over {format_size(MAX_LIST)}")


def too_large(limit: int) -> LimitExceeded:
    return LimitExceeded(
        f"the file is larger than the server's --max-file-size of {limit} bytes"
    )
