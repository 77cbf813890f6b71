"""The fallback to the base jobs, for a score.netfs server."""

import time

from netfs.client.server_connection import Put, Reading, ServerConnection
from netfs.core.records import ALWAYS, PLAIN, Entry, Selection
from netfs.errors import (
    CommitFailed,
    Locked,
    NetfsError,
    NotFound,
    Unsupported,
)
from netfs.protocol import wire
from netfs.protocol.wire import Header, Job, Status


class LegacyConnection(ServerConnection):
    """A connection to a score.netfs server, which knows only the base jobs."""

    needs_size = True
    _reading: Reading

    async def hello(self, token: str | None, leased: bool = False) -> None:
        """Make sure that a server is there: a load balancer closes at hello too."""
        await self._base(Job.BASE_PREPARE, wire.byte(Job.BASE_PREPARE))

    def require_ability(self, job: Job) -> None:
        raise self._too_old(job.name.lower())

    async def call(self, job: Job, header: Header) -> Header:
        raise self._too_old(job.name.lower())

    async def start_read(
        self, name: str, selection: Selection, frozen: bool = False
    ) -> Reading:
        if selection.offset or selection.length is not None or selection.if_digest:
            raise self._too_old("ranged or conditional reads")
        await self.ask(Job.DOWNLOAD, wire.download_request(name))
        status, header = await self._reply()
        if status is Status.OK:
            self.in_body = True
            self._reading = Reading(Entry(name, header["size"], "", 0), header["size"])
            return self._reading
        self.in_step = True
        if status is Status.NOT_FOUND:
            raise NotFound(f"{name!r} does not exist")
        if status is Status.REFUSED:
            raise Locked(f"{name!r} is being written")  # there may be a version too
        raise NetfsError(f"{self.address} cannot send {name!r}; see its log")

    async def put_whole(self, put: Put, data: bytes, sha512: str) -> Entry:
        return await self._finish(put, self._head(put) + data, sha512)

    async def start_put(self, put: Put) -> None:
        head = self._head(put)
        self.in_step = False
        await self._send(head)

    async def send_data(self, data: bytes) -> None:
        await self._send(data)

    async def end_put(self, put: Put, sha512: str) -> Entry:
        return await self._finish(put, b"", sha512)

    async def abandon_body(self) -> None:
        self.close()

    async def prepare(self) -> None:
        if not await self._base(Job.BASE_PREPARE, wire.byte(Job.BASE_PREPARE)):
            raise CommitFailed(f"{self.address} cannot commit; see its log")

    async def commit(self, commit_id: str) -> str:
        if not await self._base(Job.BASE_COMMIT, wire.byte(Job.BASE_COMMIT)):
            self.close()  # what it still holds is unknown
            raise CommitFailed(f"{self.address} refused the commit; see its log")
        return ""

    async def rollback(self) -> None:
        await self._send(wire.byte(Job.BASE_ROLLBACK))
        self.close()  # score.netfs answers nothing after a rollback

    def _head(self, put: Put) -> bytes:
        if put.attributes != PLAIN or put.condition != ALWAYS:
            raise self._too_old("attributes or conditions")
        assert put.size is not None
        return wire.upload_head(put.name, put.size)

    async def _finish(self, put: Put, rest: bytes, sha512: str) -> Entry:
        if not await self._base(Job.UPLOAD, rest + bytes.fromhex(sha512)):
            raise NetfsError(
                f"{self.address} refused {put.name!r}; somebody else may be writing it"
            )
        return Entry(put.name, put.size or 0, sha512, time.time_ns())

    async def _base(self, job: Job, data: bytes) -> bool:
        await self.ask(job, data)
        status, _ = await self._reply()
        self.in_step = True
        return status is Status.OK

    def _body_ended(self, trailer: Header) -> None:
        self._reading.entry = self._reading.entry._replace(
            sha512=trailer["sha512"], mtime_ns=trailer["mtime"] * 10**9
        )

    def _too_old(self, what: str) -> Unsupported:
        return Unsupported(
            f"{self.address} runs score.netfs, which has no {what}; upgrade it to netfs"
        )
