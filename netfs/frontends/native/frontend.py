"""The native frontend: reads each request, runs its job, and sends the reply."""

import contextlib
import logging
import time
from collections.abc import Mapping

import trio

from netfs.core import names
from netfs.errors import (
    AccessDenied,
    InvalidName,
    NetfsError,
    NotFound,
    ProtocolError,
    Unreachable,
)
from netfs.frontends.native import base_jobs, extended_jobs
from netfs.frontends.native.connection import Connection
from netfs.frontends.native.context import Handler, JobContext
from netfs.frontends.native.express_jobs import OPERATIONS, ExpressJobs
from netfs.frontends.native.leases import Leases
from netfs.net.channel import Channel
from netfs.protocol import wire
from netfs.protocol.parser import Request
from netfs.protocol.wire import Header, Job, Status
from netfs.server.access_log import OK, CallerLog, further, outcome_of, place_in
from netfs.server.caller import Caller
from netfs.server.frontend import Hangup, log_level
from netfs.server.meter import Meter
from netfs.server.server import Server
from netfs.server.tls import AnyChannel

#: Seconds between signs of life to a client that is waiting for its reply.
HEARTBEAT = 0.25
_UPLOADS = (
    Job.UPLOAD,
    Job.PUT,
    Job.COPY,
    Job.STASH,
    Job.REGISTRY,
    Job.WRITE,
    Job.VOTE,
    Job.APPEND,
)
_COMMITS = (Job.BASE_COMMIT, Job.COMMIT)


class NativeFrontend:
    """The :class:`~netfs.server.frontend.Frontend` for the job-byte protocol."""

    name = "tcp"

    def __init__(self, server: Server, optional_jobs: Mapping[Job, Handler]) -> None:
        self._server, self._optional_jobs = server, optional_jobs
        #: The connections with a request under way. Unlike a set's, their order does
        #: not depend on addresses, so a simulated run can be repeated.
        self._busy: dict[Connection, None] = {}
        self._leases = Leases()

    async def serve(self, channel: AnyChannel, caller: Caller) -> bool:
        server = self._server
        connection = Connection(channel, server.limits)
        context = JobContext(
            connection, caller, server, self._optional_jobs, self._leases
        )
        caller.is_at_work = lambda: connection in self._busy or context.is_at_work()
        try:
            return await _JobLoop(context, channel, self._busy, server.meter).run()
        finally:
            caller.is_at_work = bool  # or only the garbage collector could free them
            if context.lease:
                self._leases.end(context.lease)

    def refusal(self, error: NetfsError) -> bytes:
        return extended_jobs.refusal(error)

    async def run(self) -> None:
        """Keep clients from timing out while the store is slow, but not if it hangs."""
        while True:
            await trio.sleep(HEARTBEAT)
            self._leases.expire()
            if not self._server.stalled:
                for connection in self._busy:
                    connection.send_heartbeat()


