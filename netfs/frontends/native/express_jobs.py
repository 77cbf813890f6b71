"""Small uploads, downloads and commits, each answered in one function.

They take a request that arrives alone and without a pause, or a run of puts, if the
Store can serve that without a task. Anything else they leave untouched for the ordinary
jobs, which also report what is wrong with it.
"""

import time
from collections.abc import Callable

from netfs.core import names
from netfs.core.records import ALWAYS, PLAIN, Entry
from netfs.core.replica import Replica
from netfs.core.store import Express
from netfs.errors import CommitUnknown, NetfsError
from netfs.frontends.native import base_jobs, extended_jobs, replica_jobs
from netfs.frontends.native.connection import Connection
from netfs.frontends.native.context import JobContext
from netfs.net.channel import Channel
from netfs.protocol import fields, wire
from netfs.protocol.parser import end_of_put, whole_message
from netfs.protocol.wire import DIGEST_BYTES, INT64, Header, Job, Status
from netfs.server.access_log import OK, CallerLog

#: What metrics and the access log call each job.
OPERATIONS = {job: job.name.lower() for job in Job}
_OK = wire.byte(Status.OK)
_PUT = wire.byte(Job.PUT)
_NO_TRAILER = wire.body_end({})
_APPLIED = wire.envelope(Status.OK, {"applied": True})
#: Where the name starts in a base request: after the job and the name's length.
_NAME = 5
#: An upload up to this size is gathered, if its pieces come without a lull.
_GATHERED = 512 << 10
#: Pipelined puts that are served before other connections get a turn.
_IN_A_ROW = 32
#: What follows the content of a put that is sent in one chunk.
_PUT_END = len(wire.body_end({"sha512": "00" * DIGEST_BYTES}))
_NO_FILE = "", 0, 0


