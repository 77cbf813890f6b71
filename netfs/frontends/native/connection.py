"""The server's end of a connection, in terms of requests, bodies and replies."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import trio

from netfs.core.records import Entry, Selection, check_digest
from netfs.core.streams import Download, FileSpan, Upload
from netfs.errors import InvalidArgument, NetfsError, TimedOut, Unreachable
from netfs.net.channel import Channel
from netfs.protocol import fields, wire
from netfs.protocol.parser import Data, End, Event, Request, RequestParser
from netfs.protocol.wire import Header, Job, Status
from netfs.server.frontend import Hangup
from netfs.server.limits import Limits
from netfs.server.tls import AnyChannel

#: Bytes asked of the socket: enough for a small upload, and more within a body.
_RECEIVE, _RECEIVE_BODY = 64 * 1024, 512 * 1024
#: Pieces of a reply are gathered up to this size, to leave in one send.
_GATHER = 128 * 1024
#: Jobs that trees send in runs, and how many of their replies leave in one send.
_IN_RUNS, _RUN = (Job.STASH, Job.LINK), 32
_PLAIN_COMMIT = wire.envelope(Job.COMMIT, {})


class Taker(Protocol):
    """Answers some requests before the parser sees them."""

    def take(self, data: bytes) -> bool:
        """Deal with some input, or return False with nothing done."""

    def give_back(self) -> bytes:
        """Return the input that was taken as the start of a request, and not used."""

    def take_puts(self, data: bytes, start: int, replies: list[bytes]) -> int:
        """Serve pipelined puts from `start` on, and return where they end."""


class Connection:
    """Reads a client's requests and their bodies, and sends the replies.

    If the connection fails or the client breaks the protocol, it raises
    :class:`Hangup`.
    """

    def __init__(self, channel: AnyChannel, limits: Limits) -> None:
        self._channel, self._limits = channel, limits
        self._parser = RequestParser(limits.max_file_size)
        self._output: list[bytes] = []
        self._gathered = 0
        #: How many whole replies are in the output.
        self._deferred = 0
        #: The request has a body that has not been read to its end.
        self.in_body = False
        #: An extended request is waiting for the first byte of a reply.
        self._awaiting_reply = False
        #: The trailer of the last body that was read.
        self.trailer: Header = {}
        #: For the access log: the request's bytes of content, in each direction, and
        #: the code of an error that came too late for the reply's header.
        self.received = self.sent = 0
        self.late_error: str | None = None
        #: An express job is under way.
        self.owes_reply = False
        self._paid: trio.Event | None = None

    @property
    def job(self) -> Job | None:
        """The job being read or answered; None if its byte was unknown."""
        return self._parser.job

    @property
    def refused_header(self) -> Header:
        """What is known of a request that the parser has refused."""
        return self._parser.oversized

    def take_generated(self) -> None:
        self._parser.takes_generated = True

    async def next_request(
        self, holds_anything: Callable[[], bool], taker: Taker | None
    ) -> Request:
        """Return the next request, other than those that `taker` answers by itself."""
        self.received, self.sent, self.late_error = 0, 0, None
        if self._parser.has_input:
            if not self._deferred:  # or a pipelining client would hog the loop
                await trio.lowlevel.checkpoint()
            await self._take_puts(taker)
        while not self._parser.has_input:
            data = await self._await_input(holds_anything())
            while data and taker and taker.take(data):
                declined = await self._receive_past(taker.take)
                if data := taker.give_back() + (declined or b""):
                    break
                if declined is None:
                    data = await self._await_input(holds_anything())
            if not data:
                raise Hangup
            # A shutdown may have found it idle just as the input woke it. A write
            # that it accepted now would be lost.
            await trio.lowlevel.checkpoint_if_cancelled()
            self._parser.feed(data)
            await self._take_puts(taker)
        request = self._parse() or await self._event()
        assert isinstance(request, Request)
        self._awaiting_reply = request.job not in wire.BASE_JOBS
        self.in_body = request.header.get("body") is True
        return request

    async def next_data(self) -> memoryview | None:
        """Return the next part of the request's body, or None at its end."""
        if not self.in_body:
            return None
        event = self._parse() or await self._event()
        if isinstance(event, Data):
            self.received += len(event.data)
            return event.data
        assert isinstance(event, End)
        self.in_body, self.trailer = False, event.trailer
        return None

    async def skip_body(self) -> None:
        while await self.next_data() is not None:
            pass

    def decline_body(self) -> None:
        """The client was waiting for the go-ahead, and will not get it."""
        self._parser.decline_body()
        self.in_body = False

    @contextlib.contextmanager
    def before_body(self, header: Header) -> Iterator[None]:
        """Surround an upload's checks. If they fail, a waiting client sends no body."""
        try:
            yield
        except NetfsError:
            if header.get("expect") is True:
                self.decline_body()
            raise

    async def receive_upload(self, upload: Upload, expected: bool = False) -> Entry:
        """Stream the request's body into `upload`, and finish or abort it."""
        try:
            if expected:
                await self.send(wire.envelope(Status.OK, {}), interim=True)
            while (data := await self.next_data()) is not None:
                await upload.write(data)
            digest = check_digest(self.trailer.get("sha512"))
            if digest is None:
                raise InvalidArgument("the upload was abandoned by the client")
            if self.trailer.get("options") is None:
                return await upload.finish(digest)
            late = fields.read_attributes(self.trailer).options
            return await upload.finish(digest, late)
        finally:
            await upload.abort()

    async def queue(self, piece: bytes | FileSpan, is_content: bool = False) -> None:
        """Add to the reply."""
        self._awaiting_reply = False
        if isinstance(piece, FileSpan):
            await self.send()
            before = self._channel.sent
            try:
                await self._channel.send_file(piece)
            except NetfsError as error:
                raise Hangup(error) from error
            finally:
                self.sent += min(self._channel.sent - before, piece.length)
        else:
            self.sent += len(piece) * is_content
            self._output.append(piece)
            self._gathered += len(piece)
            if self._gathered >= _GATHER:
                await self.send()

    async def send(self, last: bytes = b"", *, interim: bool = False) -> None:
        """Send what is queued, and `last`. Another reply follows an `interim` one."""
        data, self._awaiting_reply, self._deferred = last, False, 0
        if self._output:
            data = b"".join([*self._output, last])
            self._output, self._gathered = [], 0
        if self._channel.behind:
            # The server is busy. Yielding lets the replies of several connections
            # leave together, which takes fewer context switches.
            await trio.lowlevel.cancel_shielded_checkpoint()
        try:
            await self._channel.send(data)
        except Unreachable as error:
            raise Hangup(error) from error
        self._awaiting_reply = interim

    async def reply(self, job: Job, data: bytes) -> None:
        """Send a reply, or keep it for that of a quick request that has come too."""
        is_run = job in _IN_RUNS and self._parser.holds(wire.byte(job))
        if is_run and self._deferred < _RUN:
            self._deferred += 1
            await self.queue(data)
        else:
            await self.send(data)

    async def send_download(
        self, reply: Header, download: Download, selection: Selection
    ) -> None:
        """Send an extended reply, with the content unless the reader has it."""
        if selection.unless_digest == download.entry.sha512:
            await self.send(wire.envelope(Status.OK, reply))
            return
        await self.queue(
            wire.envelope(Status.OK, reply | {"length": download.length, "body": True})
        )
        trailer = {}
        try:
            while (piece := await download.next_piece()) is not None:
                length = piece.length if isinstance(piece, FileSpan) else len(piece)
                await self.queue(wire.chunk_head(length))
                await self.queue(piece, is_content=True)
        except NetfsError as error:
            trailer, self.late_error = fields.write_error(error), error.code
        await self.send(wire.body_end(trailer))

    def send_heartbeat(self) -> None:
        """Tell a waiting client that its request is being worked on."""
        if self._awaiting_reply:
            self._channel.offer(wire.byte(Status.WORKING))

    def is_broken(self) -> bool:
        """Whether the client has gone, which a heartbeat brings to light."""
        return self._channel.is_broken()

    def owe_reply(self, heartbeats: bool) -> None:
        """Note that an express job will reply later. No request is served till then."""
        self.owes_reply, self._awaiting_reply = True, heartbeats

    def paid_reply(self) -> None:
        self.owes_reply = self._awaiting_reply = False
        if self._paid is not None:
            self._paid.set()

    async def _take_puts(self, taker: Taker | None) -> None:
        replies: list[bytes] = []
        if taker:
            self._parser.offer(lambda data, at: taker.take_puts(data, at, replies))
        if replies and self._parser.holds(_PLAIN_COMMIT):
            await self.queue(b"".join(replies))  # which spares the peer a wake-up
        elif replies:
            await self.send(b"".join(replies))

    async def _await_input(self, holds_anything: bool) -> bytes:
        idle = self._limits.idle_timeout
        self._channel.timeout = idle if holds_anything else math.inf
        try:
            data = await self._channel.receive(_RECEIVE)
            await trio.lowlevel.checkpoint_if_cancelled()  # as in ``next_request``
            return data
        except TimedOut:
            raise Hangup(TimedOut(f"it held locks while idle for {idle:g} s")) from None
        except Unreachable:
            return b""
        finally:
            self._channel.timeout = self._limits.request_timeout

    async def _receive_past(self, take: Callable[[bytes], bool]) -> bytes | None:
        channel = self._channel
        assert isinstance(channel, Channel)
        try:
            data = await channel.receive_past(_RECEIVE, take)
        except Unreachable:
            data = b""
        finally:
            if self.owes_reply:
                # A shutdown lets a commit finish, and its client hear of it.
                with trio.CancelScope(shield=True):
                    self._paid = trio.Event()
                    await self._paid.wait()
                    self._paid = None
        try:
            await channel.flush()
        except Unreachable as error:
            raise Hangup(error) from error
        return data

    async def _event(self) -> Event:
        while (event := self._parse()) is None:
            if self._deferred:
                await self.send(interim=self._awaiting_reply)
            try:
                data = await self._channel.receive(
                    _RECEIVE_BODY if self.in_body else _RECEIVE
                )
            except Unreachable as error:
                raise Hangup(error) from error
            if not data:
                raise Hangup(Unreachable("it closed in the middle of a request"))
            self._parser.feed(data)
        return event

    def _parse(self) -> Event | None:
        try:
            return self._parser.next_event()
        except NetfsError as error:
            raise Hangup(error, tell=True) from error
