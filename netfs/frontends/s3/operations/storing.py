"""Writes a file from a request's body, or from files that the store has."""

import contextlib
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import IO, TypeVar

import trio

from netfs.core import names
from netfs.core.folders import MARKERS
from netfs.core.read_all import read_unverified
from netfs.core.records import Attributes, Condition, Entry, Selection
from netfs.core.store import Reader
from netfs.errors import ConditionFailed, Damaged, NotFound, from_os_error
from netfs.frontends.s3.operations import metadata
from netfs.frontends.s3.requests.bodies import Incoming, Receive, add_to
from netfs.frontends.s3.requests.call import S3Call
from netfs.frontends.s3.requests.checksums import Checksum, Sums, encode
from netfs.frontends.s3.requests.errors import S3Error
from netfs.protocol.parser import too_large
from netfs.server.http import conditions, uploads
from netfs.util import tasks

_T = TypeVar("_T")
#: Gives the final attributes, once the content has ended.
Describe = Callable[[], Attributes]

#: Up to this much is received before the key is locked, so that a slow sender holds up
#: no other: in memory, or beyond that in a temporary file.
_IN_MEMORY, SPOOLED = 256 << 10, 16 << 20
_STEP = 1 << 20


def conditions_in(headers: Mapping[str, str], prefix: str = "") -> dict[str, str]:
    """Return the conditional headers. S3 also takes an ETag without its quotes."""
    found = {
        n: headers[prefix + n] for n in conditions.ON_READS if prefix + n in headers
    }
    for name in "if-match", "if-none-match":
        if found.get(name, "*") != "*" and '"' not in found[name]:
            found[name] = ",".join(f'"{t.strip()}"' for t in found[name].split(","))
    return found