class ExpressJobs:
    """The express jobs of one connection."""

    def __init__(
        self,
        context: JobContext,
        channel: Channel,
        express: Express,
        busy: dict[Connection, None],
        report: Callable[[Job, float, NetfsError | None], None],
        log: CallerLog | None = None,
    ) -> None:
        self._context, self._channel, self._express = context, channel, express
        self._connection, self._busy, self._report = context.connection, busy, report
        self._reports = bool(context.server.meter or context.caller.checks_tokens)
        self._limits = context.limits
        self._log, self._is_timed = log, self._reports or log is not None
        self._started = 0.0
        #: The request's name, and its bytes of content received and sent.
        self._about = _NO_FILE
        #: The start of an upload, and how many bytes it still lacks.
        self._pieces: list[bytes] = []
        self._lacking = 0

    def take(self, data: bytes) -> bool:
        """Answer the request in `data`, or return False with nothing done."""
        if not self._pieces:
            return self._serve(data)
        self._lacking -= len(data)
        if self._lacking > 0:
            self._pieces.append(data)
        elif self._serve(b"".join([*self._pieces, data])):
            self._pieces.clear()
        else:
            return False
        return True

    def give_back(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)

    def take_puts(self, data: bytes, start: int, replies: list[bytes]) -> int:
        for _ in range(_IN_A_ROW if self._context.greeted else 0):
            if not data.startswith(_PUT, start):
                break
            if (end := end_of_put(data, start)) > len(data):
                break
            self._started = time.perf_counter()
            try:
                request = whole_message(data[start:end], wire.MAX_REQUEST_HEADER)
                reply = request and self._whole_put(*request, may_wait=False)
            except NetfsError:
                break
            if not reply:
                break
            replies.append(reply)
            start = end
            if self._log:
                self._record(self._log, Job.PUT, OK)
            if self._reports:
                self._report(Job.PUT, self._started, None)
        return start

    def _serve(self, data: bytes) -> bool:
        job, serve = _JOBS.get(data[0], (None, None))
        if job is None or serve is None or self._connection.owes_reply:
            return False
        if job >= Job.HELLO and not self._context.greeted:
            return False
        if self._is_timed:
            self._started, self._about = time.perf_counter(), _NO_FILE
        try:
            reply = serve(self, data)
        except NetfsError:
            return False
        if reply:
            self._channel.post(reply)
            if self._log:
                self._record(self._log, job, OK)
            if self._reports:
                self._report(job, self._started, None)
        return reply is not None

    def _record(self, log: CallerLog, job: Job, outcome: str) -> None:
        name, received, sent = self._about
        operation = OPERATIONS[job]
        log.add(log.who(), operation, name, outcome, received, sent, self._started)

    # Each job returns its reply, or None to decline. An empty one is yet to come.

    def _upload(self, data: bytes) -> bytes | None:
        end = _NAME + int.from_bytes(data[1:_NAME])
        start = end + INT64.size
        size = int.from_bytes(data[end:start])
        if start > len(data) or not self._has_room(size):
            return None
        if lacking := start + size + DIGEST_BYTES - len(data):
            return self._gather(data, size, lacking)
        name = names.normalise(data[_NAME:end])
        content, sha512 = data[start:-DIGEST_BYTES], data[-DIGEST_BYTES:].hex()
        self._about = name, size, 0
        if self._express.put_now(name, content, sha512, PLAIN, ALWAYS):
            return _OK
        if self._express.put_soon(name, content, sha512, PLAIN, ALWAYS, self._uploaded):
            return self._owe_reply(heartbeats=False)
        return None

    def _download(self, data: bytes) -> bytes | None:
        if len(data) != _NAME + int.from_bytes(data[1:_NAME]):
            return None
        name = names.normalise(data[_NAME:])
        if (found := self._express.read_now(name, base_jobs.VERIFIED)) is None:
            return None
        entry, content = found
        self._about = name, 0, len(content)
        tail = wire.download_tail(entry.sha512, entry.mtime_ns)
        return b"".join([wire.download_head(len(content)), content, tail])

    def _base_commit(self, data: bytes) -> bytes | None:
        return (
            self._start_commit(None, self._base_committed) if len(data) == 1 else None
        )

    def _put(self, data: bytes) -> bytes | None:
        if (request := whole_message(data, wire.MAX_REQUEST_HEADER)) is None:
            start = _NAME + int.from_bytes(data[1:_NAME]) + 4
            chunk = int.from_bytes(data[start - 4 : start])
            if start > len(data) or not (chunk and self._has_room(chunk)):
                return None
            return self._gather(data, chunk, start + chunk + _PUT_END - len(data))
        return self._whole_put(*request, may_wait=True)

    def _whole_put(
        self, header: Header, content: bytes | None, trailer: Header, may_wait: bool
    ) -> bytes | None:
        if content is None or not self._has_room(len(content)):
            return None
        size, sha512 = fields.count(header, "size"), trailer.get("sha512")
        if size not in (None, len(content)) or not isinstance(sha512, str):
            return None
        if header.get("expect") is not None or len(trailer) > 1:
            return None
        when = None if header.get("mtime_ns") is None else fields.mtime_ns(header)
        what = fields.name(header), content, sha512
        self._about = what[0], len(content), 0
        how = fields.read_attributes(header), fields.read_condition(header)
        queues = "wait_ms" in header and fields.count(header, "wait_ms")
        if queues and self._context.server.lock_queue.is_wanted(what[0]):
            return None
        if entry := self._express.put_now(*what, *how, when):
            return _put_reply(entry)
        may_wait = may_wait and when is None and not queues
        if may_wait and self._express.put_soon(*what, *how, self._was_put):
            return self._owe_reply(heartbeats=True)
        return None

    def _gather(self, data: bytes, size: int, lacking: int) -> bytes | None:
        may_write = self._context.caller.grant.write
        if self._pieces or lacking < 0 or size > _GATHERED or not may_write:
            return None
        self._pieces, self._lacking = [data], lacking
        return b""

    def _read(self, data: bytes) -> bytes | None:
        if (header := _bare_header(data)) is None or "frozen" in header:
            return None
        selection = fields.read_selection(header)
        if (found := self._express.read_now(fields.name(header), selection)) is None:
            return None
        entry, content = found
        reply: Header = {"entry": fields.write_entry(entry)}
        if selection.unless_digest == entry.sha512:
            self._about = entry.name, 0, 0
            return wire.envelope(Status.OK, reply)
        self._about = entry.name, 0, len(content)
        reply["length"], reply["body"] = len(content), True
        chunk = wire.chunk_head(len(content)) if content else b""
        return b"".join([wire.envelope(Status.OK, reply), chunk, content, _NO_TRAILER])

    def _commit(self, data: bytes) -> bytes | None:
        if (header := _bare_header(data)) is None:
            return None
        if header.get("stamp") is None:
            return self._start_commit(fields.identifier(header, "id"), self._committed)
        known = None if header.get("id") is None else fields.identifier(header, "id")
        stamp, accept = fields.commit_stamp(header), fields.flag(header, "accept")
        if self._replica().commit_soon(known, stamp, accept, self._committed):
            return self._owe_reply(heartbeats=True)
        return None

    def _write(self, data: bytes) -> bytes | None:
        if (request := whole_message(data, wire.MAX_REQUEST_HEADER)) is None:
            return None
        header, content, trailer = request
        if content is None or not self._has_room(len(content)):
            return None
        size, sha512 = len(content), trailer.get("sha512")
        if header.get("size") != size or not isinstance(sha512, str):
            return None
        name, attributes = fields.name(header), fields.read_attributes(header)
        entry = Entry(name, size, sha512, fields.mtime_ns(header), "", attributes)
        self._about = name, size, 0
        if claim := self._replica().write_now(entry, content):
            return wire.envelope(Status.OK, replica_jobs.write_claim(claim))
        return None

    def _decide(self, data: bytes) -> bytes | None:
        header = _bare_header(data)
        if header is None or header.get("commit") is not True:
            return None
        if self._replica().apply_soon(fields.commit_key(header), self._applied):
            return self._owe_reply(heartbeats=True)
        return None

    def _replica(self) -> Replica:
        if self._context.caller.checks_tokens:
            self._context.caller.grant.require_valid()
        return self._context.replica

    def _has_room(self, size: int) -> bool:
        limits = self._limits
        pending = self._context.transaction.pending
        return size <= limits.max_file_size and pending < limits.max_operations

    def _start_commit(
        self, commit_id: str | None, done: Callable[[str | NetfsError], None]
    ) -> bytes | None:
        if not self._express.commit_soon(commit_id, done):
            return None
        return self._owe_reply(heartbeats=commit_id is not None)

    def _owe_reply(self, heartbeats: bool) -> bytes:
        self._connection.owe_reply(heartbeats)
        self._busy[self._connection] = None
        return b""

    def _uploaded(self, outcome: Entry | NetfsError) -> None:
        if isinstance(outcome, NetfsError):
            self._reply(Job.UPLOAD, base_jobs.refusal(Job.UPLOAD, outcome), outcome)
        else:
            self._reply(Job.UPLOAD, _OK, None)

    def _was_put(self, outcome: Entry | NetfsError) -> None:
        if isinstance(outcome, NetfsError):
            self._reply(Job.PUT, extended_jobs.refusal(outcome), outcome)
        else:
            self._reply(Job.PUT, _put_reply(outcome), None)

    def _base_committed(self, outcome: str | NetfsError) -> None:
        if isinstance(outcome, str):
            self._reply(Job.BASE_COMMIT, _OK, None)
        elif isinstance(outcome, CommitUnknown):  # either answer might be a lie
            self._reply(Job.BASE_COMMIT, None, outcome)
        else:
            refusal = base_jobs.refusal(Job.BASE_COMMIT, outcome)
            self._reply(Job.BASE_COMMIT, refusal, outcome)

    def _committed(self, outcome: str | NetfsError) -> None:
        if isinstance(outcome, str):
            reply = wire.envelope(Status.OK, {"stamp": outcome})
            self._reply(Job.COMMIT, reply, None)
        else:
            self._reply(Job.COMMIT, extended_jobs.refusal(outcome), outcome)

    def _applied(self, error: NetfsError | None) -> None:
        self._reply(
            Job.DECIDE, extended_jobs.refusal(error) if error else _APPLIED, error
        )

    def _reply(self, job: Job, reply: bytes | None, error: NetfsError | None) -> None:
        self._busy.pop(self._connection, None)
        self._connection.paid_reply()
        self._channel.post(reply) if reply else self._channel.abort()
        if self._log:
            self._record(self._log, job, error.code if error else OK)
        if error or self._reports:
            self._report(job, self._started, error)


def _put_reply(entry: Entry) -> bytes:
    return wire.envelope(Status.OK, {"entry": fields.write_entry(entry)})


def _bare_header(data: bytes) -> Header | None:
    """Return the header of an extended request that is whole and has no body."""
    request = whole_message(data, wire.MAX_REQUEST_HEADER)
    return request[0] if request and request[1] is None else None


_JOBS: dict[int, tuple[Job, Callable[[ExpressJobs, bytes], bytes | None]]] = {
    job.value: (job, serve)
    for job, serve in [
        (Job.UPLOAD, ExpressJobs._upload),
        (Job.DOWNLOAD, ExpressJobs._download),
        (Job.BASE_COMMIT, ExpressJobs._base_commit),
        (Job.PUT, ExpressJobs._put),
        (Job.READ, ExpressJobs._read),
        (Job.COMMIT, ExpressJobs._commit),
        (Job.WRITE, ExpressJobs._write),
        (Job.DECIDE, ExpressJobs._decide),
    ]
}
