"""The connection loop: read a request, run its job, answer."""

import contextlib
import logging

import trio

from netfs.address import Address
from netfs.errors import (
    Damaged,
    NetfsError,
    NotFound,
    ProtocolError,
    StorageError,
)
from netfs.protocol import wire
from netfs.protocol.parser import Request
from netfs.protocol.wire import Job, Status
from netfs.server import base_jobs, extended_jobs
from netfs.server.context import Context
from netfs.server.peer import Hangup, Peer

log = logging.getLogger(__name__)

_UPLOADS = (Job.UPLOAD, Job.PUT, Job.COPY)
_COMMITS = (Job.BASE_COMMIT, Job.COMMIT)


class Connection:
    def __init__(self, context: Context, address: Address, busy: set[Peer]) -> None:
        self._context, self._address, self._busy = context, address, busy

    async def run(self) -> bool:
        """Serve until the end. Return whether that was an error reply of ours."""
        context, peer = self._context, self._context.peer
        try:
            with trio.CancelScope() as scope:
                while True:
                    request = await peer.next_request(context.holds_anything)
                    self._busy.add(peer)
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
            raise AssertionError("nobody cancels that scope")
        except Hangup as hangup:
            if hangup.cause:
                log.warning("%s: connection closed: %s", self._address, hangup.cause)
                if hangup.tell:
                    await self._say_why(hangup.cause)
            return hangup.tell
        finally:
            self._busy.discard(peer)
            await context.rollback()

    async def _answer(self, request: Request) -> None:
        context, (job, header) = self._context, request
        try:
            if base_job := base_jobs.JOBS.get(job):
                await base_job(context, header)
                return
            if not context.greeted and job is not Job.HELLO:
                raise Hangup(ProtocolError("hello must come first"), tell=True)
            if (reply := await extended_jobs.JOBS[job](context, header)) is not None:
                await context.peer.send(wire.envelope(Status.OK, reply))
        except NetfsError as error:
            self._log(job, error)
            await context.peer.skip_body()
            await context.peer.send(
                base_jobs.refusal(job, error)
                if job < Job.HELLO
                else extended_jobs.refusal(error)
            )

    async def _say_why(self, cause: NetfsError) -> None:
        job = self._context.peer.job
        extended = self._context.greeted if job is None else job >= Job.HELLO
        with contextlib.suppress(Hangup):
            await self._context.peer.send(
                extended_jobs.refusal(cause) if extended else wire.byte(Status.ERROR)
            )

    def _log(self, job: Job, error: NetfsError) -> None:
        level = logging.DEBUG
        if isinstance(error, StorageError | Damaged):
            level = logging.WARNING
        elif job < Job.HELLO and not isinstance(error, NotFound):
            level = logging.INFO  # the log is the only place the reason shows
        action = job.name.lower().removeprefix("base_")
        log.log(level, "%s: %s refused: %s", self._address, action, error)
