"""Small uploads, downloads and commits, each answered in one function.

They take a request that has arrived whole and alone, and that the Store can serve
without waiting. Anything else they leave untouched for the ordinary jobs, which also
report what is wrong with it.
"""

import time
from collections.abc import Callable

from netfs.core import names
from netfs.core.records import ALWAYS, PLAIN
from netfs.core.store import Express
from netfs.errors import CommitUnknown, NetfsError
from netfs.frontends.native import base_jobs, extended_jobs
from netfs.frontends.native.connection import Connection
from netfs.frontends.native.context import JobContext
from netfs.net.channel import Channel
from netfs.protocol import fields, wire
from netfs.protocol.parser import whole_message
from netfs.protocol.wire import DIGEST_BYTES, INT64, Header, Job, Status

_OK = wire.byte(Status.OK)
_NO_TRAILER = wire.body_end({})
#: Where the name starts in a base request: after the job and the name's length.
_NAME = 5


class ExpressJobs:
    """The express jobs of one connection."""

    def __init__(
        self,
        context: JobContext,
        channel: Channel,
        express: Express,
        busy: dict[Connection, None],
        report: Callable[[Job, float, NetfsError | None], None],
    ) -> None:
        self._context, self._channel, self._express = context, channel, express
        self._connection, self._busy, self._report = context.connection, busy, report
        self._reports = bool(context.server.meter or context.caller.checks_tokens)
        self._limits = context.limits
        self._started = 0.0

    def take(self, data: bytes) -> bool:
        """Answer the request in `data`, or return False with nothing done."""
        job, serve = _JOBS.get(data[0], (None, None))
        if job is None or serve is None or self._connection.owes_reply:
            return False
        if job >= Job.HELLO and not self._context.greeted:
            return False
        if self._reports:
            self._started = time.perf_counter()
        try:
            reply = serve(self, data)
        except NetfsError:
            return False
        if reply:
            self._channel.post(reply)
            if self._reports:
                self._report(job, self._started, None)
        return reply is not None

    # Each job returns its reply, or None to decline. A commit replies later.

    def _upload(self, data: bytes) -> bytes | None:
        end = _NAME + int.from_bytes(data[1:_NAME])
        start = end + INT64.size
        size = len(data) - start - DIGEST_BYTES
        if size != int.from_bytes(data[end:start]) or not self._has_room(size):
            return None
        name = names.normalise(data[_NAME:end])
        content, sha512 = data[start:-DIGEST_BYTES], data[-DIGEST_BYTES:].hex()
        entry = self._express.put_now(name, content, sha512, PLAIN, ALWAYS)
        return _OK if entry else None

    def _download(self, data: bytes) -> bytes | None:
        if len(data) != _NAME + int.from_bytes(data[1:_NAME]):
            return None
        name = names.normalise(data[_NAME:])
        if (found := self._express.read_now(name, base_jobs.VERIFIED)) is None:
            return None
        entry, content = found
        tail = wire.download_tail(entry.sha512, entry.mtime_ns)
        return b"".join([wire.download_head(len(content)), content, tail])

    def _base_commit(self, data: bytes) -> bytes | None:
        return (
            self._start_commit(None, self._base_committed) if len(data) == 1 else None
        )

    def _put(self, data: bytes) -> bytes | None:
        if (request := whole_message(data, wire.MAX_REQUEST_HEADER)) is None:
            return None
        header, content, trailer = request
        if content is None or not self._has_room(len(content)):
            return None
        size, sha512 = fields.count(header, "size"), trailer.get("sha512")
        if size not in (None, len(content)) or not isinstance(sha512, str):
            return None
        if header.get("expect") is not None or header.get("mtime_ns") is not None:
            return None
        entry = self._express.put_now(
            fields.name(header),
            content,
            sha512,
            fields.read_attributes(header),
            fields.read_condition(header),
        )
        if entry is None:
            return None
        return wire.envelope(Status.OK, {"entry": fields.write_entry(entry)})

    def _read(self, data: bytes) -> bytes | None:
        if (header := _bare_header(data)) is None or "frozen" in header:
            return None
        selection = fields.read_selection(header)
        if (found := self._express.read_now(fields.name(header), selection)) is None:
            return None
        entry, content = found
        reply: Header = {"entry": fields.write_entry(entry)}
        if selection.unless_digest == entry.sha512:
            return wire.envelope(Status.OK, reply)
        reply["length"], reply["body"] = len(content), True
        chunk = wire.chunk_head(len(content)) if content else b""
        return b"".join([wire.envelope(Status.OK, reply), chunk, content, _NO_TRAILER])

    def _commit(self, data: bytes) -> bytes | None:
        if (header := _bare_header(data)) is None or header.get("stamp") is not None:
            return None
        return self._start_commit(fields.identifier(header, "id"), self._committed)

    def _has_room(self, size: int) -> bool:
        limits = self._limits
        pending = self._context.transaction.pending
        return size <= limits.max_file_size and pending < limits.max_operations

    def _start_commit(
        self, commit_id: str | None, done: Callable[[str | NetfsError], None]
    ) -> bytes | None:
        if not self._express.commit_soon(commit_id, done):
            return None
        self._connection.owe_reply(heartbeats=commit_id is not None)
        self._busy[self._connection] = None
        return b""

    def _base_committed(self, outcome: str | NetfsError) -> None:
        if isinstance(outcome, str):
            self._end_commit(Job.BASE_COMMIT, _OK, None)
        elif isinstance(outcome, CommitUnknown):  # either answer might be a lie
            self._end_commit(Job.BASE_COMMIT, None, outcome)
        else:
            refusal = base_jobs.refusal(Job.BASE_COMMIT, outcome)
            self._end_commit(Job.BASE_COMMIT, refusal, outcome)

    def _committed(self, outcome: str | NetfsError) -> None:
        if isinstance(outcome, str):
            reply = wire.envelope(Status.OK, {"stamp": outcome})
            self._end_commit(Job.COMMIT, reply, None)
        else:
            self._end_commit(Job.COMMIT, extended_jobs.refusal(outcome), outcome)

    def _end_commit(
        self, job: Job, reply: bytes | None, error: NetfsError | None
    ) -> None:
        self._busy.pop(self._connection, None)
        self._connection.paid_reply()
        self._channel.post(reply) if reply else self._channel.abort()
        if error or self._reports:
            self._report(job, self._started, error)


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
    ]
}