class _JobLoop:
    """Answers the requests of one connection, in order."""

    def __init__(
        self,
        context: JobContext,
        channel: AnyChannel,
        busy: dict[Connection, None],
        meter: Meter | None,
    ) -> None:
        self._context, self._busy, self._meter = context, busy, meter
        self._access = None
        if access_log := context.server.access_log:
            self._access = CallerLog(access_log, NativeFrontend.name, context.caller)
        self._express = None
        if isinstance(channel, Channel) and (express := context.transaction.express()):
            self._express = ExpressJobs(
                context, channel, express, busy, self._report, self._access
            )

    async def run(self) -> bool:
        """Serve until the end. Return whether that was an error reply of ours."""
        context = self._context
        connection = self._context.connection
        caller = self._context.caller
        # Until ``_answer`` has it, a request that fails is ours to record.
        unanswered, is_reading = None, False
        try:
            with trio.CancelScope() as scope:
                while True:
                    is_reading = True
                    unanswered = request = await connection.next_request(
                        context.may_not_idle, self._express
                    )
                    self._busy[connection] = None
                    if caller.checks_tokens:
                        self._require_valid_grant(request)
                    if connection.in_body and request.job not in _UPLOADS:
                        await connection.skip_body()
                    unanswered, is_reading = None, False
                    if request.job in _COMMITS:
                        # A shutdown lets a commit finish, and its client hear of it.
                        scope.shield = True
                        await self._answer(request)
                        scope.shield = False
                    else:
                        await self._answer(request)
                    self._busy.pop(connection, None)
                    if caller.checks_tokens:
                        caller.expect_request()
            raise AssertionError("nobody cancels that scope")
        except Hangup as hangup:
            if unanswered or (is_reading and hangup.tell):
                job, header = unanswered or (connection.job, connection.refused_header)
                self._record(job, header, outcome_of(hangup), time.perf_counter())
            if hangup.cause:
                caller.log(logging.WARNING, f"connection closed: {hangup.cause}")
                if hangup.tell:
                    await self._say_why(hangup.cause)
            return hangup.tell
        finally:
            self._express = None  # or only the garbage collector could free all this
            self._busy.pop(connection, None)
            if self._access and context.transaction.pending:
                # Or the log would show writes that went well, and nothing after them.
                connection.received = connection.sent = 0
                self._record(Job.ROLLBACK, {}, "disconnected", time.perf_counter())
            await context.rollback()

    def _require_valid_grant(self, request: Request) -> None:
        """Hang up if the caller's token is missing, or no longer valid."""
        caller = self._context.caller
        if request.job is Job.HELLO:
            return
        try:
            caller.grant.require_valid()
        except AccessDenied as error:
            raise Hangup(error, tell=True) from None
        if not self._context.connection.in_body:
            caller.got_request()

    async def _answer(self, request: Request) -> None:
        context, (job, header) = self._context, request
        started, code, outcome = time.perf_counter(), None, None
        try:
            if base_job := base_jobs.JOBS.get(job):
                await base_job(context, header)
                return
            if not context.greeted and job is not Job.HELLO:
                raise Hangup(ProtocolError("hello must come first"), tell=True)
            if (reply := await extended_jobs.JOBS[job](context, header)) is not None:
                await context.connection.reply(job, wire.envelope(Status.OK, reply))
        except Hangup as hangup:
            code = hangup.cause.code if hangup.cause else Unreachable.code
            raise
        except NetfsError as error:
            code = error.code
            self._log(job, error)
            await context.connection.skip_body()
            await context.connection.send(
                base_jobs.refusal(job, error)
                if job < Job.HELLO
                else extended_jobs.refusal(error)
            )
        except BaseException as error:
            outcome = outcome_of(error)
            raise
        finally:
            self._measure(job, started, code)
            if self._access:
                outcome = code or outcome or context.connection.late_error or OK
                self._record(job, header, outcome, started)

    def _record(
        self, job: Job | None, header: Header, outcome: str, started: float
    ) -> None:
        if not (log := self._access):
            return
        connection, name, more = self._context.connection, _name_in(header), ""
        if job in (Job.MOVE, Job.CLONE):
            more = further(source=header.get("source"))
        elif job in (Job.REGISTRY, Job.CLUSTER):
            name = place_in(header.get("request"))
            more = further(action=header.get("action"))
        operation = OPERATIONS[job] if job else "other"
        moved = connection.received, connection.sent
        log.add(log.who(), operation, name, outcome, *moved, started, more)

    def _report(self, job: Job, started: float, error: NetfsError | None) -> None:
        """Account for a request that an express job has answered."""
        if error:
            self._log(job, error)
        self._measure(job, started, error.code if error else None)
        if self._context.caller.checks_tokens:
            self._context.caller.expect_request()

    def _measure(self, job: Job, started: float, code: str | None) -> None:
        if self._meter:
            seconds = time.perf_counter() - started
            self._meter.answered(NativeFrontend.name, OPERATIONS[job], seconds, code)

    async def _say_why(self, cause: NetfsError) -> None:
        job = self._context.connection.job
        extended = self._context.greeted if job is None else job >= Job.HELLO
        with contextlib.suppress(Hangup):
            await self._context.connection.send(
                extended_jobs.refusal(cause) if extended else wire.byte(Status.ERROR)
            )

    def _log(self, job: Job, error: NetfsError) -> None:
        level = log_level(error)
        if job < Job.HELLO and not isinstance(error, NotFound):
            level = max(level, logging.INFO)  # only the log can show the reason
        action = job.name.lower().removeprefix("base_")
        self._context.caller.log(level, f"{action} refused: {error}")


def _name_in(header: Header) -> str:
    """Return the name or prefix that a request is about, even if it is invalid."""
    name = header.get("name") or header.get("prefix")
    if not isinstance(name, str | bytes):
        return ""
    try:
        return names.normalise(name)
    except InvalidName:
        name = name[: names.MAX_NAME_BYTES]
        return name if isinstance(name, str) else name.decode(errors="backslashreplace")
