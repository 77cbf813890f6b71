"""One socket to a server, and the extended requests on it."""

import math
import os
import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from netfs.core.records import Attributes, Condition, Entry, Page, Selection
from netfs.errors import (
    InvalidArgument,
    NetfsError,
    ProtocolError,
    Unreachable,
    Unsupported,
)
from netfs.net.address import Address
from netfs.net.sockets import Stream
from netfs.protocol import fields, wire
from netfs.protocol.parser import Data, End, Event, Reply, ReplyParser, too_large
from netfs.protocol.wire import Header, Job, Status
from netfs.util.units import MAX_SIZE

_T = TypeVar("_T")

#: Bytes asked of the socket: enough for a small file, and more within a body.
_RECEIVE, _RECEIVE_BODY = 64 * 1024, 512 * 1024


class Put(NamedTuple):
    """The header of an upload: the file's name, its metadata and the condition."""

    name: str
    size: int | None
    attributes: Attributes
    condition: Condition
    mtime_ns: int | None = None
    #: Seconds that the server waits for another transaction's lock.
    wait: float = 0


@dataclass(slots=True)
class Reading:
    """The reply that starts a download: the file, and how many bytes follow."""

    #: From a score.netfs server, the digest and time arrive only at the end.
    entry: Entry
    #: None if no content follows, because the reader already has it.
    length: int | None