def require_date(entry: Entry, date: str | None) -> None:
    """Judge one of S3's own conditions, which ask for an exact time."""
    if date is None:
        return
    if (seconds := conditions.parse_date(date)) is None:
        raise S3Error("InvalidArgument", f"{date[:80]!r} is not an HTTP date")
    if seconds not in (entry.mtime_ns // 10**9, conditions.last_modified(entry)):
        raise ConditionFailed("the time is not the one that the condition names")


async def on_conditions(
    call: S3Call, asked: Mapping[str, str], write: Callable[[Condition], Awaitable[_T]]
) -> _T:
    """Lock ``call.name`` by `write`, if the conditions hold."""
    if conditions.ON_WRITES.intersection(asked) and asked != {"if-none-match": "*"}:
        call.locate(call.bucket, call.key, writes=False)  # they tell of the content
    if "if-match" in asked:
        async with call.finding(call.bucket, call.key):
            await call.transaction.stat(call.name)
    start = partial(uploads.on_condition, call, asked, metadata.etag, write)
    return await call.locking(call.name, start)


async def store(
    call: S3Call,
    content: Incoming,
    attributes: Attributes,
    asked: Mapping[str, str],
    spooled: int = SPOOLED,
    describe: Describe | None = None,
) -> Entry:
    """Make ``call.name`` pending, with the sums of its content."""

    def with_sums() -> Attributes:
        tag, checksum = content.sums.md5.digest().hex(), content.sums.checksum
        return metadata.with_sums(attributes, size, tag, checksum)

    describe, size = describe or with_sums, 0

    async def receive() -> bytes | None:
        nonlocal size
        size += len((data := await content.next_data()) or b"")
        _require_fit(call, size)
        return data

    _require_fit(call, content.size or 0)
    if content.size is not None and content.size > max(spooled, _IN_MEMORY):
        return await _stream(call, receive, content.size, attributes, asked, describe)
    pieces: list[bytes] = []
    while size <= _IN_MEMORY:
        if (data := await receive()) is None:
            whole = call.transaction, call.name, b"".join(pieces), describe()
            return await on_conditions(call, asked, partial(uploads.put_whole, *whole))
        pieces.append(data)
    with tempfile.SpooledTemporaryFile(2 * _STEP) as spool:
        rest = await _spool(spool, pieces, receive, spooled)
        return await _stream(call, rest, content.size, attributes, asked, describe)


async def rewrite(
    call: S3Call,
    entry: Entry,
    asked: Mapping[str, str],
    change: Callable[[Entry], Entry],
) -> Entry:
    """Give ``call.name`` other attributes, unless its content has changed."""

    async def take(condition: Condition) -> None:
        condition.check(call.name, entry)
        # The delete lets a server keep the file, instead of copying it.
        await call.transaction.delete(call.name, Condition(if_digest=entry.sha512))

    try:
        await on_conditions(call, asked, take)
    except (ConditionFailed, NotFound):
        if asked:
            raise
        raise S3Error("SlowDown", "the object has just changed; try again") from None
    # Until the lock, another write could give the same content other attributes.
    reader = call.server.store.begin()  # the call's own sees the delete
    try:
        latest = await reader.stat(call.name)
    finally:
        await reader.rollback()
    changed = change(latest if latest.sha512 == entry.sha512 else entry)
    await call.transaction.link(changed._replace(stamp="", urls=()))
    return changed


class StoredContent:
    """Files, or a range of one, as what another is written from."""

    def __init__(self, receive: Receive, size: int, sums: Sums) -> None:
        self._receive, self.sums = receive, sums
        self.size: int | None = size

    async def next_data(self) -> bytes | None:
        return await self._receive()


@contextlib.asynccontextmanager
async def reading(
    call: S3Call, files: Sequence[Entry], sums: Sums, span: range | None = None
) -> AsyncIterator[StoredContent]:
    """Read ahead in a task, so that checking and writing have a core each."""
    send, receive = trio.open_memory_channel[bytes | None](1)
    reader = call.server.store.begin()  # the call's own is busy writing

    async def read() -> None:
        for entry in files:
            await _read(reader, entry, span, sums, send.send)
        await send.send(None)

    size = sum(entry.size for entry in files) if span is None else len(span)
    try:
        async with tasks.group() as nursery:
            nursery.start_soon(read)
            yield StoredContent(receive.receive, size, sums)
            nursery.cancel_scope.cancel()
    finally:
        await reader.rollback()


async def _read(
    reader: Reader,
    entry: Entry,
    span: range | None,
    sums: Sums,
    take: Callable[[bytes], Awaitable[None]],
) -> None:
    part = Selection() if span is None else Selection(span.start, len(span))
    try:
        download = await reader.read(entry.name, part._replace(if_digest=entry.sha512))
    except (ConditionFailed, NotFound):
        raise S3Error("SlowDown", "the source has just changed; try again") from None
    # A part's own checksum is many times quicker to check than its SHA-512.
    noted = metadata.checksum_of(entry) if names.is_service(entry.name) else None
    expected = noted or Checksum("SHA512", encode(bytes.fromhex(entry.sha512)))
    is_whole = download.length == entry.size
    all_sums = Sums(expected.algorithm if is_whole else None, with_md5=False)
    all_sums.hashes += sums.hashes

    async def summed(data: bytes) -> None:
        await add_to(all_sums, data)
        await take(data)

    await read_unverified(download, summed)
    if is_whole and all_sums.checksum != expected:
        raise Damaged(f"{entry.name!r} does not match its {expected.algorithm}")


def _require_fit(call: S3Call, size: int) -> None:
    if size > call.limits.max_file_size:
        raise too_large(call.limits.max_file_size)
    if size and names.covers(MARKERS, call.name):
        raise S3Error(
            "InvalidArgument", "a key that ends in '/' is a folder, and empty"
        )


async def _spool(
    spool: IO[bytes], pieces: list[bytes], receive: Receive, most: int
) -> Receive:
    """Take in up to `most` bytes, and return what gives those and then the rest."""
    data: bytes | None = b"".join(pieces)
    try:
        while data is not None:
            spool.write(data)
            if spool.tell() > most:
                break
            data = await receive()
        spool.seek(0)
    except OSError as error:
        raise from_os_error(error, "write a temporary file") from error

    async def again() -> bytes | None:
        try:
            kept = spool.read(_STEP)
        except OSError as error:
            raise from_os_error(error, "read a temporary file") from error
        return kept or (None if data is None else await receive())

    return again


async def _stream(
    call: S3Call,
    receive: Receive,
    size: int | None,
    attributes: Attributes,
    asked: Mapping[str, str],
    describe: Describe,
) -> Entry:
    put = partial(call.transaction.put, call.name, size, attributes)
    upload = await on_conditions(call, asked, put)
    digest = Sums(None if upload.hashes else "SHA512", with_md5=False)
    try:
        while (data := await receive()) is not None:
            await add_to(digest, data)
            await upload.write(data)
        sha512 = None if upload.hashes else digest.hashes[0].digest().hex()
        return await upload.finish(sha512, describe().options)
    finally:
        await upload.abort()
