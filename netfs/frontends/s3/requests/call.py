"""One S3 request: the bucket and key that it names, and what its caller may do there.

S3 also writes service files, which no grant covers. So it works on the unguarded
transaction, and every name comes from ``locate``, which checks the grant.
"""

import contextlib
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from netfs.auth.guard import unguarded
from netfs.core import names
from netfs.core.folders import LEAF, MARKERS
from netfs.core.records import Entry, Selection
from netfs.errors import InvalidName, Locked, NetfsError, NotFound
from netfs.frontends.s3.requests import documents, errors
from netfs.frontends.s3.requests.errors import S3Error
from netfs.server.frontend import log_level
from netfs.server.http import uploads
from netfs.server.http.frontend import Call
from netfs.server.http.request import Headers
from netfs.server.http.signatures import Signature
from netfs.server.server import Server
from netfs.util import tasks

_T = TypeVar("_T")

MAX_KEY_BYTES = 1024
XML: Headers = [
    ("Content-Type", "application/xml"),
    ("X-Content-Type-Options", "nosniff"),
]
#: Seconds that a write waits for another of the same key. Clients wait for 60.
_LOCK_WAIT = 30
#: Seconds between signs of life during a copy or a completion.
_PATIENCE = 5
_VERIFIED = Selection(verify=True)


class S3Call(Call):
    """A call whose transaction is unguarded, up to its commit."""

    def __init__(
        self, call: Call, server: Server, bucket: str, key: str, is_virtual: bool
    ) -> None:
        transaction = unguarded(call.transaction)
        super().__init__(
            call.exchange, call.request, call.caller, call.limits, transaction
        )
        self._guarded, self.server, self.bucket, self.key = call, server, bucket, key
        self.query, self.headers = call.request.query(), call.request.headers
        #: The bucket is named by the host.
        self.is_virtual = is_virtual
        self.is_from_listed_origin = False
        self.signature: Signature | None = None
        #: The SHA-256 that the signature covers, or the word that stands for it.
        self.payload = ""

    def locate(self, bucket: str, key: str, writes: bool) -> str:
        """Return the name of a key's file, if the caller may read or write it.

        Raises ``InvalidName`` for a key that no file can have.
        """
        name, grant = f"{bucket}/{key}".removesuffix("/"), self.caller.grant
        allowed = (grant.write if writes else grant.read).cover(name)
        grant.require(allowed, f"{'write' if writes else 'read'} {name[:2048]!r}")
        if names.normalise(name) != name or "/" in bucket or not key:
            raise InvalidName(
                f"the key {key[:80]!r} has an empty segment or '.', as no file can"
            )
        if not key.endswith("/"):
            return name
        if LEAF in key.split("/"):
            raise InvalidName(f"a folder cannot be called {LEAF!r}")
        return names.normalise_stored(f"{MARKERS}/{name}/{LEAF}")

    def locate_new(self) -> None:
        """Set ``name`` for a key that is about to be written."""
        parts = self.key.encode().split(b"/")
        try:
            self.name = self.locate(self.bucket, self.key, writes=True)
        except InvalidName:
            if max(map(len, parts)) > names.MAX_SEGMENT_BYTES:
                why = "a key has at most 255 bytes between two slashes"
                raise S3Error("KeyTooLongError", why) from None
            if len(self.key.encode()) <= MAX_KEY_BYTES:
                raise
        if len(self.key.encode()) > MAX_KEY_BYTES:
            raise S3Error("KeyTooLongError", f"a key has at most {MAX_KEY_BYTES} bytes")

    @contextlib.asynccontextmanager
    async def finding(self, bucket: str, key: str) -> AsyncIterator[None]:
        """Say which is missing, the key or its bucket."""
        try:
            yield
        except (NotFound, InvalidName):
            await self.require_bucket(bucket)
            raise S3Error("NoSuchKey", "the key does not exist", Key=key) from None

    def require_any_right(self) -> None:
        grant = self.caller.grant
        allowed = grant.read.within(self.bucket) or grant.write.within(self.bucket)
        grant.require(bool(allowed), f"use the bucket {self.bucket[:255]!r}")

    async def require_bucket(self, bucket: str) -> Entry | None:
        """Return its marker, or None for a folder that exists only by its files."""
        try:
            marker = marker_of(bucket)
        except InvalidName:
            raise errors.no_bucket(bucket) from None
        express = self.transaction.express()
        if express and (found := express.read_now(marker, _VERIFIED)):
            return found[0]
        with contextlib.suppress(NotFound):
            return await self.transaction.stat(marker)
        if not await self.has_keys(bucket):
            raise errors.no_bucket(bucket)
        return None

    async def has_keys(self, bucket: str) -> bool:
        for folder, start in (
            (bucket, bucket),
            (f"{MARKERS}/{bucket}", marker_of(bucket)),
        ):
            after: str | None = start
            while after is not None:
                page = await self.transaction.list(folder, after, 16)
                if page.entries:
                    return True
                after = page.next
        return False

    async def locking(self, name: str, write: Callable[[], Awaitable[_T]]) -> _T:
        """S3 has no locks, so wait for one to go."""
        queue = self.server.lock_queue
        if not queue.is_wanted(name):
            with contextlib.suppress(Locked):
                return await write()
        is_gone = self.exchange.is_broken
        return await queue.write(self.transaction, [name], _LOCK_WAIT, write, is_gone)

    async def commit(self) -> None:
        if self.transaction.pending:
            await uploads.commit(self._guarded)

    def number(self, name: str, default: int) -> int:
        """Read a parameter, or a header if the name is one of Amazon's."""
        given = self.headers if name.startswith("x-amz-") else self.query
        if not (text := given.get(name)):
            return default
        if not re.fullmatch("[0-9]{1,10}", text) or int(text) >= 2**31:
            why = f"{name} is a whole number from 0 to 2147483647"
            raise S3Error("InvalidArgument", why, ArgumentName=name)
        return int(text)

    async def reply(
        self, root: str, children: Iterable[documents.Node], headers: Headers = ()
    ) -> None:
        body = documents.DECLARATION + documents.write(root, children)
        await self.exchange.respond(200, [*XML, *headers], body)

    async def reply_patiently(
        self, root: str, work: Callable[[], Awaitable[Iterable[documents.Node]]]
    ) -> None:
        """Send blanks while `work` takes long. As on S3, an error then has 200."""
        exchange = self.exchange

        async def send(data: bytes) -> None:
            with trio.CancelScope(shield=True):
                await exchange.write(b"%x\r\n%s\r\n" % (len(data), data))

        async def keep_alive() -> None:
            await trio.sleep(_PATIENCE)
            exchange.start(200, [*XML, ("Transfer-Encoding", "chunked")])
            await send(documents.DECLARATION)
            while True:
                await trio.sleep(_PATIENCE)
                await send(b" ")

        try:
            async with tasks.group() as nursery:
                if not self.request.is_old:
                    nursery.start_soon(keep_alive)
                children = await work()
                nursery.cancel_scope.cancel()
        except NetfsError as error:
            if not exchange.has_responded:
                raise
            self._guarded.late_error = error.code
            self.caller.log(log_level(error), f"S3 {root} failed: {error}")
            await send(documents.describe_error(errors.translate(error)))
        else:
            if not exchange.has_responded:
                return await self.reply(root, children)
            await send(documents.write(root, children))
        return await send(b"")


def marker_of(bucket: str) -> str:
    if names.normalise(bucket) != bucket or "/" in bucket:
        raise InvalidName(f"{bucket[:80]!r} is not the name of a folder")
    return f"{MARKERS}/{bucket}/{LEAF}"