class ServerConnection:
    """One socket to a server, with a method for each request of the native protocol.

    A request is one call, or a ``start_`` call and those that its docstring names.
    """

    #: Whether a put must say its size beforehand.
    needs_size = False

    def __init__(self, stream: Stream, address: Address) -> None:
        self.stream, self.address = stream, address
        self._parser = ReplyParser()
        #: No request is under way, so the next one can be sent.
        self.in_step = True
        #: A download's content is being read.
        self.in_body = False
        #: Nothing has been received yet.
        self.silent = True
        #: It has been idle, so the server may have changed since its hello.
        self.reused = False
        self.closed = False
        self.store = self.instance = ""
        self.abilities: list[str] = []
        #: The number by which a proxy must keep renewing it, if it must.
        self.lease: int | None = None
        self.max_file_size = MAX_SIZE
        #: None if the server does not say.
        self.max_operations: int | None = None
        #: Called once, while the server handles the next request. It must not raise.
        self.meanwhile: Callable[[], None] | None = None
        #: The content and the trailer of a reply that came in one piece.
        self._whole_body: tuple[bytes, Header] | None = None
        self._old_at = math.inf
        self._close = weakref.finalize(self, stream.close)
        self._close.atexit = False  # the application's exit handlers may need it
        _ALL_CONNECTIONS.add(self)

    def close(self) -> None:
        self.in_step = self.in_body = False
        self._whole_body = None
        self.closed = True
        self._close()

    def usable(self) -> bool:
        """Whether it is between requests and, as far as can be seen, still open."""
        return self.in_step and not self.stream.has_input()

    @property
    def is_old(self) -> bool:
        """Whether its token is half expired, so that it should not be reused."""
        return time.time() >= self._old_at

    async def hello(self, token: str | None, leased: bool = False) -> None:
        request = {"version": wire.VERSION, "token": token}
        reply = await self.call(
            Job.HELLO, request | {"lease": True} if leased else request
        )
        self.lease = self.decode(fields.count, reply, "lease")
        if (left := self.decode(fields.count, reply, "expires_in_ms")) is not None:
            self._old_at = time.time() + left / 2000
        self.store = self.decode(fields.required, reply, "store", str)
        self.instance = self.decode(fields.text, reply, "instance") or ""
        self.abilities = self.decode(fields.required, reply, "abilities", list)
        limit = self.decode(fields.count, reply, "max_file_size")
        self.max_file_size = MAX_SIZE if limit is None else limit
        self.max_operations = self.decode(fields.count, reply, "max_operations")

    def require_fit(self, size: int) -> None:
        """Refuse too large a file: the server would hang up, and lose the writes."""
        if size > self.max_file_size:
            raise too_large(self.max_file_size)

    def require_ability(self, job: Job) -> None:
        """Refuse a job that the server does not know: it would hang up."""
        if job.name.lower() not in self.abilities:
            raise Unsupported(
                f"{self.address} lacks the job {job.name.lower()!r}; upgrade it"
            )

    async def call(self, job: Job, header: Header) -> Header:
        """Make a request that has no body either way."""
        await self.ask(job, wire.envelope(job, header))
        return await self.answer()

    async def pipeline(
        self, requests: Sequence[tuple[Job, bytes]]
    ) -> list[tuple[Header, bytes] | NetfsError]:
        """Send encoded requests at once; return each reply with its body, or its error.

        The requests or the replies must be small enough for the socket's buffers.
        """
        self.in_step = False
        for job, _ in requests:
            self._parser.expect(job)
        await self._send(b"".join(data for _, data in requests))
        replies: list[tuple[Header, bytes] | NetfsError] = []
        for _ in requests:
            try:
                header, body = await self.answer(), bytearray()
                while self.in_body:
                    body += await self.next_data() or b""
                replies.append((header, bytes(body)))
            except NetfsError as error:
                if self.closed:
                    raise
                replies.append(error)
            self.in_step = False
        self.in_step = True
        return replies

    def decode(self, read: Callable[..., _T], *args: object) -> _T:
        """Read a reply's fields, blaming the server for what is wrong with them."""
        try:
            return read(*args)
        except InvalidArgument as error:
            raise ProtocolError(f"{self.address} sent a bad reply: {error}") from None

    async def stat(self, name: str) -> Entry:
        return self._entry(await self.call(Job.STAT, {"name": name}))

    async def page(
        self, prefix: str, after: str, limit: int = wire.MAX_PAGE, frozen: bool = False
    ) -> Page:
        request = {"prefix": prefix, "after": after, "limit": limit}
        if frozen:
            request["frozen"] = True
        return self.decode(fields.read_page, await self.call(Job.LIST, request))

    async def start_read(
        self, name: str, selection: Selection, frozen: bool = False
    ) -> Reading:
        """Unless the length is None, call ``next_data`` until it returns None."""
        request = {"name": name, **fields.write_fields(selection)}
        reply = await self.call(
            Job.READ, request | {"frozen": True} if frozen else request
        )
        length = None
        if self.in_body:
            length = self.decode(fields.required, reply, "length", int)
        return Reading(self._entry(reply), length)

    async def next_data(self) -> memoryview | None:
        if self._whole_body:
            content, trailer = self._whole_body
            self._whole_body = (b"", trailer) if content else None
            if content:
                return memoryview(content)
        elif isinstance(event := await self._event(), Data):
            return event.data
        else:
            assert isinstance(event, End)
            trailer = event.trailer
        self.in_step, self.in_body = True, False
        self._body_ended(trailer)
        return None

    async def send_whole(
        self, job: Job, header: Header, data: bytes, sha512: str
    ) -> Header:
        """Make a request with a small body, in one round trip."""
        await self.ask(job, wire.with_body(job, header, data, sha512))
        return await self.answer()

    async def start_body(self, job: Job, header: Header) -> None:
        """Get the go-ahead. Then ``send_data``, and end or abandon the body."""
        await self.call(job, header | {"body": True, "expect": True})
        self.in_step = False
        self._parser.expect(job)

    async def send_data(self, data: bytes) -> None:
        await self._send(wire.chunk(data))

    async def end_body(self, sha512: str, options: Header | None = None) -> Header:
        late = {} if options is None else {"options": options}
        await self._send(wire.body_end({"sha512": sha512, **late}))
        return await self.answer()

    async def abandon_body(self) -> None:
        """End a body so that the server refuses it, and the transaction survives."""
        try:
            await self._send(wire.body_end({}))
            await self.answer()
        except NetfsError:
            return  # the refusal that was asked for, or a closed connection

    async def put_whole(self, put: Put, data: bytes, sha512: str) -> Entry:
        header = put_header(put)
        return self._entry(await self.send_whole(Job.PUT, header, data, sha512))

    async def start_put(self, put: Put) -> None:
        await self.start_body(Job.PUT, put_header(put))

    async def end_put(self, put: Put, sha512: str) -> Entry:
        return self._entry(await self.end_body(sha512))

    async def delete(self, name: str, condition: Condition, wait: float = 0) -> None:
        await self.call(Job.DELETE, _write_header(name, condition, wait))

    async def copy(
        self, job: Job, source: str, digest: str | None, target: Put
    ) -> None:
        """`job` is ``MOVE`` or ``CLONE``."""
        self.require_ability(job)
        header = _write_header(target.name, target.condition, target.wait)
        await self.call(job, header | {"source": source, "source_digest": digest})

    @property
    def can_wait(self) -> bool:
        """Whether the server waits for locks, which it learnt together with moves."""
        return "move" in self.abilities

    async def prepare(self) -> None:
        await self.call(Job.PREPARE, {})

    async def commit(self, commit_id: str) -> str:
        """Return the commit's stamp."""
        reply = await self.call(Job.COMMIT, {"id": commit_id})
        return str(reply.get("stamp", ""))

    async def rollback(self) -> None:
        await self.call(Job.ROLLBACK, {})

    async def outcome(self, commit_id: str, store: str, age: float) -> str | None:
        """Return the stamp of a commit whose reply was lost, or None if it failed."""
        request = {"id": commit_id, "store": store, "age_ms": round(age * 1000)}
        reply = await self.call(Job.OUTCOME, request)
        committed = self.decode(fields.required, reply, "committed", bool)
        return str(reply.get("stamp", "")) if committed else None

    def _entry(self, reply: Header) -> Entry:
        return self.decode(fields.read_entry, reply.get("entry"))

    def _body_ended(self, trailer: Header) -> None:
        if "error" in trailer:
            raise fields.read_error(trailer)

    async def ask(self, job: Job, data: bytes) -> None:
        """Send an encoded request. Then call ``answer``."""
        self.in_step = False
        self._parser.expect(job)
        meanwhile, self.meanwhile = self.meanwhile, None
        await self._send(data)
        if meanwhile:
            meanwhile()

    async def answer(self) -> Header:
        if not self._parser.has_input:
            data = await self._receive()
            if whole := self._parser.take_whole(data):
                header, content, trailer = whole
                if content is not None:
                    self._whole_body = content, trailer
                self.in_step, self.in_body = content is None, content is not None
                return header
            self._parser.feed(data)
        status, header = await self._reply()
        self.in_body = header.get("body") is True
        self.in_step = not self.in_body
        if status is not Status.OK:
            raise fields.read_error(header)
        return header

    async def _reply(self) -> Reply:
        reply = await self._event()
        assert isinstance(reply, Reply)
        return reply

    async def _send(self, data: bytes) -> None:
        if self.closed:
            raise self._lost(Unreachable("it is closed"))
        try:
            await self.stream.send(data)
        except Unreachable as error:
            raise self._lost(error) from error.__cause__

    async def _event(self) -> Event:
        while True:
            try:
                if (event := self._parser.next_event()) is not None:
                    return event
            except ProtocolError as error:
                raise self._lost(error) from error.__cause__
            self._parser.feed(await self._receive())

    async def _receive(self) -> bytes:
        try:
            data = await self.stream.receive(
                _RECEIVE_BODY if self.in_body else _RECEIVE
            )
            if not data:
                raise Unreachable("the server closed it")
        except (Unreachable, ProtocolError) as error:
            raise self._lost(error) from error.__cause__
        self.silent = False
        return data

    def _lost(self, error: NetfsError) -> NetfsError:
        self.close()
        return type(error)(f"the connection to {self.address} failed: {error}")


def put_header(put: Put) -> Header:
    return {
        **_write_header(put.name, put.condition, put.wait),
        "size": put.size,
        "mtime_ns": put.mtime_ns,
        **fields.write_fields(put.attributes),
    }


def _write_header(name: str, condition: Condition, wait: float) -> Header:
    header = {"name": name, **fields.write_fields(condition)}
    if wait:
        header["wait_ms"] = math.ceil(wait * 1000)
    return header


_ALL_CONNECTIONS: weakref.WeakSet[ServerConnection] = weakref.WeakSet()


def _close_inherited() -> None:
    # A child must neither talk on its parent's sockets, nor keep them open and with
    # them the parent's locks.
    for connection in list(_ALL_CONNECTIONS):
        connection.close()


os.register_at_fork(after_in_child=_close_inherited)
