"""The connection loop: read a request, run its job, answer."""

import contextlib
import logging
import time

import trio

from netfs.errors import (
    AccessDenied,
    Damaged,
    NetfsError,
    NotFound,
    ProtocolError,
    StorageError,
    Unreachable,
)
from netfs.frontends.native import base_jobs, extended_jobs
from netfs.frontends.native.connection import Hangup, Peer
from netfs.frontends.native.context import Context
from netfs.protocol import wire
from netfs.protocol.parser import Request
from netfs.protocol.wire import Job, Status
from netfs.server.meter import Meter

_UPLOADS = (Job.UPLOAD, Job.PUT, Job.COPY, Job.STASH, Job.REGISTRY)
_COMMITS = (Job.BASE_COMMIT, Job.COMMIT)


class Connection:
    def __init__(self, context: Context, busy: set[Peer], meter: Meter | None) -> None:
        self._context, self._busy, self._meter = context, busy, meter

    async def run(self) -> bool:
        """Serve until the end. Return whether that was an error reply of ours."""
        context, peer, visit = self._context, self._context.peer, self._context.visit
        try:
            with trio.CancelScope() as scope:
                while True:
                    request = await peer.next_request(context.holds_anything)
                    self._busy.add(peer)
                    if visit.checked:
                        self._check_in(request)
                    if peer.in_body and request.job not in _UPLOADS:
                        await peer.skip_body()
                    if request.job in _COMMITS:
                        # A shutdown lets a commit finish, and its client hear of it.
                        scope.shield = True
                        await self._answer(request)
                        scope.shield = False
                    else:
                        await self._answer(request)
                    self._busy.discard(peer)
                    if visit.checked:
                        visit.expect_request()
            raise AssertionError("nobody cancels that scope")
        except Hangup as hangup:
            if hangup.cause:
                visit.log(logging.WARNING, f"connection closed: {hangup.cause}")
                if hangup.tell:
                    await self._say_why(hangup.cause)
            return hangup.tell
        finally:
            self._busy.discard(peer)
            await context.rollback()

    def _check_in(self, request: Request) -> None:
        visit = self._context.visit
        if request.job is Job.HELLO:
            return
        try:
            visit.grant.require_valid()
        except AccessDenied as error:
            raise Hangup(error, tell=True) from None
        if not self._context.peer.in_body:
            visit.got_request()

    async def _answer(self, request: Request) -> None:
        context, (job, header) = self._context, request
        started, code = time.perf_counter(), None
        try:
            if base_job := base_jobs.JOBS.get(job):
                await base_job(context, header)
                return
            if not context.greeted and job is not Job.HELLO:
                raise Hangup(ProtocolError("hello must come first"), tell=True)
            if (reply := await extended_jobs.JOBS[job](context, header)) is not None:
                await context.peer.send(wire.envelope(Status.OK, reply))
        except Hangup as hangup:
            code = hangup.cause.code if hangup.cause else Unreachable.code
            raise
        except NetfsError as error:
            code = error.code
            self._log(job, error)
            await context.peer.skip_body()
            await context.peer.send(
                base_jobs.refusal(job, error)
                if job < Job.HELLO
                else extended_jobs.refusal(error)
            )
        finally:
            if self._meter:
                seconds = time.perf_counter() - started
                self._meter.answered("tcp", job.name.lower(), seconds, code)

    async def _say_why(self, cause: NetfsError) -> None:
        job = self._context.peer.job
        extended = self._context.greeted if job is None else job >= Job.HELLO
        with contextlib.suppress(Hangup):
            await self._context.peer.send(
                extended_jobs.refusal(cause) if extended else wire.byte(Status.ERROR)
            )

    def _log(self, job: Job, error: NetfsError) -> None:
        level = log_level(error)
        if job < Job.HELLO and not isinstance(error, NotFound):
            level = max(level, logging.INFO)  # only the log can show the reason
        action = job.name.lower().removeprefix("base_")
        self._context.visit.log(level, f"{action} refused: {error}")


def log_level(error: NetfsError) -> int:
    """How much a failed request concerns the operator."""
    if isinstance(error, StorageError | Damaged):
        return logging.WARNING
    return logging.INFO if isinstance(error, AccessDenied) else logging.DEBUG
