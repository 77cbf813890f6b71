"""Writes a plan's changes to a prefix on a netfs server."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import trio

from netfs.client.connection_pool import ConnectionPool
from netfs.client.server_connection import Put, ServerConnection, put_header
from netfs.client.session import Session
from netfs.core import chunks
from netfs.core.records import ALWAYS, PLAIN, Attributes, Condition, Entry
from netfs.errors import (
    AccessDenied,
    ConditionFailed,
    Damaged,
    LimitExceeded,
    Locked,
    NameClash,
    NetfsError,
    NotFound,
)
from netfs.protocol import fields, wire
from netfs.protocol.parser import too_large
from netfs.protocol.wire import Header, Job
from netfs.trees.filestores.walk import join
from netfs.trees.interface import (
    Change,
    Changed,
    ContentSource,
    File,
    Listing,
    Part,
    Plan,
    Producer,
)
from netfs.trees.pacing import Pace

_ABSENT = Condition(if_absent=True)
#: From this size on, an upload can be resumed.
_RESUMED = 2 * chunks.KEPT_IN
#: Bytes to a request, after which a refusal would be heard.
_APPENDED = 32 << 20


class NetfsWriter:
    """The ``TreeWriter`` of a prefix on a server.

    Content is stashed in the server's pool, and then linked to its names in one
    transaction.
    """

    def __init__(
        self,
        connections: ConnectionPool,
        prefix: str,
        location: str,
        pace: Pace,
        exclusive: bool,
    ) -> None:
        self._connections, self._pace = connections, pace
        self._prefix, self._location, self._exclusive = prefix, location, exclusive
        self._session = Session(connections)
        #: The commit's stamp, once it is made.
        self.stamp = ""
        self.inexact: dict[str, str] = {}
        #: The empty folders that the caller may not make or remove, each with why.
        self.refused: dict[str, str] = {}
        self._sent: set[str] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._session.rollback()

    async def require_fit(self, changes: Sequence[Change], others: int = 0) -> None:
        """Raise if these, and so many other changes, are past the server's limits."""

        async def check(connection: ServerConnection) -> None:
            most, count = connection.max_operations, len(changes) + others
            if most is not None and count > most:
                raise LimitExceeded(
                    f"{count:,} changes are over the server's --max-operations of "
                    f"{most:,}; nothing was changed"
                )
            for change in changes:
                if change.new and change.needs_content:
                    _require_fit(connection, change.new)

        await Session(self._connections).run(check)

    async def missing(self, files: Sequence[File]) -> list[File]:
        async def ask(connection: ServerConnection, digests: list[str]) -> list[str]:
            connection.require_ability(Job.MISSING)
            reply = await connection.call(Job.MISSING, {"digests": digests})
            return connection.decode(fields.required, reply, "missing", list)

        lacking: list[File] = []
        files = [file for file in files if file.sha512 not in self._sent]
        for start in range(0, len(files), wire.MAX_NAMES):
            batch = files[start : start + wire.MAX_NAMES]
            digests = [file.sha512 for file in batch]
            await self._pace.requests.take()
            request = partial(ask, digests=digests)
            missing = set(await Session(self._connections).run(request))
            lacking += (file for file in batch if file.sha512 in missing)
        return lacking

    async def add_small(self, files: Sequence[File], contents: Sequence[bytes]) -> None:
        requests = [
            (Job.STASH, wire.with_body(Job.STASH, _stash(file), content, file.sha512))
            for file, content in zip(files, contents, strict=True)
        ]

        async def send(connection: ServerConnection) -> None:
            for file in files:
                _require_fit(connection, file)
            for file, reply in zip(
                files, await connection.pipeline(requests), strict=True
            ):
                if isinstance(reply, NetfsError):
                    raise _about(file, reply)

        await self._pace.written.take(sum(file.size for file in files))
        await self._pace.requests.take(len(files))
        await Session(self._connections).run(send)
        self._sent.update(file.sha512 for file in files)

    async def add(self, file: File, producer: Producer) -> None:
        await self._pace.requests.take()
        connection = await self._connections.lease()
        try:
            await self._send(connection, Job.STASH, _stash(file), file, producer)
        finally:
            self._connections.release(connection)

    async def start_of(self, file: File, source: ContentSource) -> Part | None:
        note = hashlib.sha512(chunks.note_of_interruption(file.sha512)).hexdigest()
        if file.size < _RESUMED or await self.missing([File("", 0, 0, None, note)]):
            return None
        # The server knows the start only by its digest, so ask for each that it may be.
        digest, held, starts = hashlib.sha512(), bytearray(), list[File]()

        def add(data: bytes) -> None:
            held.extend(data)
            while len(held) >= chunks.KEPT_IN:
                digest.update(held[: chunks.KEPT_IN])
                del held[: chunks.KEPT_IN]
                size = (len(starts) + 1) * chunks.KEPT_IN
                starts.append(File("", size, 0, None, digest.hexdigest(), mode))

        mode = Attributes(executable=file.attributes.executable)
        await source.stream(file, lambda data: trio.to_thread.run_sync(add, data))
        lacking = {start.size for start in await self.missing(starts)}
        found = [start for start in starts if start.size not in lacking]
        return Part(0, found[-1].size, found[-1]) if found else None

    async def add_parts(
        self, file: File, parts: Sequence[Part], fetch: Callable[[Part], Producer]
    ) -> None:
        connection = await self._connections.lease()
        try:
            is_plain = file.size < _RESUMED and not any(part.basis for part in parts)
            if is_plain or "append" not in connection.abilities:
                await self._pace.requests.take()
                whole = fetch(Part(0, file.size))
                return await self._send(
                    connection, Job.STASH, _stash(file), file, whole
                )
            _require_fit(connection, file)
            header: Header = _stash(file) | {"sha512": file.sha512, "at": 0}
            for part in parts:
                for start in range(0, part.length, _APPENDED):
                    length = min(part.length - start, _APPENDED)
                    step = Part(part.offset + start, length, part.basis)
                    await self._append(connection, header, step, fetch)
                    header["at"] += length
        except BaseException:
            connection.close()  # which has the server keep what has arrived
            raise
        finally:
            self._connections.release(connection)

    async def prepare(
        self, plan: Plan, listing: Listing, refetch: Callable[[File], Producer] | None
    ) -> None:
        if self._exclusive:
            await self._reserve()
        # Removals clear the way.
        ordered = sorted(plan.changes, key=lambda change: change.new is not None)
        changes = iter(ordered)
        names = (File(join(self._prefix, change.path), 0, 0) for change in ordered)
        try:
            for batch in self._pace.batches(names, content=False):
                await self._apply(
                    [next(changes) for _ in batch], plan.conditional, refetch
                )
            await self._mark(plan.prune, remove=True)
            await self._mark(plan.make, remove=False)
        except (ConditionFailed, NameClash) as error:
            if plan.conditional:
                raise Changed(str(error)) from error
            raise
        except Locked as error:
            raise Changed(str(error)) from error

    def without_refused(self, plan: Plan) -> Plan:
        return plan._replace(
            make=[folder for folder in plan.make if folder not in self.refused],
            prune=[folder for folder in plan.prune if folder not in self.refused],
        )

    async def commit(self) -> None:
        await self._pace.requests.take()
        self.stamp = await self._session.commit()

    async def _append(
        self,
        connection: ServerConnection,
        header: Header,
        part: Part,
        fetch: Callable[[Part], Producer],
    ) -> None:
        await self._pace.requests.take()
        if basis := part.basis:
            source = _stash(basis) | {
                "name": basis.path or None,
                "sha512": basis.sha512,
            }
            source.update(offset=part.offset, length=part.length)
            await connection.call(Job.APPEND, header | {"source": source})
        else:
            await connection.begin_body(Job.APPEND, header)
            await fetch(part)(partial(self._send_data, connection))
            await connection.end_body("")

    async def _send_data(self, connection: ServerConnection, data: bytes) -> None:
        for start in range(0, len(data), self._pace.piece):
            piece = data[start : start + self._pace.piece]
            await self._pace.written.take(len(piece))
            await connection.send_data(piece)
        await trio.lowlevel.checkpoint()

    async def _mark(self, folders: Sequence[str], remove: bool) -> None:
        names = (File(join(self._prefix, folder), 0, 0) for folder in folders)
        for batch in self._pace.batches(names, content=False):
            headers = ({"name": folder.path, "remove": remove} for folder in batch)
            requests = [(Job.MARK, wire.envelope(Job.MARK, each)) for each in headers]
            replies = await self._write(Job.MARK, requests)
            for folder, reply in zip(batch, replies, strict=True):
                if isinstance(reply, AccessDenied):  # a reader's sync must go on
                    self.refused[folder.path[len(self._prefix) :].lstrip("/")] = str(
                        reply
                    )
                elif isinstance(reply, NetfsError) and not isinstance(reply, NotFound):
                    raise reply

    async def _write(
        self, job: Job, requests: Sequence[tuple[Job, bytes]]
    ) -> Sequence[object]:
        async def send(connection: ServerConnection) -> Sequence[object]:
            connection.require_ability(job)
            return await connection.pipeline(requests)

        await self._pace.requests.take(len(requests))
        return await self._session.run(send, writes=True)

    async def _reserve(self) -> None:
        """Lock the whole prefix, by writing it as a file and taking that back."""
        name, nothing = self._prefix, hashlib.sha512().hexdigest()

        async def reserve(connection: ServerConnection) -> None:
            await connection.put_whole(Put(name, 0, PLAIN, _ABSENT), b"", nothing)

        try:
            await self._session.run(reserve, writes=True)
        except (ConditionFailed, NameClash) as error:
            raise ConditionFailed(f"{self._location} exists ({error})") from None
        await self._session.run(lambda connection: connection.delete(name, ALWAYS))

    async def _apply(
        self,
        changes: Sequence[Change],
        conditional: bool,
        refetch: Callable[[File], Producer] | None,
    ) -> None:
        requests = [self._request(change, conditional) for change in changes]
        replies = await self._write(Job.LINK, requests)
        for change, reply in zip(changes, replies, strict=True):
            if isinstance(reply, NotFound) and change.new and refetch:
                # The pool has just collected the content. A put is safe from that.
                await self._put(change, change.new, conditional, refetch(change.new))
            elif isinstance(reply, NetfsError) and (
                change.new or not isinstance(reply, NotFound)
            ):
                raise reply

    def _request(self, change: Change, conditional: bool) -> tuple[Job, bytes]:
        name, new = join(self._prefix, change.path), change.new
        condition = _condition(change, conditional)
        if new is None:
            header = {"name": name, **fields.write_fields(condition)}
            return Job.DELETE, wire.envelope(Job.DELETE, header)
        entry = Entry(name, new.size, new.sha512, new.mtime_ns, "", new.attributes)
        return Job.LINK, wire.envelope(Job.LINK, fields.write_link(entry, condition))

    async def _put(
        self, change: Change, file: File, conditional: bool, producer: Producer
    ) -> None:
        name = join(self._prefix, change.path)
        condition = _condition(change, conditional)
        put = Put(name, file.size, file.attributes, condition, file.mtime_ns)
        await self._pace.requests.take()
        await self._session.run(
            lambda connection: self._send(
                connection, Job.PUT, put_header(put), file, producer
            )
        )

    async def _send(
        self,
        connection: ServerConnection,
        job: Job,
        header: Header,
        file: File,
        producer: Producer,
    ) -> None:
        _require_fit(connection, file)
        await connection.start_body(job, header)
        await producer(partial(self._send_data, connection))
        try:
            await connection.end_body(file.sha512)
        except Damaged as error:
            raise _about(file, error) from None


def _stash(file: File) -> Header:
    return {"size": file.size, "executable": file.attributes.executable}


def _condition(change: Change, conditional: bool) -> Condition:
    if not conditional:
        return ALWAYS
    return Condition(if_digest=change.old.sha512) if change.old else _ABSENT


def _require_fit(connection: ServerConnection, file: File) -> None:
    if file.size > connection.max_file_size:  # the server would hang up
        raise _about(file, too_large(connection.max_file_size))


def _about(file: File, error: NetfsError) -> NetfsError:
    return type(error)(f"cannot send {file.path!r}: {error}")
